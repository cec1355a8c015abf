"""Data with known effects. A problem maps a draw's number, from 1, to arrays and the truth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from rcl_torch import load_dataset
from rcl_torch.data.dataset import Dataset
from rcl_torch.data.simulation import design_s, population, simulation

ROWS = 2000


@dataclass(frozen=True)
class Problem:
    """`truth` holds each arm's effect against arm 0, and `att` that among the arm's own rows.

    `overlap` is the effect weighted by π(1 − π), where the source gives π and both outcomes.
    `table` is the covariates as their source gives them, where `x` has dummies for categories.
    """

    x: np.ndarray
    treatment: np.ndarray
    outcome: np.ndarray
    truth: np.ndarray
    att: np.ndarray | None = None
    table: pd.DataFrame | None = None
    overlap: np.ndarray | None = None


def _of(data: Dataset, arm_means: np.ndarray | None = None) -> Problem:
    """The truth is the population's where `arm_means` gives it, and else that of the rows."""
    assert data.potential is not None
    means = data.potential.mean(0) if arm_means is None else arm_means
    x = pd.get_dummies(data.frame[data.covariates]).to_numpy(np.float32)
    treatment, outcome = (data.frame[name].to_numpy() for name in (data.treatment, data.outcome))
    return Problem(np.ascontiguousarray(x), treatment, outcome, means[1:] - means[0])


def no_effect(draw: int) -> Problem:
    """Design S's confounding, with a curved outcome that the treatment does not touch."""
    base = _of(design_s(ROWS, 1, draw))
    noise = np.random.default_rng([draw, 1]).standard_normal(ROWS)
    outcome = base.x[:, 0] + base.x[:, 1] + 0.5 * base.x[:, 0] ** 2 + noise
    return Problem(base.x, base.treatment, outcome, np.zeros(1))


def binary(draw: int) -> Problem:
    """Design S's confounding, and a yes/no outcome with log-odds Z₁ + Z₂ + D − 1."""
    base = _of(design_s(ROWS, 1, draw))
    chance = expit(base.x.sum(1) + base.treatment - 1)
    outcome = np.random.default_rng([draw, 1]).random(ROWS) < chance
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    effect = np.average(expit(2**0.5 * nodes) - expit(2**0.5 * nodes - 1), weights=weights)
    return Problem(base.x, base.treatment, outcome.astype(float), np.array([effect]))


def thresholds(draw: int, rows: int = 4000) -> Problem:
    """Made for trees: 6 of 50 covariates act, through thresholds and interactions."""
    rng = np.random.default_rng([draw, 7])
    x = rng.standard_normal((rows, 50))
    step, product, corner = x[:, 0] > 0.5, x[:, 1] * x[:, 2], (x[:, 3] > 0) & (x[:, 4] > 0)
    treatment = rng.random(rows) < expit(-0.8 + 1.2 * step + 0.5 * product + corner)
    outcome = 2 * step + product + 1.5 * corner + np.abs(x[:, 5]) + treatment * (1 + (x[:, 0] > 0))
    noisy = outcome + rng.standard_normal(rows)
    return Problem(x.astype(np.float32), treatment.astype(np.int64), noisy, np.array([1.5]))


def dense(draw: int) -> Problem:
    """Made for least squares: 100 of 200 covariates confound, each weakly and linearly."""
    rng = np.random.default_rng([draw, 8])
    x = rng.standard_normal((ROWS, 200))
    index = x[:, :100].sum(1) / 10
    treatment = (rng.random(ROWS) < expit(index)).astype(np.int64)
    outcome = 2 * (treatment + index + rng.standard_normal(ROWS))
    return Problem(x.astype(np.float32), treatment, outcome, np.array([2.0]))


def wide(draw: int) -> Problem:
    """300 rows and 1,500 covariates, five of which move the outcome, and one of those the arm."""
    rng = np.random.default_rng([draw, 9])
    x = rng.standard_normal((300, 1500), np.float32)
    treatment = (rng.random(300) < expit(x[:, 0])).astype(np.int64)
    return Problem(x, treatment, x[:, :5].sum(1) + treatment + rng.standard_normal(300), np.ones(1))


def easy(draw: int) -> Problem:
    """Mild, linear confounding and a constant effect: a check on how a method is set up."""
    base = _of(design_s(4000, 0.5, draw))
    noise = np.random.default_rng([draw, 1]).standard_normal(4000)
    return Problem(base.x, base.treatment, base.x.sum(1) + base.treatment + noise, np.ones(1))


def large(rows: int) -> Problem:
    """The three-arm design with 50 covariates, 5 of which confound."""
    return _of(simulation(rows, 50, 0.1), population(50, 0.1).arm_means())


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "ihdp": lambda draw: _of(load_dataset("ihdp", replication=draw)),
    # There are five sets. Later draws go through them again, with other seeds for the methods.
    "acic": lambda draw: _of(load_dataset("acic2016", replication=(draw - 1) % 5 + 1)),
    "three_arms": lambda draw: _of(simulation(ROWS, seed=draw), population().arm_means()),
    "design_s1": lambda draw: _of(design_s(ROWS, 1, draw), np.arange(2.0)),
    "design_s3": lambda draw: _of(design_s(ROWS, 3, draw), np.arange(2.0)),
    "binary": binary,
    "no_effect": no_effect,
    "thresholds": thresholds,
    "dense": dense,
    "wide": wide,
    "easy": easy,
}
