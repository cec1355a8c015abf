import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rcl_torch.checks import balance
from rcl_torch.checks.arms import RARE
from rcl_torch.data.simulation import design_s, design_s_propensity, population, simulation
from rcl_torch.data.sources import load_dataset
from rcl_torch.estimators.spec import parse_estimator
from rcl_torch.tables.prepare import prepare
from tests.checks.cases import diagnose

pytestmark = pytest.mark.filterwarnings("error")


def inverse(design, pi):
    member = np.eye(pi.shape[1])[design.sample.treatment]
    return member / np.where(member > 0, pi, 1)


def pooled_rcl(design, pi):
    member = np.eye(pi.shape[1])[design.sample.treatment]
    a = (member - pi) ** 2 / ((member - pi) ** 2).mean(axis=0)
    return member * (a + ((1 - member) * a).sum(axis=0) / member.sum(axis=0))


def check(design, g, pi, weights=None, **options):
    weights = pooled_rcl(design, pi) if weights is None else weights
    return diagnose(design, np.arange(len(g)), g, pi, weights, **options)


def study_s(s=1.0, rows=2000, seed=0, **options):
    data = design_s(rows, s, seed)
    design = prepare(data.frame, "treatment", "outcome", **options)
    return design, data.potential, design_s_propensity(data.frame, s)


def says(diagnostics, words):
    return any(words in warning for warning in diagnostics.warnings)


def trial(sizes, seed, **options):
    """A randomised trial whose propensities are the arms' shares, with a model's noise."""
    rng = np.random.default_rng(seed)
    arm = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    frame = pd.DataFrame(rng.standard_normal((len(arm), 4)), columns=list("abcy")).assign(arm=arm)
    pi = np.array(sizes) * np.exp(0.1 * rng.standard_normal((len(arm), len(sizes))))
    design = prepare(frame, "arm", "y", control=0, **options)
    return design, np.zeros_like(pi), pi / pi.sum(axis=1, keepdims=True)


def test_each_arms_figures_equal_their_textbook_definitions():
    design, g, pi = study_s()
    found = check(design, g, pi, inverse(design, pi))
    for i, row in found.arms.iterrows():
        member = design.sample.treatment == i
        w = 1 / pi[member, i]
        bins = pd.DataFrame({"seen": member, "p": pi[:, i]}).groupby(pd.qcut(pi[:, i], 10).codes)
        assert row.drop(["arm", "weak_overlap", "no_overlap"]).to_dict() == pytest.approx(
            {
                "rows": member.sum(),
                "share": member.mean(),
                "min_propensity": pi[:, i].min(),
                "effective_rows": w.sum() ** 2 / (w**2).sum(),
                "largest_weight": w.max() / w.sum(),
                "outcome_r2": r2_score(design.sample.outcome[member], g[member, i]),
                "propensity_r2": r2_score(member, pi[:, i]),
                "calibration_error": (bins.mean()["seen"] - bins.mean()["p"]).abs().mean(),
            }
        )
        assert np.allclose(found.calibration.query("arm == @i")["observed"], bins.mean()["seen"])


def test_the_overlap_gap_is_where_isotonic_regression_finds_the_arm_rare():
    design, g, pi = study_s(3)
    for i, gap in enumerate(check(design, g, pi).arms["weak_overlap"]):
        member = design.sample.treatment == i
        recalibrated = IsotonicRegression().fit_transform(pi[:, i], member)
        assert gap > 0.05
        assert gap == pytest.approx((recalibrated < RARE * member.mean()).mean())


@pytest.mark.parametrize("chunk", [2**17, 64])
def test_balance_equals_pandas_with_missing_values_and_a_huge_offset(chunk, monkeypatch):
    monkeypatch.setattr(balance, "CHUNK", chunk)
    data = design_s(500)
    frame = data.frame.assign(
        z2=data.frame.z2.mask(data.frame.index < 40), day=1e7 + (3 * data.frame.z1).round()
    )
    design, pi = prepare(frame, "treatment", "outcome"), design_s_propensity(frame)
    weights = inverse(design, pi)
    found = check(design, data.potential, pi, weights).balance.set_index("covariate")
    x = pd.DataFrame(design.sample.x.astype(float), columns=design.encoder.features)
    arm, w = design.sample.treatment, weights.sum(axis=1)
    spread = np.sqrt(x.groupby(arm).var(ddof=0).mean())
    weighted = x.mul(w, axis=0).groupby(arm).sum() / x.notna().mul(w, axis=0).groupby(arm).sum()
    for column, means in [("before", x.groupby(arm).mean()), ("after", weighted)]:
        assert np.allclose(found[column], (means.loc[1] - means.loc[0]) / spread, atol=1e-7)
    assert abs(found.loc["z1", "after"]) < 0.3 < found.loc["z1", "before"]


def test_a_covariate_that_copies_the_arm_has_a_large_finite_imbalance():
    data = design_s(200)
    design = prepare(data.frame.assign(copy=data.frame.treatment), "treatment", "outcome")
    found = check(design, data.potential, np.full((200, 2), 0.5))
    assert found.balance.set_index("covariate").loc["copy", "before"] == pytest.approx(2)


def test_sample_weights_act_like_repeated_rows():
    data = design_s(1500, 3)
    times = np.random.default_rng(0).integers(0, 4, 1500)
    pi, each = design_s_propensity(data.frame, 3), np.repeat(np.arange(1500), times)
    weighted = prepare(data.frame, "treatment", "outcome", weights=times)
    repeated = prepare(data.frame.iloc[each], "treatment", "outcome")
    a = check(weighted, data.potential, pi, inverse(weighted, pi))
    b = check(repeated, data.potential[each], pi[each], inverse(repeated, pi[each]))
    same = ["share", "weak_overlap", "min_propensity", "outcome_r2", "propensity_r2"]
    pd.testing.assert_frame_equal(a.arms[same], b.arms[same])
    pd.testing.assert_frame_equal(a.balance, b.balance)
    pd.testing.assert_frame_equal(a.calibration, b.calibration)
    assert (a.arms["effective_rows"] < b.arms["effective_rows"]).all()


def test_only_the_given_rows_count():
    design, g, pi = study_s()
    rows, weights = np.arange(1, 2000, 3), inverse(design, pi)
    part = prepare(design_s(2000).frame.iloc[rows], "treatment", "outcome")
    found = diagnose(design, rows, g[rows], pi[rows], weights[rows])
    expected = check(part, g[rows], pi[rows], weights[rows])
    pd.testing.assert_frame_equal(found.arms, expected.arms)
    pd.testing.assert_frame_equal(found.balance, expected.balance, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_overlap_is_called_good_then_weak_then_absent_as_selection_grows(seed):
    good, weak, absent = (check(*study_s(s, seed=seed)) for s in (1, 3, 30))
    assert (good.identified, good.alarms, good.warnings) == (True, [], [])
    assert weak.identified and not weak.alarms and says(weak, "Weak overlap")
    assert not absent.identified and not says(absent, "Weak overlap")
    assert "not identified" in absent.alarms[0]
    assert f"{absent.arms['no_overlap'].max():.0%}" in absent.alarms[0]


def test_an_arm_that_is_rare_somewhere_is_identified_once_it_has_enough_rows_there():
    def identified(rows):
        x = np.repeat([0, 1], rows // 2)
        arm = x ^ (np.arange(rows) % 25 == 0)
        pi = np.column_stack([0.96 - 0.92 * x, 0.04 + 0.92 * x])
        found = check(prepare(x[:, None], arm, np.arange(rows) / 7), 0 * pi + rows / 14, pi)
        assert found.arms["weak_overlap"].tolist() == pytest.approx([0.5, 0.5])
        return found.identified

    assert not identified(200) and identified(20_000)


def test_mild_selection_in_a_small_study_is_seldom_called_weak_overlap():
    def warned(s):
        found = [check(*study_s(s, rows=200, seed=seed)) for seed in range(20)]
        return sum(says(each, "Weak overlap") or not each.identified for each in found)

    assert warned(1) <= 3 and warned(3) >= 17


def test_a_timid_model_cannot_hide_a_gap_nor_an_overconfident_one_invent_it():
    design, g, pi = study_s(30)
    assert not check(design, g, 0.45 + 0.1 * pi).identified
    design, g, pi = study_s(1)
    overconfident = check(design, g, expit(10 * np.log(pi / (1 - pi))))
    assert overconfident.identified and says(overconfident, "miscalibrated")


@pytest.mark.parametrize("sizes", [[2000, 12], [15, 15], [60] * 7, [15] * 50])
def test_trials_with_small_or_many_arms_raise_nothing(sizes):
    for seed in range(10):
        found = check(*trial(sizes, seed))
        assert (found.alarms, found.warnings) == ([], [])


def test_a_few_randomised_clusters_are_not_mistaken_for_a_gap():
    cluster = np.repeat(np.arange(8), 100)
    frame = pd.DataFrame({"arm": np.array([0, 0, 0, 1, 0, 1, 1, 1])[cluster]})
    frame["y"] = np.random.default_rng(0).standard_normal(800)
    p = 0.43 + 0.02 * cluster
    arrays = np.zeros((800, 2)), np.column_stack([1 - p, p])
    clustered = check(prepare(frame, "arm", "y", cluster=cluster), *arrays)
    assert (clustered.alarms, clustered.warnings) == ([], [])
    assert not check(prepare(frame, "arm", "y"), *arrays).identified


@pytest.mark.parametrize(("assignment", "identified"), [("sample", True), ("argmax", False)])
def test_the_simulation_is_identified_unless_it_assigns_by_argmax(assignment, identified):
    data = simulation(assignment=assignment)
    pi = population().propensity(data.frame[data.covariates].to_numpy())
    found = check(prepare(data.frame, "treatment", "outcome"), data.potential, pi)
    assert found.identified is identified


def test_known_propensities_identify_the_effect_unless_some_are_zero():
    design, g, pi = study_s(10)
    assert not check(design, g, pi).identified
    known = check(design, g, pi, known_propensity=True)
    assert known.identified and says(known, "Weak overlap")
    pi[np.argsort(pi[:, 1])[:200]] = [1, 0]
    assert "10% of the rows" in check(design, g, pi, known_propensity=True).alarms[0]


def test_swapped_known_propensities_are_pointed_out():
    design, g, pi = study_s()
    assert says(check(design, g, pi[:, ::-1], known_propensity=True), "order of the rows")
    assert not check(design, g, pi, known_propensity=True).warnings


def test_one_heavy_row_is_warned_of_under_inverse_weights_but_not_under_rcl():
    design, g, pi = study_s()
    pi[np.argmax(design.sample.treatment)] = [1 - 1e-3, 1e-3]
    assert says(check(design, g, pi, inverse(design, pi)), "Uneven weights")
    assert not check(design, g, pi).warnings


def test_an_outcome_model_is_blamed_only_if_worse_than_a_constant():
    design, g, pi = study_s()
    assert says(check(design, -g, pi), "worse than a constant")
    means = pd.Series(design.sample.outcome).groupby(design.sample.treatment).mean().to_numpy()
    assert not check(design, 0 * g + means, pi).warnings


def test_a_large_imbalance_that_the_weights_leave_is_named():
    design, g, pi = study_s()
    assert says(check(design, g, 0 * pi + pi.mean(axis=0)), "standard deviations in 'z1'")


@pytest.mark.parametrize("name", ["ipw_normalised", "rcl_2_1", "rcl_balanced"])
def test_consequences_and_remedies_fit_the_chosen_estimator(name):
    design, g, pi = study_s()
    found = check(
        design, g, pi[:, ::-1].copy(), inverse(design, 0 * pi + 0.5), spec=parse_estimator(name)
    )
    for words in ("After weighting", "miscalibrated"):
        (warning,) = [warning for warning in found.warnings if words in warning]
        assert ("outcome model" in warning) == (name != "ipw_normalised")
        assert ("estimator=rcl_balanced" in warning) == (name != "rcl_balanced")


@pytest.mark.parametrize("fill", [0.0, np.inf, np.nan, 1e300, -1.0])
def test_useless_weights_and_saturated_propensities_still_give_strict_json(fill):
    design, g, pi = study_s(rows=300)
    pi[:5], pi[5:10] = [0, 1], [0, 0]
    weights = np.where(np.eye(2)[design.sample.treatment], fill, 0)
    inputs = [array.copy() for array in (g, pi, weights, design.sample.x)]
    found = check(design, g, pi, weights)
    assert json.loads(json.dumps(found.to_json(), allow_nan=False))["identified"] is True
    assert found.balance["before"].notna().all()
    assert found.balance["after"].notna().all() == (fill == 1e300)
    for before, after in zip(inputs, (g, pi, weights, design.sample.x), strict=True):
        np.testing.assert_array_equal(before, after)


def test_no_covariates_tied_propensities_and_an_absent_arm_are_handled():
    design, g, _ = trial([30, 30, 30], 0, covariates=[])
    rows = np.flatnonzero(design.sample.treatment < 2)
    pi = np.full_like(g, 0.5)
    found = diagnose(design, rows, g[rows], pi[rows], inverse(design, pi)[rows])
    assert found.balance.empty and found.arms["rows"].tolist() == [30, 30, 0]
    assert found.calibration["observed"].tolist() == pytest.approx([0.5, 0.5])


def test_the_covariates_are_never_copied_whole(monkeypatch):
    monkeypatch.setattr("rcl_torch.tables.columns.groups._ROWS", 1000)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((30_000, 150), dtype=np.float32)
    design = prepare(x, rng.integers(0, 2, len(x)), rng.standard_normal(len(x)))
    pi = np.full((len(x), 2), 0.5)
    weights = inverse(design, pi)
    tracemalloc.start()
    check(design, pi, pi, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 3


def with_logistic_propensities(design):
    sample, model = design.sample, make_pipeline(StandardScaler(), LogisticRegression())
    folds = KFold(shuffle=True, random_state=0)
    pi = cross_val_predict(model, sample.x, sample.treatment, cv=folds, method="predict_proba")
    return check(design, 0 * pi + sample.outcome.mean(), pi.astype(float))


def test_psid_controls_are_called_unidentified_and_the_nsw_experiment_is_not(public_data):
    nsw, psid = (pd.read_stata(public_data / name) for name in ("nsw_dw.dta", "psid_controls.dta"))
    roles = "treat", "re78", nsw.columns.drop(["data_id", "treat", "re78"])
    experiment = with_logistic_propensities(prepare(nsw, *roles))
    assert experiment.identified and not says(experiment, "overlap")
    mixed = with_logistic_propensities(prepare(pd.concat([nsw[nsw.treat == 1], psid]), *roles))
    assert "not identified" in mixed.alarms[0]


@pytest.mark.parametrize("name", ["401k", "nhefs", "ihdp"])
def test_the_standard_studies_are_called_identified(name, public_data):
    data = load_dataset(name)
    design = prepare(data.frame, data.treatment, data.outcome, data.covariates)
    assert with_logistic_propensities(design).identified
