"""The standard error against the spread of many draws, in designs with few rows to a unit."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from rcl_torch import RCLHead

T = torch.as_tensor


def spread_and_error(estimates):
    effects, errors = np.array([(float(e.ate()), float(e.std_error())) for e in estimates]).T
    return effects.std(), np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("size", [2, 3, 5, 20])
def test_arms_compared_within_small_clusters(size):
    def draw(seed, declared):
        r, cluster = np.random.default_rng([size, seed]), np.arange(60 * size) // size
        t = r.permuted(np.tile(np.arange(size) % 2, (60, 1)), axis=1).ravel()
        level, effect = r.normal(size=(2, 60))[:, cluster]
        y, g = 2 * level + 0.5 * t * effect + r.normal(size=len(t)), torch.zeros(len(t), 2)
        labels = {"clusters": T(cluster), "groups": T(cluster)[:, None]} if declared else {}
        return RCLHead(balance=True)(g, g[:, 0] + t.mean(), T(t), T(y), **labels)

    spread, error = spread_and_error(draw(seed, True) for seed in range(100))
    assert 0.85 < error / spread < 1.2
    assert draw(0, False).std_error() > 1.15 * error


def test_sampling_weights_of_a_case_control_study():
    def draw(seed, weighted):
        r = np.random.default_rng(seed)
        x = r.normal(size=12_000)
        pi, g = expit(0.5 * x), expit(-4 + 0.8 * x[:, None] + [0, 0.7])
        t = 1 * (r.random(len(x)) < pi)
        y = 1.0 * (r.random(len(x)) < g[np.arange(len(x)), t])
        weights = np.where(y, 1.0, 40.0)
        kept = r.random(len(x)) < 1 / weights
        g, pi, t, y, weights, x = (T(part[kept]) for part in (g, pi, t, y, weights, x[:, None]))
        return RCLHead(balance=True)(g, pi, t, y, weights=weights**weighted, covariates=x)

    spread, error = spread_and_error(draw(seed, 1) for seed in range(150))
    assert 0.87 < error / spread < 1.15
    assert draw(0, 0).std_error() > 3 * error
