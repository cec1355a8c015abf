"""Numbers as people write them: 1,234.5 and 1.234,5 and $12 and 7% and (3) and $-."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import setting


def _bare(mark: str) -> str:
    # Longer runs of digits are codes, which a float would merge.
    return rf"(?:\d{{1,15}}|\d+[{mark}]\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def _grouped(mark: str, other: str) -> str:
    western = rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return rf"(?:{western}|{indian})(?:[{mark}]\d*)?"


_MARKS = {".": ",", ",": "."}
BARE = {mark: re.compile(rf"[+-]?{_bare(mark)}", re.ASCII) for mark in _MARKS}
PADDED = re.compile(r"0\d+")  # 007 may be a label, which must keep its zeros
_CURRENCY = r"[$€£¥₹]|USD|EUR|GBP|CHF"
_UNIT = rf"%|{_CURRENCY}"
_WRITTEN = {
    mark: re.compile(
        rf"(?P<sign>[-+−–(]?) ?(?P<before>{_UNIT})? ?(?P<inner>[-−(]?)"
        rf"(?P<digits>{_bare(mark)}|{_grouped(mark, other)}) ?(?P<after>{_UNIT})?(?P<end>[-)]?)",
        re.ASCII,
    )
    for mark, other in _MARKS.items()
}
_ACCOUNTING_ZERO = re.compile(rf"({_CURRENCY}) ?[-–—]|[-–—] ?({_CURRENCY})")
_ACCOUNTING = re.compile(rf"{_CURRENCY}|^\(.*\)$")
_NEGATIVE = {"-", "−", "–", "()"}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)


def _read(text: str, mark: str) -> tuple[float, str]:
    """The number and its unit; NaN if `text` is no number with that decimal mark."""
    if BARE[mark].fullmatch(text):
        return float(text.replace(",", ".")), ""
    match = _WRITTEN[mark].fullmatch(text)
    if match is None:
        if zero := _ACCOUNTING_ZERO.fullmatch(text):
            return 0.0, zero[1] or zero[2]
        return (math.inf if _INFINITE.fullmatch(text) else math.nan), ""
    sign = match["sign"] + match["inner"] + match["end"]
    if sign not in {"", "+", *_NEGATIVE}:
        return math.nan, ""
    digits = re.sub(rf"[{_MARKS[mark]} '’]", "", match["digits"]).replace(",", ".")
    value, unit = float(digits), match["before"] or match["after"] or ""
    if unit == "%":
        value = float(f"{value / 100:.15g}")
    return -value if sign in _NEGATIVE else value, unit


def is_number(value: Any) -> bool:
    """Whether a plain value is a number, with either decimal mark."""
    if not isinstance(value, str):
        return not isinstance(value, bool)
    return any(not math.isnan(_read(value, mark)[0]) for mark in _MARKS)


def is_zero(value: Any) -> bool:
    """Whether a plain value is a zero, in any spelling."""
    return is_number(value) and not re.search(r"[1-9]|inf|∞", str(value), re.IGNORECASE)


def is_accounting(value: Any) -> bool:
    """Whether a plain value is a number with a currency, or a negative one in parentheses."""
    return isinstance(value, str) and bool(_ACCOUNTING.search(value)) and is_number(value)


def with_unit(value: Any) -> float | None:
    """The number in a text such as "5%" or "$5"; None for any other value.

    >>> with_unit("5%"), with_unit("2,5 €"), with_unit("5")
    (0.05, 2.5, None)
    """
    if not (isinstance(value, str) and re.search(_UNIT, value := value.upper())):
        return None
    return next((number for number, unit in (_read(value, m) for m in _MARKS) if unit), None)


def parse_numbers(values: list[Any], mark: str) -> np.ndarray:
    """Plain values as float64. NaN for words, and for numbers in another unit than the rest.

    >>> parse_numbers(["1.234,5", "(2 €)", 3, "n/a"], ",").tolist()
    [1234.5, -2.0, 3.0, nan]
    """
    read = [
        _read(str(value), mark) if isinstance(value, str | bool) else (value, "")
        for value in values
    ]
    numbers = np.array([number for number, _ in read], dtype=np.float64)
    units = Counter(unit for number, unit in read if number and not math.isnan(number))
    if "%" not in units:
        del units[""]  # 12 among dollars is $12, but among percentages it may be 12% or 1200%
    if len(units) > 1:
        usual = units.most_common(1)[0][0]
        numbers[[bool(number) and unit in units and unit != usual for number, unit in read]] = (
            np.nan
        )
    return numbers


def shown_mark(values: Iterable[Any]) -> tuple[str | None, str | None]:
    """The decimal mark that the numbers among `values` prove, and one that either would fit.

    >>> shown_mark(["1,234", "0,5"]), shown_mark(["1,234", "12"])
    ((',', '1,234'), (None, '1,234'))
    """
    votes: Counter[str] = Counter()
    doubtful, others = None, 0
    for value in values:
        if not isinstance(value, str) or ("." not in value and "," not in value):
            continue
        fitting = [mark for mark, pattern in _WRITTEN.items() if pattern.fullmatch(value)]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
        elif fitting:
            doubtful = doubtful or value
        else:
            others += 1
        if votes.total() >= 1000:
            break
    return (votes.most_common(1)[0][0] if votes.total() > others else None), doubtful


def decimal_mark(name: object, values: list[Any], usual: str | None, point: bool = True) -> str:
    """A column's decimal mark: the one that it proves, or else the one `usual` in its file.

    `point` says that 1.234 may be taken at face value where nothing speaks against it.
    """
    mark, doubtful = shown_mark(values)
    if mark or usual or doubtful is None or (point and "." in doubtful):
        return mark or usual or "."
    separator = "," if "," in doubtful else "."
    marked = sum(separator in str(value) for value in values)
    if marked >= 50 and any(re.fullmatch(r"\W?[1-9]\d\d", str(value)) for value in values):
        # Decimals that are cut to 950 would also be cut to 9,5 somewhere: these are thousands.
        return _MARKS[separator]
    raise InputError(
        f"Column {name!r} has {doubtful!r}, which may be {_read(doubtful, '.')[0]:g} or "
        f"{_read(doubtful, ',')[0]:g}, and no other number tells which. Read the file with "
        f"{setting('decimal', 'point')} for the first or {setting('decimal', 'comma')} for the "
        "second, or convert the column to numbers."
    )
