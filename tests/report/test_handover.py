"""Titles, labels and units; further questions; and the table of other choices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rcl_torch import estimate_ate, load_study
from rcl_torch.errors import InputError
from rcl_torch.report.export import results_json
from rcl_torch.report.headline import finding
from rcl_torch.report.page import render_page
from rcl_torch.study.predictor import Predictor
from tests.report.cases import run, trial
from tests.report.test_page import Page, points
from tests.report.test_prose import summaries
from tests.study.fits import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.errors.RCLWarning")

NUMBERS = ["estimate", "ci_low", "ci_high"]
WORDS = {"labels": {"dose": "quitting smoking", "Y": "weight gain"}, "units": "kg"}


@pytest.fixture(scope="module")
def frame():
    table, rng = trial(arms=(0, 1)), np.random.default_rng(2)
    table["sex"] = rng.integers(2, size=len(table))
    table["town"] = rng.choice(["north", "south", "west", None], len(table))
    table["share"] = rng.choice([0.1, 0.7], len(table))
    table["insured"] = rng.random(len(table)) < 0.5
    table["y"] += 2.0 * table["sex"] * table["dose"].astype(int)
    table.loc[:4, "dose"] = None
    return table.set_axis(np.arange(len(table))[::-1] * 10)


@pytest.fixture(scope="module")
def study(frame):
    return estimate_ate(frame, "dose", "y", ["age", "sex", "town", "share", "insured"], **QUICK)


def test_labels_and_a_unit_make_a_plain_sentence(study):
    effects = study.effects.assign(estimate=3.512, std_error=0.48, ci_low=2.571, ci_high=4.453)
    text = finding(replace(study, effects=effects).with_report(**WORDS))
    assert text.startswith("Quitting smoking raises weight gain by 3.5 kg on average (95% interval")
    assert "2.6 to 4.5). The mean would be" in text and "kg with it and" in text


def test_a_files_variable_labels_are_the_default_and_several_columns_form_subgroups(tmp_path):
    table = trial(arms=(0, 1)).astype({"dose": int})
    table = table.assign(old=1 * (table["age"] > 50), odd=table.index % 2)
    words = {"dose": "Quitting smoking", "y": "Gain", "old": "Group", "odd": "Group"}
    table.to_stata(tmp_path / "a.dta", write_index=False, variable_labels=words)
    found = run(tmp_path / "a.dta", (0, 1), labels={"y": "weight gain"}, subgroup=["old", "odd"])
    assert finding(found).startswith("Quitting smoking raises weight gain by")
    assert [row[0] for row in found.tables["subgroups"].rows[::2]] == ["Group (old)", "Group (odd)"]
    assert list(found.extras["subgroups"]["column"]) == ["old", "old", "odd", "odd"]


def test_a_label_is_no_action_when_the_control_is_the_yes(frame):
    flipped = estimate_ate(frame, "dose", "y", ["age"], 1, **QUICK).with_report(**WORDS)
    assert finding(flipped).startswith("Setting quitting smoking to 0 rather than 1 lowers")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"labels": {"agee": "Age"}}, "column in labels 'agee'"),
        ({"labels": {"town=east": "East"}}, "value of 'town' in labels 'east'"),
        ({"labels": ["Age"]}, "must map columns to text"),
        ({"title": ["a", "b"]}, "must be text"),
        ({"subgroup": "region"}, r"subgroup=frame\['region'\]"),
        ({"subgroup": "age"}, "looks continuous"),
        ({"subgroup": pd.Series([1, 2])}, "lacks some of the study's rows"),
        ({"subgroup": np.zeros(7)}, "cannot be paired"),
        ({"sensitivity": ["age"]}, "takes cf_y, cf_d or benchmark"),
    ],
)
def test_bad_input_to_a_report_names_its_cause(study, options, words):
    with pytest.raises(InputError, match=words):
        study.with_report(**options)


def test_whatever_was_asked_for_is_everywhere_and_stays_text(study, tmp_path, monkeypatch):
    hostile = {"age": "<i>$a^$</i>", "sex": "{{ 7 * 7 }}", "sex=1": "=1+1", "y": "[red]"}
    study.with_report(
        title="<script>T</script>",
        labels=hostile,
        units={"y": "<b>", "age": "year"},
        subgroup=["sex", "town"],
        heterogeneity=["age", "sex"],
        sensitivity={"benchmark": "age"},
    ).save(tmp_path / "a.rcl")
    expected = study.with_estimator(estimand="att").sensitivity(benchmark="age")
    monkeypatch.delattr(Predictor, "refit")
    asked = load_study(tmp_path / "a.rcl").with_estimator(estimand="att")
    pd.testing.assert_frame_equal(asked.extras["sensitivity"], expected)

    page = Page(render_page(asked))
    assert not page.tags & {"script", "i", "b"}
    for text in [page.text, *summaries(asked)]:
        for words in [*hostile.values(), "<script>T", "in <b>", "per year", "as strong as <i>$a^"]:
            assert words in text
    assert {"=1+1", "{{ 7 * 7 }}"} <= {text for image in page.images for text in image.itertext()}
    for words in ["subgroups of {{ 7 * 7 }} and town", "Cochran WG", "Semenova V", "as strong as"]:
        assert words in asked.methods and words not in study.methods
    assert {"subgroups", "heterogeneity", "sensitivity", "choices"} <= asked.tables.keys()
    assert {"heterogeneity", "sensitivity"} <= results_json(asked)["extras"].keys()
    assert "heterogeneity" not in asked.with_estimator("ipw_normalised").tables


def test_a_saved_study_gives_each_subgroup_the_effect_of_its_own_rows(frame, tmp_path):
    names = ["sex", "town", "share", "insured"]
    run(frame, (0, 1), ["age", *names]).save(tmp_path / "a.rcl")
    old = (frame["age"] > 50).rename("old")
    found = load_study(tmp_path / "a.rcl").with_report(subgroup=[*names, old.sort_index()])
    table, kept = found.extras["subgroups"], frame.assign(old=old).dropna(subset="dose")
    kept = kept.assign(insured=kept["insured"].map({False: "no", True: "yes"}))
    t, y = kept["dose"].astype(int), kept["y"]
    aipw = kept.g1 - kept.g0 + t * (y - kept.g1) / kept.p1 - (1 - t) * (y - kept.g0) / kept.p0
    for name in [*names, "old"]:
        expected = aipw.groupby(kept[name].fillna("(missing)")).mean().to_dict()
        own = table[table["column"] == name]
        assert dict(zip(own["subgroup"], own["estimate"], strict=True)) == pytest.approx(expected)
    p = found.extras["subgroup_test"].set_index("column")["p_value"]
    assert p["sex"] < 0.001 and p["share"] > 0.05

    (axes,) = found.plot("subgroups").axes
    rows = [label.get_text() for label in axes.get_yticklabels()]
    assert rows[:5] == ["all rows", "sex", "0", "1", "town"]
    drawn = [line.get_xdata()[0] for line in points(axes).values()]
    assert drawn == [found.effects["estimate"][0], *table["estimate"]]
    with pytest.raises(InputError, match=r"no chart 'trend'.*'subgroups'"):
        found.plot("trend")


def test_each_arm_has_its_observed_mean_and_spread(frame):
    gaps = frame.assign(y=frame["y"].mask(frame["age"] > 65))
    found = run(gaps, (0, 1)).tables["outcomes"].data
    expected = gaps.groupby("dose")["y"].agg(["mean", "std", "median"])
    np.testing.assert_allclose(found[["mean", "sd", "median"]], expected)
    found = run(frame, (0, 1), weights="share").tables["outcomes"].data
    own = frame[frame["dose"] == 1]
    spread = np.cov(own["y"], aweights=own["share"]) ** 0.5
    assert list(found.loc[1, ["mean", "sd"]]) == pytest.approx(
        [np.average(own["y"], weights=own["share"]), spread]
    )


def test_each_other_choice_is_the_study_that_makes_it(frame):
    sharp = frame.assign(p1=1 / (1 + np.exp((50 - frame["age"]) / 7)))
    sharp["p0"] = 1 - sharp["p1"]
    found = run(sharp, (0, 1), ["age", "town"])
    complete = run(sharp.dropna(subset="town"), (0, 1), ["age", "town"])
    expected = {
        "as reported": found,
        "complete cases": complete,
        "trimming at 0.1": found.with_estimator(trim=0.1),
        "estimator rcl_2_1": found.with_estimator("rcl_2_1"),
    }
    table = found.choices.set_index("choice")
    for name, other in expected.items():
        assert list(table.loc[name, NUMBERS]) == pytest.approx(list(other.effects.loc[0, NUMBERS]))
    assert table.loc["complete cases", "rows"] == len(complete.rows) < len(found.rows)
    assert "no trimming" in list(expected["trimming at 0.1"].choices["choice"])
    assert set(run(trial().assign(p0=0.5, p1=0.5)).choices["kind"]) == {"reported", "estimator"}


def test_each_split_under_repeats_has_a_row_even_after_loading(frame, tmp_path):
    once, thrice = (
        estimate_ate(frame, "dose", "y", ["age"], repeats=repeats, **QUICK) for repeats in (1, 3)
    )
    thrice.save(tmp_path / "a.rcl")
    splits = load_study(tmp_path / "a.rcl").choices.query("kind == 'split'")["estimate"]
    assert splits.nunique() == 3 and splits.iloc[0] == pytest.approx(once.effects["estimate"][0])
    assert "each split into folds" in thrice.methods and "each split" not in once.methods
