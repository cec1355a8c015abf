"""Each design, and each finding about inputs, is told for what it is."""

import base64
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import cases
from rcl_torch import estimate_ate, load_study
from rcl_torch.report import labels
from rcl_torch.report.export import results_json
from rcl_torch.report.headline import finding
from rcl_torch.report.page import render_page
from rcl_torch.report.references import REFERENCES
from tests.report.cases import run, trial
from tests.report.test_page import Page, points
from tests.report.test_prose import summaries
from tests.report.test_text import numbers
from tests.study.fits import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.errors.RCLWarning")


def study_of(case, **options):
    frame, own, _ = case(np.random.default_rng(0))
    roles = {"treatment": "d", "outcome": "y"}
    return frame, estimate_ate(frame, **roles | own | QUICK | options)


def test_a_factorial_design_is_told_by_its_terms_and_cells():
    _, study = study_of(cases.factorial, labels={"d": "email", "coupon=1": "given"}, units="€")
    text = finding(study)
    assert text.index("for email") < text.index("for coupon") < text.index("interaction")
    assert numbers(text)[::4] == pytest.approx(list(study.effects["estimate"]), abs=0.005)
    assert "lifts" not in study.tables and "difference of differences" in study.methods
    assert all("email = 1, coupon = given" in summary for summary in summaries(study))
    names = [label.get_text() for label in study.plot("effects").axes[0].get_yticklabels()]
    assert names == ["email", "coupon", "email × coupon"]


def test_a_ratio_is_called_one_and_shown_as_observed():
    frame, study = study_of(cases.click_rate, labels={"y": "clicks"})
    assert "raises the ratio of clicks to views" in finding(study) and "mean" not in finding(study)
    totals = frame.groupby("d").sum()
    np.testing.assert_allclose(study.tables["outcomes"].data["ratio"], totals.y / totals.views)
    assert REFERENCES["Deng et al., 2018"] in study.methods
    assert labels.effect_unit(study.with_report(units={"y": "€", "views": "view"})) == "€ per view"


def test_imputations_count_each_row_once():
    frame, study = study_of(cases.stacked_imputations, imputation=".imp")
    sizes = frame[frame[".imp"] == 1].groupby("d").size().tolist()
    assert study.tables["outcomes"].data["rows"].tolist() == sizes
    assert study.tables["choices"].rows[0][1] == "300" and set(study.choices["rows"]) == {300}
    assert "used 300 rows" in study.methods and REFERENCES["Rubin, 1987"] in study.methods
    drawn = [line.get_xdata()[0] for line in points(study.plot("imputations").axes[0]).values()]
    assert drawn == [study.effects["estimate"][0], *study.extras["imputations"]["estimate"]]


def test_a_column_that_may_follow_the_treatment_gets_both_numbers_and_a_question():
    _, study = study_of(cases.take_up, labels={"joined": "take-up"})
    assert numbers(finding(study))[::4] == pytest.approx([0, 1.4], abs=0.2)
    for text in summaries(study):
        assert "Was take-up measured after the treatment?" in text and "To bring" not in text
    assert "measured after" not in finding(study_of(cases.take_up, exclude=["joined"])[1])


def test_a_few_sites_are_not_said_to_be_held_out():
    methods = study_of(cases.four_sites)[1].methods
    assert "too few to hold any out" in methods and "kept whole" not in methods


def test_a_placebo_keeps_its_own_unit_beside_a_yes_no_outcome():
    frame = trial(binary=True)
    noise = np.random.default_rng(3).normal(size=(2, len(frame)))
    frame = frame.assign(calm=noise[0], moved=noise[1] + 2 * (frame["dose"] == "drug"))
    study = run(frame, placebo=["calm", "moved"], units={"moved": "cm"})
    name, estimate, *_ = study.tables["placebo"].rows[1]
    assert name == "moved (cm)" and float(estimate) == pytest.approx(2, abs=0.4)
    assert "excludes zero for moved, which" in summaries(study)[0]
    assert REFERENCES["Lipsitch et al., 2010"] in study.methods


def test_words_and_thumbnails_reach_the_page_but_no_stored_study(tmp_path):
    names = {"column": "note", "treatment": "drug", "control": "placebo", "word": ["<i>$frail^$"]}
    words = pd.DataFrame(names | {"treated": 0.4, "untreated": 0.1, "before": 0.7, "after": 0.02})
    png = base64.b64encode(b"picture").decode()
    images = pd.DataFrame(
        {"column": "scan", "arm": ["drug"], "when": "before", "row": '"><b>', "png": png}
    )
    study = replace(run(trial()), examples={"words": words, "images": images})
    page = Page(render_page(study))
    assert "<i>$frail^$" in page.text and not page.tags & {"i", "b"}
    assert f"data:image/png;base64,{png}" in page.links and "frail" in repr(study)
    study.save(tmp_path / "a.rcl")
    study.save(tmp_path / "b.rcl", examples=True)
    assert b"frail" not in (tmp_path / "a.rcl").read_bytes() + str(results_json(study)).encode()
    assert load_study(tmp_path / "b.rcl").tables["words"].rows == study.tables["words"].rows


def test_the_balancing_path_says_how_much_confounding_was_removed():
    study = run(trial(binary=True), estimator="rcl_balanced")
    own = study.effects.assign(estimate=0.05, std_error=0.02, ci_low=0.01, ci_high=0.09)
    plain = [own.assign(ridge=r, estimate=e, chosen=False) for r, e in [(10, 0.2), (0.1, 0.08)]]
    path = pd.concat([*plain, own.assign(ridge=0, chosen=True)], ignore_index=True)
    study = replace(
        study,
        effects=own,
        comparison=study.comparison | {"unadjusted": own.assign(estimate=0.25)},
        extras={"balancing_path": path},
    )
    for text in summaries(study):
        assert "removed an estimated 20.0 percentage points" in text and "step, of -3.0" in text
    (axes,) = study.plot("balancing_path").axes
    assert [list(line.get_ydata()) for line in axes.lines] == [[8, 20], [5], [25, 25]]
