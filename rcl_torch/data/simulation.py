"""Simulated studies, whose true effects are known."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from rcl_torch.data.dataset import Dataset
from rcl_torch.errors import number, unknown, whole

DOSES = np.array([0.1, 0.5, 1.0])
NOISE = np.array([3.0, 2.0, 1.0])
ASSIGNMENTS = ("sample", "argmax")
STRENGTH = 8.0


def observed(
    name: str,
    covariates: pd.DataFrame,
    treatment: np.ndarray,
    outcomes: np.ndarray,
    expected: np.ndarray,
) -> Dataset:
    """The study that shows, of each row's `outcomes` (N, n), only that of the arm it was given."""
    arm = treatment.astype(np.int64)
    frame = covariates.assign(treatment=arm, outcome=outcomes[np.arange(len(arm)), arm])
    return Dataset(name, frame, "treatment", "outcome", list(covariates.columns), expected)


def numbered(x: np.ndarray, prefix: str) -> pd.DataFrame:
    """A table whose columns are called prefix1, prefix2, …"""
    return pd.DataFrame(x, columns=[f"{prefix}{i + 1}" for i in range(x.shape[1])])


@dataclass(frozen=True)
class ThreeArms:
    """The paper's three-arm design: π = softmax(βZ) and gⁱ = exp(√dⁱ)(aᵢᵀZ + 1)², Z ~ N(0, I).

    Attributes:
        a: (3, p).
        beta: (3, p); zero for the covariates that do not confound.
    """

    a: np.ndarray
    beta: np.ndarray

    def propensity(self, z: np.ndarray) -> np.ndarray:
        """π, (N, 3)."""
        return softmax(z @ self.beta.T, axis=1)

    def expected(self, z: np.ndarray) -> np.ndarray:
        """g, (N, 3)."""
        return np.exp(np.sqrt(DOSES)) * (z @ self.a.T + 1) ** 2

    def arm_means(self) -> np.ndarray:
        """The population's true arm means, exp(√dⁱ)(‖aᵢ‖² + 1), (3,)."""
        return np.exp(np.sqrt(DOSES)) * ((self.a**2).sum(axis=1) + 1)


def population(
    dimension: int = 5,
    confounding_ratio: float = 1.0,
    strength: float = STRENGTH,
    coefficient_seed: int = 0,
) -> ThreeArms:
    """Draw the coefficients that `simulation` uses with the same options."""
    dimension = whole("dimension", dimension, 1)
    ratio = number("confounding_ratio", confounding_ratio, 0, 1)
    rng = np.random.default_rng([whole("coefficient_seed", coefficient_seed, 0), 1])
    a = rng.uniform(0.1, 0.5, (3, dimension))
    beta = number("strength", strength, 0) * rng.uniform(-0.1, 0.1, (3, dimension))
    beta[:, math.floor(round(dimension * ratio, 9)) :] = 0  # 100 × 0.29 is 28.999… in floats
    return ThreeArms(a, beta)


def simulation(
    rows: int = 5000,
    dimension: int = 5,
    confounding_ratio: float = 1.0,
    strength: float = STRENGTH,
    assignment: str = "sample",
    seed: int = 0,
    coefficient_seed: int = 0,
) -> Dataset:
    """Draw rows from the paper's three-arm design.

    Args:
        confounding_ratio: The share of the covariates that affect the treatment.
        strength: Multiplies the paper's β ~ U(−0.1, 0.1); 1 is the paper.
        assignment: "sample" draws each row's arm from π. "argmax" takes the likeliest, as the
            paper does; the arms then do not overlap.
        seed: Draws the rows.
        coefficient_seed: Draws the population.
    """
    if assignment not in ASSIGNMENTS:
        raise unknown("assignment", assignment, ASSIGNMENTS)
    truth = population(dimension, confounding_ratio, strength, coefficient_seed)
    rng = np.random.default_rng(whole("seed", seed, 0))
    z = rng.standard_normal((whole("rows", rows, 1), dimension))
    expected = truth.expected(z)
    outcomes = expected + NOISE * rng.standard_normal(expected.shape)
    propensity = truth.propensity(z)
    if assignment == "argmax" and truth.beta.any():
        arm = propensity.argmax(axis=1)
    else:  # without confounders every arm is the likeliest, and the draw breaks the tie
        arm = (rng.random((rows, 1)) > propensity.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return observed("simulation", numbered(z, "z"), arm, outcomes, expected)


def design_s(rows: int, s: float = 1.0, seed: int = 0) -> Dataset:
    """Two arms with a true ATE of 1, whose overlap shrinks as `s` grows.

    Z ~ N(0, I₂), π¹ = sigmoid(s·Z₁ − 0.5), g⁰ = Z₁ + Z₂, g¹ = 1 + 2Z₁ + Z₂, noise N(0, 1).
    """
    rng = np.random.default_rng(whole("seed", seed, 0))
    z = rng.standard_normal((whole("rows", rows, 1), 2))
    covariates = numbered(z, "z")
    expected = z @ np.array([[1.0, 2.0], [1.0, 1.0]]) + [0.0, 1.0]
    arm = rng.random(rows) < design_s_propensity(covariates, s)[:, 1]
    outcomes = expected + rng.standard_normal((rows, 1))
    return observed("design_s", covariates, arm, outcomes, expected)


def design_s_propensity(frame: pd.DataFrame, s: float = 1.0) -> np.ndarray:
    """The true propensities of the rows of `design_s(…, s).frame`, (N, 2)."""
    logit = number("s", s) * frame["z1"].to_numpy() - 0.5
    return expit(np.column_stack([-logit, logit]))
