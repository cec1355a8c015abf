"""A learner and a check plug in from outside, as docs/architecture.md shows."""

import json
import re
from pathlib import Path
from unittest import mock

import pytest

from rcl_torch import InputError, estimate_ate, load_study
from rcl_torch.checks.catalog import CHECKS
from rcl_torch.checks.findings import REGISTER
from rcl_torch.data.simulation import design_s

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")


@pytest.fixture(scope="module")
def example():
    names = {}
    with mock.patch.dict(REGISTER):  # the page declares a code, which other tests must not see
        for block in re.findall(r"```python\n(.*?)```", PAGE, re.S):
            exec(block, names)
        yield names


def test_a_learner_is_cross_fitted_saved_and_restored_without_fitting(example, tmp_path):
    frame, learner = design_s(300, 0).frame, example["ArmMeans"]()
    study = estimate_ate(frame, "treatment", "outcome", model=learner)
    others = frame[study.fold != 0].groupby("treatment")["outcome"].mean()
    assert study.outcome_pred[study.fold == 0][0] == pytest.approx(others, abs=0.2)
    study.save(tmp_path / "a.rcl")
    with pytest.raises(InputError, match="holds no code"):
        load_study(tmp_path / "a.rcl").predict(frame)
    load_study(tmp_path / "a.rcl").save(tmp_path / "b.rcl")
    learner.fit = None
    assert load_study(tmp_path / "b.rcl", learner).predict(frame).equals(study.predict(frame))


def test_a_listed_check_reaches_the_results(example, tmp_path, monkeypatch):
    monkeypatch.setattr("rcl_torch.checks.catalog.CHECKS", [*CHECKS, example["tiny_arm"]])
    study = estimate_ate(design_s(30, 0).frame, "treatment", "outcome", model=example["ArmMeans"]())
    study.write(tmp_path)
    found = json.loads((tmp_path / "results.json").read_text())
    assert [f["severity"] for f in found["findings"] if f["code"] == "tiny_arm"][:1] == ["warning"]
    assert [f["message"] for f in found["findings"]] == found["warnings"]
    assert load_study(tmp_path / "study.rcl").findings == study.findings
