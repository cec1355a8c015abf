"""The Gaussian process, against its textbook forms."""

import numpy as np
import pytest
import torch

from rcl_torch.models.process.fit import GaussianProcess
from rcl_torch.models.process.regression import (
    Family,
    Layout,
    Observations,
    Posterior,
    Prior,
    Regression,
    Shrinkage,
    Sums,
)
from rcl_torch.models.process.scales import likelihood_gradient
from rcl_torch.tables.sample import Sample


def test_the_likelihoods_gradient_is_autograds():
    rng = np.random.default_rng(0)
    z, y, logs = (torch.from_numpy(rng.normal(size=shape)) for shape in ((40, 3), 40, 10))
    arm = torch.arange(40) % 3
    smooth, linear, s = logs.requires_grad_().exp().split([3, 3, 4])
    r = (5 * ((z[:, None] - z) * smooth).square().sum(2) + 1e-20).sqrt()
    same, lines = (arm[:, None] == arm).double(), (z * linear) @ (z * linear).T
    covariance = (s[0] + s[1] * same) * (1 + r + r * r / 3) * (-r).exp() + 1 + same
    covariance = covariance + (1 + s[2] * same) * lines + s[3] * torch.eye(40)
    (-torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)).backward()
    found = likelihood_gradient(logs.detach(), z, arm, y, floor=0)
    np.testing.assert_allclose(found, logs.grad, atol=1e-5)


def sums(phi, arm, y):
    parts = map(torch.from_numpy, (phi, arm, y, np.ones(len(y))))
    return Sums.of(Observations(*parts, arm.max() + 1))


def test_the_posterior_is_that_of_one_large_ridge_regression():
    rng = np.random.default_rng(0)
    phi, y, arm, own = rng.normal(size=(90, 6)), rng.normal(size=90), np.arange(90) % 3, [0, 1, 2]
    families = Family(np.arange(2), 1.0), Family(np.arange(3), 1.0, own=False)
    layout = Layout.of(families, Shrinkage(rounding=0))
    shared, apart = rng.uniform(0.05, 1, 6), rng.uniform(0.05, 1, (3, 6))
    prior = Prior(torch.tensor(shared).log(), torch.tensor(apart).log())
    found = Posterior(Regression(sums(phi, arm, y), layout), prior)
    wide = np.hstack([phi, *(phi[:, own] * (arm == a)[:, None] for a in range(3))])
    inverse = np.linalg.inv(wide.T @ wide + np.diag(1 / np.r_[shared, apart[:, own].ravel()]))
    np.testing.assert_allclose(
        (phi @ found.weights.numpy())[np.arange(90), arm], wide @ inverse @ wide.T @ y, atol=1e-6
    )
    determined = np.concatenate([part.ravel() for part in found.determined])
    np.testing.assert_allclose(determined, np.diag(inverse @ wide.T @ wide), atol=1e-5)
    other = rng.normal(size=90)
    sides, fit = sums(phi, arm, other).sides[..., None], wide @ inverse @ wide.T @ other
    weights = found.weights_for(sides).numpy()[arm, :, 0]
    np.testing.assert_allclose((phi * weights).sum(1), fit, atol=1e-6)
    assert sum(part.square().sum() for part in found.whiten(sides)) == pytest.approx(other @ fit)


def test_the_prior_recovers_each_familys_variance():
    rng = np.random.default_rng(0)
    phi, arm = np.c_[np.ones(3000), rng.normal(size=(3000, 200))], np.arange(3000) % 2
    y = phi[:, 1:] @ (rng.normal(size=200) * np.repeat([0.5, 0.05], 100)) + rng.normal(size=3000)
    layout = Layout.of([Family(np.zeros(100), 0.03, own=False)] * 2, Shrinkage())
    spreads = (Regression(sums(phi, arm, y), layout).learn(8).shared[1:] / 2).exp()
    np.testing.assert_allclose(spreads, [0.5, 0.05], rtol=0.25)


def curved(rows, seed=0):
    rng = np.random.default_rng(seed)
    x, arm = rng.uniform(-2, 2, (rows, 4)).astype(np.float32), np.arange(rows) % 2
    base = 2 * np.exp(-(x[:, :2] ** 2).sum(1)) + np.abs(x[:, 2])
    truth = np.c_[base, base + 1 + x[:, 3] / 2]
    return Sample(x, arm, truth[np.arange(rows), arm] + 0.3 * rng.normal(size=rows), 2), truth


def error_on_new_rows(sample, rows, **settings):
    fitted = GaussianProcess(**settings).fit_folds(sample, [rows], np.random.default_rng(0))
    new, truth = curved(500, seed=1)
    return np.square(fitted.predict(new.x, 0)["outcome"] - truth).mean() ** 0.5


def test_the_error_keeps_falling_past_the_rows_that_choose_the_features():
    sample, short = curved(4000)[0], {"search_rows": (800, 800), "share_prior": 800}
    errors = [error_on_new_rows(sample, np.arange(rows), **short) for rows in (200, 790, 810, 4000)]
    assert errors[0] > errors[1] > 1.4 * errors[3] and errors[3] < 0.08
    assert errors[2] == pytest.approx(errors[1], rel=0.15)


def test_one_wild_covariate_and_rows_without_weight_do_no_harm():
    sample, rows = curved(800)[0], np.arange(800)
    usual = error_on_new_rows(sample, rows)
    sample.x[5, 2] = 1e12
    assert error_on_new_rows(sample, rows) < 1.2 * usual
    spoilt = np.where(rows < 100, -sample.outcome, sample.outcome)
    weighted = Sample(sample.x, sample.treatment, spoilt, 2, weights=np.where(rows < 100, 1e-6, 1))
    assert error_on_new_rows(weighted, rows) < 0.5 * error_on_new_rows(
        Sample(sample.x, sample.treatment, spoilt, 2), rows
    )
