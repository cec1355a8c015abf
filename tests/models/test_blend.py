"""model=auto."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks import designs
from rcl_torch import RCLWarning, estimate_ate, load_study
from rcl_torch.models import blend, shares
from rcl_torch.models.auto import default_parts
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.classical.logistic import Logistic
from rcl_torch.models.classical.trees import FittedTrees, OutcomeTrees
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import make_folds, single_split
from rcl_torch.models.networks.recipe import IN_BLEND
from rcl_torch.models.parts import FittedPart, Fold, Part, thinned
from rcl_torch.models.process.columns import Taming
from rcl_torch.models.process.fit import GaussianProcess
from rcl_torch.tables.copies import copies
from rcl_torch.tables.sample import Sample

pytestmark = pytest.mark.filterwarnings("error")
BRIEF = {"name": "auto", "max_steps": 20}


def with_process(process):
    parts = default_parts(IN_BLEND.but(max_steps=20))
    return blend.Blend(tuple(p._replace(part=process) if p.name == "kernel" else p for p in parts))


def test_outcome_shares_solve_the_constrained_problem():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=400), rng.uniform(0.5, 1.5, 400)
    predicted = y + rng.normal(size=(3, 400)) * [[1], [2], [0.1]]
    predicted[2] += 3 * (predicted[0] - y)  # the first part's errors, but worse
    noise = min(np.average((part - y) ** 2, weights=weights) for part in predicted)
    spreads = np.array([0.07, 0.3, 0.3])
    expected = minimize(
        lambda s: weights @ (s @ predicted - y) ** 2 / noise + np.sum((s / spreads) ** 2),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda s: s.sum() - 1},
    ).x
    found = shares.outcome_shares(predicted, y, weights, spreads)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert expected[2] < 1e-6 < expected[1]


@pytest.mark.parametrize(("rows", "least", "most"), [(30, 0, 0.2), (30_000, 0.47, 0.53)])
def test_a_network_as_good_as_another_part_needs_rows_to_earn_its_half(rows, least, most):
    rng, ones = np.random.default_rng(0), np.ones(rows)
    prior_sds = [one.prior_sd for one in default_parts()[:2]]
    halves = rng.normal(size=(2, rows, 2))
    arm = (halves.mean(0) + rng.gumbel(size=(rows, 2))).argmax(1)
    assert least < shares.outcome_shares(halves[..., 0], 0 * ones, ones, prior_sds)[0] < most
    assert least < shares.logit_shares(halves, arm, ones, prior_sds)[0][0] < most


def test_logit_shares_recalibrate_a_timid_part_and_ignore_noise():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(20_000, 3)) + np.array([1, 0, -1])
    arm = (true + rng.gumbel(size=true.shape)).argmax(1)
    parts = np.stack([true / 2 + [0, 2, 0], rng.normal(size=true.shape)])
    factors, intercepts = shares.logit_shares(parts, arm, np.ones(len(arm)), [0.3, 0.3])
    found = softmax(np.tensordot(factors, parts, 1) + intercepts, 1)
    assert factors == pytest.approx([2, 0], abs=0.08)
    assert np.abs(found - softmax(true, 1)).mean() < 0.01


def test_each_folds_logistic_regression_is_scikit_learns():
    rng = np.random.default_rng(0)
    z, weights, rows = rng.normal(size=(600, 3)), rng.uniform(0.5, 1.5, 600), np.arange(600)
    arm = (z + rng.gumbel(size=z.shape)).argmax(1)
    folds = [Fold(rows[:400], rows[400:]), Fold(rows[200:], rows[:200])]
    found = Logistic(prior_variances=(0.05,)).slopes(z, np.eye(3)[arm], weights, folds)
    for slopes, (own, _) in zip(found, folds, strict=True):
        peer = LogisticRegression(C=0.05).fit(z[own], arm[own], weights[own])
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
    monkeypatch.setattr(blend.Blend, "fit", None)
    again = load_study(tmp_path / "study.rcl")
    pd.testing.assert_frame_equal(again.predict(x), study.predict(x))
    pd.testing.assert_frame_equal(again.parts, study.parts)
    assert 0 <= study.outcome_pred.min() < study.outcome_pred.max() <= 1
    assert study.effects["estimate"][1] == pytest.approx(
        np.mean(expit(x.sum(1) + 1) - expit(x.sum(1) - 1)), abs=0.15
    )


def test_thinning_a_long_table_keeps_a_small_arm_and_the_propensities_level():
    short = replace(with_process(GaussianProcess(most_rows=700)), subset_rows=(600, 600))
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 2)).astype(np.float32)
    chance = expit(x[:, 0] - 3.5)
    arm = (rng.random(5000) < chance).astype(int)
    sample = Sample(x, arm, x[:, 0] + arm + rng.normal(size=5000), 2)
    some = thinned(np.arange(5000), sample, 600, rng)
    assert arm[some].sum() == arm.sum() and len(some) == pytest.approx(600, rel=0.1)
    found = cross_fit(short, sample, make_folds(sample, 2))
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


def plain_sample(rows=150, columns=3):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(rows, columns)).astype(np.float32), np.arange(rows) % 2
    return Sample(x, arm, x[:, :3].sum(1) + arm + 0.3 * rng.normal(size=rows), 2)


@dataclass(frozen=True)
class FittedLevels(FittedPart):
    levels: np.ndarray

    def predict(self, x, member):
        return {"outcome": x[:, :3].sum(1, keepdims=True) + self.levels[member]}


class Levels(Part):
    """Knows the true slopes of `plain_sample`."""

    fitted = FittedLevels

    def fit(self, task):
        left = pd.Series(task.subset.outcome - task.subset.x[:, :3].sum(1))
        arm = task.subset.treatment
        return FittedLevels(np.array([left[r].groupby(arm[r]).mean() for r, _ in task.folds]))


def test_one_line_adds_a_part_which_is_weighed_saved_and_restored():
    sample, new = plain_sample(), blend.Named("levels", Levels(), ("outcome",))
    trees = blend.Named("trees", OutcomeTrees(), ("outcome",))
    learner = blend.Blend((blend.Named("linear", Logistic(), ("propensity",)), trees, new))
    fitted = cross_fit(learner, sample, make_folds(sample, 2)).fitted
    assert {one["part"]: one["share"] for one in fitted.parts()}["levels"] > 0.9
    again = blend.Blend((*default_parts(), new)).restore(fitted.state(), sample)
    np.testing.assert_array_equal(again.predict(sample.x, 1), fitted.predict(sample.x, 1))


def test_trees_on_a_base_mend_the_step_that_it_misses():
    plain, target = plain_sample(600, 4), ("outcome",)
    sample = replace(plain, outcome=plain.outcome + 4 * (plain.x[:, 3] > 0))
    parts = (
        blend.Named("linear", Logistic(), ("propensity",)),
        blend.Named("levels", Levels(), target),
        blend.Named("alone", OutcomeTrees(), target),
        blend.Named("mended", OutcomeTrees(), target, base="levels"),
    )
    fitted = cross_fit(blend.Blend(parts), sample, make_folds(sample, 2)).fitted
    levels, alone, mended = 1 - fitted.r2["outcome"]
    assert mended < 0.7 * alone and mended < 0.3 * levels


@pytest.mark.parametrize(("spare", "expected"), [(0, ["first", "late"]), (1, ["first"])])
def test_a_table_with_too_few_rows_for_a_part_goes_without_it(spare, expected):
    sample, target = plain_sample(), ("outcome",)
    late = blend.Named("late", Levels(), target, least_rows=len(sample.x) + spare)
    linear = blend.Named("linear", Logistic(), ("propensity",))
    learner = blend.Blend((blend.Named("first", Levels(), target), late, linear))
    fitted = cross_fit(learner, sample, make_folds(sample, 2)).fitted
    again = learner.restore(fitted.state(), sample)
    assert [one["part"] for one in again.parts()] == [*expected, "linear"]
    np.testing.assert_array_equal(again.predict(sample.x, 1), fitted.predict(sample.x, 1))


def test_a_saved_blend_keeps_the_settings_that_it_predicts_with():
    sample = plain_sample()
    learner = with_process(GaussianProcess(taming=Taming(limit=1.0, wild=1.1)))
    fitted = cross_fit(learner, sample, make_folds(sample, 2)).fitted
    again = make_learner("auto").restore(fitted.state(), sample)
    np.testing.assert_array_equal(*(f.models.predict(9 * sample.x, 0)[0] for f in (again, fitted)))


def test_a_callers_autocast_and_matmul_precision_change_nothing():
    sample = plain_sample()

    def predictions():
        found = cross_fit(make_learner(**BRIEF), sample, make_folds(sample, 2))
        return found.outcome_pred, found.propensity, *found.fitted.predict(sample.x, 0)

    plain = predictions()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            np.testing.assert_array_equal(predictions(), plain)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_saved_trees_are_read_on_one_thread():
    lightgbm, sample = pytest.importorskip("lightgbm"), plain_sample()
    quiet = {"verbose": -1, "num_threads": 1}
    text = lightgbm.train(quiet, lightgbm.Dataset(sample.x, sample.outcome), 3).model_to_string()

    def new_threads(work):
        lightgbm.Dataset(sample.x, params=quiet | {"num_threads": 0}).construct()  # its default
        before = psutil.Process().num_threads()
        with threadpool_limits(before + 3, "openmp"):
            work()
            return psutil.Process().num_threads() - before

    assert new_threads(lambda: FittedTrees([text], 2).predict(sample.x, 0)) <= 0
    assert new_threads(lambda: lightgbm.Booster(model_str=text)) > 0


def test_a_few_strong_columns_are_found_among_more_columns_than_rows():
    sample = plain_sample(240, 700)
    found = cross_fit(make_learner(**BRIEF), sample, make_folds(sample, 3))
    fits = {one["part"]: one["r2"] for one in found.fitted.parts() if one["predicts"] == "outcome"}
    assert fits["kernel"] > 0.9 > 0.3 > fits["index"]  # which reads components alone
