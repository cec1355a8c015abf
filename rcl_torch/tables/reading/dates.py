"""Dates as people write them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import setting

_TIME = r"(?P<time>,?[ T]\d\d?:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME}|(?:19|20)\d\d-(?:0[1-9]|1[0-2])")
_YEAR_LAST = re.compile(
    rf"(?!\d\.\d\d?\.\d\d$)(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?"
    rf"(?P<year>\d{{4}}|\d\d){_TIME}"
)
_NAMED = re.compile(
    rf"(?P<day>(?:[a-z]+, )?(?:\d\d?\.?[- /]?{_MONTH}|{_MONTH} \d\d?(?:st|nd|rd|th)?),?[- /]?)"
    rf"(?P<year>\d{{4}}|(?<!\d)\d\d){_TIME}",
    re.IGNORECASE,
)


def is_date(value: Any) -> bool:
    """Whether a plain value is written like a date."""
    forms = (_YEAR_FIRST, _YEAR_LAST, _NAMED)
    return isinstance(value, str) and any(form.fullmatch(value) for form in forms)


def parse_dates(name: object, values: list[Any], dayfirst: bool | None = None) -> pd.Series:
    """Plain values as times in UTC, without a zone; NaT for those that are no dates.

    >>> parse_dates("seen", ["01/02/2024", "13/02/2024"]).dt.month.tolist()
    [2, 2]
    """
    texts = [str(value) for value in values]
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    if dayfirst is None and any(matches):
        dayfirst = _day_is_first(name, [match for match in matches if match])
    spelled = pd.Series(
        [_spell_out(text, match, dayfirst) for text, match in zip(texts, matches, strict=True)],
        dtype=object,
    )
    # Times with and without a zone are parsed apart, or one's zone may be applied to the next.
    zoned = spelled.str.contains(r":\d\d.*[Z+-]", na=False)
    dates = pd.Series(pd.NaT, index=spelled.index, dtype="datetime64[us]")
    for rows, form in ((zoned, "ISO8601"), (~zoned, "ISO8601"), (spelled.notna(), "mixed")):
        left = spelled[rows & dates.isna()]
        if form == "mixed":  # the lenient parser would swap an impossible month with the day
            left = left[~left.str.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)")]
        parsed = pd.to_datetime(left, format=form, errors="coerce", utc=True)
        dates[left.index] = parsed.dt.tz_localize(None).dt.as_unit("us")
    return dates


def days(dates: pd.Series) -> np.ndarray:
    """Times as days since 1970, or durations as days; float64, NaN where missing."""
    if dates.dtype.kind == "m":
        return dates.to_numpy("timedelta64[us]", na_value=np.timedelta64("NaT")) / _DAY
    times = pd.to_datetime(dates, utc=True, cache=False).dt.tz_localize(None)
    return (times.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / _DAY


_DAY = np.timedelta64(1, "D")


def _spell_out(text: str, match: re.Match[str] | None, dayfirst: bool | None) -> str | None:
    """A date in a form that has one reading only."""
    if match:
        day, month = (match["a"], match["b"]) if dayfirst else (match["b"], match["a"])
        return f"{_year(match['year'])}-{month:0>2}-{day:0>2}{match['time'] or ''}"
    if named := _NAMED.fullmatch(text):
        return f"{named['day']}{_year(named['year'])}{named['time'] or ''}"
    return text if _YEAR_FIRST.fullmatch(text) else None


def _year(digits: str) -> str:
    return digits if len(digits) == 4 else ("20" if digits < "40" else "19") + digits


def _day_is_first(name: object, matches: list[re.Match[str]]) -> bool:
    first = sum(int(match["a"]) > 12 for match in matches)
    second = sum(int(match["b"]) > 12 for match in matches)
    if first or second:
        return first >= second
    doubtful = [m[0] for m in matches if m["mark"] != "." and int(m["a"]) != int(m["b"])]
    if doubtful:
        raise InputError(
            f"Column {name!r} has {doubtful[0]!r}, and no date in it tells whether the day or the "
            f"month comes first. Read the file with {setting('dayfirst', True)} or "
            f"{setting('dayfirst', False)}, or convert the column to dates."
        )
    return True
