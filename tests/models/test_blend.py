"""model=auto."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

from benchmarks import designs
from rcl_torch import RCLWarning, estimate_ate, load_study
from rcl_torch.models.blend import learner, logistic, shares
from rcl_torch.models.blend.trees import Task
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import make_folds, single_split
from rcl_torch.tables.copies import copies
from rcl_torch.tables.sample import Sample

pytestmark = pytest.mark.filterwarnings("error")
BRIEF = {"name": "auto", "max_steps": 20}


def test_outcome_shares_solve_the_constrained_problem():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=400), rng.uniform(0.5, 1.5, 400)
    predicted = y + rng.normal(size=(3, 400)) * [[1], [2], [0.1]]
    predicted[2] += 3 * (predicted[0] - y)  # the first part's errors, but worse
    noise = min(np.average((part - y) ** 2, weights=weights) for part in predicted)
    spreads = np.array([shares.NETWORK_SPREAD, shares.SPREAD, shares.SPREAD])
    expected = minimize(
        lambda s: weights @ (s @ predicted - y) ** 2 / noise + np.sum((s / spreads) ** 2),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda s: s.sum() - 1},
    ).x
    found = shares.outcome_shares(["network", "kernel", "trees"], predicted, y, weights)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert expected[2] < 1e-6 < expected[1]


@pytest.mark.parametrize(("rows", "least", "most"), [(30, 0, 0.2), (30_000, 0.47, 0.53)])
def test_a_network_as_good_as_another_part_needs_rows_to_earn_its_half(rows, least, most):
    rng, names, ones = np.random.default_rng(0), ["network", "trees"], np.ones(rows)
    halves = rng.normal(size=(2, rows, 2))
    arm = (halves.mean(0) + rng.gumbel(size=(rows, 2))).argmax(1)
    assert least < shares.outcome_shares(names, halves[..., 0], 0 * ones, ones)[0] < most
    assert least < shares.logit_shares(names, halves, arm, ones)[0][0] < most


def test_logit_shares_recalibrate_a_timid_part_and_ignore_noise():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(20_000, 3)) + np.array([1, 0, -1])
    arm = (true + rng.gumbel(size=true.shape)).argmax(1)
    parts = np.stack([true / 2 + [0, 2, 0], rng.normal(size=true.shape)])
    factors, intercepts = shares.logit_shares(["linear", "trees"], parts, arm, np.ones(len(arm)))
    found = softmax(np.tensordot(factors, parts, 1) + intercepts, 1)
    assert factors == pytest.approx([2, 0], abs=0.08)
    assert np.abs(found - softmax(true, 1)).mean() < 0.01


def test_each_folds_logistic_regression_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(logistic, "PRIOR_VARIANCES", (0.05,))
    rng = np.random.default_rng(0)
    z, weights, rows = rng.normal(size=(600, 3)), rng.uniform(0.5, 1.5, 600), np.arange(600)
    arm = (z + rng.gumbel(size=z.shape)).argmax(1)
    tasks = [
        Task(own, arm[own], other, arm[other])
        for own, other in ((rows[:400], rows[400:]), (rows[200:], rows[:200]))
    ]
    for slopes, task in zip(
        logistic.fit_logistic(z, np.eye(3)[arm], weights, tasks), tasks, strict=True
    ):
        peer = LogisticRegression(C=0.05).fit(z[task.fit], arm[task.fit], weights[task.fit])
        np.testing.assert_allclose(slopes.T, peer.coef_, atol=0.01)


@pytest.mark.parametrize("name", ["interaction", "kang_schafer"])
def test_the_default_is_right_where_linear_models_are_not(name):
    p = designs.draw(name, 100)
    study = estimate_ate(p.x, p.treatment, p.outcome)
    ols = np.linalg.lstsq(np.c_[p.treatment, p.x, np.ones(len(p.x))], p.outcome, rcond=None)[0][0]
    estimate, error = study.effects.loc[0, ["estimate", "std_error"]]
    assert abs(estimate - p.truth[0]) < 3 * error < abs(ols - p.truth[0])
    outcome = study.parts.query("predicts == 'outcome'").set_index("part")
    assert outcome["share"].sum() == pytest.approx(1) and outcome["share"]["network"] < 0.5
    assert (study.estimator, study.settings["model"]["name"]) == ("rcl_balanced", "auto")


def test_a_skewed_baseline_is_used_as_well_as_least_squares_uses_it():
    rng = np.random.default_rng(0)
    before, arm = np.exp(3 + 1.5 * rng.normal(size=1500)), np.arange(1500) % 2
    study = estimate_ate(before[:, None], arm, before + 5 * arm + 10 * rng.normal(size=1500))
    ideal = 10 * 2 / 1500**0.5
    assert study.effects["std_error"][0] == pytest.approx(ideal, rel=0.15)
    assert study.effects["estimate"][0] == pytest.approx(5, abs=3 * ideal)
    assert study.comparison["unadjusted"]["std_error"][0] > 10 * ideal


def agreement(sample, splits):
    """The z-score of out-of-fold predictions against outcomes that no covariate explains."""
    found = cross_fit(make_learner(**BRIEF), sample, splits)
    own = found.outcome_pred[np.arange(len(found.rows)), sample.treatment]
    return np.corrcoef(own, sample.outcome)[0, 1] * len(np.unique(sample.outcome)) ** 0.5


def test_permuted_outcomes_cannot_be_predicted():
    p, rng = designs.draw("interaction", 0, 600), np.random.default_rng(0)
    scores = []
    for seed in range(6):
        sample = Sample(p.x.astype(np.float32), p.treatment, rng.permutation(p.outcome), 2)
        scores.append(agreement(sample, make_folds(sample, 3, seed=seed)))
    assert abs(np.mean(scores)) < 3 * 1.4 / 6**0.5  # folds share rows, which widens the null by √2
    everything = np.arange(600)
    leaking = [replace(split, train=everything) for split in make_folds(sample, 3)]
    assert agreement(sample, leaking) > 3


def test_copies_of_a_row_are_held_out_together():
    rng = np.random.default_rng(0)
    rows = np.tile(np.arange(150), 4)
    x, y = rng.normal(size=(150, 6)).astype(np.float32), rng.normal(size=150)
    sample = Sample(x[rows], rows % 2, y[rows], 2)
    apart = make_folds(replace(sample, clusters=np.arange(600)), 3)
    assert agreement(sample, make_folds(sample, 3)) < 3 < agreement(sample, apart)
    assert copies(replace(sample, outcome=1.0 * (y[rows] > 0))) is not None
    # People who are alike, with outcomes of their own, are no copies.
    assert copies(replace(sample, outcome=1.0 * (rng.random(600) < 0.2))) is None


def test_a_single_splits_test_outcomes_reach_no_prediction():
    p = designs.draw("small", 0, 300)
    sample = Sample(p.x.astype(np.float32), p.treatment, p.outcome, 2)
    splits, changed = single_split(sample), p.outcome.copy()
    changed[splits[0].test] += 100
    first, second = (
        cross_fit(make_learner(**BRIEF), replace(sample, outcome=y), splits)
        for y in (p.outcome, changed)
    )
    np.testing.assert_array_equal(first.outcome_pred, second.outcome_pred)


@pytest.mark.parametrize("columns", [0, 1, 5])
def test_a_saved_blend_predicts_without_fitting_again(columns, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(450, columns)), np.arange(450) % 3
    y = rng.random(450) < expit(x.sum(1) + arm - 1)
    options = {"weights": rng.uniform(0.5, 2, 450), "cluster": np.arange(450) // 5, "repeats": 2}
    study = estimate_ate(x, arm, y, model=BRIEF, folds=2, **options)
    study.save(tmp_path / "study.rcl")
    monkeypatch.setattr(learner.BlendLearner, "fit", None)
    again = load_study(tmp_path / "study.rcl")
    pd.testing.assert_frame_equal(again.predict(x), study.predict(x))
    pd.testing.assert_frame_equal(again.parts, study.parts)
    assert 0 <= study.outcome_pred.min() < study.outcome_pred.max() <= 1
    assert study.effects["estimate"][1] == pytest.approx(
        np.mean(expit(x.sum(1) + 1) - expit(x.sum(1) - 1)), abs=0.15
    )


def test_thinning_a_long_table_keeps_a_small_arm_and_the_propensities_level(monkeypatch):
    monkeypatch.setattr(learner, "TREE_ROWS", (600, 600))
    monkeypatch.setattr(learner, "KERNEL_ROWS", 700)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 2)).astype(np.float32)
    chance = expit(x[:, 0] - 3.5)
    arm = (rng.random(5000) < chance).astype(int)
    sample = Sample(x, arm, x[:, 0] + arm + rng.normal(size=5000), 2)
    some = learner._some(np.arange(5000), sample, 600, rng)
    assert arm[some].sum() == arm.sum() and len(some) == pytest.approx(600, rel=0.1)
    found = cross_fit(make_learner(**BRIEF), sample, make_folds(sample, 2))
    assert found.propensity[:, 1].mean() == pytest.approx(chance.mean(), rel=0.2)


@pytest.mark.parametrize(("strength", "steered"), [(0.5, False), (4, True)])
def test_the_outcome_models_read_the_propensity_under_strong_selection_alone(
    strength, steered, tmp_path
):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(700, 6))
    index = x.sum(1) / 6**0.5
    arm = (rng.random(700) < expit(strength * index)).astype(int)
    y = np.sin(3 * index) + arm + 0.2 * rng.normal(size=700)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RCLWarning)
        study = estimate_ate(x, arm, y, model=BRIEF)
    assert study.predictor.fitted.models.steering.shape[-1] == steered
    assert np.diff(study.outcome_pred).mean() == pytest.approx(1, abs=0.25)
    study.save(tmp_path / "study.rcl")
    pd.testing.assert_frame_equal(load_study(tmp_path / "study.rcl").predict(x), study.predict(x))
