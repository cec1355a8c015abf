"""Text that gives away the treatment or the outcome, as a note written afterwards does.

A confounder's words make an arm or a high outcome likelier. A leak's words all but settle it. So
each check compares two sides: an arm and the other rows, or the outcomes just above a level and
those just below it. The second is a discontinuity: "improved" appears as soon as the outcome passes
some level, whereas a confounder's words, however strong, grow commoner by degrees. And among rows
of like outcome, a result of the outcome is as common in one arm as in another.

Half of the rows pick the terms that lie on one side, and the other half measures the odds ratio
between having any of them and that side; then the halves change places. Thousands of terms thus
make one test.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from rcl_torch.checks.findings import Code, Finding, declare
from rcl_torch.checks.hints import NEAR
from rcl_torch.inputs.texts import Texts
from rcl_torch.inputs.words import distinct_terms, words
from rcl_torch.tables.design import Design
from rcl_torch.tables.reading.cells import listing
from rcl_torch.tables.screen import CLEAR
from rcl_torch.text import percent

REVEALS_TREATMENT = declare(
    "text_reveals_treatment",
    "alarm",
    meaning="Some words in a text column all but settle which arm a row is in.",
    remedy="Use text from before the treatment, or take those passages out.",
)
REVEALS_OUTCOME = declare(
    "text_reveals_outcome",
    "alarm",
    meaning="Some words appear as soon as the outcome passes a level, or a number copies it.",
    remedy="Use text from before the treatment, or take those passages out.",
)

ODDS_RATIO, ODDS_RATIO_BOUND = 60, 10
"""The least odds ratio of a leak, and the least lower bound on it. A word that takes the chance of
treatment from 15% to 85%, which is very strong confounding, has a ratio of 32."""

COVERED = 0.15
"""The least share of a side's rows that have the terms."""

WINDOW = 0.4
"""How far the outcomes on each side of a level reach, in the outcome's standard deviations."""

WORDS = " The words: "
"""In a finding, raw content comes last, and after this."""

_MOST_ROWS = 20_000
_FEWEST_NUMBERS = 30
_NUMBER = re.compile(r"(?=[-\d])(?<![\w.,])-?\d+(?:[.,]\d+)?")


class _Leak(NamedTuple):
    """Terms that mark a side: their shares of its rows and of the other side's."""

    bound: float
    side: int
    inside: float
    outside: float
    terms: list[str]


def text_leaks(columns: Sequence[Texts], design: Design, examples: bool = True) -> list[Finding]:
    """Alarms for columns that have a text for each row of the design.

    Args:
        examples: Whether the messages may quote words.
    """
    rng = np.random.default_rng(0)
    rows = np.unique(design.kept, return_index=True)[1]  # a row with a frequency counts once
    rows = rng.permutation(rows)[:_MOST_ROWS]
    clusters = design.sample.clusters
    units = np.arange(len(rows)) if clusters is None else pd.factorize(clusters[rows])[0]
    return [
        code(message + (f"{WORDS}{listing(terms)}." if examples and terms else ""))
        for column in columns
        for code, message, terms in _alarms(column.take(rows), design, rows, units % 2 == 0)
    ]


def without_words(message: str) -> str:
    """A finding's message without the words that it quotes from the data."""
    return message.partition(WORDS)[0]


def _alarms(
    texts: Texts, design: Design, rows: np.ndarray, half: np.ndarray
) -> Iterator[tuple[Code, str, list[str]]]:
    sample, (table, terms) = design.sample, texts.tokenised().term_table()
    arm, start = sample.treatment[rows], f"The text of {texts.name!r} gives away the"
    remedy = REVEALS_TREATMENT.remedy
    sides = np.where(arm == np.arange(sample.n_arms)[::-1, None], 1, -1)
    if leak := _strongest(table, terms, sides, half):
        message = (
            f"{start} treatment: some words occur in {percent(leak.inside)} of the rows of arm "
            f"{design.arms[::-1][leak.side]!r}, and in {percent(leak.outside)} of the others. If "
            "they were written afterwards, adjusting for them distorts the effect. "
            f"{remedy} If they came first, those rows have none to be compared with."
        )
        yield REVEALS_TREATMENT, message, leak.terms

    y = sample.outcome[rows].copy()
    if sample.observed is not None:
        y[~sample.observed[rows]] = np.nan
    levels, sides = _around_levels(y)
    harm = f"Adjusting for what was written after the outcome hides the effect. {remedy}"
    if leak := _strongest(table, terms, np.concatenate([sides, -sides]), half, arm):
        below, level = divmod(leak.side, len(levels))
        where = f"just {'below' if below else 'above'} {levels[level]:.3g}"
        where, others = (
            (str(1 - below), "others")
            if sample.binary
            else (where, f"rows just {'above' if below else 'below'} it")
        )
        message = (
            f"{start} outcome: some words occur in {percent(leak.inside)} of the rows whose "
            f"{design.outcome!r} is {where}, and in {percent(leak.outside)} of the {others}. {harm}"
        )
        yield REVEALS_OUTCOME, message, leak.terms
    elif copies := _words_before_copies(texts, y, arm):
        message = f"{start} outcome: a number in it all but copies {design.outcome!r}. {harm}"
        yield REVEALS_OUTCOME, message, [f"{word} <number>".strip() for word in copies]


def _around_levels(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levels, (K,); and +1 for the rows just above each, −1 for those just below, else 0, (K, N).

    A side reaches at least the nearest value, so that a yes/no outcome has two whole sides.
    """
    known = y[~np.isnan(y)]
    values = np.unique(known)
    lower = np.unique(np.quantile(known, np.linspace(0.02, 0.98, 49), method="lower"))
    lower = lower[lower < values[-1], None]
    upper = values[np.searchsorted(values, lower, "right")]
    level, reach = (lower + upper) / 2, WINDOW * known.std()
    above = (y >= upper) & (y <= np.maximum(upper, level + reach))
    below = (y <= lower) & (y >= np.minimum(lower, level - reach))
    return level[:, 0], above.astype(np.int8) - below


def _strongest(
    table: sparse.csr_array,
    terms: np.ndarray,
    sides: np.ndarray,
    half: np.ndarray,
    arm: np.ndarray | None = None,
) -> _Leak | None:
    """The clearest leak, if any.

    Args:
        sides: (K, N): +1 on a side, −1 on its opposite, else 0.
        arm: If given, terms count only if they are as common in each arm, on either side.
    """
    if not len(terms) or not len(sides):
        return None
    scores = [_one_sided(table, sides * picking) for picking in (half, ~half)]
    leaks = []
    for k in np.flatnonzero(scores[0].any(1) | scores[1].any(1)).tolist():
        side, first, second = sides[k], scores[0][k], scores[1][k]
        marked, strength = np.where(half, table @ second, table @ first) > 0, first + second
        counts = [(marked[own].sum(), own.sum()) for own in (side > 0, side < 0)]
        (a, inside), (b, outside) = counts
        if a == 0 or a < COVERED * inside or _odds(a, inside) < ODDS_RATIO * _odds(b, outside):
            continue
        bound = _least_odds(a, inside) * _least_odds(outside - b, outside)
        own = side != 0
        if bound >= ODDS_RATIO_BOUND and not (
            arm is not None and _arms_differ(marked[own], arm[own], side[own])
        ):
            ranked = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]
            shown = distinct_terms(terms[ranked], 6)
            leaks.append(_Leak(bound, k, a / inside, b / outside, shown))
    return max(leaks, key=lambda leak: leak.bound, default=None)


def _one_sided(table: sparse.csr_array, sides: np.ndarray) -> np.ndarray:
    """(K, V): for a term that seems to lie on a side alone, the z of its excess there; else 0."""
    a, b = (rows.astype(np.float32) @ table for rows in (sides > 0, sides < 0))
    m, n = (rows.sum(1, np.float32, keepdims=True) for rows in (sides > 0, sides < 0))
    with np.errstate(all="ignore"):
        share = (a + b) / (m + n)
        z = (a / m - b / n) / np.sqrt(share * (1 - share) * (1 / m + 1 / n))
    z = np.where((z > CLEAR) & (_odds(a, m) > ODDS_RATIO / 2 * _odds(b, n)), z, 0)
    # The "on" of "on statins" is in every row inside too, but would let in many from outside.
    return np.where(b <= 2 * np.take_along_axis(b, z.argmax(1)[:, None], 1) + 2, z, 0)


def _odds(count: np.ndarray, total: np.ndarray) -> np.ndarray:
    """With Haldane's correction, which keeps them finite."""
    return (count + 0.5) / (total - count + 0.5)


def _least_odds(count: int, total: int) -> float:
    """From the 99.5% lower bound of Clopper and Pearson."""
    chance = special.betaincinv(count, total - count + 1, 0.005) if count else 0.0
    return chance / (1 - chance)


def _words_before_copies(texts: Texts, y: np.ndarray, arm: np.ndarray) -> list[str]:
    """The words after which a text gives the outcome as a number.

    An earlier measurement can follow the outcome as closely, but the arm then adds to it.
    """
    numbers: dict[str, dict[int, float]] = {}
    for row in np.flatnonzero(~np.isnan(y)).tolist():
        for match in _NUMBER.finditer(text := texts[row]):
            before = ["", *words(text[max(match.start() - 30, 0) : match.start()])][-1]
            numbers.setdefault(before, {})[row] = float(match[0].replace(",", "."))
    copies = []
    for word, by_row in numbers.items():
        if len(by_row) >= max(_FEWEST_NUMBERS, COVERED * len(y)):
            rows = list(by_row)
            ranks = pd.DataFrame({"number": list(by_row.values()), "y": y[rows]}).rank()
            gap, level = ranks["number"] - ranks["y"], 20 * ranks["y"] // (len(rows) + 1)
            if ranks.corr().iloc[0, 1] ** 2 >= NEAR and not _arms_differ(gap, arm[rows], level):
                copies.append(word)
    return copies


def _arms_differ(values: ArrayLike, arm: np.ndarray, strata: ArrayLike) -> bool:
    """Whether, within the strata, some arm's values clearly differ from the other arms'."""
    frame = pd.DataFrame(np.column_stack([values, np.eye(arm.max() + 1)[arm]]))
    centred = (frame - frame.groupby(np.asarray(strata)).transform("mean")).to_numpy()
    products = centred[:, :1] * centred[:, 1:]
    return bool((products.sum(0) ** 2 > CLEAR**2 * np.square(products).sum(0) + 1e-9).any())
