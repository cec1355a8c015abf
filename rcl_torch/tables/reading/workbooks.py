"""Excel workbooks."""

import io

import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.reading.cells import key, listing, plain, setting
from rcl_torch.tables.reading.formats import EXCEL, opening
from rcl_torch.tables.reading.header import HEAD, column_names, find_header


def read_excel(
    data: bytes, sheet: str | int | None, header_row: int | None, notes: list[str]
) -> pd.DataFrame:
    """The cells under the header of the chosen sheet, or of the only one that holds a table."""
    packages = "odfpy" if b"opendocument" in data[:100] else "openpyxl xlrd"
    with opening(EXCEL, packages), pd.ExcelFile(io.BytesIO(data)) as book:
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
