import datetime
import decimal
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.prepare import prepare

pytestmark = pytest.mark.filterwarnings("error")
N = 120


def table(**columns):
    """A small study. A list shorter than the table is repeated."""
    rng = np.random.default_rng(0)
    base = {"t": np.arange(N) % 2, "y": rng.normal(size=N), "age": rng.integers(20, 80, N)}
    cycled = {k: (v * N)[:N] if isinstance(v, list) else v for k, v in columns.items()}
    return pd.DataFrame(base | cycled)


def encoded(values, **options):
    design = prepare(table(c=values), "t", "y", ["c"], **options)
    return design.encoder.features, design.sample.x


@pytest.mark.parametrize(
    ("values", "arms"),
    [
        ([True, False], [False, True]),
        ([1.0, 0.0], [0, 1]),
        ([10, -1, 0, 2], [0, -1, 2, 10]),
        (["Yes", "No"], ["No", "Yes"]),
        (["arm 10", "Placebo", "arm 2"], ["Placebo", "arm 2", "arm 10"]),
        (["aspirin", "None"], ["None", "aspirin"]),
        ([20, "none", 5], ["none", 5, 20]),
        (["0", "1", "None"], ["0", "1"]),
        (["Mens E-Mail", "No E-Mail"], ["No E-Mail", "Mens E-Mail"]),
        (["coupon", "withoutCoupon"], ["withoutCoupon", "coupon"]),
        (["aspirin", "Placebo (saline)"], ["Placebo (saline)", "aspirin"]),
        (["non-steroidal", "placebo"], ["placebo", "non-steroidal"]),
        (["$1,000", "$0", "$500"], ["$0", "$500", "$1,000"]),
        (["coached", "control_group", "NA"], ["control_group", "coached"]),
        (pd.Categorical(["lo", "hi", "no"] * 40, ["x", "lo", "no", "hi"]), ["no", "lo", "hi"]),
    ],
)
def test_a_plain_control_comes_first_without_a_note(values, arms):
    frame = table(t=values)
    design = prepare(frame, "t", "y")
    assert json.dumps(design.arms) == json.dumps(arms)
    assert design.control_note is None
    assert [design.arms[i] for i in design.sample.treatment] == frame.t.iloc[design.kept].tolist()


@pytest.mark.parametrize(
    "values", [["b", "a"], [2, 1], ["placebo", "none", "drug"], ["a", "no_answer"], ["No_2", "A"]]
)
def test_a_guessed_control_is_announced(values):
    design = prepare(table(t=values), "t", "y")
    assert design.control_note.startswith(f"{design.arms[0]!r} was taken as the control")
    assert f"data.control={design.arms[1]}" in design.control_note


@pytest.mark.parametrize(
    ("values", "control", "first"),
    [
        ([1, 2], "2", 2),
        (["01", "02"], 2, "02"),
        (["a", "B"], " b", "B"),
        ([False, True], 1, True),
        (["EU", "NA"], "NA", "NA"),
        (np.float32([0.1, 0.2] * 60), 0.2, 0.2),
    ],
)
def test_the_control_is_found_however_it_is_typed(values, control, first):
    design = prepare(table(t=values), "t", "y", control=control)
    assert (design.arms[0], design.control_note, design.sample.treatment[1]) == (first, None, 0)


def test_spellings_of_one_label_are_merged_aloud():
    design = prepare(table(t=["Drug", "none", "Drug", "DRUG ", "none", "drug."]), "t", "y")
    assert design.arms == ["none", "Drug"]
    assert "'Drug', 'DRUG', 'drug.'" in design.warnings[0]


@pytest.mark.parametrize(
    ("values", "numbers", "event", "binary"),
    [
        (["yes", "no", "Y"], [1, 0, 1], "yes", True),
        ([True, False, True], [1, 0, 1], "True", True),
        (["dead", "alive", "dead"], [1, 0, 1], "dead", True),
        (["mild", "none", "mild"], [1, 0, 1], "mild", True),
        ([1, 0, 1], [1, 0, 1], None, True),
        ([2, 1, 2], [2, 1, 2], None, False),
        (["1,200.5", "3", "-4"], [1200.5, 3, -4], None, False),
    ],
)
def test_outcomes_become_numbers(values, numbers, event, binary):
    design = prepare(table(y=values), "t", "y")
    assert design.sample.outcome[:3].tolist() == numbers
    assert (design.event, design.sample.binary) == (event, binary)


def test_incomplete_rows_are_counted_and_the_input_is_unchanged():
    frame = table(t=[0, 1, None, 1, 0, None], y=[1, None, None, 2, 3, 4], c=[" a", "b"])
    frame.index = pd.MultiIndex.from_arrays([np.arange(N) // 4, ["same"] * N])
    before = frame.copy(deep=True)
    design = prepare(frame, "t", "y")
    assert design.rows_left_out == {"missing treatment": 40, "missing outcome": 20}
    assert design.kept[:4].tolist() == [0, 3, 4, 6]
    assert design.index.equals(frame.index[design.kept])
    assert design.sample.x[:, 0].tolist() == frame.age.iloc[design.kept].tolist()
    assert not np.shares_memory(design.sample.outcome, frame.y.to_numpy())
    pd.testing.assert_frame_equal(frame, before)


def test_names_are_found_loosely_where_that_is_unambiguous():
    frame = table().set_axis([2020, " Blood Pressure", "2021"], axis=1)
    design = prepare(frame, "2020", "blood_pressure", [2021])
    assert (design.treatment, design.encoder.covariates) == ("2020", ["2021"])
    both = table(Age=[1, 2, 3])
    assert prepare(both, "t", "y", "Age").encoder.covariates == ["Age"]
    with pytest.raises(InputError, match="2 columns answer to the name 'AGE'"):
        prepare(both, "t", "y", ["AGE"])
    nested = table().set_axis(pd.MultiIndex.from_product([["w"], ["t", "y", "age"]]), axis=1)
    assert prepare(nested, ("w", "t"), "w y").encoder.covariates == ["w age"]


def test_arrays_and_series_may_play_the_roles():
    frame = table().set_axis(np.arange(N) + 500)
    design = prepare(frame[["age"]].to_numpy(), frame.t, frame.y.tolist())
    assert (design.encoder.features, design.outcome, design.index[0]) == (["x0"], "outcome", 500)
    np.testing.assert_array_equal(design.sample.outcome, frame.y)
    assert prepare(frame, frame.t > 0, frame.y).encoder.covariates == ["age"]
    weighted = prepare(frame, frame.t, frame.y, weights=1 / frame.age)
    assert weighted.columns_left_out == {"age": "shares its name with the weights"}


def test_weights_and_clusters_are_no_covariates_but_the_subgroup_is():
    frame = table(w=[1, 2.5], school=list("bBacd"), sex=["m", "f", None], p=[0.4, 0.5, 0.6])
    design = prepare(frame, "t", "y", weights="w", cluster="school", subgroup="sex", exclude=["p"])
    assert design.encoder.covariates == ["age", "sex"]
    assert design.sample.weights[:2].tolist() == [1, 2.5]
    assert design.sample.clusters[:6].tolist() == [0, 1, 2, 3, 4, 0]
    assert (design.subgroups.name, list(design.subgroups[:3])) == ("sex", ["m", "f", "(missing)"])


def test_no_covariates_is_allowed_with_a_warning():
    design = prepare(table(), "t", "y", [])
    assert design.sample.x.shape == (N, 0)
    assert "nothing is adjusted" in design.warnings[0]


@pytest.mark.parametrize(
    "dtype", ["float32", "Int64", "Float64", "int64[pyarrow]", "string", object, "Sparse[float]"]
)
def test_missing_numbers_stay_nan_beside_an_indicator(dtype):
    features, x = encoded(pd.Series([3, None, 5] * 40, dtype=dtype))
    assert features == ["c", "c (missing)"]
    np.testing.assert_array_equal(x[:3], [[3, 0], [np.nan, 1], [5, 0]])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1970-01-03", "1970-01-01T12:00:00"], [2, 0.5]),
        (["1970-01-01T18:00+06:00", "1970-01-03 00:00"], [0.5, 2]),
        (["1/13/1970 6:00 PM", "Jan 2, 1970"], [12.75, 1]),
        ([datetime.date(1970, 1, 3), datetime.date(1969, 12, 31)], [2, -1]),
        (pd.array([datetime.date(1970, 1, 3), None] * 60, "date32[pyarrow]"), [2, np.nan]),
        (pd.date_range("1970-01-01 09:00", periods=N, tz="Asia/Tokyo"), [0, 1]),
        (pd.period_range("1970-01", periods=N, freq="M"), [0, 31]),
        ([datetime.timedelta(hours=36), None], [1.5, np.nan]),
        ([decimal.Decimal("1.5"), decimal.Decimal(2)], [1.5, 2]),
        (["yes", "No", "?"], [1, 0]),
        (pd.array([True, None, False] * 40, "boolean"), [1, np.nan]),
    ],
)
def test_dates_and_other_types_become_one_number(values, expected):
    np.testing.assert_array_equal(encoded(values)[1][:2, 0], expected)


def test_categories_become_indicators():
    features, x = encoded(["north", "South", "none", "N/A"])
    assert features == ["c = none", "c = north", "c = South", "c (missing)"]
    np.testing.assert_array_equal(x[:4], np.eye(4)[[1, 2, 0, 3]])
    assert encoded([10, 2, 1], categorical=["c"])[0] == ["c = 1", "c = 2", "c = 10"]
    assert encoded(pd.Categorical([7, 8] * 60))[0] == ["c = 8"]


def test_small_differences_between_large_numbers_survive():
    x = encoded([1e9, 1e9 + 0.25, 1e9 + 1])[1][:3, 0]
    assert (x - x[0]).tolist() == [0, 0.25, 1]


def test_identifiers_and_constants_are_left_out_but_measurements_are_not():
    rng = np.random.default_rng(1)
    frame = table(
        order=rng.permutation(N),
        patientID=rng.choice(10**8, N, replace=False),
        household_id=np.arange(N) * 2 // 3,
        name=[f"person {i}" for i in range(N)],
        wave=[3],
        blank=[None],
        income=rng.choice(10**5, N, replace=False),
        paid=rng.choice(10**5, N, replace=False),
        time=np.linspace(0, N, N),
    )
    design = prepare(frame, "t", "y")
    assert design.encoder.covariates == ["age", "income", "paid", "time"]
    assert design.columns_left_out == {
        **dict.fromkeys(["order", "patientID", "household_id"], "looks like an identifier"),
        "name": "looks like an identifier or free text",
        "wave": "constant",
        "blank": "empty",
    }
    assert [warning.split(",")[0] for warning in design.warnings] == ["Column 'order' is left out"]
    assert prepare(frame, "t", "y", ["order", "wave"]).encoder.covariates == ["order"]


def test_copies_of_the_treatment_are_warned_about():
    frame = table(group=["a", "b"], site=["p", "q", "r"])
    rng = np.random.default_rng(1)
    frame["dose"] = frame.t * rng.lognormal(size=N)
    frame["dosed_on"] = frame.age.where(frame.t == 1)
    frame["baseline"] = frame.y + rng.normal(0, 0.5, N)
    frame["confounder"] = frame.t + rng.normal(0, 0.5, N)
    found = [warning.split(":")[0] for warning in prepare(frame, "t", "y").warnings]
    assert found[0].startswith("Much is missing in 'dosed_on'")
    assert found[1:] == [
        f"Covariate {c!r} all but copies the treatment 't'" for c in ("group", "dose", "dosed_on")
    ]


def test_numbers_that_look_like_codes_are_warned_about():
    warnings = prepare(table(c=[1, 2, -999], site_id=[4, 5, 6, 7, 8]), "t", "y").warnings
    assert "'c' is -999 in 40 of its rows" in warnings[0]
    assert "'site_id' is named like an identifier" in warnings[1]


def test_the_encoding_ignores_the_outcome():
    frame = table(c=["a", "b", "c"], d=[1e9, 1e9 + 1, None])
    other = frame.assign(y=frame.age * 2.0)
    assert prepare(frame, "t", "y").encoder == prepare(other, "t", "y").encoder


def test_a_saved_encoder_encodes_new_rows_alike():
    frame = table(c=["a", "b", "c", None], d=[1e9, 1e9 + 1, None], e=["no", "yes", "yes"])
    design = prepare(frame, "t", "y")
    encoder = Encoder.from_json(json.loads(json.dumps(design.encoder.to_json(), allow_nan=False)))
    for rows in ([5, 2], [3], []):
        x = encoder.transform(frame.iloc[rows, :1:-1])
        assert x.dtype == np.float32 and x.flags.c_contiguous
        np.testing.assert_array_equal(x, design.sample.x[rows])
    with pytest.raises(InputError, match="'c' has 'z' at row index 0, a level that the study"):
        encoder.transform(frame.head(1).assign(c="z"))
    with pytest.raises(InputError, match=r"lack covariates.*'age'"):
        encoder.transform(frame.drop(columns="age"))
    with pytest.warns(RCLWarning, match="never missing"):
        assert np.isnan(encoder.transform(frame.assign(age=None))[:, 0]).all()
    with pytest.raises(InputError, match="damaged"):
        Encoder.from_json({"codings": [{"name": "a", "kind": "new"}]})


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"outcome": "agee"}, "Did you mean 'age'"),
        ({}, {"outcome": "t"}, "both the treatment and the outcome"),
        ({}, {"covariates": ["age", "y"]}, "'y' is the outcome"),
        ({}, {"outcome": np.ones((N, 1, 1))}, r"shape \(120, 1, 1\)"),
        ({}, {"outcome": np.ones(N - 1)}, r"shape \(119,\)"),
        ({}, {"outcome": table().y[::-1]}, "index of the outcome differs"),
        ({"t": ["drug", "placebo"]}, {"control": "plcebo"}, "Did you mean 'placebo'"),
        ({"t": [1]}, {}, "at least two arms"),
        ({"t": ["EU", "NA"]}, {}, "Only one arm.*data.control=NA"),
        ({"t": [0, 1] * 59 + [0, 59]}, {}, "has 59 at row index 119.*totals"),
        ({"t": [0, 1] * 29 + [0, "refused"]}, {}, "'refused' at row index 59"),
        ({"t": np.linspace(0, 1, N)}, {}, "looks continuous"),
        ({"t": [0, 1, np.inf]}, {}, "'t' has inf at row index 2"),
        ({"y": [None]}, {}, "No row remains"),
        ({"y": [4]}, {}, "same value in every row"),
        ({"y": [0, -np.inf]}, {}, "'y' has -inf at row index 1"),
        ({"y": ["none", "mild", "severe"]}, {}, "3 labels"),
        ({"y": ["2024-01-01", "2024-02-02"]}, {}, "dates"),
        ({"c": ["1", "2", "Inf"]}, {}, "'c' has 'Inf' at row index 2.*Infinity"),
        ({"c": [1, 2, 1e300]}, {}, "row index 2.*too large"),
        ({"c": [1e-60, 2e-60]}, {}, "too little"),
        ({"c": [1, 2, "3+"]}, {}, r"'3\+' at row index 2.*data.categorical=\[c\]"),
        ({"c": [f"{i} kg" for i in range(N)]}, {}, "'0 kg' at row index 0"),
        ({"c": [[1], [2]]}, {}, "nested"),
        ({"w": [1, -1]}, {"weights": "w"}, "'w' has -1 at row index 1"),
        ({"w": [1, None]}, {"weights": "w"}, "'w' has no value"),
        ({"w": [1, 0]}, {"weights": "w"}, "0 in every row of arm 1"),
        ({"g": ["a", None]}, {"cluster": "g"}, "needs a cluster"),
        ({"g": ["a"]}, {"cluster": "g"}, "one cluster"),
        ({"g": np.linspace(0, 1, N)}, {"subgroup": "g"}, "looks continuous"),
    ],
)
def test_bad_input_is_explained(columns, options, message):
    with pytest.raises(InputError, match=message):
        prepare(table(**columns), **{"treatment": "t", "outcome": "y"} | options)


@pytest.mark.parametrize(
    ("columns", "limit", "low", "enough"),
    [
        ({"t": list("abcd")}, "max_arms", 3, 4),
        ({"t": [0, 1, 2, 3]}, "max_arms", 3, 4),
        ({"c": list("abcde")}, "max_levels", 4, 5),
        ({}, "max_memory_gb", 1e-7, 1),
    ],
)
def test_a_limit_names_the_setting_that_raises_it(columns, limit, low, enough):
    with pytest.raises(InputError, match=f"limits.{limit}={enough}"):
        prepare(table(**columns), "t", "y", limits=Limits(**{limit: low}))
    prepare(table(**columns), "t", "y", limits=Limits(**{limit: enough}))
    with pytest.raises(InputError, match=f"{limit} must be"):
        Limits(**{limit: "many"})


def test_little_is_allocated_beyond_the_matrix_and_a_refused_one_not_at_all():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((100_000, 40), dtype=np.float32)
    t, y = rng.integers(0, 2, len(x)), rng.normal(size=len(x))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="would take"):
            prepare(x, t, y, limits=Limits(max_memory_gb=0.01))
        assert tracemalloc.get_traced_memory()[1] < 0.6 * x.nbytes
        design = prepare(x, t, y)
        assert tracemalloc.get_traced_memory()[1] < 1.6 * x.nbytes
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(design.sample.x, x)


def test_tables_are_read_without_torch_or_scikit_learn():
    code = (
        "import sys, rcl_torch.tables.prepare, rcl_torch.tables.reading.reader;"
        "sys.exit(bool({'torch', 'sklearn'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
