"""Ordinary study designs give their right values, and seeded draws of them are covered."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks import studies
from benchmarks.__main__ import main
from rcl_torch import RCLWarning, estimate_ate, load_study
from tests.study.fits import QUICK, Fit, Lines, holds

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
DRAWS = 50


def run(frame, **options):
    return estimate_ate(frame, "t", "y", **QUICK | options)


def has(study, truth, length):
    low, high = study.effects[["ci_low", "ci_high"]].to_numpy()[0]
    return low < truth < high < low + length


def codes(study):
    return {finding.code: finding.message for finding in study.findings}


def fits(draw, draws=DRAWS, **roles):
    return [Fit(draw(np.random.default_rng(seed)), **roles) for seed in range(draws)]


def calibrated(estimates, truth, arm=1):
    """Whether the 95% intervals hold, and the 50% intervals show that they are not too wide."""
    ends = np.array([[e.interval(arm, 0, level) for level in (0.95, 0.5)] for e in estimates])
    wide, narrow = ((ends[..., 0] < truth) & (truth < ends[..., 1])).mean(0)
    return wide >= 0.85 and 0.28 <= narrow <= 0.72  # three standard errors of 50 draws


def test_the_alarm_names_the_estimand_that_is_identified_and_that_needs_no_training(monkeypatch):
    with pytest.warns(RCLWarning, match="on the treated is identified: set estimand=att"):
        study = run(Path(__file__).parent / "data" / "att.csv")
    direct = run(Path(__file__).parent / "data" / "att.csv", estimand="att")
    monkeypatch.delattr(Lines, "fit")
    treated = study.with_estimator("rcl_balanced", estimand="att")
    assert has(treated, 2.35, 0.6) and not treated.alarms
    pd.testing.assert_frame_equal(treated.effects, direct.effects)
    assert "not_identified" in codes(study.with_estimator("rcl_balanced", estimand="atc"))
    trimmed = study.with_estimator("rcl_balanced", trim=0.1)
    left = (study.propensity >= 0.1).all(1).sum()
    assert f"leaves {left:,} of" in codes(trimmed)["trimmed"]
    # A logistic curve blurs the threshold, so trimming keeps rows that are never treated.
    assert "never_treated" in codes(trimmed) and "not_identified" not in codes(trimmed)


def test_no_estimand_is_named_where_the_arms_do_not_meet():
    x = np.random.default_rng(0).normal(size=600)
    alarm = codes(run(pd.DataFrame({"x": x, "t": x > 0, "y": x + np.sin(99 * x)})))[
        "not_identified"
    ]
    assert "set estimand" not in alarm


def test_every_estimand_of_three_arms_is_covered_and_is_not_another():
    shifts = 0, 0, -0.3
    truths = studies._estimands(shifts, ("ate", "att", "atc", "overlap", "trim"))
    drawn = fits(lambda rng: studies.selection(rng, shifts, 600))
    for name, options in [("att", {"estimand": "att"}), ("overlap", {"estimand": "overlap"})]:
        found = [fit.estimate(**options) for fit in drawn]
        assert calibrated(found, truths[name][1][1], arm=2)
        assert np.mean([holds(own, truths["atc"][1][1], arm=2) for own in found]) < 0.8


def attrition(rng, rows=2000):
    x, t = rng.normal(size=rows), rng.binomial(1, 0.5, rows)
    y = x + t * (1 + x) + rng.normal(size=rows)
    return pd.DataFrame(
        {"x": x, "t": t, "y": np.where(rng.random(rows) < expit(1.5 * x - 1), np.nan, y)}
    )


def test_dropouts_stay_in_the_average_and_in_a_saved_study(tmp_path):
    frame = attrition(np.random.default_rng(0))
    study = run(frame)
    assert has(study, 1, 0.35) and has(run(frame, missing_outcomes="drop"), 0.64, 0.3)
    for arm, share in frame["y"].isna().groupby(frame["t"]).mean().items():
        assert f"{share:.0%} of arm {arm}" in codes(study)["missing_outcomes"]
    study.save(tmp_path / "study.rcl")
    again = load_study(tmp_path / "study.rcl").with_estimator("rcl_balanced")
    pd.testing.assert_frame_equal(again.effects, study.effects)
    assert "rarely_observed" not in codes(study)
    unseen = frame.assign(y=frame["y"].mask((frame["x"] > 0.5) & (frame["t"] == 1)))
    assert "of arm 1 is of a kind" in codes(run(unseen))["rarely_observed"]


def test_dropout_that_depends_on_the_arm_is_covered_unless_the_rows_are_dropped():
    def draw(rng):
        frame = studies.selection(rng)
        lost = rng.random(len(frame)) < expit(frame["x1"] * (1 + frame["t"]) - 1)
        return frame.assign(y=frame["y"].mask(lost))

    assert calibrated([fit.estimate() for fit in fits(draw, missing_outcomes="adjust")], 1)
    dropped = fits(draw, 10, missing_outcomes="drop")
    assert np.mean([holds(fit.estimate(), 1) for fit in dropped]) < 0.6


@pytest.mark.parametrize(
    "roles", [{}, {"cluster": "site"}, {"cluster": "site", "covariates": ["x", "site"]}], ids=str
)
def test_sites_that_confound_are_adjusted_for_in_any_role(roles):
    study = run(studies.sites(np.random.default_rng(0), rows=2000, spread=0), **roles)
    assert has(study, 1, 0.35) and study.within_clusters == bool(roles)
    if roles:
        assert (
            study.with_estimator("rcl_balanced", within_clusters=False).effects["ci_low"][0] > 1.5
        )


def test_three_hundred_stores_give_what_least_squares_with_dummies_does():
    frame = studies.sites(np.random.default_rng(0), 300, 3000, spread=0)
    within = frame[["t", "x", "y"]] - frame.groupby("site").transform("mean")
    peer = np.linalg.lstsq(within[["t", "x"]], within["y"])[0][0]
    study = run(frame, estimator="rcl_2_1")
    assert has(study, 1, 0.25) and study.effects["estimate"][0] == pytest.approx(peer, abs=0.03)


def test_firms_over_years_are_covered_by_any_estimator_within_firms_alone():
    drawn = fits(lambda rng: studies.firms(rng, 80, 6), cluster="firm")
    assert calibrated([fit.estimate("rcl_2_1") for fit in drawn], 1)
    assert np.mean([holds(fit.estimate(within_clusters=False), 1) for fit in drawn[:10]]) < 0.3


def test_few_schools_are_covered_and_a_schools_budget_is_no_copy_of_the_treatment():
    drawn = fits(lambda rng: studies.schools(rng, 20, 10), cluster="school")
    assert calibrated([fit.estimate() for fit in drawn], 1)
    assert np.mean([holds(fit.estimate(), 2.5) for fit in drawn]) < 0.5
    assert not any("copies" in note for fit in drawn for note in fit.design.warnings)
    few = run(studies.schools(np.random.default_rng(0)), cluster="school")
    assert "12 clusters" in codes(few)["few_clusters"] and "widened" in codes(few)["few_clusters"]


def test_a_holdout_without_events_is_no_discovery_and_its_ratio_is_undefined(tmp_path):
    frame = studies.holdout(np.random.default_rng(0))
    study = run(frame.assign(y=frame["y"] * frame["t"]), subgroup=frame["x1"] > 0)
    for table in (study.effects, study.comparison["unadjusted"], study.extras["subgroups"]):
        assert (table["p_value"] > 0.1).all()
    (ratio,) = study.extras["risk_ratios"].itertuples()
    assert np.isnan(ratio.estimate) and 0.1 < ratio.ci_low < 1 and ratio.ci_high == np.inf
    assert "undefined" in codes(study)["undefined_ratio"] and study.means["ci_high"][0] > 0.02
    assert study.with_estimator("unadjusted", small_sample=False).effects["p_value"][0] < 1e-7
    assert "e+" not in str(study)


def test_counts_give_the_raw_rows_result_and_weights_that_look_like_counts_are_named():
    counted = studies.counts(np.random.default_rng(0))
    raw = counted.loc[counted.index.repeat(counted["count"])].drop(columns="count")
    study = run(counted, frequencies="count")
    pd.testing.assert_frame_equal(study.effects, run(raw.reset_index(drop=True)).effects)
    notes = Fit(pd.concat([counted] * 3).assign(k=range(36)), weights="count").design.warnings
    assert any("frequencies" in note for note in notes)


def test_a_date_adjusts_for_weekends_and_its_number_alone_does_not():
    frame = studies.weekends(np.random.default_rng(0))
    days = (frame["day"] - frame["day"].min()).dt.days
    assert holds(Fit(frame).estimate(), 1) and not holds(Fit(frame.assign(day=days)).estimate(), 1)


def test_the_benchmark_resumes(tmp_path, capsys, monkeypatch):
    arguments = f"studies --designs weekends --model linear --threads 1 --folder {tmp_path}".split()
    asked, answers = [], studies.answers
    monkeypatch.setattr(studies, "answers", lambda *a, **k: asked.append(a) or answers(*a, **k))
    for draws in "12":
        main([*arguments, "--draws", draws])
    assert asked == [("weekends", 1), ("weekends", 2)] and "coverage" in capsys.readouterr().out
