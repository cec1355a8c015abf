import io
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

from rcl_torch.report.headline import finding
from rcl_torch.report.terminal import as_text, show
from tests.report.cases import HOSTILE, effects_frame, make_result

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def result():
    return make_result()


def shown(result, width=80, encoding="utf-8"):
    file = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    show(result, Console(file=file, width=width, color_system=None))
    file.seek(0)
    return file.read()


def row(text, start):
    return next(line for line in text.splitlines() if line.startswith(start))


def numbers(line):
    return [float(word.replace(",", "")) for word in re.findall(r"-?\d[\d,.]*(?:e[+-]\d+)?", line)]


def test_the_summary_gives_the_estimate_and_all_that_was_left_out(result, capsys):
    text = as_text(result)
    assert numbers(row(text, "drug vs placebo")) == [1.23, 0.84, 1.63, 0.2, 0.25]
    assert numbers(row(text, "unadjusted")) == [2.23, 1.84, 2.63]
    for words in ["597 of 600", "3 (missing outcome)", "age, income", "site (constant)"]:
        assert words in text
    assert "truth" not in text and "DO NOT ACT" not in text and "\x1b" not in text
    assert capsys.readouterr() == ("", "")


def test_dr_is_direct_regression_without_an_interval_and_a_broken_baseline_says_why(result):
    text = as_text(replace(result, estimator="dr", effects=result.comparison["dr"]))
    assert numbers(row(text, "dr (direct regression)")) == [1.11]
    assert "not doubly robust" in text and "nan" not in text
    assert "undefined" in row(text, "ipw") and "is undefined: A row has π = 0" in text


def test_the_truth_is_shown_where_it_is_known(result):
    text = as_text(replace(result, effects=result.effects.assign(true_effect=1.5)))
    assert numbers(row(text, "drug vs placebo"))[-1] == numbers(row(text, "truth"))[0] == 1.5


def test_simultaneous_intervals_are_labelled_as_such(result):
    assert "joint" not in as_text(result)
    joint = replace(result, level=0.975, settings={"simultaneous": True})
    assert "97.5% joint interval" in row(as_text(joint), "dose")


def test_an_alarm_and_a_guessed_control_come_once_and_before_any_estimate():
    broken = make_result(slope=30)
    note = "Took 'placebo' as the control."
    design = replace(broken.design, control_note=note)
    text = as_text(replace(broken, design=design, warnings=[*broken.warnings, note]))
    for words in ["not identified", note]:
        assert text.count(words) == 1 and text.index(words) < text.index("1.23")


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1e-3, 1, 1e4, 1e6, 1e9, -1e5])
def test_any_scale_fits_80_columns_and_keeps_its_digits(scale):
    three = make_result([0, 1, 2], scale=scale, rows=60)
    text = as_text(replace(three, effects=three.effects.assign(true_effect=scale)))
    assert max(map(cell_len, text.splitlines())) <= 80
    expected = three.effects.loc[0, ["estimate", "ci_low", "ci_high", "std_error"]].tolist()
    assert numbers(row(text, "1 vs 0"))[2:6] == pytest.approx(expected, abs=0.01 * abs(scale))


@pytest.mark.parametrize("width", [20, 40, 200])
def test_no_width_of_terminal_cuts_a_number(width):
    text = shown(make_result(scale=1e6, rows=60), width)
    assert "1,234,500" in text and "842,500 to 1,626,500" in text and "…" not in text


def test_labels_stay_text_and_cannot_steer_the_terminal():
    names = ["[bold]t", "[/y]", ":smile:", "a\x1b[2Jb"]
    text = shown(make_result(HOSTILE, names=names), 200)
    for label in [*HOSTILE[:-1], *names[:-1], r"a\x1b[2Jb"]:
        assert label in text
    assert "\x1b" not in text


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_narrow_encoding_gets_escapes_rather_than_an_error(encoding):
    text = shown(make_result(["a", "治"], slope=30), encoding=encoding)
    assert r"\u6cbb vs a" in text and "pi = 0" in text and "DO NOT ACT" in text


def test_whatever_is_too_long_to_show_is_counted():
    many = make_result(range(30), rows=900)
    text = as_text(replace(many, extras={"pairs": many.effects}))
    assert "29 vs 0" in text and "Not shown: 5 more rows" in text
    assert "Not shown: 23 more arms" in text


@pytest.mark.parametrize(
    ("estimate", "error", "words"),
    [
        (2.0, 0.5, "raises pressure by 2.0 on average (95% interval 1.0 to 3.0)"),
        (-2.0, 0.5, "lowers pressure by 2.0 on average (95% interval 1.0 to 3.0)"),
        (-0.2, 0.5, "-0.2 on average, but the 95% interval, -1.2 to 0.8, includes zero"),
        (2.0, np.nan, "no valid interval"),
        (np.nan, np.nan, "gives no value"),
    ],
)
def test_the_finding_claims_only_what_the_interval_allows(result, estimate, error, words):
    effects = effects_frame(result.design.arms, [estimate], error)
    assert words in finding(replace(result, effects=effects))


def test_the_finding_gives_no_number_under_an_alarm(result):
    assert numbers(finding(make_result(slope=30))) == []
    assert numbers(finding(replace(result, alarms=["Something is off."]))) == []


def test_each_module_loads_only_the_libraries_that_it_needs():
    code = """
import sys
def loaded():
    return {"torch", "rich", "jinja2", "matplotlib", "matplotlib.pyplot"} & set(sys.modules)
from rcl_torch.report import export
assert not loaded(), loaded()
from rcl_torch.report import page
from rcl_torch.report import terminal
assert loaded() == {"rich", "jinja2"}, loaded()
from rcl_torch.report import plots
assert loaded() == {"rich", "jinja2", "matplotlib"}, loaded()
from tests.report.cases import make_result
plots.plot_overlap(make_result())._repr_png_()
assert "matplotlib.pyplot" not in loaded()
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
