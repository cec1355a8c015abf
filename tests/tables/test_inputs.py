"""Other libraries' tables and vectors, one-hot treatments, and choosing columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse

from rcl_torch.errors import InputError
from rcl_torch.tables.columns.encoding import Encoder
from rcl_torch.tables.prepare import prepare
from rcl_torch.tables.reading.reader import read_table
from rcl_torch.tables.supplied import read_given
from tests.tables.test_prepare import N, table

pytestmark = pytest.mark.filterwarnings("error")

FRAME = table()
X, T, Y = FRAME[["age"]].to_numpy(float), FRAME.t.to_numpy(), FRAME.y.to_numpy()
CALLS = {
    "columns of shape (n, 1)": lambda: (X, T[:, None], Y[:, None]),
    "frames of one column": lambda: (FRAME, FRAME[["t"]], FRAME[["y"]]),
    "lists of one name": lambda: (FRAME, ["t"], ["y"]),
    "one-hot names": lambda: (FRAME.assign(t0=1 - T), ["t0", "t"], "y"),
    "one-hot array": lambda: (X, np.eye(2)[T], Y),
    "tensors": lambda: (torch.tensor(X).bfloat16(), torch.tensor(T), torch.tensor(Y)),
    "tensor with a gradient": lambda: (torch.tensor(X, requires_grad=True), T, Y),
    "sparse tensor": lambda: (torch.tensor(X).to_sparse(), T, Y),
    "sparse matrix": lambda: (sparse.csr_matrix(X), T, Y),
    "Arrow table": lambda: (pa.Table.from_pandas(FRAME), "t", "y"),
    "Arrow arrays": lambda: (X, pa.array(T), pa.chunked_array([Y])),
    "polars": lambda: (pl.from_pandas(FRAME), "t", "y"),
    "lazy polars": lambda: (pl.from_pandas(FRAME).lazy(), "t", "y"),
    "polars Series": lambda: (FRAME.set_axis(FRAME.index + 9), pl.Series("t", T), "y"),
    "polars Series without a name": lambda: (X, pl.Series(T), Y),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_kind_of_input_gives_the_same_sample(call):
    frame, treatment, outcome = CALLS[call]()
    design = prepare(frame, treatment, outcome)
    np.testing.assert_equal(vars(design.sample), vars(prepare(FRAME, "t", "y").sample))
    np.testing.assert_array_equal(design.encoder.transform(frame), X)
    given = read_given(frame, design, torch.full((N, 1), 0.25), "propensity")
    assert given.tolist() == [[0.75, 0.25]] * N


def test_one_hot_columns_name_the_arms():
    frame = table(drug=["low_dose", "placebo", "high_dose"]).drop(columns="t")
    wide = pd.get_dummies(frame)
    names = ["drug_high_dose", "drug_low_dose", "drug_placebo"]
    design = prepare(wide, names, "y")
    assert (design.treatment, design.arms) == ("drug", ["placebo", "high_dose", "low_dose"])
    assert (design.sample.treatment[:3].tolist(), design.encoder.covariates) == ([2, 0, 1], ["age"])
    design = prepare(wide, names[:2], "y", ["age"])
    assert (design.arms[0], design.sample.treatment[:3].tolist()) == ("none", [2, 0, 1])
    gaps = wide.astype(float).mask(wide.drug_placebo & (wide.index < 2), axis=0)
    assert prepare(gaps, names, "y").rows_left_out == {"missing treatment": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": ["y", "age"]}, r"--multirun data.outcome=y,age.*data.exclude=\[y,age\]"),
        ({"weights": ["a", "b"]}, "one column as its weights"),
        ({"treatment": ["a", "b"]}, "several arms in 40 of the rows"),
        ({"treatment": ["a", "age"]}, "'age' has .* must be one-hot"),
        ({"treatment": ["tt"]}, "Did you mean 't'"),
        ({"exclude": ["agee"]}, "Did you mean 'age'"),
        ({"exclude": ["*_later"]}, r"No column fits the pattern '\*_later'"),
        ({"frame": [1, 2]}, "not a list"),
        ({"frame": torch.ones(N, 2, 2)}, r"not a torch Tensor of shape \(120, 2, 2\)"),
        ({"frame": sparse.coo_matrix((10**7, 10**7))}, "sparse matrix would take"),
    ],
)
def test_what_cannot_be_used_is_explained(options, message):
    frame = table(a=[1, 0, 1], b=[0, 1, 1])
    with pytest.raises(InputError, match=message):
        prepare(**{"frame": frame, "treatment": "t", "outcome": "y"} | options)


def test_running_out_of_memory_is_one_line_with_a_remedy(monkeypatch):
    monkeypatch.setattr(Encoder, "transform", lambda *_: np.empty(2**60, np.uint8))
    with pytest.raises(InputError, match=r"\AMemory ran out while encoding.*more memory\.\Z"):
        prepare(FRAME, "t", "y")


@pytest.mark.parametrize(
    ("exclude", "left_out"),
    [
        ("*_followup", ["bp_followup", "Weight Followup"]),
        (["BP*", 2020], ["bp_followup", "bp [mm]", "2020"]),
        (["bp [*]", "20??"], ["bp [mm]", "2020"]),
        (["a*", "y"], ["a*"]),
    ],
)
def test_columns_are_excluded_by_name_or_pattern(exclude, left_out):
    names = ["bp_followup", "Weight Followup", "bp [mm]", "2020", "a*"]
    frame = table(**{name: [1, 2, 4] for name in names})
    for covariates in (None, ["age", *names]):
        design = prepare(frame, "t", "y", covariates, exclude=exclude)
        assert design.columns_left_out == dict.fromkeys(left_out, "excluded")
        assert design.encoder.covariates == ["age", *(n for n in names if n not in left_out)]
        assert design.default_covariates == (covariates is None)


def test_a_table_of_covariates_alone_counts_as_chosen():
    assert not prepare(X, T, Y).default_covariates
    assert not prepare(FRAME[["age"]], FRAME.t, FRAME.y).default_covariates
    assert prepare(FRAME, FRAME.t, FRAME.y).default_covariates


@pytest.mark.parametrize(
    ("name", "warned"),
    [("schoolid", True), ("HHID", True), ("amountpaid", False), ("covid", False), ("kid", False)],
)
def test_an_identifier_is_noticed_without_its_underscore(name, warned):
    design = prepare(table(**{name: list(range(40))}), "t", "y")
    assert ["named like an identifier" in note for note in design.warnings] == [True] * warned


@pytest.mark.parametrize(
    ("labels", "control", "number"),
    [(["5%", "10%"], "5%", 0.05), (["2.5%", "2.25%"], 0.025, 0.025), (["$5", "$10"], "$5", 5)],
)
def test_arm_labels_stay_as_the_file_has_them(tmp_path, labels, control, number):
    table(t=labels, rate=["1%", "3%", "NA"]).to_csv(tmp_path / "offers.csv", index=False)
    frame = read_table(tmp_path / "offers.csv")
    design = prepare(frame[frame.age > 0], "t", "y", control=control, subgroup="rate")
    assert (design.arms, list(design.subgroups[:3])) == (labels, ["1%", "3%", "(missing)"])
    assert (frame.t[0], design.sample.x[1, 1]) == (number, np.float32(0.03))
    given = read_given(frame, design, {number: 0.4, labels[1]: 0.6}, "propensity")
    assert given[0].tolist() == [0.4, 0.6]
    assert prepare(frame.assign(t=frame.t.rank(method="dense")), "t", "y").arms == [1, 2]
