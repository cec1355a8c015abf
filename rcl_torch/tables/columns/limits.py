"""How large a study may be."""

from dataclasses import dataclass

from rcl_torch.errors import InputError, number, whole
from rcl_torch.tables.memory import allowed_bytes, check_size, raising

COVARIATE_LEVELS = 100_000
SUBGROUP_LEVELS = 1000


@dataclass(frozen=True)
class Limits:
    """Sizes past which a table is refused, before it is encoded.

    Attributes:
        max_arms: Distinct values of the treatment.
        max_levels: Levels of one categorical covariate, or of the subgroup column. None is
            100,000 for a covariate and 1,000 for the subgroups.
        max_memory_gb: Size of the encoded covariates, and of what a compressed file, a sparse
            matrix or counted rows expand to. None is half of the machine's memory.
    """

    max_arms: int = 50
    max_levels: int | None = None
    max_memory_gb: float | None = None

    def __post_init__(self) -> None:
        whole("max_arms", self.max_arms, 2)
        if self.max_levels is not None:
            whole("max_levels", self.max_levels, 2)
        if self.max_memory_gb is not None:
            number("max_memory_gb", self.max_memory_gb, 0)

    def check_memory(self, rows: int, widths: dict[str, int]) -> None:
        """Raise if `rows` rows of covariates that take `widths` float32 columns are too many."""
        columns = sum(widths.values())
        detail = f"{rows:,} rows of {columns:,} columns"
        if max(widths.values(), default=0) > 2:
            widest = max(widths, key=widths.__getitem__)
            detail += f" ({widest!r} alone takes {widths[widest]:,})"
        allowed, remedy = allowed_bytes(self.max_memory_gb), "Use fewer covariates or rows"
        check_size("The encoded table", 4 * rows * columns, allowed, detail, remedy)


def check_levels(name: str, count: int, most: int, remedy: str) -> None:
    """Raise if a column has too many levels."""
    if count > most:
        raise InputError(
            f"Column {name!r} has {count:,} levels, and the limit is {most:,}. "
            f"{remedy}, or {raising('max_levels', count)}."
        )
