"""Estimands and balanced weights, against plain NumPy and DoubleML."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression, LogisticRegression

from rcl_torch import Baseline, InputError, RCLHead
from rcl_torch.estimators import terms
from rcl_torch.estimators.balancing import balanced
from rcl_torch.estimators.estimands import Population
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.spec import RCLSpec
from tests import oracle
from tests.oracle import random_problem, tensors

ESTIMANDS = [("ate", 0.1), ("att", None), ("att", 0.1), ("atc", None), ("overlap", None)]


def effects_by_hand(g, pi, t, y, w, estimator, estimand, trim):
    """Each arm against arm 0."""
    kept, found = (pi >= (trim or 0)).all(1), []
    for arm in (1, 2):
        own = {"att": arm, "atc": 0}.get(estimand)
        tilt = 1 / (1 / pi).sum(1) if estimand == "overlap" else np.ones(len(y))
        h, tilt = (tilt, tilt) if own is None else (t == own, pi[:, own])
        h, tilt, means = w * h * kept, w * tilt * kept, []
        for i in (arm, 0):
            if i == own:
                means.append(np.average(y, weights=h))
            elif estimator == "dml":
                means.append((h @ g[:, i] + tilt @ ((t == i) / pi[:, i] * (y - g[:, i]))) / h.sum())
            else:
                tilted = oracle.arm_mean(g[:, i], pi[:, i], t == i, y, tilt, 2, 1, False)
                means.append(tilted + (h / h.sum() - tilt / tilt.sum()) @ g[:, i])
        found.append(means[0] - means[1])
    return np.array(found)


@pytest.mark.parametrize("estimator", ["rcl", "dml"])
@pytest.mark.parametrize(("estimand", "trim"), ESTIMANDS)
def test_each_estimand_and_its_error_equal_the_formula(estimator, estimand, trim):
    problem, w = random_problem(60), np.linspace(0.5, 2, 60)
    options = {"estimand": estimand, "trim": trim}
    head = RCLHead(**options) if estimator == "rcl" else Baseline("dml", **options)
    found = head(*tensors(*problem), weights=torch.tensor(w))

    def by_hand(w):
        return effects_by_hand(*problem, w, estimator, estimand, trim)

    np.testing.assert_allclose([found.ate(1), found.ate(2)], by_hand(w))
    errors = np.linalg.norm(oracle.influence(by_hand, w), axis=0)
    np.testing.assert_allclose([found.std_error(1), found.std_error(2)], errors, rtol=1e-5)


def test_dml_on_the_treated_equals_doublemls_atte():
    import doubleml

    g, pi, t, y = random_problem(400, arms=2)
    data = doubleml.DoubleMLData.from_arrays(g, y, t)
    peer = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression(), score="ATTE")
    given = {"ml_g0": g[:, :1], "ml_g1": g[:, 1:], "ml_m": (pi := pi.clip(0.02, 0.98))[:, 1:]}
    peer.fit(external_predictions={"d": given})
    ours = Baseline("dml", estimand="att")(*tensors(g, pi[:, 1], t, y))
    np.testing.assert_allclose([ours.ate(), ours.std_error()], [peer.coef[0], peer.se[0]])


@pytest.mark.parametrize("balance", [False, True])
@pytest.mark.parametrize(("estimand", "trim"), ESTIMANDS)
def test_the_head_has_gradients_for_every_estimand(estimand, trim, balance):
    g, pi, t, y = tensors(*random_problem(60))
    head = RCLHead(estimand=estimand, trim=trim, balance=balance)
    more = {"covariates": pi[:, :2].exp(), "clusters": torch.arange(60) // 3} if balance else {}

    def inference(g, y, logits):
        # What is balanced counts as a constant, and that includes the propensity's trend.
        found = head(g, pi if balance else logits.softmax(1), t, y, **more)
        return torch.stack([found.ate(2, 1), *found.interval(1, 0)])

    inputs = [part.requires_grad_() for part in (g, y, pi.log())]
    assert torch.autograd.gradcheck(inference, inputs, fast_mode=True)


def test_trimming_away_an_arm_and_a_wrong_name_are_explained():
    problem = tensors(*random_problem(20))
    with pytest.raises(InputError, match="Lower trim"):
        RCLHead(trim=0.33)(*problem)
    with pytest.raises(InputError, match="overlap"):
        RCLHead(estimand="ato")


@pytest.mark.parametrize("own", [None, 1])
@pytest.mark.parametrize("with_levels", [False, True])
def test_balanced_weights_solve_their_ridge_problem(own, with_levels):
    """Minimise the change's noise plus the prior's bias, as one dense least-squares problem."""
    (g, pi, t, y), n, count = random_problem(90), 3, 90
    x, level, member = pi[:, :2] * [1, 50], np.arange(count) // 9, np.eye(3)[t]
    share = np.linspace(1, 2, count) / np.linspace(1, 2, count).sum()
    h = np.ones(count) if own is None else member[:, own] / (share @ member[:, own])
    start = member / (share @ member)

    z = np.column_stack([(x - x.mean(0)) / x.std(0), np.ones(count)])
    priors = np.array([[v / 2 for v in terms.COVARIATES]] * 2 + [[terms.FLAT] * 2])
    if with_levels:
        mass, residual = share / (share @ share), y - g[np.arange(count), t]
        fitted = terms.Levels(*tensors(t, mass), n, *tensors(level, residual))
        prior = np.array([fitted.shared.item() * fitted.suspicion, fitted.own.item()])
        z = np.column_stack([z, np.eye(10)[level]])
        priors = np.vstack([priors, np.tile(prior * fitted.caution, (10, 1))])
    free = np.ones(count, bool) if own is None else t != own
    effect_of_change = np.einsum("i,ia,if->afi", share * free, member, z)
    lacking = (share * h) @ z - np.einsum("i,ia,if->af", share, start, z)
    sides = [(np.diag(np.sqrt(share * (share @ share))), np.zeros(count))]
    for a in range(n):
        scale = np.sqrt(priors[:, 1])
        sides.append((effect_of_change[a] * scale[:, None], lacking[a] * scale))
        for b in range(a):
            scale = np.sqrt(priors[:, 0] / (n - 1))
            apart = effect_of_change[a] - effect_of_change[b]
            sides.append((apart * scale[:, None], (lacking[a] - lacking[b]) * scale))
    change = np.linalg.lstsq(*map(np.concatenate, zip(*sides, strict=True)))[0]
    expected = start + member * (change * free)[:, None]

    found = balanced(
        *tensors(start, g, t, y),
        Population() if own is None else Population(torch.tensor(h)[None], own=own),
        covariates=torch.tensor(x),
        groups=torch.tensor(level)[:, None] if with_levels else None,
        weights=torch.tensor(share),
    )
    np.testing.assert_allclose(found.weights, expected, atol=1e-3 if with_levels else 1e-7)
    assert np.abs(change).max() > 0.1
    means = (share * h) @ g + share @ (expected * (y[:, None] - g))
    np.testing.assert_allclose(found.means, means, atol=1e-4)


def test_balancing_removes_the_bias_of_a_missing_outcome_model():
    g, pi, t, y = (part[0] for part in oracle.design_s(1, 20_000, 1, seed=0))
    x = torch.stack([pi.logit(), g[:, 0]], 1)
    assert RCLHead(balance=True)(0 * g, pi, t, y, covariates=x).ate() == pytest.approx(1, abs=0.06)
    assert RCLHead()(0 * g, pi, t, y).ate() > 1.15


def test_a_small_arm_does_not_widen_the_interval_of_a_large_arms_mean():
    rng, t = np.random.default_rng(0), torch.arange(5000) >= 100
    x, y, pi = tensors(rng.normal(size=(5000, 3)), rng.normal(size=5000), np.full(5000, 0.98))
    found = RCLHead(balance=True)(0 * x[:, :2], pi, t, y, covariates=x)
    errors = found.covariance.diagonal().sqrt()
    assert errors[0] == pytest.approx(0.1, rel=0.2) and 0.8 < errors[1] * 4900**0.5 < 2


def test_a_hundred_thousand_levels_take_linear_memory():
    rng, level = np.random.default_rng(0), np.arange(400_000) // 4
    u = rng.normal(size=100_000)[level]
    t = rng.binomial(1, 1 / (1 + np.exp(-u)))
    g, y = np.zeros((len(t), 2)), 2 * u + t + rng.normal(size=len(t))
    rows = Predictions(*tensors(g, g + 0.5, t, y), groups=torch.tensor(level)[:, None])

    class Largest(torch.overrides.TorchFunctionMode):
        cells = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            found = func(*args, **(kwargs or {}))
            self.cells = max(self.cells, found.numel() if torch.is_tensor(found) else 0)
            return found

    with Largest() as largest:
        found = rows.estimate(RCLSpec(), fitted=False)[0]
    assert found.ate() == pytest.approx(1, abs=0.015) and len(t) <= largest.cells <= 4 * len(t)
    assert y[t == 1].mean() - y[t == 0].mean() > 2
