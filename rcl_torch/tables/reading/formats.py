"""Telling a file's format from its content, and explaining why it cannot be read."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from rcl_torch.errors import InputError


@dataclass(frozen=True)
class Format:
    """A kind of file.

    Attributes:
        signature: A pattern for its first bytes.
        options: Which of `read_table`'s options for some formats apply to it.
        typed: Whether it tells numbers from text, so that its text is left as it is.
    """

    name: str
    signature: bytes = b""
    options: tuple[str, ...] = ()
    typed: bool = True


TEXT = Format("text", options=("encoding", "delimiter", "header_row"), typed=False)
JSON = Format("JSON", rb'\s*((#|//)[^\n]*\n\s*)*(\{\s*"|\[\s*\{)', ("encoding",), typed=False)
EXCEL = Format("Excel", rb"PK\x03\x04|\xd0\xcf\x11\xe0", ("sheet", "header_row"), typed=False)
PARQUET = Format("Parquet", rb"PAR1[\x00-\x1f]")
FEATHER = Format("Feather", rb"ARROW1\0\0|FEA1[\x00-\x1f]|\xff\xff\xff\xff")
STATA = Format("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", ("value_labels",))
SPSS = Format("SPSS", rb"\$FL[23]@\(#\)", ("encoding", "value_labels"))
SAS = Format("SAS", rb"\0{12}\xc2\xea\x81\x60", ("encoding", "value_labels"))
XPORT = Format("SAS transport", rb"HEADER RECORD\*{7}LIB", ("encoding",))
R = Format(
    "R",
    rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    ("encoding", "sheet", "value_labels"),
)
_SIGNED = (EXCEL, PARQUET, FEATHER, STATA, SPSS, SAS, XPORT, R, JSON)

_UNREAD = {
    "a Python pickle, which could run code": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK[\x00-\x7f]\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "an ORC file": rb"ORC[\x00-\x08\x0b\x0c\x0e-\x1f]",
    "an Avro file": rb"Obj\x01",
    "an SPSS portable file": rb".{0,800}SPSS ?PORT",
    "a SAS catalog": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a Word or PowerPoint document": rb"PK\x03\x04.*(word/|ppt/)(document|presentation|_rels)",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a web page or an XML file": rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))",
    "a Git LFS pointer in place of the data": rb"version https://git-lfs",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
}


def format_of(data: bytes, file: Path) -> Format:
    """The format that unpacked `data` show. It is text if they show none."""
    head = data[:4096]
    for what, signature in _UNREAD.items():
        if re.match(signature, head, re.DOTALL):
            first = "Unpack it" if what.endswith("archive") else "Save its table as CSV or Parquet"
            raise InputError(
                f"{file} is {what}, and that format is not read. {first}, or load it in Python "
                "and pass the DataFrame to estimate_ate."
            )
    return next((kind for kind in _SIGNED if re.match(kind.signature, head)), TEXT)


@contextmanager
def opening(kind: Format, packages: str = "") -> Iterator[None]:
    """Explain the failures of the libraries that read a format, which have no common type."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"Reading this {kind.name} file needs a further package: pip install {packages}."
        ) from error
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"The file cannot be read as {kind.name} ({error}). It may be damaged, protected by a "
            "password or in another format: save it again, or as CSV."
        ) from error
