"""Reading a table from a file, as people really save them."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, flag, number, unknown, whole
from rcl_torch.tables.memory import allowed_bytes, enough_memory
from rcl_torch.tables.reading import formats, labelled, records
from rcl_torch.tables.reading.archives import load
from rcl_torch.tables.reading.cells import (
    FOLDER,
    LABELS,
    MISSING,
    NOTES,
    TYPED,
    VAGUE,
    key,
    locate,
    name_key,
    spread,
)
from rcl_torch.tables.reading.dates import is_date, parse_dates
from rcl_torch.tables.reading.decoding import to_utf8
from rcl_torch.tables.reading.delimited import DELIMITERS, split
from rcl_torch.tables.reading.header import HEAD
from rcl_torch.tables.reading.numerals import (
    BARE,
    PADDED,
    decimal_mark,
    is_number,
    parse_numbers,
    shown_mark,
    with_unit,
)
from rcl_torch.tables.reading.values import Column
from rcl_torch.tables.reading.workbooks import read_excel

_MOST_TYPED = 100
_DASHES = ("zero", "missing")
_DECIMALS = {"point": ".", "comma": ","}


@enough_memory("reading the file")
def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    missing: Iterable[Any] | None = None,
    dayfirst: bool | None = None,
    value_labels: bool | None = None,
    dashes: str | None = None,
    verbatim: Iterable[Any] | None = None,
    max_memory_gb: float | None = None,
) -> pd.DataFrame:
    """Read a text, Excel, Parquet, Feather, JSON, Stata, SPSS, SAS or R file, compressed or not.

    The options are for what the file does not show. A column that cannot be converted whole,
    such as numbers with a stray word, keeps what was not understood; `prepare` refuses it if
    the study uses it. Guesses are noted in the frame's `attrs` and become the study's warnings.

    Args:
        encoding: The encoding of the file's text, such as "cp1250".
        delimiter: "comma", "semicolon", "tab", "pipe", "space", or the character itself.
        decimal: The decimal mark, "point" or "comma". The other may separate thousands.
        header_row: The row of the column names, counted from 1; 0 if there is none.
        sheet: A workbook's sheet or an R file's data frame, by name or counted from 1.
        missing: Further words or numbers that mean "missing", in any column.
        dayfirst: Whether 01/02/2024 is in February.
        value_labels: False reads a file's codes instead of their labels.
        dashes: Whether a dash among numbers is "zero" or "missing". None takes it for zero only
            among amounts such as $12 or (12), and if the column has no other zero.
        verbatim: Columns whose text stays as it is written, such as notes or the paths of images.
        max_memory_gb: What a compressed file or a sheet may expand to.
            None is half of the machine's memory.

    Returns:
        The table. `attrs["labels"]` holds the variable labels of a Stata, SPSS, SAS or R file.
    """
    delimiter, decimal = _character("delimiter", delimiter, DELIMITERS), _mark(decimal)
    if header_row is not None:
        whole("header_row", header_row, 0)
    dayfirst = None if dayfirst is None else flag("dayfirst", dayfirst)
    value_labels = None if value_labels is None else flag("value_labels", value_labels)
    if dashes not in (None, *_DASHES):
        raise unknown("value of dashes", dashes, _DASHES)
    kept = frozenset(map(name_key, _several(verbatim)))
    if max_memory_gb is not None:
        number("max_memory_gb", max_memory_gb, 0)
    file, allowed = Path(str(path)).expanduser(), allowed_bytes(max_memory_gb)
    encoding = None if encoding is None else str(encoding)
    notes: list[str] = []
    data = b"" if file.is_dir() else load(file, allowed)
    kind = formats.PARQUET if file.is_dir() else formats.format_of(data, file)
    if kind in (formats.TEXT, formats.JSON):
        data = to_utf8(data, encoding, notes)
        kind = formats.JSON if re.match(formats.JSON.signature, data) else formats.TEXT
    given = {"encoding": encoding, "delimiter": delimiter, "header_row": header_row}
    for option, value in {**given, "sheet": sheet, "value_labels": value_labels}.items():
        if value is not None and option not in kind.options:
            raise InputError(
                f"{option} does not apply to {kind.name} files like {file}. Leave it out."
            )

    marks: set[str] = set()
    labels: labelled.ValueLabels = {}
    match kind:
        case formats.TEXT:
            frame, delimiter, marks = split(data, delimiter, decimal, header_row, notes, kept)
        case formats.EXCEL:
            frame = read_excel(data, sheet, header_row, notes, allowed)
        case formats.JSON:
            frame = records.read_json(data)
        case formats.PARQUET:
            frame = records.read_parquet(data or file, allowed)
        case formats.FEATHER:
            frame = records.read_feather(data, allowed)
        case formats.STATA:
            frame, labels = labelled.read_stata(data, value_labels is not False)
        case formats.R:
            frame, labels = labelled.read_r(data, sheet, encoding)
        case _:
            frame, labels = labelled.read_spss_or_sas(kind, data, file, encoding, allowed)
    del data
    attrs, frame.attrs = {LABELS: frame.attrs.get(LABELS)}, {}

    words = frozenset(map(key, _several(missing)))
    if value_labels is not False:
        for name in labels:  # a code that means missing may have a label too
            frame[name] = _without(frame[name], words)
        labelled.apply_labels(frame, labels, notes)
    columns = [Column(_without(series, words), dashes) for _, series in frame.items()]
    texts = {c for c in columns if _is_text(c) and name_key(c.name) not in kept}
    marks |= {mark for c in texts if (mark := shown_mark(c.distinct[1])[0])}
    usual = marks.pop() if len(marks) == 1 else None
    point = delimiter != ";" and "," not in marks
    typed = kind.typed and decimal is None and dayfirst is None and dashes is None
    converted = [
        _convert(c, decimal, usual, point, dayfirst) if c in texts and not typed else c.series
        for c in columns
    ]
    changed = zip(columns, converted, strict=True)
    notes += [note for c, new in changed if new is not c.series for note in c.notes]
    arrays = {i: _without(series, words).array for i, series in enumerate(converted)}
    result = pd.DataFrame(arrays, frame.index, copy=False)
    result.columns = frame.columns
    if not kind.typed:
        result = _without_blanks(result)
    spelled = zip(frame.columns, columns, converted, strict=True)
    attrs[TYPED] = {str(name): pairs for name, c, new in spelled if (pairs := _typed(c, new))}
    attrs |= {NOTES: notes, FOLDER: str(file.absolute().parent)}
    result.attrs = {name: value for name, value in attrs.items() if value}
    return result


def _several(given: Any) -> list[Any]:
    """None, one value or several, as a list."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def _typed(column: Column, numbers: pd.Series) -> list[list[Any]]:
    """Each number with its text, if a few such as "5%" became numbers and may be arms."""
    if not _is_text(column) or numbers.dtype.kind not in "if":
        return []
    codes, values = column.distinct
    if len(values) > _MOST_TYPED or all(with_unit(value) is None for value in values):
        return []
    rows = np.sort(np.unique(codes, return_index=True)[1])[::-1]  # so the first spelling wins
    texts = {float(numbers.iloc[row]): values[codes[row]] for row in rows if codes[row] >= 0}
    return [[value, text] for value, text in texts.items() if not np.isnan(value)]


def _character(option: str, value: object, names: dict[str, str]) -> str | None:
    if value is None:
        return None
    text = "\t" if value == "\\t" else names.get(str(value).lower(), str(value))
    if len(text) != 1 or text in '"\r\n' or text.isalnum() or not text.isascii():
        raise unknown(option, value, names)
    return text


def _mark(decimal: object) -> str | None:
    mark = _character("decimal", decimal, _DECIMALS)
    if mark not in (None, ".", ","):
        raise unknown("decimal", decimal, _DECIMALS)
    return mark


def _is_text(column: Column) -> bool:
    if column.series.dtype == object:
        return not column.series.head(HEAD).map(pd.api.types.is_list_like).any()
    return isinstance(column.series.dtype, pd.StringDtype)


def _without(series: pd.Series, words: frozenset[str]) -> pd.Series:
    """`series` with the user's own words and numbers for "missing" emptied."""
    if not words:
        return series
    column = Column(series, "missing")
    series = column.series
    if column.numeric:
        numbers = [float(word) for word in words if BARE["."].fullmatch(word)]
        return series if series.dtype.kind == "b" else series.mask(series.isin(numbers))
    if _is_text(column) or isinstance(series.dtype, pd.CategoricalDtype):
        return series.mask(column.rows_with(words))
    return series


def _convert(
    column: Column, decimal: str | None, usual: str | None, point: bool, dayfirst: bool | None
) -> pd.Series:
    """A column of text as numbers, dates, bools or tidy text."""
    codes, values = column.distinct
    cells = np.array([None if value == "" else value for value in values], dtype=object)
    # Among labels "NA" may be one too, and "none" may be a dose: that depends on the role.
    gaps = np.array([k in MISSING for k in column.keys], dtype=bool)
    if gaps.all():
        cells[:] = None
    elif {k for k in column.keys if k not in MISSING} <= {"true", "false"}:
        cells[:] = [k == "true" for k in column.keys]
        cells[gaps] = None
    elif column.kind == "number" and not any(PADDED.fullmatch(k) for k in column.keys):
        numbers = parse_numbers(values, decimal or decimal_mark(column.name, values, usual, point))
        understood = ~np.isnan(numbers)
        if (understood | gaps).all():
            result = spread(numbers, codes, np.nan)
            whole_numbers = (np.abs(result) < 2**53).all() and not (result % 1).any()
            return pd.Series(result.astype(np.int64) if whole_numbers else result)
        misfits = ~understood & np.array([is_number(value) for value in values])
        if not misfits.any():  # alone among floats, a misfit would later pass for a number
            cells[understood], cells[gaps] = numbers[understood], None
        elif decimal:
            raise InputError(
                f"{locate(column.series, spread(misfits, codes, False))}, which does not fit "
                f"decimal={decimal!r} or the column's unit. Correct it, or leave that option out."
            )
    elif column.kind == "date":
        with suppress(InputError):  # an unclear order of day and month matters only if it is used
            dates = parse_dates(column.name, values, dayfirst)
            understood = dates.notna().to_numpy()
            if (understood | gaps | [k in VAGUE for k in column.keys]).all():
                return pd.Series(spread(dates.to_numpy(), codes, np.datetime64("NaT")))
            if not any(map(is_date, cells[~understood])):
                cells[understood] = dates[understood].to_numpy(object)
    return pd.Series(spread(cells, codes, None)).infer_objects()


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` without the rows, and the columns with no name, in which nothing is written."""
    filled = frame.notna().to_numpy()
    named = np.array([not name.startswith("Unnamed: ") for name in frame.columns])
    rows, columns = filled.any(axis=1), filled.any(axis=0) | named
    if not (rows.all() and columns.all()):
        frame = frame.iloc[rows, columns]
    frame.index = pd.RangeIndex(len(frame))
    return frame
