"""How large a study may be."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rcl_torch.errors import InputError, number, whole

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Limits:
    """Sizes past which a table is refused, before it is encoded.

    Attributes:
        max_arms: Distinct values of the treatment.
        max_levels: Levels of one categorical covariate, or of the subgroup column.
        max_memory_gb: Size of the encoded covariates. None is half of the machine's memory.
    """

    max_arms: int = 50
    max_levels: int = 1000
    max_memory_gb: float | None = None

    def __post_init__(self) -> None:
        whole("max_arms", self.max_arms, 2)
        whole("max_levels", self.max_levels, 2)
        if self.max_memory_gb is not None:
            number("max_memory_gb", self.max_memory_gb, 0)

    def check_memory(self, rows: int, widths: dict[str, int]) -> None:
        """Raise if `rows` rows of covariates that take `widths` float32 columns are too many."""
        allowed = _memory_gb() / 2 if self.max_memory_gb is None else self.max_memory_gb
        needed = 4 * rows * sum(widths.values()) / 1e9
        if needed > allowed:
            widest = max(widths, key=widths.__getitem__)
            hint = f" ({widest!r} alone takes {widths[widest]:,})" if widths[widest] > 2 else ""
            raise InputError(
                f"The encoded table would take {needed:.3g} GB, and the limit is {allowed:.3g} GB: "
                f"{rows:,} rows of {sum(widths.values()):,} columns{hint}. Use fewer covariates or "
                f"rows, or {raising('max_memory_gb', int(needed) + 1)}."
            )


def raising(limit: str, value: int) -> str:
    """The words that tell how to raise a limit."""
    return f"set limits=Limits({limit}={value}) (command line: limits.{limit}={value})"


def _memory_gb() -> float:
    """The memory of the machine or of its container; 16 GB where the system does not tell."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=16e9) / 1e9
