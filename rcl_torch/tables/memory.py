"""How much memory a table may take, and what to say when there is too little."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rcl_torch.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def raising(limit: str, value: int) -> str:
    """The words that tell how to raise a limit."""
    return f"set limits=Limits({limit}={value}) (command line: limits.{limit}={value})"


def allowed_bytes(max_memory_gb: float | None) -> float:
    """The limit in bytes. None is half of the machine's memory."""
    return _machine_bytes() / 2 if max_memory_gb is None else 1e9 * max_memory_gb


def check_size(what: str, size: float, allowed: float, detail: str, remedy: str) -> None:
    """Raise if `what` would take more bytes than are `allowed`."""
    if size > allowed:
        raise InputError(
            f"{what} would take {size / 1e9:.3g} GB, and the limit is {allowed / 1e9:.3g} GB: "
            f"{detail}. {remedy}, or {raising('max_memory_gb', int(size / 1e9) + 1)}."
        )


@contextmanager
def enough_memory(task: str) -> Iterator[None]:
    """Explain a lack of memory in one line. It also serves as a decorator."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"Memory ran out while {task}. Keep only the columns that the study needs, take a "
            "sample of the rows, or use a machine with more memory."
        ) from None


def _machine_bytes() -> float:
    """The memory of the machine or of its container; 16 GB where the system does not tell."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=16e9)
