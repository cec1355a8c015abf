"""Writing files so that none is left half-written or replaced by accident."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rcl_torch.errors import OutputExistsError


def refuse_existing(path: Path) -> None:
    """Raise if `path` is there already."""
    if path.exists():
        raise OutputExistsError(
            f"{path} exists already. Choose another place, or replace it with overwrite=True "
            "(command line: overwrite=true)."
        )


@contextmanager
def atomic(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that becomes `path` if the block succeeds."""
    target = Path(path)
    if not overwrite:
        refuse_existing(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield scratch
        if not overwrite:
            refuse_existing(target)  # another run may have finished in the meantime
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
