"""Writing files so that none is left half-written or replaced by accident."""

import errno
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from rcl_torch.errors import InputError, NoSpaceError, OutputExistsError, flag

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SWAP = ".swap-"


def refuse_existing(path: Path) -> None:
    """Raise if `path` is there already."""
    if path.exists():
        raise OutputExistsError(
            f"{path} exists already. Choose another place, or replace it with overwrite=True "
            "(command line: overwrite=true)."
        )


def refuse_inputs(targets: Iterable[Path], inputs: Sequence[Path]) -> None:
    """Raise if one of the `targets` is one of the `inputs`, under any name or link."""
    for target in filter(Path.exists, targets):
        if any(source.exists() and target.samefile(source) for source in inputs):
            raise InputError(
                f"{target} is an input of this study, and the results would replace it. Write them "
                "to another place (command line: output_dir=...), or move that file."
            )


@contextmanager
def _enough_space(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_SPACE:
            raise
        raise NoSpaceError(
            error.errno,
            f"Cannot write {place}: {os.strerror(error.errno)}. Nothing there was replaced. Free "
            "some space, or write to another disk.",
        ) from error


@contextmanager
def atomic(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that becomes `path` if the block succeeds."""
    target, overwrite = Path(path), flag("overwrite", overwrite)
    if not overwrite:
        refuse_existing(target)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    with _enough_space(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            if not overwrite:
                refuse_existing(target)  # another run may have finished in the meantime
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def swapped(folder: Path, names: Sequence[str], check: Callable[[], None]) -> Iterator[Path]:
    """Yield a scratch folder, whose files then take the place of `names` in `folder`: all, or none.

    A name that was not written is removed. The last name leaves first and arrives last, so the
    others are whole whenever it is there. `check` may refuse just before the swap.

    The work is done in a hidden folder. It holds the `new` files, the `earlier` ones, a `lock` for
    as long as this process lives and, only during the swap, a `journal` of the new names. From
    those, `recover` undoes a swap whose process was killed.
    """
    with _enough_space(folder):
        folder.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(prefix=_SWAP, dir=folder))
        new, lock = work / "new", FileLock(work / "lock")
        try:
            with suppress(NotImplementedError):  # some network file systems have no locks
                lock.acquire()
            for parent in {(new / name).parent for name in names}:
                parent.mkdir(parents=True, exist_ok=True)
            yield new
            check()
            arriving = [name for name in names if (new / name).exists()]
            with atomic(work / "journal") as journal:
                journal.write_text(json.dumps({"arriving": arriving, "names": list(names)}))
            _move(reversed(names), folder, work / "earlier")
            _move(arriving, new, folder)
            (work / "journal").unlink()
        finally:
            _close(work, lock)


def recover(folder: Path) -> None:
    """Put back the earlier files of every swap in `folder` whose process has ended."""
    for work in folder.glob(f"{_SWAP}*"):
        with suppress(Timeout, NotImplementedError, FileNotFoundError):
            lock = FileLock(work / "lock")
            lock.acquire(timeout=0)
            _close(work, lock)


def _close(work: Path, lock: FileLock) -> None:
    """Undo a swap that is unfinished, and only then delete its folder. Both can be repeated."""
    try:
        if (journal := work / "journal").exists():
            lists = json.loads(journal.read_text())
            _move(reversed(lists["arriving"]), work.parent, work / "new")
            _move(lists["names"], work / "earlier", work.parent)
            journal.unlink()
    finally:
        lock.release()
    shutil.rmtree(work, ignore_errors=True)


def _move(names: Iterable[str], source: Path, target: Path) -> None:
    """Move those of the files that are in `source` and not yet in `target`."""
    for name in names:
        inside = not Path(name).anchor and ".." not in Path(name).parts
        if inside and os.path.lexists(source / name) and not os.path.lexists(target / name):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).replace(target / name)
