"""Groups of rows, which one covariate marks, that never get some arm.

The checks of overlap rank rows by a learnt propensity, and allow for a stretch in which an arm is
merely rare. A rule such as "nobody in the first quarter" is sure at a much smaller size.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.checks.overlap import overlaps
from rcl_torch.estimators.estimands import ESTIMANDS, Estimand
from rcl_torch.tables.columns.encoding import Coding
from rcl_torch.tables.columns.groups import some_rows
from rcl_torch.tables.copies import assigned_units
from rcl_torch.text import listed, percent

SHARE, ALARMING_SHARE = 0.05, 0.10
"""The shares of the estimand's population in such groups that are a warning, and an alarm."""

EXPECTED = 15
"""The arm's rows that a group would hold under random assignment. Chance leaves none once in 3
million times."""

_SLIPS = 0.01  # of those expected rows, which a group may hold all the same
_MOST_CODES = 50

_NEVER_TREATED = declare(
    "never_treated",
    "alarm or warning",
    meaning="Over 5% of the rows are in groups that never get some arm: levels of a covariate, or "
    "all rows beyond a sharp threshold. Each group would hold 15 or more of its rows by chance. "
    "It is an alarm from 10%.",
    remedy="Choose the estimand that the message names, or leave those groups out.",
)


class _Group(NamedTuple):
    name: str
    rows: np.ndarray


def never_treated(evidence: Evidence) -> Iterator[Finding]:
    """The alarm, with an estimand for which those groups do not count."""
    design, estimand = evidence.design, evidence.predictions.estimand
    some = some_rows(len(evidence.rows))
    rows = evidence.rows[some]
    arm, units = design.sample.treatment[rows], np.isin(rows, assigned_units(design.sample))
    x = design.sample.x[rows]
    groups = [list(_lacking(evidence, rows, x, arm == i, units)) for i in range(len(design.arms))]
    if not any(groups):
        return
    masks = [np.any([group.rows for group in own], 0) if own else None for own in groups]

    def shares(estimand: Estimand) -> list[float]:
        """For each arm, the largest share of a population that lacks it."""
        predicted, found = replace(evidence.predictions, estimand=estimand), [0.0] * len(masks)
        populations = predicted.populations
        for among in populations:
            mass = predicted.shares_in(among).numpy()[some]
            for i, mask in enumerate(masks):
                if mask is not None and (len(populations) == 1 or i == 0) and mass.sum() > 0:
                    found[i] = max(found[i], float(mass @ mask / mass.sum()))
        return found

    lacking = shares(estimand)
    if (share := max(lacking)) <= SHARE:
        return
    i, remedy = lacking.index(share), "Leave"
    for other in map(Estimand, ESTIMANDS):
        if max(shares(other)) <= SHARE / 2 and overlaps(evidence, other):
            remedy = f"The {other.effect} is identified: set estimand={other.name}. Or leave"
            break
    names = [group.name for group in sorted(groups[i], key=lambda group: -group.rows.sum())]
    yield _NEVER_TREATED(
        f"Rows with {listed(names, 4)} never get arm {design.arms[i]!r}, or hardly ever. They are "
        f"{percent(share)} of those that the {estimand.effect} is for, and their effect is the "
        f"model's guess, which the interval does not allow for. {remedy} those rows out, and "
        "report on the others.",
        alarm=share > ALARMING_SHARE,
    )


def _lacking(
    evidence: Evidence, rows: np.ndarray, x: np.ndarray, member: np.ndarray, units: np.ndarray
) -> Iterator[_Group]:
    """The groups without the arm whose rows are `member`. Only the `units` count as evidence."""
    design, counted = evidence.design, member & units
    if counted.sum() < EXPECTED:
        return
    rate = counted.sum() / units.sum()

    def empty_levels(codes: np.ndarray) -> list[int]:
        expected = rate * np.bincount(codes, units)
        absent = np.bincount(codes, counted) <= _SLIPS * expected
        return np.flatnonzero(absent & (expected >= EXPECTED)).tolist()

    low, high = np.fmin.reduce(x), np.fmax.reduce(x)
    coded = (high - low <= _MOST_CODES) & ~(x[:200] % 1 > 0).any(0)
    inside = np.fmin.reduce(x[member]), np.fmax.reduce(x[member])
    beyond = rate * np.maximum((x[units] < inside[0]).sum(0), (x[units] > inside[1]).sum(0))
    for coding, place in zip(design.encoder.codings, design.encoder.slices, strict=True):
        if coding.counts and design.sample.groups is not None:
            codes = design.sample.groups[rows, design.grouped.index(coding.name)]
            for level in empty_levels(codes):
                label = [*coding.levels, "(missing)"][level]
                yield _Group(f"{coding.name} = {label}", codes == level)
            continue
        dummies = coding.kind == "category"
        for k in range(place.stop - place.start if dummies else 1):
            values, j = x[:, place.start + k], place.start + k
            if coded[j] and coding.kind != "date":
                codes = np.nan_to_num(values - low[j] + 1).astype(np.int64)
                for level in empty_levels(codes):
                    if name := _level(coding, k, level and float(low[j]) + level - 1, level > 0):
                        yield _Group(name, codes == level)
            elif beyond[j] >= EXPECTED:
                yield from _tails(coding, values, member, units, rate)


def _level(coding: Coding, column: int, value: float, present: bool) -> str | None:
    """The name of the rows that have `value` in one of a covariate's encoded columns."""
    if not present:
        return f"{coding.name} (missing)" if coding.kind != "category" else None
    if coding.kind != "category":
        return f"{coding.name} = {value + coding.offset:.15g}"
    if value:
        return coding.features[column]
    return f"{coding.name} = {coding.levels[0]}" if len(coding.levels) == 2 > column + 1 else None


def _tails(
    coding: Coding, values: np.ndarray, member: np.ndarray, units: np.ndarray, rate: float
) -> Iterator[_Group]:
    """The rows beyond the arm's range, if the arm is common right up to that edge."""
    for side, word in ((1, "below"), (-1, "above")):
        signed = side * values
        edge = np.nanmin(signed[member])
        outside = signed < edge
        if rate * (outside & units).sum() < EXPECTED:
            continue
        within = np.flatnonzero((signed >= edge) & units)
        nearest = within[signed[within].argsort()[: int(2 * EXPECTED / rate)]]
        if member[nearest].mean() >= 0.6 * rate:
            at = side * float(edge) + coding.offset
            shown = np.datetime64(int(at // 1), "D") if coding.kind == "date" else f"{at:.6g}"
            yield _Group(f"{coding.name} {word} {shown}", outside)
