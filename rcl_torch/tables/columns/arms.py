"""The treatment column as arms, and which of them is the control."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.memory import raising
from rcl_torch.tables.reading.cells import MISSING, NO, VAGUE, YES, key, listing, locate, setting
from rcl_torch.tables.reading.numerals import BARE, is_number, with_unit
from rcl_torch.tables.reading.values import Column, Labels

_CONTROL = re.compile(
    r"0( ?(mg|g|ml|%))?|false|no|none|nothing|off|control|controls|ctrl|ctl|placebo|sham|vehicle"
    r"|untreated|unexposed|baseline|reference|comparison|holdout|wait ?list|usual care"
    r"|standard( of)? care|treatment as usual|(no|not|non) ?(treatment|treated|exposed|drug)"
    r"|no intervention|[$€£¥₹] ?0|0 ?[$€£¥₹]"
)
# These count only where no label is as plain as the above: "No E-Mail", "placebo (saline)".
_LIKELY_CONTROL = re.compile(
    r"(no|not|non|never|without) "
    r"(?!data|answer|response|info|record|known|stated|reported|specified|applicable|available)"
    r"[^\W\d].*|(control|placebo|sham|hold ?out)\b.*"
)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|all|overall")


@dataclass(frozen=True)
class Arms:
    """Each row's arm, the labels with the control first, and what the user should know."""

    codes: np.ndarray
    labels: list[Any]
    control_note: str | None
    notes: list[str]


def missing_words(column: Column, control: Any) -> frozenset[str]:
    """The words that mean "treatment unknown" in this column, rather than an arm."""
    if column.numeric or column.temporal:
        return MISSING
    words = MISSING
    others = set(column.keys) - MISSING - VAGUE
    if (column.kind == "number" and "0" in others) or (others & NO and others <= YES | NO):
        words |= VAGUE  # beside 0 and 1, "None" is a gap; beside 10 and 20, it is no dose
    return words if control is None else words - {key(control)}


def find_arms(
    column: Column,
    missing: frozenset[str],
    control: Any,
    categorical: bool,
    kept: np.ndarray,
    limits: Limits,
) -> Arms:
    """The arms of a treatment column that has no missing rows left.

    The labels of a `categorical` column are all arms, however they look. `kept` holds each row's
    position in the table, which repeats where rows are counted.
    """
    if column.kind == "number" and not categorical:
        _refuse_continuous(column, limits)
    labels = in_category_order(column, column.labels(missing))
    values = labels.values
    if len(values) > limits.max_arms:
        raise InputError(
            f"The treatment {column.name!r} has {len(values):,} arms ({listing(values)}), and the "
            f"limit is {limits.max_arms}. Merge arms, or {raising('max_arms', len(values))}."
        )
    if len(values) < 2:
        raise InputError(
            f"The treatment {column.name!r} is {values[0]!r} in every row that has both a "
            "treatment and an outcome. An effect needs at least two arms: add rows of another."
        )
    note = None
    if control is not None:
        first = _find_control(values, control)
    else:
        plainly = _plain_controls(values)
        first = plainly[0] if plainly else 0
        if len(plainly) != 1:
            note = (
                f"{values[first]!r} was taken as the control, but the labels of {column.name!r} do "
                "not make that plain. Every effect is measured against it. To choose another arm, "
                f"set {setting('control', values[0 if first else 1])}."
            )
    ordered = _reorder(labels, [first, *(i for i in range(len(values)) if i != first)])
    if not categorical:
        once = np.diff(kept, prepend=-1) > 0
        _refuse_strays(column, ordered, once)
    return Arms(ordered.codes.astype(np.int64), ordered.values, note, labels.notes)


def in_category_order(column: Column, labels: Labels) -> Labels:
    """`labels` in the order of the column's categories, if it has any."""
    if not isinstance(column.series.dtype, pd.CategoricalDtype):
        return labels
    rank = {key(value): i for i, value in enumerate(column.series.cat.categories)}
    ranks = [rank.get(key(value), 0) for value in labels.values]
    return _reorder(labels, sorted(range(len(ranks)), key=ranks.__getitem__))


def _reorder(labels: Labels, order: list[int]) -> Labels:
    codes = np.append(np.argsort(order), -1)[labels.codes]
    return Labels(codes, [labels.values[i] for i in order], labels.notes)


def _refuse_continuous(column: Column, limits: Limits) -> None:
    count = column.series.nunique()
    thin = count > 10 and 4 * count > len(column.series)
    if count > limits.max_arms or thin:
        otherwise = "" if thin else f" If each value is an arm, {raising('max_arms', count)}."
        raise InputError(
            f"The treatment {column.name!r} looks continuous: it has {count:,} distinct values in "
            f"{len(column.series):,} rows. Effects are estimated between discrete arms, at most "
            f"{limits.max_arms} (max_arms), so group the values into a few, for instance with "
            f"pandas.cut.{otherwise}"
        )


def _refuse_strays(column: Column, labels: Labels, once: np.ndarray) -> None:
    """Refuse a third arm that is a single row of the table, or a rare word among numbers."""
    sizes = np.bincount(labels.codes[once])
    stray = sizes == 1
    if column.kind == "number":
        words = np.array([not is_number(value) for value in labels.values])
        words[0] = False  # the control may well be "none" among doses
        stray |= words & (sizes < 0.05 * sizes.sum())
    if np.sort(sizes)[-2] < 10:  # among arms so small, only its label gives a row away
        stray &= [bool(_TOTAL.fullmatch(key(value))) for value in labels.values]
    if len(sizes) > 2 and stray.any():
        raise InputError(
            f"{locate(column.series, stray[labels.codes] & once)}: too few rows for an arm, so it "
            "may be a slip or a row of totals. Correct or remove such rows or, if they are an "
            f"arm, set {setting('categorical', [column.name])}."
        )


def _plain_controls(values: list[Any]) -> list[int]:
    keys = [key(value) for value in values]
    if len(keys) == 2 and sum(k in NO for k in keys) == sum(k in YES for k in keys) == 1:
        return [int(keys[1] in NO)]
    spaced = (key(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\w)[_-]", " ", str(v))) for v in values)
    names = [re.sub(r" (group|arm)$", "", name) for name in spaced]
    plain = [
        i for i, name in enumerate(names) if _CONTROL.fullmatch(name) or _CONTROL.fullmatch(keys[i])
    ]
    return plain or [i for i, name in enumerate(names) if _LIKELY_CONTROL.fullmatch(name)]


def _find_control(values: list[Any], control: Any) -> int:
    """The control's position: by its spelling, else by its meaning, as 0 finds False and "00"."""
    for sense in (key, meaning):
        found = [i for i, value in enumerate(values) if sense(value) == sense(control)]
        if len(found) == 1:
            return found[0]
    raise unknown("control arm", control, values)


def meaning(value: Any) -> float | str:
    """What labels have in common that are one number, such as "5%" and 0.05, or "no" and 0."""
    text = key(value)
    if text in YES | NO:
        return float(text in YES)
    number = float(text) if BARE["."].fullmatch(text) else with_unit(text)
    return text if number is None else number
