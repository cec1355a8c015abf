"""Sensitivity, heterogeneity and the test of subgroups."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import studies
from rcl_torch import InputError, estimate_ate, load_study
from rcl_torch.checks.sensitivity import exposures
from rcl_torch.cli import resolved
from rcl_torch.commands import run as run_command
from rcl_torch.report.sensitivity import robustness_sentence
from rcl_torch.study.effects import Tabulator
from rcl_torch.study.heterogeneity import heterogeneity_table
from rcl_torch.study.subgroups import subgroup_test
from tests.cli.running import config, results
from tests.estimators.test_small_counts import trial
from tests.study.fits import QUICK, Fit

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")


def run(frame, **options):
    return estimate_ate(frame, "t", "y", **QUICK | options)


def confounded(rows, effect=1.0):
    """x and u are equally strong confounders."""
    rng = np.random.default_rng(0)
    x, u, idle = rng.normal(size=(3, rows))
    t = rng.binomial(1, expit(0.5 * (x + u)))
    y = effect * t + 0.5 * (x + u) + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "u": u, "idle": idle, "t": t, "y": y})


@pytest.fixture(scope="module")
def study():
    return run(confounded(800))


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_sensitivity_equals_doublemls_on_the_same_predictions(study, estimand, score):
    import doubleml

    sample, g = study.design.sample, study.outcome_pred
    data = doubleml.DoubleMLData.from_arrays(sample.x, sample.outcome, sample.treatment)
    peer = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression(), score=score)
    given = {"ml_g0": g[:, :1], "ml_g1": g[:, 1:], "ml_m": study.propensity[:, 1:]}
    peer.fit(external_predictions={"d": given})
    theirs = peer.sensitivity_analysis(0.05, 0.1, level=0.975).sensitivity_params  # one-sided
    ours = study.with_estimator("dml", estimand=estimand, small_sample=False)
    (found,) = ours.sensitivity(0.05, 0.1).itertuples()
    bounds, ends = (
        np.ravel([theirs[kind]["lower"], theirs[kind]["upper"]]) for kind in ("theta", "ci")
    )
    assert [found.bound_low, found.bound_high] == pytest.approx(bounds)
    # DoubleML's scaled_psi is minus the influence, which swaps the two ends' nearly equal margins.
    margins = found.ci_high - found.bound_high, found.bound_low - found.ci_low
    assert sorted(margins) == pytest.approx(sorted(np.abs(ends - bounds)))
    for table in (found, next(ours.robustness.itertuples())):
        assert table.robustness_value == pytest.approx(theirs["rv"][0], abs=1e-4)
        assert table.robustness_value_ci == pytest.approx(theirs["rva"][0], abs=2e-3)


def test_a_hidden_confounder_lies_within_the_bounds_of_its_twin_and_not_of_an_idle_column():
    hidden = run(confounded(20_000).drop(columns="u"))
    assert hidden.effects["ci_low"][0] > 1.15
    twin, idle = (hidden.sensitivity(benchmark=name).iloc[0] for name in ("x", ["idle"]))
    assert 0.88 < twin["bound_low"] < 1.03 and idle["ci_low"] > 1.15
    assert twin["cf_y"] == pytest.approx(0.17, abs=0.03) and twin["estimate_without"] > 1.35


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "overlap"])
def test_a_saved_study_of_any_design_answers_both_questions(estimand, tmp_path):
    rng = np.random.default_rng(0)
    frame = studies.selection(rng, (0, 0, 0), 900)
    frame = frame.assign(y=frame["y"].mask(rng.random(900) < 0.1), w=rng.uniform(1, 2, 900))
    options = {"weights": "w", "cluster": np.arange(900) // 20, "trim": 0.05, "estimand": estimand}
    run(frame, **options, simultaneous=True).save(tmp_path / "study.rcl")
    study = load_study(tmp_path / "study.rcl", QUICK["model"])
    none = study.sensitivity(0, 0)
    np.testing.assert_allclose(none[["ci_low", "ci_high"]], study.effects[["ci_low", "ci_high"]])
    pd.testing.assert_frame_equal(none[study.robustness.columns], study.robustness)
    value = none["robustness_value"][1]
    assert study.sensitivity(value, value)["bound_low"][1] == pytest.approx(0, abs=1e-8)
    assert (study.sensitivity(benchmark="x2")["cf_y"] > 0.5).all()
    slopes = study.heterogeneity("x1").query("term == 'x1'")
    assert (np.abs(slopes["estimate"] - [0.5, 1]) < 3 * slopes["std_error"]).all()
    assert slopes["std_error"].between(0.05, 0.25).all()


def test_tiny_learnt_propensities_neither_hide_nor_explode_the_exposure():
    rows = Fit(confounded(2000)).rows()
    usual = exposures(rows, rows.estimate("dml_trim", with_weights=True)[0])[0].scale
    for power in (3, 300):
        sure = replace(rows, propensity=(power * rows.propensity.log()).softmax(1))
        found = exposures(sure, sure.estimate("dml_trim", with_weights=True)[0])[0]
        assert usual < found.scale < 5 * usual


def test_the_levels_that_are_compared_within_leave_no_room_for_a_confounder():
    rows = Fit(studies.sites(np.random.default_rng(0), spread=0), cluster="site").rows()
    (found,) = exposures(rows, rows.estimate("dml", with_weights=True)[0])
    assert found.sigma2 == pytest.approx(1, abs=0.2)  # the sites' levels would add about 3


def test_e_values_follow_from_the_risk_ratio():
    frame = confounded(800)
    study = run(frame.assign(y=frame["y"] < 0))
    ratio, found = study.extras["risk_ratios"].iloc[0], study.sensitivity().iloc[0]
    for e, risk in [(found["e_value"], ratio["estimate"]), (found["e_value_ci"], ratio["ci_high"])]:
        assert e * e / (2 * e - 1) == pytest.approx(1 / risk)  # the bias that such a confounder has


def test_the_sentence_and_the_plot_show_the_robustness_value(study):
    value, of_interval = study.robustness.iloc[0, 2:]
    sentence = robustness_sentence(study)
    assert f"explain {value:.0%} of" in sentence and f"{of_interval:.0%} for the" in sentence
    assert robustness_sentence(replace(study, robustness=pd.DataFrame())) is None
    none = replace(study, robustness=study.robustness.assign(robustness_value_ci=0.0))
    assert "even without one" in robustness_sentence(none)
    (axes,) = study.plot_sensitivity(cf_y=0.2, cf_d=0.1).axes
    points = [line.get_xydata()[0] for line in axes.lines]
    np.testing.assert_allclose(points, [[value, value], [0.1, 0.2]])
    zero = axes.collections[-1].get_paths()[0].vertices
    assert np.abs(zero - value).sum(1).min() < 0.02


def test_bad_questions_are_explained(study):
    given = {"outcome_pred": {0: 0.0, 1: 1.0}, "propensity": 0.5}
    for words, ask in {
        "cf_d is a share": lambda: study.sensitivity(cf_d=3),
        "'age' is not one. Choose from 'x'": lambda: study.sensitivity(benchmark=["age"]),
        "none was given": lambda: study.heterogeneity([]),
        "ipw does not": lambda: study.with_estimator("ipw").heterogeneity("x"),
        "cannot do": lambda: run(confounded(50), **given).sensitivity(benchmark="x"),
    }.items():
        with pytest.raises(InputError, match=words):
            ask()


def test_in_a_trial_heterogeneity_equals_least_squares_with_interactions():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.normal(50, 9, 300), "town": rng.choice(list("abc"), 300)})
    frame["t"] = np.arange(300) % 2
    frame["y"] = frame["t"] * (frame["age"] / 10 + (frame["town"] == "c")) + rng.normal(size=300)
    study = run(frame, estimator="dml", outcome_pred={0: 0.0, 1: 0.0}, propensity=0.5)
    found = study.heterogeneity(["town", "age"]).set_index("term")
    peer = smf.ols("y ~ t * (town + age)", frame).fit(cov_type="HC2")
    assert list(found.index) == ["(average)", "town = b", "town = c", "age"]
    names = ["t:town[T.b]", "t:town[T.c]", "t:age"]
    np.testing.assert_allclose(found["estimate"][1:], peer.params[names], rtol=1e-4)
    np.testing.assert_allclose(found["std_error"][1:], peer.bse[names], rtol=1e-4)
    assert found["estimate"].iloc[0] == study.effects["estimate"][0]


def test_slopes_cover_under_confounding_when_the_model_sees_a_constant_effect():
    found = []
    for seed in range(60):
        fit = Fit(studies.selection(np.random.default_rng(seed), rows=500))
        rows = fit.rows()
        rows = replace(rows, outcome_pred=rows.outcome_pred.mean(1, keepdim=True).repeat(1, 2))
        table = heterogeneity_table(fit.design, fit.predicted.rows, rows, fit.plan, ["x1", "x3"])
        found.append(table[["ci_low", "ci_high"]].to_numpy()[1:])
    low, high = np.moveaxis(found, 2, 0)
    assert 0.9 <= ((low < [0.5, 0]) & (high > [0.5, 0])).mean() <= 0.99
    assert (low[:, 0] < 0).mean() < 0.15


@pytest.mark.parametrize("kind", ["few events", "shared clusters"])
def test_the_test_of_subgroups_keeps_its_level_and_finds_a_difference(kind):
    rng, tables, t = np.random.default_rng(0), Tabulator([0, 1], 0.95, False), np.arange(120) % 2
    cluster = np.arange(120) // 12 if kind == "shared clusters" else None

    def p_value(gap):
        if cluster is None:
            parts = [trial(t, rng.random(120) < 0.06 + gap * t * k / 4) for k in range(3)]
        else:
            shared = t * rng.normal(size=10)[cluster]
            ys = [shared + gap * t * k + rng.normal(size=120) for k in range(3)]
            parts = [trial(t, y, clusters=torch.tensor(cluster)) for y in ys]
        found = subgroup_test(parts, None if cluster is None else [cluster] * 3, tables, False)
        assert found["df"][0] == 2
        return found["p_value"][0]

    null = np.array([p_value(0) for _ in range(40)])
    assert (null < 0.05).mean() <= 0.15 and 0.26 <= (null < 0.5).mean() <= 0.74
    assert np.median([p_value(0.8) for _ in range(5)]) < 0.02


def test_the_command_line_writes_both_answers_and_refuses_a_wrong_name_at_once(tmp_path, capsys):
    frame = studies.selection(np.random.default_rng(0), rows=300)
    frame.to_csv(tmp_path / "in.csv", index=False)
    table = f"data=table data.path={tmp_path}/in.csv data.treatment=t data.outcome=y"
    settings = f"{table} model=lasso_lr estimator=rcl_2_1 folds=2 output_dir={tmp_path}/out".split()
    with pytest.raises(InputError, match="'age' is not one"):
        run_command(resolved(config(*settings, "heterogeneity=[age]")))
    assert not (tmp_path / "out").exists()
    asked = "heterogeneity=[x1]", "sensitivity.cf_y=0.1", "data.subgroup=group"
    run_command(resolved(config(*settings, *asked)))
    study = load_study(tmp_path / "out" / "study.rcl")
    answers = {"sensitivity": study.sensitivity(0.1), "heterogeneity": study.heterogeneity("x1")}
    for name, expected in answers.items():
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / f"{name}.csv"), expected)
    assert (tmp_path / "out" / "sensitivity.png").read_bytes().startswith(b"\x89PNG")
    assert results(tmp_path / "out")["extras"]["subgroup_test"][0]["df"] == 1
    run_command(resolved(config(*settings, "heterogeneity=[x1]", "overwrite=true")))
    assert "earlier run: sensitivity.csv, sensitivity.png\n" in capsys.readouterr().out
    assert [path.name for path in (tmp_path / "out").glob("*ity.*")] == ["heterogeneity.csv"]
