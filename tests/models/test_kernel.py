"""The Gaussian process, against its textbook forms."""

import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern

from rcl_torch.models.kernel import matern, process, regression
from rcl_torch.models.kernel.features import Layout
from rcl_torch.models.kernel.process import fit_process
from rcl_torch.models.kernel.regression import Moments, Posterior, Prior, learn_prior
from rcl_torch.tables.sample import Sample

CPU = torch.device("cpu")


def test_the_kernel_and_its_eigenfunctions_are_scikit_learns_matern():
    z = torch.from_numpy(np.random.default_rng(0).normal(size=(300, 2))).float()
    scales = torch.tensor([0.5, 0.2])
    expected = Matern(1 / scales.numpy(), nu=2.5)(z.numpy())
    np.testing.assert_allclose(matern.matern(z * scales, z * scales), expected, atol=1e-5)
    kernel = matern.Eigenfunctions.of(z[:150], scales, 100)
    features = kernel.similarities(z) @ kernel.projection
    assert np.abs((features @ features.T).numpy() - expected).mean() < 1e-4


def test_the_likelihoods_gradient_is_autograds(monkeypatch):
    monkeypatch.setattr(matern, "_LEAST_NOISE", 0)
    rng = np.random.default_rng(0)
    z, y, logs = (torch.from_numpy(rng.normal(size=shape)) for shape in ((40, 3), 40, 10))
    arm = torch.arange(40) % 3
    smooth, linear, s = logs.requires_grad_().exp().split([3, 3, 4])
    r = (5 * ((z[:, None] - z) * smooth).square().sum(2) + 1e-20).sqrt()
    same, lines = (arm[:, None] == arm).double(), (z * linear) @ (z * linear).T
    covariance = (s[0] + s[1] * same) * (1 + r + r * r / 3) * (-r).exp() + 1 + same
    covariance = covariance + (1 + s[2] * same) * lines + s[3] * torch.eye(40)
    (-torch.distributions.MultivariateNormal(0 * y, covariance).log_prob(y)).backward()
    found = matern.likelihood_gradient(logs.detach(), z, arm, y)
    np.testing.assert_allclose(found, logs.grad, atol=1e-5)


def sums(phi, arm, y, own):
    parts = [(phi[arm == a], y[arm == a]) for a in range(arm.max() + 1)]
    strips, sides = (
        np.array([p[:, own].T @ p for p, _ in parts]),
        np.array([v @ p for p, v in parts]),
    )
    return Moments(*map(torch.from_numpy, (phi.T @ phi, strips, sides, np.array([y @ y, len(y)]))))


def test_the_posterior_is_that_of_one_large_ridge_regression(monkeypatch):
    monkeypatch.setattr(regression, "_JITTER", 0)
    rng = np.random.default_rng(0)
    phi, y, arm, own = rng.normal(size=(90, 6)), rng.normal(size=90), np.arange(90) % 3, [0, 2, 3]
    layout = Layout(torch.arange(6), torch.zeros(6).long(), torch.ones(6), torch.tensor(own))
    shared, apart = rng.uniform(0.05, 1, 6), rng.uniform(0.05, 1, (3, 6))
    moments = sums(phi, arm, y, own)
    found = Posterior(
        moments, layout, Prior(torch.tensor(shared).log(), torch.tensor(apart).log()), moments
    )
    wide = np.hstack([phi, *(phi[:, own] * (arm == a)[:, None] for a in range(3))])
    inverse = np.linalg.inv(wide.T @ wide + np.diag(1 / np.r_[shared, apart[:, own].ravel()]))
    np.testing.assert_allclose(
        (phi @ found.weights.numpy())[np.arange(90), arm], wide @ inverse @ wide.T @ y
    )
    determined = np.concatenate([part.ravel() for part in found.determined()])
    np.testing.assert_allclose(determined, np.diag(inverse @ wide.T @ wide), atol=1e-5)
    other = rng.normal(size=90)
    weights = found.weights_for(sums(phi, arm, other, own).sides[..., None]).numpy()[arm, :, 0]
    np.testing.assert_allclose((phi * weights).sum(1), wide @ inverse @ wide.T @ other)


def test_the_prior_recovers_each_familys_variance():
    rng = np.random.default_rng(0)
    phi, arm = np.c_[np.ones(3000), rng.normal(size=(3000, 200))], np.arange(3000) % 2
    y = phi[:, 1:] @ (rng.normal(size=200) * np.repeat([0.5, 0.05], 100)) + rng.normal(size=3000)
    groups = torch.tensor([0] + [1] * 100 + [2] * 100)
    layout = Layout(groups, torch.arange(3), torch.full((3,), 0.01).double(), torch.tensor([0]))
    spreads = (learn_prior(sums(phi, arm, y, [0]), layout, 8).shared[1:] / 2).exp()
    np.testing.assert_allclose(spreads, [0.5, 0.05], rtol=0.25)


def curved(rows, seed=0):
    rng = np.random.default_rng(seed)
    x, arm = rng.uniform(-2, 2, (rows, 4)).astype(np.float32), np.arange(rows) % 2
    base = 2 * np.exp(-(x[:, :2] ** 2).sum(1)) + np.abs(x[:, 2])
    truth = np.c_[base, base + 1 + x[:, 3] / 2]
    return Sample(x, arm, truth[np.arange(rows), arm] + 0.3 * rng.normal(size=rows), 2), truth


def error_on_new_rows(sample, rows):
    fitted = fit_process(sample, [rows], np.random.default_rng(0), CPU)
    new, truth = curved(500, seed=1)
    return np.square(fitted.predict(new.x, 0) - truth).mean() ** 0.5


def test_the_error_keeps_falling_past_the_rows_that_choose_the_features(monkeypatch):
    monkeypatch.setattr(process, "SEARCH_ROWS", (800, 800))
    monkeypatch.setattr(process, "LONG", 800)
    sample = curved(4000)[0]
    errors = [error_on_new_rows(sample, np.arange(rows)) for rows in (200, 790, 810, 4000)]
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
