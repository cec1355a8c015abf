"""Splitting CSV, TSV and the like into columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import MISSING, name_key, setting, tidy
from rcl_torch.tables.reading.header import HEAD, column_names, find_header
from rcl_torch.tables.reading.numerals import BARE, PADDED, is_number, shown_mark

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_DECLARED = re.compile(rb'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)  # Excel's first line
_NO_BREAK = re.compile("\u00a0|\u2007|\u202f".encode())
_SAMPLE = 2**16  # bytes
_GAPS = ["", "NA", "N/A", "NaN", "nan", "NULL", "null", "."]


@contextmanager
def _long_cells() -> Iterator[None]:
    """Lift the csv module's limit of 131,072 characters in a cell, which a document may pass."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@_long_cells()
def split(
    data: bytes,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
    notes: list[str],
    verbatim: frozenset[str] = frozenset(),
) -> tuple[pd.DataFrame, str, set[str]]:
    """The table in UTF-8 `data`, its delimiter, and the decimal marks that its columns prove.

    Columns that are plainly numbers are parsed here, which is fast; the rest stay text, as
    do those whose `name_key` is in `verbatim`.
    """
    if declared := _DECLARED.match(data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    if delimiter in (None, " "):
        data = _with_plain_spaces(data)
    delimiter = delimiter or _find_delimiter(data)
    if delimiter == " ":
        data = re.sub(rb"(?m)(?<! ) +$", b"", data)
    head = {
        line: [tidy(cell) for cell in cells]
        for line, _, cells in islice(_records(data, delimiter), HEAD + (header_row or 0))
    }
    head = {line: cells for line, cells in head.items() if any(cells)}
    header = find_header(head, header_row, notes)
    body = [cells for line, cells in head.items() if line > header]
    if not body:
        raise InputError("The file has a header but no rows. Save the table again with its rows.")
    named = len(head[header] if header else body[0])
    if named < 2:
        if _NO_BREAK.search(data, 0, _SAMPLE):
            raise InputError(
                "The file seems to have only one column, and it holds no-break spaces, as text "
                "copied from a web page does. If those separate the columns, replace them with "
                "tabs or commas. Otherwise name the character that does, as in "
                f"{setting('delimiter', ':')}."
            )
        raise InputError(
            "The file seems to have only one column. Name the character between its columns, as "
            f"in {setting('delimiter', ':')}."
        )
    row_names = bool(header) and _has_row_names(
        next(islice(io.BytesIO(data), header - 1, None)), delimiter, named, body
    )
    if row_names:
        head[header], named = ["", *head[header]], named + 1
    start, width = _check_rows(data, delimiter, header, named, notes)

    names = column_names(head.get(header, []), width)
    samples = [
        [] if name_key(name) in verbatim else [cells[i] for cells in body if i < len(cells)]
        for i, name in enumerate(names)
    ]
    proofs = [shown_mark(sample) for sample in samples]
    marks = {mark for mark, _ in proofs if mark}
    mark = decimal or ("," if marks == {","} and delimiter != "," else ".")
    unchallenged = delimiter == "," and "," not in marks
    numeric = [
        i
        for i, (sample, (proved, _)) in enumerate(zip(samples, proofs, strict=True))
        if _plainly_numeric(sample, mark) and (decimal or unchallenged or proved or mark == ",")
    ]
    source = io.BytesIO(data)
    for _ in range(start - 1):
        source.readline()
    try:
        chunks = pd.read_csv(
            source,
            sep=delimiter,
            header=None,
            names=range(width),
            dtype=dict.fromkeys(set(range(width)) - set(numeric), object),
            decimal=mark,
            keep_default_na=False,
            na_values={i: _GAPS if i in numeric else [""] for i in range(width)},
            skipinitialspace=True,
            low_memory=False,
            chunksize=max(1000, 5_000_000 // width),
        )
        frame = pd.concat(chunks, ignore_index=True)
    except pd.errors.ParserError as error:
        raise InputError(
            f"The file cannot be split into columns ({str(error).strip()}). Look for a quotation "
            "mark that is never closed."
        ) from error
    frame.columns = names
    if row_names and all(cells[0].isdecimal() for cells in body):
        frame = frame.iloc[:, 1:]
    return frame, delimiter, marks


def _has_row_names(header: bytes, delimiter: str, named: int, body: list[list[str]]) -> bool:
    """Whether each row starts with a name for which the header has no cell, as R writes them."""
    longer = all(len(cells) == named + 1 for cells in body) and any(cells[-1] for cells in body)
    if not longer or len({cells[0] for cells in body}) < max(len(body), 2):
        return False
    # Without R's quotation marks, the further cell may as well be half of a number or of a text.
    numbered = all(cells[0] == str(number) for number, cells in enumerate(body, 1))
    return header.startswith(b'"') or delimiter == "\t" or (delimiter != "," and numbered)


def _records(data: bytes, delimiter: str) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, the last line and the cells of each row."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            yield last + 1, reader.line_num, cells
            last = reader.line_num
    except csv.Error as error:
        raise _unclosed(last + 1) from error


def _unclosed(line: int) -> InputError:
    return InputError(
        f"Line {line} of the file opens a quotation mark that swallows the rows after it. Close "
        "or remove it."
    )


def _find_delimiter(data: bytes) -> str:
    """The character that cuts most rows into equally many cells, and leaves no other in them."""

    def score(delimiter: str) -> float:
        rows: list[list[str]] = []
        with suppress(InputError):
            rows.extend(cells for _, _, cells in islice(_records(data, delimiter), 200))
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return 0
        width = widths.most_common(1)[0][0]
        # Under a first row that fits, "; " is taken for punctuation.
        other = r"\t|[;|](?! )" if len(rows[0]) == width > 2 else r"[\t;|]"
        # Rows of other widths count a little, for files that omit their trailing empty cells.
        return sum(
            (1 if len(cells) == width else 0.5)
            * sum(not re.search(other, cell) for cell in cells)
            / len(cells)
            for cells in rows
            if len(cells) > 1
        )

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    return " " if _space_separated(data) else max(scores, key=scores.__getitem__)


def _with_plain_spaces(data: bytes) -> bytes:
    """No-break spaces made plain, if only then do spaces cut the header and all rows alike.

    Otherwise they stay, since they also group the digits of a number.
    """

    def even(text: bytes) -> bool:
        return _space_separated(text) and len(set(map(len, _words(text)))) == 1

    head = b"".join(islice(io.BytesIO(data), 200))
    separate = _NO_BREAK.search(head) and even(_NO_BREAK.sub(b" ", head)) and not even(head)
    return _NO_BREAK.sub(b" ", data) if separate else data


def _words(data: bytes) -> list[list[str]]:
    """The first rows, cut at spaces outside quotation marks."""
    lines = (re.sub(r'"[^"]*"', "q", line.decode()) for line in islice(io.BytesIO(data), 200))
    return [cells for line in lines if (cells := re.findall(r"[^ \n]+", line))]


def _space_separated(data: bytes) -> bool:
    """Whether spaces cut nearly all rows alike, and no other delimiter is left but in numbers."""
    rows = _words(data)
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    table = [cells for cells in rows if len(cells) == width]
    if width < 2 or len(table) < 0.5 * len(rows):
        return False
    marked = [cell for cells in table for cell in cells if re.search(r"[\t;|,]", cell)]
    return all(is_number(tidy(cell)) for cell in marked)


def _check_rows(
    data: bytes, delimiter: str, header: int, named: int, notes: list[str]
) -> tuple[int, int]:
    """The line on which the rows start and their greatest width, once all fit the header."""
    start, width, short, like_rows, prose = 0, named, [], [], 0
    # In prose a space follows each comma. In rows it does so only if it does in the header.
    top = next(islice(io.BytesIO(data), max(header - 1, 0), None))
    spaced = delimiter == " " or top.count(f"{delimiter} ".encode()) >= named - 1
    between = re.compile(re.escape(delimiter) + ("" if spaced else "(?! )"))
    for line, last, cells in _records(data, delimiter):
        if line <= header:
            continue
        start = start or line
        if last > line and any(
            "\n" in cell and len(between.findall(cell)) >= max(2, (named - 1) * cell.count("\n"))
            for cell in cells
        ):
            if len(cells) != named:
                raise _unclosed(line)
            like_rows.append(line)
        elif last > line:
            prose += 1
        if len(cells) > named:
            if any(map(tidy, cells[named:])):
                raise InputError(
                    f"Line {line} of the file has {len(cells)} cells, but the header has {named}. "
                    f"Put values that contain {delimiter!r} in quotation marks and name every "
                    "column, or set the delimiter or the header's row, as in "
                    f"{setting('delimiter', 'semicolon')} or {setting('header_row', line)}."
                )
            width = max(width, len(cells))
        elif len(cells) < named and any(map(tidy, cells)):
            short.append(line)
    if len(like_rows) > prose:  # among many texts of several lines, a few have commas like rows
        raise _unclosed(like_rows[0])
    if short:
        more = f", as do {len(short) - 1:,} later lines" if short[1:] else ""
        notes.append(
            f"Line {short[0]} of the file has fewer cells than the header{more}. The last columns "
            "were read as missing there. If a cell was lost elsewhere in the line, its values are "
            "in the wrong columns: correct the file."
        )
    return start, width


def _plainly_numeric(sample: list[str], mark: str) -> bool:
    cells = [cell for cell in sample if cell.casefold() not in MISSING]
    return bool(cells) and all(BARE[mark].fullmatch(c) and not PADDED.fullmatch(c) for c in cells)
