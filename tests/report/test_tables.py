import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from rcl_torch.report.catalog import all_tables
from rcl_torch.report.grid import TextTable
from rcl_torch.report.tables import comparison_table
from tests.report.cases import HOSTILE, effects_frame, make_result, run, trial

AWKWARD = [*HOSTILE[:6], "a|b", "a\\|b", "*x* _y_ `z`", "~~a~~", "&amp;", "[a](b)", "# 1. x", "\\"]


@pytest.fixture(scope="module")
def result():
    return make_result(rows=60)


@pytest.fixture(scope="module")
def mixed():
    """Covariates of every kind, with gaps, and the study that they give."""
    frame, rng = trial(binary=True), np.random.default_rng(2)
    frame = frame.assign(
        region=rng.choice(["north", "south", "east", None], 400),
        sex=rng.choice(["f", "m", None], 400),
        smoker=rng.integers(0, 2, 400),
        stamp=np.where(rng.random(400) < 0.2, np.nan, 1e9 + rng.normal(0, 5, 400)),
        visit=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, 400), "D"),
        store=[None] * 9 + [f"s{i % 130}" for i in range(391)],
    )
    frame.loc[:3, "dose"], frame.loc[10:12, "y"] = None, np.nan
    names = ["age", "region", "sex", "smoker", "stamp", "visit", "store"]
    return frame.dropna(subset="dose"), run(frame, covariates=names, folds=2)


def test_the_baseline_table_has_what_pandas_finds_in_each_arm(mixed):
    frame, study = mixed
    table = study.tables["baseline"]
    shown = {row[0]: dict(zip(table.header, row, strict=True)) for row in table.rows}
    for arm, rows in frame.groupby("dose"):
        own = table.data[(table.data.arm == arm) & (table.data.kind != "missing")]
        for line in own.itertuples():
            values = rows[line.covariate]
            assert line.missing == values.isna().sum()
            if line.kind == "number":
                assert line.mean == pytest.approx(values.mean(), abs=1e-4, rel=0)
                assert line.sd == pytest.approx(values.std())
            elif line.kind == "share":
                assert line.count == (values == line.level).sum()
                assert line.mean == pytest.approx(line.count / values.count())
        assert set(own.kind) == {"number", "share", "date", "many levels"}
        assert shown["visit"][arm].startswith(str(rows.visit.mean().date()))
        assert shown["stamp: missing"][arm].startswith(f"{rows.stamp.isna().sum()} (")
        assert shown["smoker = 1"][arm] == f"{rows.smoker.sum()} ({rows.smoker.mean():.1%})"


def test_standardised_differences_stand_beside_their_own_covariate_and_arm():
    arms = ("none", "low", "high")
    frame = trial(arms=arms).assign(noise=np.sin(np.arange(400)))
    table = run(frame, arms, ["noise", "age"]).tables["baseline"]
    age = table.data[table.data.covariate == "age"].set_index("arm")
    control = frame[frame.dose == "none"]
    for i, arm in enumerate(arms[1:], 1):
        own = frame[frame.dose == arm]
        spread = np.sqrt((own.age.var(ddof=0) + control.age.var(ddof=0)) / 2)
        after = np.average(own.age, weights=1 / own[f"p{i}"])
        after -= np.average(control.age, weights=1 / control.p0)
        expected = [(own.age.mean() - control.age.mean()) / spread, after / spread]
        assert list(age.loc[arm, ["before", "after"]]) == pytest.approx(expected, abs=1e-5)
    assert table.rows[-1][-2] == f"{age.before['high']:.2f}"


def test_sample_weights_move_the_baseline_means_but_not_the_counts():
    frame = trial().assign(w=lambda f: f.age / 50, old=lambda f: 1 * (f.age > 50))
    data = run(frame, covariates=["old"], weights="w").tables["baseline"].data.set_index("arm")
    drug = frame[frame.dose == "drug"]
    assert data["count"]["drug"] == drug.old.sum()
    assert data["mean"]["drug"] == pytest.approx(np.average(drug.old, weights=drug.w))


def test_events_and_lost_rows_are_counted(mixed):
    frame, study = mixed
    counts = frame.groupby("dose").y.agg(["size", lambda y: y.isna().sum(), "sum"])
    found = study.tables["outcomes"].data.set_index("arm").loc[counts.index]
    assert found[["rows", "missing", "events"]].to_numpy().tolist() == counts.to_numpy().tolist()
    assert study.tables["rows"].rows == [
        ["read", "400"],
        ["left out: missing treatment", "4"],
        ["used", "396"],
        ["of those, without an outcome, adjusted for", "3"],
    ]


def test_the_comparison_is_short_repeats_no_formula_and_ignores_the_outcomes_zero():
    frame = trial()
    study = run(frame, estimator="dml")
    rows = {row[0]: row[1:] for row in study.tables["comparison"].rows}
    assert " ".join(rows) == "unadjusted ipw_normalised rcl_2_1 rcl_stratified rcl_balanced dml"
    assert {"ipw", "aipw", "dr", "rcl_2_2"} < set(study.tables["comparison"].data.estimator)
    shifted = frame.assign(y=frame.y + 3000, g0=frame.g0 + 3000, g1=frame.g1 + 3000)
    assert (
        run(shifted, estimator="dml").tables["comparison"].rows == study.tables["comparison"].rows
    )


def test_each_number_is_rounded_by_its_own_error(result):
    arms = result.design.arms
    wide = effects_frame(arms, [123.456], 50.0)
    compared = {"unadjusted": effects_frame(arms, [0.4512], 0.07), "rcl_2_1": wide}
    assert comparison_table(replace(result, effects=wide, comparison=compared)).rows == [
        ["unadjusted", "0.451", "0.314 to 0.588"],
        ["rcl_2_1", "123", "25 to 221"],
    ]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ((0.0, np.nan, 0.0, 3.217), ["0", "0 to 3.2"]),
        ((np.inf, np.nan, 0.4123, np.inf), ["∞", "0.41 to ∞"]),
        ((np.nan, np.nan, np.nan, np.nan), ["undefined", "none"]),
        ((np.nan, np.nan, 0.0, np.inf), ["undefined", "0 to ∞"]),
        ((20.04, 3.0, 0.0561, 7160.0), ["20", "0.056 to 7,160"]),
    ],
)
def test_a_ratio_may_be_undefined_and_its_interval_lopsided_or_endless(result, values, words):
    columns = dict(zip(["estimate", "std_error", "ci_low", "ci_high"], values, strict=True))
    ratios = replace(result, extras={"risk_ratios": result.effects.assign(**columns)})
    assert all_tables(ratios)["risk_ratios"].rows[0][1:3] == words


def test_a_markdown_parser_reads_back_every_label_as_plain_text():
    for label in AWKWARD:
        table = TextTable(label, [label, "n"], [[label, "-1.5"]], pd.DataFrame(), notes=[label])
        tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(str(table))
        inline = [token.children for token in tokens if token.type == "inline"]
        assert {child.type for children in inline for child in children} == {"text"}
        texts = ["".join(child.content for child in children) for children in inline]
        assert texts == [label, label, "n", label, "-1.5", label]


def test_latex_gets_no_command_or_special_character_from_a_label():
    label = r"[5%] \input{x} & $a_b^c$ #~<|>--"
    lines = TextTable("t", ["a", "n"], [[label, "-1 to ∞"]], pd.DataFrame()).to_latex().splitlines()
    assert lines[lines.index(r"\midrule") + 1] == (
        r"{[}5\%{]} \textbackslash{}input\{x\} \& \$a\_b\textasciicircum{}c\$ \#\textasciitilde{}"
        r"\textless{}\textbar{}\textgreater{}-{}- & \ensuremath{-}1 to \ensuremath{\infty} \\"
    )


def test_every_table_escapes_its_title_headings_and_notes_for_latex():
    for table in all_tables(make_result([r"\z%", "b&$"], names=["t#", "y_1", "x^"])).values():
        text = table.to_latex()
        assert not re.search(r"(?<!\\)[%$#_^]|\\z", text)
        assert len(re.findall(r"(?<!\\)&", text)) == (len(table.header) - 1) * (len(table.rows) + 1)
