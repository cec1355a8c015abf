"""Later measurements are pointed out, and baseline measurements are left in peace."""

import ast
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from rcl_torch import RCLWarning, estimate_ate
from rcl_torch.checks.covariates import later_measurements
from rcl_torch.checks.hints import Hints
from rcl_torch.tables.prepare import prepare

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
N = 2000


def trial(seed=0, effect=1.0, arms=2):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"t": rng.integers(0, arms, N), "x": rng.normal(size=N)})
    return rng, frame.assign(y=frame.x + effect * frame.t + 2 * rng.normal(size=N))


def findings(frame, *covariates, **options):
    design = prepare(frame, "t", "y", list(covariates) or None, **options)
    evidence = SimpleNamespace(design=design, hints=Hints.of(design))
    return {f.code: f.message for f in later_measurements(evidence)}


def pasted(message):
    return ast.literal_eval(re.search(r"set exclude=(\[.*?\]) \(", message)[1])


def test_a_copy_of_the_outcome_is_an_alarm_whose_remedy_works():
    rng, frame = trial()
    frame["y"] = rng.binomial(1, 0.25 + 0.15 * frame.t)
    frame["days_survived"] = np.where(frame.y, rng.integers(1, 30, N), 30)
    frame["note_2"] = rng.normal(size=N)
    options = {"model": (LinearRegression(), LogisticRegression()), "folds": 2}
    with pytest.warns(RCLWarning):
        study = estimate_ate(frame, "t", "y", exclude="note_*", **options)
    (alarm,) = [f for f in study.findings if f.code == "outcome_copy"]
    assert (alarm.severity, pasted(alarm.message)) == ("alarm", ["note_*", "days_survived"])
    study = estimate_ate(frame, "t", "y", exclude=pasted(alarm.message), **options)
    assert study.effects.estimate[0] == pytest.approx(0.15, abs=0.04) and not study.alarms


@pytest.mark.parametrize("effect", [0, 1])
def test_copies_in_other_units_are_all_found_among_named_covariates(effect):
    _, frame = trial(effect=effect)
    frame = frame.assign(cm=100 * frame.y + 3, odds=np.exp(frame.y), some=frame.y.mask(frame.x > 1))
    found = findings(frame, "x", "cm", "odds", "some")
    assert (list(found), pasted(found["outcome_copy"])) == (
        ["outcome_copy"],
        ["cm", "odds", "some"],
    )


def test_a_noisy_copy_is_found_in_a_wide_table_with_gaps_in_the_outcome():
    rng, frame = trial(arms=3)
    frame = pd.concat([pd.DataFrame(rng.normal(size=(N, 320))), frame], axis=1)
    frame["again"] = frame.y + 0.2 * rng.normal(size=N)
    frame["y"] = frame.y.mask(rng.random(N) < 0.3)
    assert pasted(findings(frame, missing_outcomes="adjust")["outcome_copy"]) == ["again"]


def test_a_change_score_points_to_its_later_part():
    rng, frame = trial()
    frame["kg_1971"] = rng.normal(70, 10, N)
    frame["kg_1982"] = (frame.kg_1971 + 3 * frame.y).round(1)
    frame["y"] *= 3
    message = findings(frame)["outcome_copy"]
    assert "computed from the covariates 'kg_1971', 'kg_1982'," in message
    assert pasted(message) == ["kg_1982"]
    assert "outcome_copy" not in findings(frame, exclude="kg_1982")
    assert "outcome_copy" not in findings(frame.assign(y=frame.kg_1971 + 9 * frame.x + frame.t))


def test_the_quoted_share_is_that_of_the_values():
    rng, frame = trial()
    frame["bought"] = rng.binomial(1, 0.03 + 0.04 * frame.t)
    frame["y"] = frame.bought * rng.lognormal(4, 1, N)
    quoted = re.search(r"explains (\d+)% of the outcome's", findings(frame)["outcome_copy"])
    assert int(quoted[1]) == pytest.approx(100 * frame.y.corr(frame.bought) ** 2, abs=0.6)


def test_a_later_measurement_is_named_with_the_effect_that_it_hides():
    rng, frame = trial()
    frame["score"] = frame.y + 0.7 * rng.normal(size=N)
    frame["moodFollowUp"] = rng.normal(size=N)
    found = findings(frame)
    message = found["default_covariates"]
    assert pasted(message) == ["score", "moodFollowUp"]
    assert pasted(found["after_treatment"]) == ["score"]
    numbers = map(float, re.search(r"from (\S+) to (\S+)\. ", message).groups())
    for number, names in zip(
        numbers, (["t", "x", "score", "moodFollowUp"], ["t", "x"]), strict=True
    ):
        fit = LinearRegression().fit(frame[names], frame.y)
        assert number == pytest.approx(fit.coef_[0], abs=0.006)
    assert findings(frame, "x", "score") == {}


@pytest.mark.parametrize(("skew", "effect"), [(1, 5), (1.5, 5), (1.5, 0), (2, 0)])
def test_a_strong_baseline_in_a_trial_is_not_even_named(skew, effect):
    for seed in range(5):
        rng, frame = trial(seed)
        frame["spend"] = np.exp(3 + skew * rng.normal(size=N))
        frame["y"] = frame.spend + effect * frame.t + 10 * rng.normal(size=N)
        found = findings(frame)
        assert list(found) == ["default_covariates"]
        assert "spend" not in found["default_covariates"]


@pytest.mark.parametrize("effect", [0, 0.5])
def test_a_confounding_baseline_moves_the_estimate_but_is_not_to_be_excluded(effect):
    rng, frame = trial()
    frame["weight"] = rng.normal(size=N)
    frame["t"] = rng.binomial(1, 1 / (1 + np.exp(-2 * frame.weight)))
    frame["y"] = frame.weight + effect * frame.t + 0.16 * rng.normal(size=N)
    found = findings(frame)
    assert "without 'weight', the effect goes from" in found.pop("default_covariates")
    # Where it removes the whole effect, the study asks when it was measured, but offers no paste.
    assert list(found) == ([] if effect else ["after_treatment"])
    assert "exclude" not in " ".join(findings(frame).values())
    assert findings(frame, "x", "weight") == {}


def test_chance_differences_between_assigned_clusters_are_not_named():
    rng, frame = trial()
    school = np.arange(N) // 100
    frame = frame.assign(school=school, t=school % 2, level=rng.normal(size=20)[school])
    frame["y"] = frame.level + 0.1 * rng.normal(size=N)
    (message,) = findings(frame, cluster="school").values()
    assert "level" not in message


def test_a_table_too_small_to_judge_still_says_that_its_covariates_are_the_default():
    assert list(findings(trial()[1].head(8))) == ["default_covariates"]
    assert findings(trial()[1][["t", "y"]]) == {}


def test_moves_of_a_yes_or_no_outcome_are_in_percentage_points():
    rng, frame = trial()
    frame["t"] = rng.binomial(1, np.where(frame.x > 0, 0.8, 0.2))
    frame["y"] = rng.binomial(1, np.where(frame.x > 0, 0.6, 0.2))
    quoted = re.search(r"to (\S+) percentage points", findings(frame)["default_covariates"])
    plain = frame.groupby("t").y.mean().diff()[1]
    assert float(quoted[1]) == pytest.approx(100 * plain, abs=0.06)
