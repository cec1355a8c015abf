"""Main effects and interactions, as linear contrasts of the means of a factorial design's cells."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from rcl_torch.estimators.estimate import Estimate


@dataclass(frozen=True)
class FactorialTerm:
    """A main effect or an interaction: Σ c·θ over the cells, where c is `coefficients`."""

    name: str
    treatment: str
    control: str
    coefficients: np.ndarray


def terms_of(factors: dict[str, list[Any]]) -> list[FactorialTerm]:
    """The main effects, then the interactions of two columns, of three, and so on.

    A main effect compares a level with its column's control, and averages equally over the other
    columns' levels. An interaction is a difference of such differences: how much more two
    treatments do together than the sum of what they do apart (Dasgupta, Pillai and Rubin 2015,
    whose interaction is half of this one).

    >>> [(t.name, t.coefficients.tolist()) for t in terms_of({"a": [0, 1], "b": [0, 1]})][::2]
    [('a', [-0.5, -0.5, 0.5, 0.5]), ('a × b', [1.0, -1.0, -1.0, 1.0])]
    """
    found = []
    for order in range(1, len(factors) + 1):
        for names in combinations(factors, order):
            for levels in product(*(range(1, len(factors[name])) for name in names)):
                found.append(_term(factors, dict(zip(names, levels, strict=True))))
    return found


def _term(factors: dict[str, list[Any]], chosen: dict[str, int]) -> FactorialTerm:
    def along(name: str) -> np.ndarray:
        eye = np.eye(len(factors[name]))
        return eye[chosen[name]] - eye[0] if name in chosen else eye.mean(0)

    settings = {name: f"{name} = {factors[name][level]}" for name, level in chosen.items()}
    first, *others = chosen
    return FactorialTerm(
        " × ".join(name if len(factors[name]) == 2 else settings[name] for name in chosen),
        " × ".join(settings.values()),
        "no interaction" if others else f"{first} = {factors[first][0]}",
        reduce(np.kron, map(along, factors)),
    )


def term_inference(
    estimate: Estimate, terms: list[FactorialTerm], level: float
) -> dict[str, np.ndarray]:
    """The terms' estimates, errors, intervals and p-values, as the columns of a table.

    Student's t takes the least freedom of any cell's comparison with the control. That is a little
    cautious for independent rows, and right where the cells share their clusters.
    """
    c = np.array([term.coefficients for term in terms])
    value = c @ estimate.means.numpy()
    error = np.sqrt(np.einsum("ta,ab,tb->t", c, estimate.covariance.numpy(), c).clip(0))
    with np.errstate(all="ignore"):  # an outcome without noise has no error
        if estimate.counts is None:
            margin, tail = ndtri((1 + level) / 2) * error, ndtr(-np.abs(value / error))
        else:
            cells = estimate.contrast([(cell, 0) for cell in range(1, c.shape[1])])
            df, spread = float(cells.df.min()), error * float(cells.inflation.mean().sqrt())
            margin, tail = stdtrit(df, (1 + level) / 2) * spread, stdtr(df, -np.abs(value / spread))
    return {
        "estimate": value,
        "std_error": error,
        "ci_low": value - margin,
        "ci_high": value + margin,
        "p_value": 2 * tail,
    }
