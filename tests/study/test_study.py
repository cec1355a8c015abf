"""estimate_ate from end to end."""

import logging
import random
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from torch import nn

from rcl_torch import InputError, RCLHead, RCLWarning, estimate_ate, load_dataset
from rcl_torch.data.simulation import design_s, design_s_propensity

pytestmark = pytest.mark.filterwarnings("error::rcl_torch.RCLWarning")
ROLES = {"treatment": "treatment", "outcome": "outcome"}
LINEAR = (LinearRegression(), LogisticRegression())


def within(study, truth, errors=3):
    effects = study.effects
    return bool((abs(effects["estimate"] - truth) < errors * effects["std_error"]).all())


def true_nuisances(data):
    return {"outcome_pred": data.potential, "propensity": design_s_propensity(data.frame)}


@pytest.fixture(scope="module")
def frame():
    return design_s(800).frame


@pytest.mark.parametrize("model", ["dragonnet", "tarnet", "mlp"])
def test_each_network_removes_the_confounding_of_three_arms(model):
    data = load_dataset("simulation", rows=3000)
    study = estimate_ate(data.frame, **ROLES, model=model)
    means = data.potential.mean(0)
    assert list(study.effects) == [
        *("treatment", "control", "estimate", "std_error", "ci_low", "ci_high", "p_value")
    ]
    assert within(study, means[1:] - means[0], errors=2)
    assert not within(study.with_estimator("unadjusted"), means[1:] - means[0])


def test_one_seed_gives_one_result_and_the_process_is_left_as_found(
    frame, capfd, tmp_path, monkeypatch
):
    def state():
        loggers = map(logging.getLogger, ["", "pytorch_lightning", "lightning_fabric"])
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
            torch.get_num_threads(),
            [logger.level for logger in loggers],
            list(warnings.filters),
            signal.getsignal(signal.SIGINT),
        )

    monkeypatch.chdir(tmp_path)
    first = estimate_ate(frame, **ROLES, seed=0).effects
    before, copy = state(), frame.copy()
    with torch.no_grad():
        again = estimate_ate(frame, **ROLES, seed=0).effects
    other = estimate_ate(frame, **ROLES, seed=1).effects
    brief = {"model": {"name": "mlp", "max_steps": 1, "linear_start": False}, "estimator": "dml"}
    with pytest.warns(RCLWarning, match="not fully adjusted|Balancing the arms"):  # untrained
        estimate_ate(frame, **ROLES, **brief, trainer={"threads": 2})
    assert first.equals(again) and not first.equals(other)
    assert state() == before and frame.equals(copy)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_rescaling_the_outcome_rescales_the_estimate(frame, factor):
    scaled = frame.assign(outcome=(frame["outcome"] + 1000) * factor)
    plain, rescaled = (estimate_ate(f, **ROLES, folds=2).effects for f in (frame, scaled))
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(rescaled[columns] / factor, plain[columns], rtol=1e-4)


def test_the_kang_schafer_design_and_a_wild_outlier_do_not_derail_training():
    rng = np.random.default_rng(0)
    z1, z2, z3, z4 = rng.normal(size=(4, 2000))
    t = rng.random(2000) < 1 / (1 + np.exp(z1 - 0.5 * z2 + 0.25 * z3 + 0.1 * z4))
    y = 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + 10 * t + rng.normal(size=2000)
    x = np.c_[
        np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2
    ]
    x[0, 0] = 1e12
    study = estimate_ate(x, t, y, estimator="rcl_stratified")
    assert study.effects["estimate"][0] == pytest.approx(10, abs=2.5)
    assert study.comparison["unadjusted"]["estimate"][0] < -5


def test_a_yes_no_outcome_gets_ratios_and_text_labels_stay():
    rng = np.random.default_rng(0)
    z = rng.uniform(-0.25, 0.25, 3000)
    t = rng.random(3000) < 0.5 + 1.4 * z
    cured = np.where(rng.random(3000) < 0.3 + 0.2 * t + z, "yes", "no")
    table = pd.DataFrame({"z": z, "drug": np.where(t, "aspirin", "placebo"), "cured": cured})
    study = estimate_ate(table, "drug", "cured")
    assert study.effects.loc[0, ["treatment", "control"]].tolist() == ["aspirin", "placebo"]
    assert within(study, 0.2) and not within(study.with_estimator("unadjusted"), 0.2)
    control, treated = study.means["estimate"]
    odds = treated / (1 - treated) / (control / (1 - control))
    assert study.extras["risk_ratios"]["estimate"][0] == pytest.approx(treated / control)
    assert study.extras["odds_ratios"]["estimate"][0] == pytest.approx(odds)


def test_a_single_split_estimates_on_its_test_rows(frame):
    study = estimate_ate(frame, **ROLES, split=(0.56, 0.14, 0.3))
    assert len(study.predictions) == 240 and within(study, 1)


def test_a_table_without_covariates_gives_the_difference_of_means(frame):
    study = estimate_ate(frame, **ROLES, covariates=[])
    means = frame.groupby("treatment")["outcome"].mean()
    assert study.effects["estimate"][0] == pytest.approx(means[1] - means[0], abs=0.01)


class OwnNet(nn.Module):
    def __init__(self, n_covariates, n_arms):
        super().__init__()
        self.g, self.pi = nn.Linear(n_covariates, n_arms), nn.Linear(n_covariates, n_arms)

    def forward(self, x):
        return self.g(x), self.pi(x).softmax(1)


@pytest.mark.parametrize(
    "model", [OwnNet, lambda: OwnNet(2, 2), LINEAR], ids=["class", "bare", "pair"]
)
def test_your_own_model_is_cross_fitted(frame, model):
    state = torch.get_rng_state()
    study = estimate_ate(frame, **ROLES, model=model, folds=2)
    assert within(study, 1) and study.comparison["unadjusted"]["estimate"][0] > 2
    assert np.abs(study.propensity - design_s_propensity(frame)).mean() < 0.06
    assert torch.equal(state, torch.get_rng_state())


def test_predictions_from_elsewhere_get_the_heads_inference_in_every_form():
    data = design_s(500)
    g, pi = true_nuisances(data).values()
    frame = data.frame.assign(g0=g[:, 0], g1=g[:, 1], p=pi[:, 1])
    frame.loc[3, "outcome"] = np.nan
    kept = frame.dropna()
    inputs = kept[["g0", "g1"]], kept["p"], kept["treatment"], kept["outcome"]
    expected = RCLHead()(*(torch.tensor(part.to_numpy()) for part in inputs))
    for given in (
        {"outcome_pred": torch.tensor(g), "propensity": pi},
        {"outcome_pred": {1: "g1", 0: "g0"}, "propensity": "p"},
        {"outcome_pred": ["g0", "g1"], "propensity": pd.DataFrame(pi)},
    ):
        given |= {"missing_outcomes": "drop", "estimator": "rcl_2_1"}
        study = estimate_ate(frame, **ROLES, covariates=["z1", "z2"], model_error=False, **given)
        assert study.effects["estimate"][0] == pytest.approx(float(expected.ate()))
        assert study.effects["std_error"][0] == pytest.approx(float(expected.std_error()))
    assert study.diagnostics.arms["outcome_r2"].min() > 0.5


def test_a_studys_own_predictions_given_back_reproduce_it(frame):
    study = estimate_ate(frame, **ROLES, model=LINEAR)
    again = estimate_ate(
        frame, **ROLES, outcome_pred=study.outcome_pred, propensity=study.propensity
    )
    assert again.effects.equals(study.effects) and again.warnings == study.warnings
    fixed = study.with_estimator("rcl_2_1", model_error=False)
    assert 1 < study.effects["std_error"][0] / fixed.effects["std_error"][0] < 1.2


def test_known_propensities_replace_the_learnt_ones_and_are_no_covariate(frame):
    known = design_s_propensity(frame)
    study = estimate_ate(frame.assign(p=known[:, 1]), **ROLES, propensity="p", model=LINEAR)
    np.testing.assert_allclose(study.propensity, known)
    assert study.design.encoder.covariates == ["z1", "z2"] and within(study, 1)


def test_a_poor_outcome_model_raises_an_alarm_that_names_the_remedy():
    frame = design_s(4000).frame
    with pytest.warns(RCLWarning) as caught:
        blind = DummyRegressor(), LogisticRegression()
        study = estimate_ate(frame, **ROLES, model=blind, estimator="rcl_2_1")
    assert "estimator=rcl_balanced" in str(caught[0].message) and not within(study, 1)
    for remedy in ("rcl_balanced", "rcl_stratified"):
        mended = study.with_estimator(remedy)
        assert within(mended, 1) and not mended.alarms


def test_a_zero_propensity_leaves_rcl_and_explains_the_undefined_baselines():
    data = design_s(500)
    given = true_nuisances(data)
    given["propensity"][data.frame["treatment"].argmax()] = (1, 0)
    study = estimate_ate(data.frame, **ROLES, **given)
    assert within(study, 1) and set(study.undefined) == {"ipw", "ipw_normalised", "aipw", "dml"}
    assert "1 of 500 rows" in study.undefined["dml"]
    with pytest.warns(RCLWarning, match="dml is undefined"):
        assert study.with_estimator("dml").effects["estimate"].isna().all()


def test_estimators_without_a_valid_interval_show_none():
    data = design_s(500)
    study = estimate_ate(data.frame, **ROLES, **true_nuisances(data), estimator=RCLHead(4, 2))
    blank = {name for name, table in study.comparison.items() if table["ci_low"].isna().all()}
    assert blank == {"dr", "rcl_2_2_published"} and study.estimator == "rcl_4_2"
    assert study.comparison["rcl_4_2"].equals(study.effects)


def test_subgroup_intervals_cover_their_own_effects_and_not_the_overall_one():
    data = design_s(45_000)  # 150 independent draws side by side, each cut at Z₁ = 0
    high = data.frame["z1"] > 0
    frame = data.frame.assign(group=np.arange(45_000) % 150 * 2 + high)
    study = estimate_ate(
        frame, **ROLES, covariates=["z1"], subgroup="group", **true_nuisances(data)
    )
    table = study.extras["subgroups"]
    truth = 1 + np.where(table["subgroup"].astype(int) % 2, 1, -1) * (2 / np.pi) ** 0.5
    assert 0.92 <= ((table["ci_low"] < truth) & (truth < table["ci_high"])).mean() <= 0.975
    assert ((table["ci_low"] < 1) & (table["ci_high"] > 1)).mean() < 0.2
    assert table["rows"].sum() == 45_000


def test_weights_and_clusters_reach_the_estimate_and_the_folds(frame):
    frame = frame.assign(w=np.exp(frame["z1"] / 2), site=np.arange(800) // 40)
    study = estimate_ate(frame, **ROLES, weights="w", cluster="site", model=LINEAR)
    study = study.with_estimator("rcl_2_1", model_error=False, within_clusters=False)
    t, y, w, site = (
        torch.tensor(frame[c].to_numpy()) for c in ("treatment", "outcome", "w", "site")
    )
    g, pi = torch.tensor(study.outcome_pred), torch.tensor(study.propensity)
    expected = RCLHead()(g, pi, t, y, weights=w, clusters=site)
    assert study.effects["std_error"][0] == pytest.approx(float(expected.std_error()))
    assert within(study, 1.5) and not within(study, 1)
    assert study.predictions["fold"].groupby(frame["site"]).nunique().max() == 1
    assert not any("There are 20 clusters" in warning for warning in study.warnings)


def test_every_pair_of_arms_can_be_compared_with_joint_intervals():
    frame = load_dataset("simulation", rows=600, strength=1).frame
    study = estimate_ate(frame, **ROLES, model=LINEAR, contrasts="pairs")
    pairs, means = study.extras["pairs"], study.means["estimate"]
    assert pairs[["treatment", "control"]].to_numpy().tolist() == [[1, 0], [2, 0], [2, 1]]
    assert pairs["estimate"][2] == pytest.approx(means[2] - means[1])
    joint = study.with_estimator("rcl_2_1", simultaneous=True).extras["pairs"]
    assert ((joint["ci_high"] - joint["estimate"]) / joint["std_error"]).between(2.25, 2.4).all()


def test_taking_the_arms_one_at_a_time_changes_nothing(monkeypatch):
    frame = load_dataset("simulation", rows=600, strength=1).frame.assign(site=np.arange(600) % 90)
    study = estimate_ate(frame, **ROLES, model=LINEAR, cluster="site")
    monkeypatch.setattr("rcl_torch.estimators.base._BLOCK", 1)
    for name, table in study.with_estimator("rcl_2_1").comparison.items():
        pd.testing.assert_frame_equal(table, study.comparison[name], rtol=1e-9)


def test_an_interrupt_gives_no_estimate_and_leaves_ctrl_c_working(frame):
    def interrupt(done):
        raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        estimate_ate(frame, **ROLES, progress=interrupt)
    assert signal.getsignal(signal.SIGINT) == handler


SHARED = OwnNet(2, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": "outcom"}, "Did you mean 'outcome'"),
        ({"model": "dragonet"}, "Did you mean 'dragonnet'"),
        ({"model": {"name": "mlp", "patience": 0}}, "patience must be a positive"),
        ({"model": SHARED}, "each fold needs a fresh one"),
        ({"model": lambda: SHARED}, "same weights twice"),
        ({"model": lambda p, n: nn.Linear(p, n)}, "a pair of tensors"),
        ({"model": LinearRegression()}, "as a pair"),
        ({"estimator": "rcl_2_3"}, "1 ≤ k ≤ r"),
        ({"estimator": "dlm"}, "Did you mean 'dml'"),
        ({"folds": 1}, "folds must be"),
        ({"folds": 400}, "Arm 1 has too few rows for 400 folds"),
        ({"split": (0.5, 0.2, 0.2)}, "add up to 1"),
        ({"level": 95}, "between 0 and 1"),
        ({"ratios": True}, "need a yes/no outcome"),
        ({"propensity": "z1"}, "logits"),
        ({"propensity": np.full(800, np.nan)}, "nan in row 0"),
        ({"propensity": np.full((800, 2), 0.5), "control": 1}, "Say which is which"),
        ({"outcome_pred": {0: 1.0}}, "one entry for the arm 1"),
        ({"trainer": {"acelerator": "cpu"}}, "Did you mean 'accelerator'"),
    ],
)
def test_mistakes_are_named(frame, options, message):
    with pytest.raises(InputError, match=message):
        estimate_ate(frame, **ROLES | options)


@pytest.mark.parametrize(("name", "low", "high"), [("401k", 7000, 10_000), ("nhefs", 3.0, 3.9)])
@pytest.mark.filterwarnings("ignore:The outcome model looks off")
def test_real_studies_agree_with_published_estimates(public_data, name, low, high):
    data = load_dataset(name)
    study = estimate_ate(data.frame, data.treatment, data.outcome)
    assert low < study.effects["estimate"][0] < high
    assert not low < study.comparison["unadjusted"]["estimate"][0] < high
