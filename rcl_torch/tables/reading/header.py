"""Finding the row of column names under titles and blank rows."""

from collections import Counter
from itertools import pairwise

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import MISSING, setting
from rcl_torch.tables.reading.numerals import is_number

HEAD = 1000  # rows from which a file's layout is judged


def find_header(rows: dict[int, list[str]], header_row: int | None, notes: list[str]) -> int:
    """The number of the row that names the columns, or 0 for none.

    Args:
        rows: Row number, from 1 → tidied cells, for the first rows that are not blank.
        header_row: The user's choice, which is only checked.
        notes: Is told of skipped text.
    """
    if not rows:
        raise InputError("The file is empty. Check the path, or save the table again.")
    if header_row is not None:
        if header_row and header_row not in rows:
            raise InputError(
                f"Row {header_row} of the file is empty, so it cannot be the header. header_row "
                "counts from 1, blank rows included."
            )
        return header_row
    filled = {number: sum(map(bool, cells)) for number, cells in rows.items()}
    usual = Counter(filled.values()).most_common(1)[0][0]
    wide = [number for number in rows if filled[number] > max(1, usual / 2)] or list(rows)
    uncommented = [number for number in wide if not rows[number][0].startswith("# ")]
    header = wide[0]
    for number in wide[1:]:
        # A fuller row of names outranks "Exported, 1 May" and headings that span columns.
        cells = rows[number]
        if filled[number] >= usual and _holds_values(cells):
            break
        lacks_only_first = not rows[header][0] and filled[number] == filled[header] + 1
        fuller = filled[number] > filled[header] and not lacks_only_first
        if (fuller or header not in uncommented) and not _holds_values(cells):
            header = number
    below = [rows[number] for number in wide if number > header]
    if below and _is_data(rows[header], below[0]):
        raise InputError(
            f"Row {header} of the file holds values where the column names should be. Name the "
            f"header's row, as in {setting('header_row', header)}, or set header_row=0 if there "
            "is none: the columns are then x0, x1, …"
        )
    if above := [cells for number, cells in rows.items() if number < header]:
        notes.append(
            f"Row {header} of the file was taken as the header, and the text above it "
            f"({next(filter(None, above[0]))[:40]!r}) was skipped. If that is wrong, name the "
            f"header's row, as in {setting('header_row', min(rows))}."
        )
    return header


def column_names(cells: list[str], width: int) -> list[str]:
    """A name for each of `width` columns; `cells` is empty for a file without a header."""
    if not cells:
        return [f"x{i}" for i in range(width)]
    return [cell or f"Unnamed: {i}" for i, cell in enumerate([*cells, *[""] * width][:width])]


def _holds_values(cells: list[str]) -> bool:
    return any(is_number(cell) or cell.casefold() in MISSING for cell in cells if cell)


def _is_data(header: list[str], below: list[str]) -> bool:
    """Whether a row has numbers wherever the next does, and they are not like 2020, 2021."""
    above = [cell for cell, value in zip(header, below, strict=False) if cell and is_number(value)]
    if not above or not all(map(is_number, above)):
        return False
    return not all(map(str.isdecimal, above)) or any(
        not 0 < int(b) - int(a) <= 10 for a, b in pairwise(above)
    )
