"""The table on a workbook's sheet, as the sheet shows it."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.reading.cells import key, listing, plain, setting
from rcl_torch.tables.reading.formats import EXCEL, opening
from rcl_torch.tables.reading.header import HEAD, column_names, find_header
from rcl_torch.tables.reading.sheets import Merge, Sheet, Sheets, check_extent, open_sheets


def read_excel(
    data: bytes, choice: str | int | None, header_row: int | None, notes: list[str], allowed: float
) -> pd.DataFrame:
    """The cells under the header of the chosen sheet, or of the only one that holds a table."""
    packages = "odfpy" if b"opendocument" in data[:100] else "openpyxl xlrd"
    with opening(EXCEL, packages), open_sheets(data, allowed) as sheets:
        sheet = sheets[_find_sheet(sheets, choice)](None)
    rows, columns = sheet.rows(), sorted(sheet.columns)
    check_extent(len(rows), len(columns), allowed)
    for merge in sheet.merges:  # downward only, or a title would look like a row of names
        _fill(sheet, merge, rows, [merge.columns.start])
    head = {row: _texts(sheet, row, columns) for row in rows[: HEAD + (header_row or 0)]}
    header = find_header(
        {row: cells for row, cells in head.items() if any(cells)}, header_row, notes
    )
    names, last = _names(sheet, header, columns) if header else ({}, 0)
    for merge in sheet.merges:
        if len(_within(columns, merge.columns)) < len(names or columns):  # else it is a heading
            _fill(sheet, merge, rows, columns)
    rows = [row for row in rows if row > last]
    if header:
        rows, columns = _without_strays(sheet, rows, names, notes)
    grid = np.full((len(rows), len(columns)), np.nan, dtype=object)
    for i, column in enumerate(columns):
        grid[:, i] = [sheet.columns[column].get(row, np.nan) for row in rows]
    width = max(columns, default=0)
    every = column_names([names.get(i + 1, "") for i in range(width) if header], width)
    return pd.DataFrame(grid, columns=[every[column - 1] for column in columns], dtype=object)


def _find_sheet(sheets: Sheets, choice: str | int | None) -> str:
    names = list(sheets)
    if choice is not None:
        for name in names:
            if key(name) == key(choice):
                return name
        if str(choice).isdecimal() and 1 <= int(choice) <= len(names):
            return names[int(choice) - 1]
        raise unknown("sheet", choice, names)
    if len(names) == 1:
        return names[0]
    tables = [name for name in names if _holds_a_table(sheets[name](100))]
    if len(tables) > 1:
        raise InputError(
            f"The workbook has tables on {len(tables)} sheets: {listing(tables, 20)}. Choose one, "
            f"as in {setting('sheet', tables[0])}."
        )
    return (tables or names)[0]


def _holds_a_table(sheet: Sheet) -> bool:
    widths = Counter(row for cells in sheet.columns.values() for row in cells)
    return sum(width > 1 for width in widths.values()) > 1


def _within(ordered: list[int], span: range) -> list[int]:
    return ordered[bisect_left(ordered, span.start) : bisect_left(ordered, span.stop)]


def _fill(sheet: Sheet, merge: Merge, rows: list[int], columns: list[int]) -> None:
    """Give a merged range's value to its cells in those `rows` and `columns`."""
    value = sheet.columns.get(merge.columns.start, {}).get(merge.rows.start)
    if value is not None:
        for column in _within(columns, merge.columns):
            sheet.columns[column] |= dict.fromkeys(_within(rows, merge.rows), value)


def _texts(sheet: Sheet, row: int, columns: Sequence[int]) -> list[str]:
    return [str(plain(sheet.columns.get(column, {}).get(row, ""))) for column in columns]


def _names(sheet: Sheet, header: int, columns: list[int]) -> tuple[dict[int, str], int]:
    """The names of the columns that have one, and the last row that the header takes."""
    cells = dict(zip(columns, _texts(sheet, header, columns), strict=True))
    last = max((merge.rows[-1] for merge in sheet.merges if header in merge.rows), default=header)
    repeated = {name for name, count in Counter(cells.values()).items() if name and count > 1}
    headings = [m for m in sheet.merges if m.rows.stop == header and len(m.columns) > 1]
    for merge in headings if repeated else ():  # "before" under "pulse" and under "weight"
        (heading,) = _texts(sheet, merge.rows.start, [merge.columns.start])
        for column in _within(columns, merge.columns):
            cells[column] = f"{heading} {cells[column]}".strip()
    # Under such headings, pandas writes the names of its index on a row of their own.
    below = dict(zip(columns, _texts(sheet, last + 1, columns), strict=True))
    if headings and all(bool(cells[column]) != bool(below[column]) for column in columns):
        cells, last = {column: cells[column] or below[column] for column in columns}, last + 1
    return {column: name for column, name in cells.items() if name}, last


def _without_strays(
    sheet: Sheet, rows: list[int], names: dict[int, str], notes: list[str]
) -> tuple[list[int], list[int]]:
    """The rows and columns of the table. A value is outside it if neither of its own has a name.

    A row counts as named if a named column has a value in it.
    """
    used = set(rows) & set().union(*(sheet.columns[column] for column in names))
    if strays := [row for row in rows if row not in used]:
        value = next(cells[strays[0]] for cells in sheet.columns.values() if strays[0] in cells)
        notes.append(
            f"Row {strays[0]} of the sheet has {str(plain(value))[:40]!r} in a column without a "
            f"name, and nothing else. Such rows ({len(strays):,} in all) were skipped."
        )
    columns = [c for c, cells in sheet.columns.items() if c in names or not used.isdisjoint(cells)]
    return sorted(used), sorted(columns)
