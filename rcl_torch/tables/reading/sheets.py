"""A workbook's sheets as their filled cells and merged ranges, whatever the kind of workbook."""

import io
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from rcl_torch.tables.memory import check_size
from rcl_torch.tables.reading.cells import UNSAVED

_BYTES_FOR_A_CELL = 64  # in all the copies that are made before its column has a type


class Merge(NamedTuple):
    """Cells that show one value, which the first of them holds."""

    rows: range
    columns: range


@dataclass
class Sheet:
    """Only the filled cells are kept, so a stray value far away costs no more than any other.

    Attributes:
        columns: Column → row → value, both counted from 1.
    """

    columns: dict[int, dict[int, Any]] = field(default_factory=lambda: defaultdict(dict))
    merges: list[Merge] = field(default_factory=list)

    def rows(self) -> list[int]:
        """The rows in which something is written, in order."""
        return sorted(set().union(*self.columns.values()))


Sheets = dict[str, Callable[[int | None], Sheet]]
"""A sheet's name → what reads its first so many rows, or all."""


def check_extent(rows: int, columns: int, allowed: float) -> None:
    """Raise if a grid of cells would take more bytes than are `allowed`."""
    detail = f"its values are spread over {rows:,} rows and {columns:,} columns"
    remedy = "Delete what lies outside the table, save the table as CSV"
    check_size("The sheet", _BYTES_FOR_A_CELL * rows * columns, allowed, detail, remedy)


@contextmanager
def open_sheets(data: bytes, allowed: float) -> Iterator[Sheets]:
    """The sheets of an .xlsx, .xls or .ods workbook."""
    signs = {"xlrd": data.startswith(b"\xd0\xcf"), "openpyxl": b"xl/workbook.xml" in data}
    engine = next(filter(signs.get, signs), None)
    options = {"formatting_info": True} if engine == "xlrd" else {}  # or it skips merged ranges
    with (
        warnings.catch_warnings(action="ignore"),  # of styles passed over, and of pandas' plans
        closing(pd.ExcelFile(io.BytesIO(data), engine, engine_kwargs=options)) as file,
    ):
        read = _streamed if file.engine == "openpyxl" else partial(_whole, allowed=allowed)
        yield {str(name): partial(read, file, name) for name in file.sheet_names}


def _streamed(file: pd.ExcelFile, name: str, most: int | None) -> Sheet:
    """A sheet of an .xlsx file.

    It takes openpyxl's parser, since its worksheets either pad the grid to the furthest cell or
    hide the merged ranges, and cannot tell an empty cell from a formula without a value.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    book, sheet = file.book, Sheet()
    formulas: list[dict[str, Any]] = []

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None:
                formulas.append(cell)
            return cell

    with book[name]._get_source() as source:
        dates = book.epoch, book._date_formats, book._timedelta_formats
        parser = Parser(source, book[name]._shared_strings, True, *dates)
        for _, cells in islice(parser.parse(), most):
            for cell in cells:
                if (value := cell["value"]) not in (None, "") and cell["data_type"] != "e":
                    sheet.columns[cell["column"]][cell["row"]] = value
    # XlsxWriter saves 0 for every formula, and asks Excel to calculate them when it opens the file.
    zeros = all(cell["value"] == 0 for cell in formulas) and (
        b'fullCalcOnLoad="1"' in book._archive.read("xl/workbook.xml") if formulas else False
    )
    for cell in formulas:  # the empty text that a formula may give has the type "str"
        if zeros or (cell["value"] is None and cell["data_type"] != "str"):
            sheet.columns[cell["column"]][cell["row"]] = UNSAVED
    for merge in parser.merged_cells.mergeCell if parser.merged_cells else ():
        left, top, right, bottom = merge.bounds
        sheet.merges.append(Merge(range(top, bottom + 1), range(left, right + 1)))
    return sheet


def _whole(file: pd.ExcelFile, name: str, most: int | None, allowed: float) -> Sheet:
    """A sheet of another kind of workbook, which pandas reads as one grid."""
    sheet = Sheet()
    if file.engine == "xlrd":
        found = file.book.sheet_by_name(name)
        check_extent(found.nrows, found.ncols, allowed)
        for top, bottom, left, right in found.merged_cells:
            sheet.merges.append(Merge(range(top + 1, bottom + 1), range(left + 1, right + 1)))
    elif file.engine == "odf":
        spans = list(_open_document_spans(file.book, name))
        rows, columns = (max((span[i].stop for span in spans), default=0) for i in (0, 1))
        check_extent(rows, columns, allowed)
        sheet.merges = [span for span in spans if len(span.rows) * len(span.columns) > 1]
    options = {"header": None, "dtype": object, "keep_default_na": False, "na_values": [""]}
    for column, values in pd.read_excel(file, name, nrows=most, **options).items():
        if cells := {row + 1: value for row, value in values.dropna().items()}:
            sheet.columns[column + 1] = cells
    return sheet


def _open_document_spans(book: Any, name: str) -> Iterator[Merge]:
    """What each filled cell of an .ods sheet covers; of a run of equal cells, the last one."""
    from odf.namespaces import TABLENS
    from odf.table import Table, TableRow

    def count(element: Any, what: str) -> int:
        return int(element.attributes.get((TABLENS, f"number-{what}"), 1))

    table = next(t for t in book.getElementsByType(Table) if t.getAttribute("name") == name)
    row = 0
    for line in table.getElementsByType(TableRow):
        row, column = row + count(line, "rows-repeated"), 0
        for cell in (node for node in line.childNodes if hasattr(node, "qname")):
            column += count(cell, "columns-repeated")
            if cell.childNodes:
                height, width = count(cell, "rows-spanned"), count(cell, "columns-spanned")
                yield Merge(range(row, row + height), range(column, column + width))
