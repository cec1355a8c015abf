"""A study works with any kind of rows, any output encoding and any set of installed packages."""

import io
import sys
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
import torch

from rcl_torch import RCLWarning, estimate_ate, load_dataset
from rcl_torch.study.study import versions
from tests.report.cases import run, trial
from tests.study.fits import QUICK


def test_predict_takes_its_index_from_pandas_alone():
    frame = trial()
    x = frame[["age"]].to_numpy()
    study = estimate_ate(x, frame["dose"], frame["y"], control="placebo", **QUICK)
    expected = study.predict(x[:3])
    pd.testing.assert_frame_equal(study.predict(torch.tensor(x[:3])), expected)
    named = study.predict(pd.DataFrame({"x0": x[:3, 0]}, index=list("abc")))
    assert list(named.index) == list("abc") and np.allclose(named, expected)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp932", "utf-8"])
def test_a_study_and_its_tables_print_in_any_encoding(encoding, monkeypatch):
    arms = ("β ≤ 1", "治療")
    study = run(trial(arms=arms), arms, None, exclude=["g*", "p*"])
    out = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr("sys.stdout", out)
    print(study, *study.tables.values())
    text = out.buffer.getvalue().decode(encoding)
    assert "+- Check the covariates" in text
    assert ("治療" in text) == (encoding in ("cp932", "utf-8"))
    assert ("β ≤ 1" if encoding == "utf-8" else " <= 1") in text


def test_a_package_without_metadata_is_left_out_of_the_versions(monkeypatch):
    def version(name):
        if name == "lightgbm":
            raise metadata.PackageNotFoundError(name)
        return "1.0"

    monkeypatch.setattr(metadata, "version", version)
    found = versions.__wrapped__()
    assert "lightgbm" not in found and found["torch"] == "1.0"


def test_without_lightgbm_a_network_starts_from_lines_and_says_so(monkeypatch):
    frame, model = load_dataset("simulation", rows=300).frame, {"name": "tarnet", "max_steps": 20}
    lines = estimate_ate(frame, "treatment", "outcome", model=model | {"wide": False}, folds=2)
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.warns(RCLWarning, match="lines alone"):
        study = estimate_ate(frame, "treatment", "outcome", model=model, folds=2)
    assert study.effects.equals(lines.effects)
