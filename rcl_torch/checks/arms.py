"""What the out-of-fold predictions and the weights say about one arm."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import betainc

from rcl_torch.text import counted

RARE = 0.1
"""Overlap is weak among rows where an arm has less than this part of its overall share."""

BINS = 10


@dataclass(frozen=True)
class Ranking:
    """Running totals over the rows, from the lowest propensity for one arm to the highest.

    There is one entry for each distinct propensity, so that no cut separates tied rows.

    Attributes:
        propensity: The distinct values.
        rows: The share of the table, by sample weight, at or below each.
        observed: The share of the table that is at or below each and in the arm.
        predicted: What the propensities expect `observed` to be.
    """

    propensity: np.ndarray
    rows: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray


def rank(
    propensity: np.ndarray,
    member: np.ndarray,
    weights: np.ndarray,
    target: np.ndarray | None = None,
) -> Ranking:
    """Sort the rows by `propensity`. The `weights` sum to 1; so does `target`, for `rows`."""
    order = np.argsort(propensity)
    propensity, member, weights = propensity[order], member[order], weights[order]
    target = weights if target is None else target[order]
    del order
    last = np.append(propensity[1:] != propensity[:-1], True)
    totals = [np.cumsum(weights * column)[last] for column in (member, propensity)]
    return Ranking(propensity[last], np.cumsum(target)[last], *totals)


def absent_rate(units: float) -> float:
    """Like `RARE`, for no overlap. A large arm has enough rows even where it is rare.

    >>> absent_rate(200), absent_rate(1000), absent_rate(1e6)
    (0.1, 0.05, 0.01)
    """
    return min(max(50 / units, 0.01), RARE)


def observed_gap(ranking: Ranking, rate: float, units: float, chance: float) -> float:
    """The share of the table, lowest propensities first, where the arm is scarce.

    These are the rows that an isotonic recalibration would put below `rate` times the arm's
    share. Only the order of the propensities counts, so a timid model cannot hide a gap and an
    overconfident one cannot invent it. A gap that `units` randomly placed members would leave
    with a probability above `chance` counts as none.
    """
    found = ranking.observed / ranking.observed[-1]
    cut = int(np.argmax(rate * ranking.rows - found))
    gap, inside = min(float(ranking.rows[cut]), 1.0), float(found[cut])
    if inside >= rate * gap:
        return 0.0
    binomial_tail = betainc(units * (1 - inside), units * inside + 1, 1 - gap)
    return gap if binomial_tail <= chance else 0.0


def share_at_most(ranking: Ranking, propensity: float) -> float:
    """The share of the table whose propensity is `propensity` or less."""
    count = int(np.searchsorted(ranking.propensity, propensity, side="right"))
    return float(ranking.rows[count - 1]) if count else 0.0


def calibrate(ranking: Ranking) -> np.ndarray:
    """The share of the table, mean propensity and share in the arm of up to `BINS` bins, (3, B)."""
    edges = np.arange(1, BINS + 1) / BINS * ranking.rows[-1] * (1 - 1e-9)
    ends = np.unique(np.searchsorted(ranking.rows, edges))
    totals = [ranking.rows[ends], ranking.predicted[ends], ranking.observed[ends]]
    size, predicted, observed = np.diff(totals, prepend=0.0)
    return np.array([size, predicted / size, observed / size])


def effective_rows(weights: np.ndarray) -> float:
    """Kish's (Σw)² / Σw²; NaN if the weights are all zero or not finite.

    >>> effective_rows(np.array([2.0, 2.0, 0.0]))
    2.0
    """
    largest = np.abs(weights).max(initial=0.0)
    if not 0 < largest < math.inf:
        return math.nan
    scaled = weights / largest  # the square of 1/π can overflow
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def largest_share(weights: np.ndarray) -> float:
    """The heaviest row's share of the absolute weight; NaN if there is no finite total."""
    size = np.abs(weights)
    return float(size.max() / size.sum()) if 0 < size.sum() < math.inf else math.nan


def skill(target: np.ndarray, prediction: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """R² against the best constant, and the per-row spread of its distance from zero.

    Both are NaN for a constant target.
    """
    counted = target[weights > 0]
    if counted.size == 0 or counted.min() == counted.max():
        return math.nan, math.nan
    weights = weights / weights.sum()
    gain = (target - weights @ target) ** 2
    variance = weights @ gain
    gain -= (target - prediction) ** 2
    gain /= variance
    r2 = float(weights @ gain)
    return r2, math.sqrt(weights @ (gain - r2) ** 2)


@dataclass(frozen=True)
class Arm:
    """One arm's row of `Diagnostics.arms`, then what else the warnings need.

    Attributes:
        outcome_r2_noise: The standard error of `outcome_r2`.
        calibration_noise: The `calibration_error` that true propensities would show by chance.
        calibration: As `calibrate` gives it.
    """

    arm: object
    rows: int
    share: float = 0.0
    weak_overlap: float = math.nan
    no_overlap: float = math.nan
    min_propensity: float = math.nan
    effective_rows: float = math.nan
    largest_weight: float = math.nan
    outcome_r2: float = math.nan
    propensity_r2: float = math.nan
    calibration_error: float = math.nan

    outcome_r2_noise: float = math.nan
    calibration_noise: float = math.nan
    calibration: np.ndarray = field(default_factory=lambda: np.empty((3, 0)))


def worst_arm(failed: list[Arm], badness: Callable[[Arm], float]) -> tuple[Arm, str]:
    """The worst of the arms, and a sentence that counts the others."""
    others = f" The same check fails in {counted(len(failed) - 1, 'other arm')}."
    return max(failed, key=badness), others if len(failed) > 1 else ""
