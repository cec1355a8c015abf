"""Counted rows, missing outcomes, clusters, categories with many levels, and dates."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from rcl_torch.errors import InputError
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.prepare import prepare
from rcl_torch.tables.supplied import read_given
from tests.tables.test_prepare import N, encoded, table

pytestmark = pytest.mark.filterwarnings("error")


def counted_test():
    """An A/B test collapsed to counts."""
    rng, n = np.random.default_rng(0), 3000
    raw = {"t": rng.integers(0, 2, n), "y": rng.binomial(1, 0.2, n)}
    raw |= {"region": rng.choice(list("ABCDEFGH"), n), "visits": rng.integers(1, 4, n)}
    return pd.DataFrame(raw).value_counts().reset_index(name="users")


def test_counted_rows_give_the_raw_rows():
    counts = counted_test().assign(w=lambda d: 1 / d.visits, line=lambda d: d.index)
    raw = counts.loc[counts.index.repeat(counts.users)].drop(columns=["users", "line"])
    roles = {"weights": "w", "subgroup": "region"}
    design = prepare(counts, "t", "y", frequencies="users", **roles)
    expected = prepare(raw, "t", "y", **roles)
    np.testing.assert_equal(vars(design.sample), vars(expected.sample))
    assert design.encoder == expected.encoder and design.subgroups.equals(expected.subgroups)
    assert (design.rows_read, design.frequencies) == (3000, "users")
    assert design.columns_left_out == {"line": "looks like an identifier"}


def test_every_counted_row_is_accounted_for_and_predictions_follow():
    frame = pd.DataFrame(
        {"t": [0, 1, 7, None, 1], "y": [0, 1, 1, 0, 0], "n": [2, 1, 0, 10, 3]}
        | {"p": [0.1, 0.2, None, 0.4, 0.5]}
    )
    design = prepare(frame, "t", "y", [], frequencies="n")
    assert (design.arms, design.kept.tolist()) == ([0, 1], [0, 0, 1, 4, 4, 4])
    assert design.rows_left_out == {"frequency of 0": 1, "missing treatment": 10}
    assert design.rows_read == 17
    given = read_given(frame, design, "p", "propensity")
    assert given[:, 1].tolist() == [0.1, 0.1, 0.2, 0.5, 0.5, 0.5]
    assert read_given(frame, design, 0.25, "propensity").tolist() == [[0.75, 0.25]] * 6


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 2.5], "2.5 at row index 1.*data.weights=n"),
        ([1, -1], "whole number of rows"),
        ([1, None], "no value at row index 1"),
        ([0], "0 in every row"),
        ([1e15], "would take.*120,000,000,000,000,000 of them.*limits.max_memory_gb"),
    ],
)
def test_bad_counts_are_explained(counts, message):
    with pytest.raises(InputError, match=message):
        prepare(table(n=counts), "t", "y", frequencies="n")


@pytest.mark.parametrize("rows", [8, 96])
def test_a_counted_row_of_totals_is_no_arm(rows):
    counts = counted_test().groupby("t").head(rows // 2)
    total = pd.DataFrame({"t": ["Total"], "y": 1, "users": counts.users.sum()})
    with pytest.raises(InputError, match=r"'Total' at row index \d+: .*row of totals"):
        prepare(pd.concat([counts, total]), "t", "y", [], frequencies="users")


def test_weights_that_look_like_counts_are_pointed_out():
    (note,) = prepare(counted_test(), "t", "y", weights="users").warnings
    assert "not 3,000" in note and "data.frequencies=users" in note
    assert "look like counts" in prepare(table(n=[1, 5, 2]), "t", "y", weights="n").warnings[0]
    assert prepare(table(w=[1, 5, 2]), "t", "y", weights="w").warnings == []
    assert prepare(table(w=[1, 5, 2], y=[0, 0, 1]), "t", "y", [], weights="w").warnings[1:] == []


@pytest.mark.parametrize(
    ("values", "numbers", "binary"),
    [
        ([1, None, 0, 1, 0], [1, 0, 0, 1, 0], True),
        (["yes", None, "no", "yes", "no"], [1, 0, 0, 1, 0], True),
        ([1, None, 2, 1, 2], [1, 0, 2, 1, 2], False),
    ],
)
def test_rows_without_an_outcome_can_stay(values, numbers, binary):
    design = prepare(table(y=values), "t", "y", missing_outcomes="adjust")
    assert design.sample.outcome[:5].tolist() == numbers
    assert design.sample.observed.tolist() == [True, False, True, True, True] * 24
    assert (design.sample.binary, design.rows_left_out, design.warnings) == (binary, {}, [])
    dropped = prepare(table(y=values), "t", "y", missing_outcomes="drop")
    assert (len(dropped.kept), dropped.sample.observed) == (96, None)


def test_only_observed_outcomes_are_judged():
    frame = table(age=[30, 40])
    assert prepare(frame, "t", "y", missing_outcomes="adjust").sample.observed is None
    frame["y"] = (1000 + frame.y).mask(np.arange(N) % 3 == 0)
    frame["age"] = np.arange(N) % 3 * np.linspace(0, 1, N)
    assert prepare(frame, "t", "y", missing_outcomes="adjust").warnings == []


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"y": [1, None, 2, None]}, {}, "No row of arm 1 has the outcome 'y'"),
        ({"y": [1, 2, 3, None], "w": [1, 0, 1, 1]}, {"weights": "w"}, "arm 1.*weight above 0"),
        ({"y": [4, 4, None]}, {}, "same value in every row"),
        ({}, {"missing_outcomes": "impute"}, "Choose from: 'adjust', 'drop'"),
    ],
)
def test_outcomes_that_cannot_be_adjusted_for_are_refused(columns, options, message):
    with pytest.raises(InputError, match=message):
        prepare(table(**columns), "t", "y", **{"missing_outcomes": "adjust"} | options)


def test_a_few_rows_without_a_cluster_are_left_out_and_counted():
    design = prepare(table(site=[*range(39), None]), "t", "y", cluster="site")
    assert design.rows_left_out == {"missing cluster": 3}
    assert design.warnings[0].startswith("3 of 120 rows lack the cluster 'site'")
    assert design.sample.clusters.tolist() == [*range(39)] * 3


def test_the_cluster_may_be_listed_as_a_covariate_but_stays_out_of_the_matrix():
    frame = table(site=[f"s{i}" for i in range(25)])
    design = prepare(frame, "t", "y", ["age", "site"], cluster="site")
    assert (design.encoder.features, design.sample.groups) == (["age"], None)
    assert (design.columns_left_out, design.warnings) == ({"site": "is the cluster"}, [])


@pytest.mark.parametrize("schools", [20, 60, 200])
@pytest.mark.parametrize("cluster", ["school", None])
def test_a_cluster_level_covariate_copies_the_treatment_only_if_it_does(schools, cluster):
    rng, school = np.random.default_rng(0), np.repeat(np.arange(schools), 30)
    t, budget = rng.permutation(np.arange(schools) % 2)[school], rng.normal(size=schools)[school]
    frame = pd.DataFrame({"school": school, "t": t, "budget": budget, "grant": t * np.exp(budget)})
    y = rng.normal(size=len(t))
    (note,) = prepare(frame, "t", y, ["budget", "grant"], cluster=cluster).warnings
    assert note.startswith("Covariate 'grant' all but copies the treatment")


@pytest.mark.parametrize(("levels", "width"), [(20, 20), (21, 21), (100, 100), (101, 1)])
def test_many_levels_become_groups_and_very_many_one_column(levels, width):
    codes = np.random.default_rng(0).permutation(np.arange(1500) % levels)
    store = pd.Series([f"s{code}" for code in codes]).mask(codes == levels - 1)
    frame = pd.DataFrame({"store": store, "t": np.arange(1500) % 2, "y": np.sin(np.arange(1500))})
    design = prepare(frame, "t", "y")
    assert (design.sample.x.shape[1], design.warnings) == (width, [])
    if levels == 20:
        assert (design.sample.groups, design.grouped) == (None, [])
    else:
        assert (design.sample.groups.tolist(), design.grouped) == (
            codes[:, None].tolist(),
            ["store"],
        )
    if width == 1:
        np.testing.assert_allclose(design.sample.x[:, 0], np.log(np.bincount(codes))[codes], 1e-6)
    saved = Encoder.from_json(json.loads(json.dumps(design.encoder.to_json())))
    np.testing.assert_array_equal(saved.transform(frame[:200]), design.sample.x[:200])


def test_thousands_of_levels_take_linear_memory_but_make_no_subgroups():
    rows = np.arange(15_000)
    frame = pd.DataFrame({"store": rows // 5, "t": rows % 2, "y": np.sin(rows)})
    tracemalloc.start()
    try:
        design = prepare(frame, "t", "y", categorical="store")
        assert tracemalloc.get_traced_memory()[1] < 500 * len(rows)
    finally:
        tracemalloc.stop()
    assert design.sample.groups.max() == 2999
    with pytest.raises(InputError, match=r"limit is 1,000.*limits\.max_levels=3000"):
        prepare(frame, "t", "y", [], subgroup="store")


@pytest.mark.parametrize(
    ("step", "cycles"),
    [
        ("D", {"weekday", "season"}),
        ("7D", {"season"}),
        ("MS", {"season"}),
        ("ME", {"season"}),
        ("YS", set()),
        ("10min", {"hour"}),
        ("5h", {"weekday", "hour"}),
    ],
)
def test_dates_enter_by_the_cycles_in_which_they_vary(step, cycles):
    parts = [name[3:-1] for name in encoded(pd.date_range("1990", periods=N, freq=step))[0][1:]]
    assert {"weekday" if part.endswith("day") else part.split()[0] for part in parts} == cycles


def test_dates_that_arrive_as_numbers_are_pointed_out():
    serials = [45321, 45400, 45377]
    frame = table(visit_date=serials, income=serials, seen=[20240131, 20240124, 20240201])
    excel, digits = prepare(frame, "t", "y").warnings
    assert "'visit_date' looks like dates" in excel and "origin='1899-12-30'" in excel
    assert "'seen' looks like dates" in digits and "%Y%m%d" in digits


def test_the_calendar_is_local_and_skips_durations_and_older_encoders():
    times = pd.Series(pd.date_range("2024-01-01", periods=N, freq="31h", tz="Asia/Tokyo"))
    features, x = encoded(times.mask(times.index == 5))
    columns = pd.DataFrame(x, columns=features)
    assert columns.iloc[5].isna().tolist() == [True] * 16 + [False]
    columns, times = columns.drop(5), times.drop(5)
    assert columns["c (Saturday)"].tolist() == (times.dt.day_of_week == 5).tolist()
    np.testing.assert_allclose(columns["c (hour cos)"], np.cos(times.dt.hour / 12 * np.pi), 0, 1e-6)
    season = np.sin(2 * np.pi * times.dt.day_of_year / 365)
    np.testing.assert_allclose(columns["c (season sin)"], season, 0, 0.04)
    assert encoded(pd.to_timedelta(np.arange(N) * 31, "h"))[0] == ["c"]
    older = Encoder.from_json({"codings": [{"name": "c", "kind": "date"}]})
    assert older.transform(times.to_frame("c")).shape == (N - 1, 1)
