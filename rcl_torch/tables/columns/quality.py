"""Warnings about columns that can be read, but may not mean what they are read as."""

import re

import numpy as np

from rcl_torch.tables.reading.cells import locate, setting
from rcl_torch.tables.reading.values import Column

IDENTIFIER = re.compile(r"(.* )?(id|uid|uuid|guid|identifier|seqn|mrn)|id .*|unnamed \d+")
COUNTER = re.compile(r"(.* )?(no|nr|num|number|key|code)|[a-z]{1,8}id|index|row|obs|case|record")
_GROUP = re.compile(
    r"(.* )?(code|zip|zipcode|postcode|site|hospital|clinic|cent(re|er)|store|region|county)"
)
_JOINED_ID = re.compile(r"(.* )?[a-z]+id( ?\d+)?")  # schoolid: enough to warn, not to leave out
_ORDINARY = re.compile(
    r".*(paid|medicaid|bid|acid|lipid|fluid|solid|liquid|oid|covid|valid|hybrid|rapid|humid)"
    r"( ?\d+)?|(.* )?(aid|finaid|kid|mid|grid|arid|did|said|laid|rigid)( ?\d+)?"
)
_DATE = re.compile(r"(.* )?([a-z]*date|day|dob|dt)|date .*|.* (at|on)")
_MISSING_CODES = (-99, -999, -9999, -99999, 999, 9999, 99999, 999999, 9999999)
FEW = 20  # so many values can all differ by chance
_MUCH_MISSING = 0.2


def words_of(name: str) -> str:
    """A column's name as lower-case words between spaces."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).strip().lower()


def named_like(pattern: re.Pattern[str], column: Column) -> bool:
    """Whether the words of the column's name fit `pattern`."""
    words = words_of(column.name)
    return bool(pattern.fullmatch(words)) and not _ORDINARY.fullmatch(words)


def label_notes(
    column: Column, present: np.ndarray, ordered: np.ndarray, chosen: bool
) -> list[str]:
    """Signs that numbers are labels rather than amounts. `ordered` is a sorted part of them."""
    if (ordered % 1).any() or np.count_nonzero(np.diff(ordered)) < 2:
        return []
    name, categorical = column.name, setting("categorical", [column.name])
    if not chosen and (named_like(IDENTIFIER, column) or named_like(_JOINED_ID, column)):
        return [
            f"Column {name!r} is named like an identifier but is used as an amount. If it marks "
            f"the rows of one unit, set {setting('cluster', name)}; if it names groups to adjust "
            f"for, set {categorical}; if neither, leave it out of the covariates."
        ]
    if named_like(_GROUP, column):
        return [
            f"Column {name!r} is named like a group but is used as an amount, which does not "
            f"adjust for the groups. If its numbers are labels, set {categorical}."
        ]
    if not chosen and len(present) > FEW and (present[1:] > present[:-1]).all():
        return [
            f"Column {name!r} rises from each row to the next, as an identifier would, and "
            "is used as an amount. If it is an identifier, leave it out of the covariates."
        ]
    return []


def date_notes(column: Column, ordered: np.ndarray) -> list[str]:
    """A warning for dates that arrive as numbers, and so without their weekday and season."""
    low, high = ordered[0], ordered[-1]
    digits = 19000101 <= low < high < 21000101
    if digits and (ordered // 100 % 100).max() <= 12 and (ordered % 100).max() <= 31:
        how = "pandas.to_datetime(column, format='%Y%m%d')"
    elif 10_000 < low < high < 60_000 and named_like(_DATE, column):
        how = "pandas.to_datetime(column, unit='D', origin='1899-12-30') for Excel's count of days"
    else:
        return []
    return [
        f"Column {column.name!r} looks like dates written as numbers, such as {low:.0f}, and is "
        "used as an amount, without weekday or season. If so, save it as dates or convert it, "
        f"as with {how}."
    ]


def far_notes(column: Column, values: np.ndarray, ordered: np.ndarray) -> list[str]:
    """A warning for a code such as -999, or for a group of values far from all the others."""
    if notes := _missing_code_notes(column.name, values[~np.isnan(values)]):
        return notes
    if len(ordered) <= FEW:
        return []
    cut = int(np.diff(ordered).argmax()) + 1
    far, main = sorted((ordered[:cut], ordered[cut:]), key=len)
    gap, levels = ordered[cut] - ordered[cut - 1], np.count_nonzero(np.diff(main)) + 1
    if len(far) < max(3, len(ordered) / 200) or levels < 2 or gap <= 3 * (main[-1] - main[0]):
        return []
    middle = ordered[cut] - gap / 2
    return [
        f"{locate(column.series, values > middle if far[0] > middle else values < middle)}, far "
        "from its other values, and that is used as an amount. If those cells are in another "
        "unit, convert them; if they mean missing, empty them."
    ]


def _missing_code_notes(name: str, present: np.ndarray) -> list[str]:
    notes = []
    for code in (present.min(), present.max()):
        if code in _MISSING_CODES:
            rest = present[present != code]
            if len(rest) and (rest.min() if code < 0 else rest.max()) / code < 0.5:
                notes.append(
                    f"Column {name!r} is {code:.0f} in {len(present) - len(rest):,} of its rows, "
                    "far from its other values, and that is used as an amount. If it means "
                    "missing, empty those cells or read the file with "
                    f"{setting('missing', [int(code)])}."
                )
    return notes


def missing_notes(missing: dict[str, float]) -> list[str]:
    """One warning for all covariates that are often missing, from each one's share."""
    often = sorted((n for n in missing if missing[n] > _MUCH_MISSING), key=lambda n: -missing[n])
    if not often:
        return []
    shown = ", ".join(f"{name!r} ({missing[name]:.0%} of rows)" for name in often[:5])
    return [
        f"Much is missing in {shown}{f' and {len(often) - 5} more' if often[5:] else ''}. A row is "
        "not adjusted for a confounder that it lacks, and the interval does not show that bias. "
        "Compare with a run on the complete rows."
    ]
