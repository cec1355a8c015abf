import numpy as np
import pytest
from scipy.stats import norm

from tests.report.cases import run, trial

ENDS = ["estimate", "ci_low", "ci_high"]


def test_the_lifts_ends_are_the_ratios_that_a_test_of_the_rows_scores_just_rejects():
    frame = trial()
    lift, low, high = run(frame).lifts[ENDS].iloc[0]
    treated, control = (
        frame[f"g{i}"] + (frame.dose == arm) * (frame.y - frame[f"g{i}"]) / frame[f"p{i}"]
        for i, arm in [(1, "drug"), (0, "placebo")]
    )
    assert lift == pytest.approx(treated.mean() / control.mean() - 1)
    for end, sign in [(low, 1), (high, -1)]:
        gap = treated - (1 + end) * control
        assert gap.mean() / gap.sem() == pytest.approx(sign * norm.ppf(0.975), rel=0.02)


def test_a_yes_no_outcomes_lift_is_its_risk_ratio_less_one():
    study = run(trial(binary=True))
    np.testing.assert_allclose(study.lifts[ENDS] + 1, study.extras["risk_ratios"][ENDS])
    assert study.with_estimator("aipw", ratios=False).lifts.empty


def test_there_is_no_lift_where_the_outcome_can_be_negative_or_the_base_may_be_zero():
    frame = trial()
    assert run(frame.assign(y=frame.y - 4)).lifts.empty
    rare = frame.y * ((frame.dose == "drug") | (frame.index == frame.dose.eq("placebo").idxmax()))
    assert run(frame.assign(y=rare), estimator="unadjusted").lifts.empty


def test_on_the_treated_each_arms_lift_is_over_the_controls_mean_among_its_own_rows():
    arms = ("none", "low", "high")
    frame = trial(arms=arms)
    lifts = run(frame, arms, estimand="att").lifts.set_index("treatment")
    residual = (frame.dose == "none") * (frame.y - frame.g0) / frame.p0
    for i, arm in enumerate(arms[1:], 1):
        own = frame.dose == arm
        untreated = frame.g0[own].sum() + residual @ frame[f"p{i}"]
        assert lifts.estimate[arm] == pytest.approx(frame.y[own].sum() / untreated - 1)
