import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from rcl_torch import estimate_ate, load_study
from rcl_torch.report import headline, prose
from rcl_torch.report.export import results_json
from rcl_torch.report.page import render_page
from rcl_torch.report.result import PARTS
from tests.report.cases import run, trial
from tests.report.test_page import Page
from tests.report.test_text import numbers

LINEAR = (LinearRegression(), LogisticRegression())


def summaries(study):
    """The terminal's and the notebook's, each as one line."""
    texts = repr(study).replace("│", ""), Page(study._repr_html_()).text
    return [" ".join(text.split()) for text in texts]


@pytest.fixture(scope="module")
def study():
    return run(trial(), estimator="rcl_balanced")


def test_a_yes_no_outcome_is_told_in_points_with_both_rates_and_the_lift():
    frame = pd.DataFrame({"dose": np.repeat(["placebo", "drug"], 2000), "g0": 0.1, "g1": 0.15})
    frame = frame.assign(p0=0.5, p1=0.5, y=np.repeat([1, 0, 1, 0], [200, 1800, 300, 1700]))
    found = run(frame, covariates=[], estimator="unadjusted")
    for text in [*summaries(found), results_json(found)["headline"]]:
        assert "by 5.0 percentage points on average (95% interval 3.0 to 7." in text
        assert "15.0% under drug and 10.0% under placebo, a relative change of +50%" in text
    ends = 150 * np.exp(np.array([-1.96, 1.96]) * np.sqrt(0.85 / 300 + 0.9 / 200)) - 100
    assert numbers(headline.finding(found))[-2:] == pytest.approx(ends, abs=1)
    assert "200 of 2,000 in arm placebo, 300 of 2,000 in arm drug" in summaries(found)[0]


def test_a_probability_below_zero_is_explained():
    found = run(trial(binary=True))
    below = replace(found, means=found.means.assign(estimate=[-0.002, 0.3]))
    assert "outside 0%" in headline.finding(below) and "outside" not in headline.finding(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimand": "att"}, "the rows with dose = drug"),
        ({"estimand": "atc"}, "the rows with dose = placebo"),
        ({"estimand": "overlap"}, "the rows weighted by how likely"),
        ({"trim": 0.25}, "the rows where every propensity reaches 0.25"),
    ],
)
def test_every_sentence_and_heading_follows_the_estimand(study, options, words):
    other = study.with_estimator("aipw", **options)
    tables, effect = other.tables, other.estimand.effect
    for text in [other.methods, prose.assumptions(other)["Overlap"], tables["means"].title]:
        assert words in text
    assert headline.finding(other).startswith(f"Among {words}")
    for text in [headline.title(other), tables["effects"].title, tables["comparison"].title]:
        assert effect in text.lower()
    assert words not in study.methods


def test_on_the_treated_with_three_arms_each_effect_is_beside_its_own_two_means():
    arms = ("none", "low", "high")
    frame = trial(arms=arms)
    found = run(frame, arms, estimand="att")
    means = found.tables["lifts"].data.set_index("treatment")
    for arm in arms[1:]:
        assert means.treatment_mean[arm] == pytest.approx(frame.y[frame.dose == arm].mean())
    np.testing.assert_allclose(means.treatment_mean / means.control_mean - 1, means.estimate)
    assert "no difference of these means" in str(found.tables["means"])


def test_default_covariates_are_pointed_out_once_and_before_the_other_tables():
    frame = trial()[["dose", "y", "age"]]
    for text in summaries(estimate_ate(frame, "dose", "y", model=LINEAR, estimator="aipw")):
        assert text.count("were not named") == 1
        assert text.index("Check the covariates") < text.index("Estimators compared")


def test_the_methods_tell_this_run_from_others():
    frame = trial().assign(site=np.arange(400) % 20, n=2)
    frame.loc[:39, "y"] = np.nan
    options = {"cluster": "site", "frequencies": "n", "folds": 3, "level": 0.9, "model": LINEAR}
    found = estimate_ate(frame, "dose", "y", ["age"], estimator="rcl_2_1", **options)
    share = frame.y[frame.dose == "drug"].isna().mean()
    said = [
        *("800 rows, as counted by n", "within clusters", "LinearRegression()", "in 3 folds"),
        *("Robust Causal Learning", "90% confidence", "within 20 clusters", "having been fitted"),
        *(f"{share:.0%} of arm drug", "missing at random", "Huang Y", "Chernozhukov V"),
    ]
    assert [words for words in said if words not in found.methods] == []
    weighted = found.with_estimator("ipw_normalised").methods
    for words in ["within clusters", "LinearRegression", "Huang", "having been fitted"]:
        assert words not in weighted
    plain = found.with_estimator("unadjusted").methods
    assert "randomised" in plain and "adjusted for" not in plain and "folds" not in plain


def test_the_methods_claim_no_fit_for_what_was_supplied(study):
    assert "predictions and propensities were supplied" in study.methods
    assert "cross-fitted" not in study.methods and "imbalance" in study.methods
    half = run(trial(), propensity=None, model=LINEAR).methods
    assert "outcome predictions were supplied" in half and "LinearRegression" not in half
    assert "propensity was modelled by LogisticRegression()" in half


def test_a_blend_its_device_and_inputs_are_named(study):
    parts = [("outcome", "kernel", 0.7, 0.61), ("outcome", "trees", 0.3, 0.58)]
    parts += [("propensity", "network", 0.25, 0.1), ("propensity", "linear", 0.75, 0.12)]
    settings = study.settings | {"model": {"name": "auto"}, "device": "cuda:0", "inputs": "photos"}
    blend = replace(
        study,
        parts=pd.DataFrame(parts, columns=PARTS),
        fold=study.rows % 5,
        settings=settings | {"known_outcome_pred": False},
    )
    for text in summaries(blend):
        assert all(words in text for words in ["cuda:0", "photos", "70%", "0.61", "linear"])
    lines = repr(blend).splitlines()
    (model,) = [i for i, line in enumerate(lines) if line.startswith("Model")]
    assert lines[model - 1].startswith("Score") and lines[model + 1].startswith("  outcome")
    for words in ["a Gaussian process and gradient-boosted", "ridge logistic", "inputs (photos)"]:
        assert words in blend.methods
    assert "no share" not in blend.methods and "from the rows of all folds" in blend.methods
    alone = replace(blend, parts=blend.parts.assign(share=[1, 0, 0.25, 0.75]))
    assert "residuals, in which the trees got no share. The propensity" in alone.methods


def test_a_trimmed_study_names_only_the_covariates_that_moved():
    frame = trial()
    kept = frame[["p0", "p1"]].min(axis=1) >= 0.3
    frame["still"] = np.cos(np.arange(len(frame)))
    frame["still"] -= frame.groupby(kept)["still"].transform("mean")
    study = run(frame, covariates=["age", "still"], trim=0.3)
    (message,) = [finding.message for finding in study.findings if finding.code == "trimmed"]
    assert "'age'" in message and "'still'" not in message


def test_every_form_gives_the_robustness_value_and_the_test_of_subgroups(study):
    names = study.effects[["treatment", "control"]]
    extras = {
        "subgroups": study.effects.assign(subgroup="north", rows=200),
        "subgroup_test": names.assign(statistic=7.0, df=2, p_value=0.0302),
    }
    robustness = names.assign(robustness_value=0.37, robustness_value_ci=0.29)
    found = replace(study, extras=extras, robustness=robustness)
    for text in [*summaries(found), " ".join(Page(render_page(found)).text.split())]:
        assert "would have to explain 37%" in text
        assert "in every subgroup: p = 0.030 for drug vs placebo" in text


def test_the_date_is_that_of_the_run_even_after_loading(study, tmp_path):
    assert (datetime.date.today() - datetime.date.fromisoformat(study.date)).days in (0, 1)
    replace(study, date="2020-02-29").save(tmp_path / "a.rcl")
    assert "run on 2020-02-29" in load_study(tmp_path / "a.rcl").with_estimator("dml").methods
    assert "was run with rcl-torch" in replace(study, date=None).methods
