import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import LinearSVC

from rcl_torch.data.simulation import design_s, design_s_propensity
from rcl_torch.errors import InputError, RCLWarning, TrainingError
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.classical import PAIRS
from rcl_torch.models.classical.pairs import named_pair, sklearn_pair
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import make_folds
from rcl_torch.tables.sample import Sample, Split

DATA = design_s(600)
SAMPLE = Sample(
    np.ascontiguousarray(DATA.frame[["z1", "z2"]], dtype=np.float32),
    DATA.frame["treatment"].to_numpy(copy=True),
    DATA.frame["outcome"].to_numpy(copy=True),
    n_arms=2,
)
SPLIT = Split(np.arange(400), np.arange(400, 500), np.arange(500, 600))
SEEN = slice(500)
QUICK = {
    "lasso_lr": {},
    "rf_rf": {"trees": 20},
    "mlp_mlp": {"max_epochs": 4, "learning_rates": [0.001]},
}


def predict(learner, sample=SAMPLE, seed=0):
    result = cross_fit(learner, sample, [SPLIT], seed)
    return result.outcome_pred, result.propensity


def linear():
    return sklearn_pair(LinearRegression(), LogisticRegression())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline])
def test_each_arm_gets_least_squares_on_its_training_and_validation_rows(weighted, wrap):
    weights = np.random.default_rng(0).integers(0, 5, 600) * 1.0 if weighted else np.ones(600)
    sample = replace(SAMPLE, weights=weights if weighted else None)
    g, _ = predict(sklearn_pair(wrap(LinearRegression()), LogisticRegression()), sample)
    x = np.column_stack([np.ones(600), SAMPLE.x])
    for arm in (0, 1):
        root = np.sqrt(weights * (SAMPLE.treatment == arm))[SEEN]
        slopes = np.linalg.lstsq(x[SEEN] * root[:, None], SAMPLE.outcome[SEEN] * root, None)[0]
        np.testing.assert_allclose(g[:, arm], x[SPLIT.test] @ slopes, atol=1e-8)


def test_a_model_that_takes_no_weights_says_so():
    learner = sklearn_pair(KNeighborsRegressor(), LogisticRegression())
    with pytest.warns(RCLWarning, match="KNeighborsRegressor takes no sample weights"):
        predict(learner, replace(SAMPLE, weights=np.ones(600)))


def test_the_users_estimators_are_unchanged_and_seeded_however_deep():
    pair = make_pipeline(PolynomialFeatures(), RandomForestRegressor(3)), RandomForestClassifier(3)
    before = pickle.dumps(pair)
    first, again, other = (predict(sklearn_pair(*pair), seed=seed) for seed in (0, 0, 1))
    assert pickle.dumps(pair) == before
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first[0], other[0])


def test_a_users_own_random_state_is_kept():
    learner = sklearn_pair(RandomForestRegressor(3, random_state=7), LogisticRegression())
    np.testing.assert_array_equal(predict(learner, seed=0), predict(learner, seed=1))


def test_a_classifier_gives_risks_even_in_an_arm_without_events():
    events = (SAMPLE.outcome > 1) & (SAMPLE.treatment == 1)
    learner = sklearn_pair(LogisticRegression(), LogisticRegression())
    g, _ = predict(learner, replace(SAMPLE, outcome=events * 1.0, binary=True))
    assert (g[:, 0] == 0).all()
    assert ((g[:, 1] > 0) & (g[:, 1] < 1)).all()
    assert np.corrcoef(g[:, 1], DATA.potential[SPLIT.test, 1])[0, 1] > 0.8
    with pytest.raises(InputError, match="outcome is not binary"):
        predict(learner)


@pytest.mark.parametrize("name", ["lasso_lr", "rf_rf"])
def test_without_covariates_the_predictions_are_arm_means_and_shares(name):
    g, pi = predict(named_pair(name), replace(SAMPLE, x=SAMPLE.x[:, :0]))
    arm, outcome = SAMPLE.treatment[SEEN], SAMPLE.outcome[SEEN]
    np.testing.assert_allclose(g[0], [outcome[arm == 0].mean(), outcome[arm == 1].mean()])
    np.testing.assert_allclose(pi[:, 1], arm.mean())


@pytest.mark.parametrize("name", QUICK)
def test_named_pairs_learn_both_nuisances(name):
    g, pi = predict(named_pair(name, **QUICK[name]))
    truth = DATA.potential[SPLIT.test]
    assert np.mean((g - truth) ** 2) < 0.25 * truth.var()
    truth = design_s_propensity(DATA.frame)[SPLIT.test, 1]
    assert np.mean((pi[:, 1] - truth) ** 2) < 0.75 * truth.var()  # a constant scores 1 or more


@pytest.mark.parametrize("name", QUICK)
def test_nothing_about_a_test_row_reaches_the_fit(name):
    x = SAMPLE.x.copy()
    x[::7, 0] = np.nan
    changed = replace(
        SAMPLE, x=x.copy(), outcome=SAMPLE.outcome.copy(), treatment=SAMPLE.treatment.copy()
    )
    changed.x[550:] += 100
    changed.outcome[500:] += 100
    changed.treatment[500:] ^= 1
    learner = named_pair(name, **QUICK[name])
    before, after = np.array(predict(learner, replace(SAMPLE, x=x))), predict(learner, changed)
    np.testing.assert_array_equal(before[:, :50], np.array(after)[:, :50])


def test_the_search_gives_noise_large_leaves_and_a_signal_small_ones():
    noise = np.random.default_rng(0).standard_normal(600)
    leaves = []
    for outcome in (noise, DATA.potential[:, 0]):
        fitted = cross_fit(named_pair("rf_lr", trees=25), replace(SAMPLE, outcome=outcome), [SPLIT])
        forest = fitted.fitted.outcome.members[0][1][0]
        assert len(forest.estimators_) == 25
        leaves.append(forest.min_samples_leaf)
    assert leaves[0] > leaves[1]


def test_the_search_passes_over_a_useless_learning_rate():
    both, good = (
        predict(named_pair("mlp_lr", max_epochs=2, learning_rates=rates))
        for rates in ([1e-9, 1e-3], [1e-3])
    )
    np.testing.assert_array_equal(both, good)


@pytest.mark.parametrize("name", QUICK)
def test_three_arms_with_one_tiny_are_cross_fitted_with_progress(name):
    treatment = SAMPLE.treatment.copy()
    treatment[:4] = 2
    sample, done = replace(SAMPLE, treatment=treatment, n_arms=3), []
    learner = named_pair(name, **QUICK[name])
    result = cross_fit(learner, sample, make_folds(sample, 2), progress=done.append)
    assert result.outcome_pred.shape == (600, 3)
    np.testing.assert_allclose(result.propensity.sum(axis=1), 1, atol=1e-6)
    assert done == sorted(done)
    assert done[-1] == 1


@pytest.mark.parametrize("name", PAIRS)
def test_each_config_builds_its_pair(name):
    config = OmegaConf.load(Path(__file__).parents[2] / "conf" / "model" / f"{name}.yaml")
    assert repr(make_learner(**OmegaConf.to_container(config))) == repr(named_pair(name))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sklearn_pair(LinearRegression, LogisticRegression()), "an instance"),
        (lambda: sklearn_pair(LogisticRegression(), LinearRegression()), "no classifier"),
        (lambda: sklearn_pair(LinearRegression(), LinearSVC()), "no predict_proba"),
        (lambda: named_pair("laso_lr"), "Did you mean 'lasso_lr'"),
        (lambda: named_pair("lasso_lr", trees=3), "takes no options"),
        (lambda: named_pair("rf_lr", tree=3), "Did you mean 'trees'"),
        (lambda: named_pair("rf_lr", trees=0), "whole number"),
        (lambda: named_pair("mlp_lr", learning_rates=0.1), "must be a list"),
        (lambda: predict(linear(), replace(SAMPLE, n_arms=3)), "no rows to learn from"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_model_that_cannot_be_fitted_is_named():
    with pytest.raises(TrainingError, match="RandomForestRegressor could not be fitted"):
        predict(sklearn_pair(RandomForestRegressor(-1), LogisticRegression()))
