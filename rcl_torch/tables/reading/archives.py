"""A file's bytes, unpacked within the memory limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path, PurePosixPath
from typing import Any

from rcl_torch.errors import InputError
from rcl_torch.tables.memory import raising
from rcl_torch.tables.reading.cells import listing

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DOCUMENTS = {"xl/workbook.xml", "xl/workbook.bin", "[Content_Types].xml", "mimetype"}
_BESIDE_A_TABLE = re.compile(
    r"(.*/)?(\.|__MACOSX/|_SUCCESS|readme|licen[cs]e|codebook).*|.*(/|\.(pdf|docx?|md|html?))",
    re.IGNORECASE,
)
_MOST_LAYERS = 3
_CHUNK = 2**22


def load(file: Path, allowed: float) -> bytes:
    """The bytes of the table in `file`, which may expand to `allowed` bytes."""
    try:
        data = file.read_bytes()
        for _ in range(_MOST_LAYERS + 1):
            if (stream := _inner(data, file, allowed)) is None:
                return data
            with stream:
                data = _read(stream, file, allowed)
    except FileNotFoundError:
        nearest = get_close_matches(file.name, [other.name for other in file.parent.glob("*")], 1)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else "Give the path of a local file."
        raise InputError(f"There is no file {file.absolute()}. {hint}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"Cannot read {file} ({error}). Give the path of a complete file that you may read."
        ) from error
    except (zipfile.BadZipFile, RuntimeError) as error:  # the second: a password, or a rare method
        raise InputError(
            f"{file} cannot be read as a zip archive or a workbook ({error}). Unpack it yourself, "
            "or save it again."
        ) from error
    raise InputError(
        f"{file} holds archives within archives. Unpack it, and give the table's path."
    )


def check_expansion(size: float, allowed: float, name: object = "The file") -> None:
    """Raise if a file expands to at least `size` bytes, and that is too much."""
    if size > allowed:
        raise InputError(
            f"{name} expands to more than the limit of {allowed / 1e9:.3g} GB. Keep only the rows "
            f"and columns that the study needs, or {raising('max_memory_gb', int(2e-9 * size) + 1)}"
            "; read_table takes max_memory_gb itself."
        )


def _inner(data: bytes, file: Path, allowed: float) -> Any:
    """A stream of what `data` packs; None if it is no archive."""
    for signature, opener in _STREAMS.items():
        if re.match(signature, data):
            return opener(io.BytesIO(data))
    if not data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = archive.namelist()
    if _DOCUMENTS & set(names):  # a workbook is a zip archive too
        check_expansion(sum(member.file_size for member in archive.infolist()), allowed, file)
        return None
    tables = names if len(names) == 1 else [n for n in names if not _BESIDE_A_TABLE.fullmatch(n)]
    if len(tables) != 1 or PurePosixPath(tables[0]).suffix in (".npy", ".pkl"):
        raise InputError(
            f"The archive {file} must hold one table, and holds {listing(names) or 'nothing'}. "
            "Unpack it, and give the path of the table."
        )
    return archive.open(tables[0])


def _read(stream: Any, file: Path, allowed: float) -> bytes:
    result = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_expansion(result.tell() + len(chunk), allowed, file)
        result.write(chunk)
    return result.getvalue()
