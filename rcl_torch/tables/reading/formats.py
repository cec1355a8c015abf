"""Excel, Parquet and Stata files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.reading.cells import key, listing, plain, setting
from rcl_torch.tables.reading.header import HEAD, column_names, find_header


@contextmanager
def _opening(kind: str) -> Iterator[None]:
    """Explain the failures of the libraries that read a format, which have no common type."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"Reading {kind} files needs an extra: pip install 'rcl-torch[{kind.lower()}]'."
        ) from error
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"The file cannot be read as {kind} ({error}). It may be damaged, protected by a "
            "password or in another format: save it again, or as CSV."
        ) from error


def read_parquet(source: Path | io.BytesIO) -> pd.DataFrame:
    """A Parquet file, or a folder of them."""
    with _opening("Parquet"):
        return pd.read_parquet(source)


def read_excel(
    data: bytes, sheet: str | int | None, header_row: int | None, notes: list[str]
) -> pd.DataFrame:
    """The cells under the header of the chosen sheet, or of the only one that holds a table."""
    with _opening("Excel"), pd.ExcelFile(io.BytesIO(data)) as book:
        name = _find_sheet(book, sheet)
        grid = pd.read_excel(
            book, name, header=None, dtype=object, keep_default_na=False, na_values=[""]
        )
    head = grid.head(HEAD + (header_row or 0)).to_numpy().tolist()
    texts = (["" if pd.isna(cell) else str(plain(cell)) for cell in row] for row in head)
    rows = {number: cells for number, cells in enumerate(texts, 1) if any(cells)}
    header = find_header(rows, header_row, notes)
    return grid.iloc[header:].set_axis(column_names(rows.get(header, []), grid.shape[1]), axis=1)


def _find_sheet(book: pd.ExcelFile, sheet: str | int | None) -> str:
    names = [str(name) for name in book.sheet_names]
    if sheet is not None:
        for name in names:
            if key(name) == key(sheet):
                return name
        if isinstance(sheet, int) and 1 <= sheet <= len(names):
            return names[sheet - 1]
        raise unknown("sheet", sheet, names)
    if len(names) == 1:
        return names[0]
    tables = [
        name
        for name in names
        if (pd.read_excel(book, name, header=None, nrows=100).notna().sum(axis=1) > 1).sum() > 1
    ]
    if len(tables) > 1:
        raise InputError(
            f"The workbook has tables on {len(tables)} sheets: {listing(tables, 20)}. Choose one, "
            f"as in {setting('sheet', tables[0])}."
        )
    return (tables or names)[0]


def read_stata(data: bytes, value_labels: bool, notes: list[str]) -> pd.DataFrame:
    """A Stata file. Columns whose every value has a label become categories, in code order."""
    with _opening("Stata"):
        frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
            label_sets = reader.value_labels()
            # pandas has no public way to tell which variable has which labels, and its own
            # conversion fails on a repeated label and turns partly labelled amounts into text.
            set_names = reader._lbllist
    for name, set_name in zip(frame.columns, set_names, strict=True):
        if not value_labels or set_name not in label_sets:
            continue
        codes = sorted(frame[name].dropna().unique().tolist())
        labels = {
            code: label_sets[set_name][code] for code in codes if code in label_sets[set_name]
        }
        if len(labels) == len(codes):
            order = list(dict.fromkeys(labels.values()))
            frame[name] = pd.Categorical(frame[name].map(labels), order)
        elif labels:
            pairs = listing(f"{plain(code)} = {label}" for code, label in labels.items())
            notes.append(
                f"Only some values of column {name!r} have labels ({pairs}), so it was read as "
                "numbers. If a labelled code means missing, read the file with, for instance, "
                f"{setting('missing', [plain(max(labels))])}."
            )
    return frame
