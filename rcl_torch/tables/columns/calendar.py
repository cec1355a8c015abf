"""The weekday, season and hour of a date, which its count of days hides from a model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rcl_torch.tables.reading.dates import days
from rcl_torch.tables.reading.values import Column

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_PERIODS = {"season": 365.2425, "hour": 1.0}  # in days
_WAVES = {"sin": (np.sin, 1), "cos": (np.cos, 1), "sin 2": (np.sin, 2), "cos 2": (np.cos, 2)}
_FEWEST_ROWS = 30  # fewer could not carry up to 15 further columns


def local_days(column: Column) -> np.ndarray:
    """Days since 1970 by the clock of the column's own time zone; NaN where missing."""
    dtype = column.series.dtype
    if getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None) is not None:
        return days(column.series.dt.tz_localize(None))
    return column.numbers("date")


def calendar_parts(column: Column) -> list[str]:
    """The parts of the calendar in which a column of dates varies, such as "hour sin"."""
    if column.series.dtype.kind == "m" or column.series.count() < _FEWEST_ROWS:
        return []
    times = np.unique(local_days(column))
    times = times[~np.isnan(times)]
    if len(times) < 3:  # the date itself tells two values apart
        return []
    dates = np.unique(np.floor(times))
    stamps = pd.DatetimeIndex(dates.astype(np.int64).astype("datetime64[D]"))
    parts = []
    # The weekday of a date that stands for its month or year means nothing.
    if stamps.day.nunique() > 1 and not stamps.is_month_end.all():
        weekdays = np.unique(_weekday(dates))
        parts += [_WEEKDAYS[int(day)] for day in weekdays] if len(weekdays) > 1 else []
    varies = {
        "season": stamps.month.nunique() > 1 and dates[-1] - dates[0] >= 90,
        "hour": np.ptp(times % 1) > 1.5 / 24,  # summer time alone moves a fixed hour by one
    }
    return parts + [f"{cycle} {wave}" for cycle in _PERIODS if varies[cycle] for wave in _WAVES]


def calendar_values(parts: list[str], times: np.ndarray) -> Iterator[np.ndarray]:
    """Each part's column: 0 or 1 for a weekday, and a wave for the season or the hour.

    >>> [part.round(6).tolist() for part in calendar_values(["Friday", "hour cos"], np.r_[1, 2.5])]
    [[1.0, 0.0], [1.0, -1.0]]
    """
    for part in parts:
        if part in _WEEKDAYS:
            yield np.where(np.isnan(times), np.nan, _weekday(times) == _WEEKDAYS.index(part))
        else:
            cycle, _, wave = part.partition(" ")
            function, harmonic = _WAVES[wave]
            yield function(2 * np.pi * harmonic * (times / _PERIODS[cycle] % 1)).round(9)


def _weekday(times: np.ndarray) -> np.ndarray:
    return (np.floor(times) + 3) % 7  # 1970 began on a Thursday
