"""What each released format stored still opens, whole. The files in stored/ are never rewritten.

They come from a small simulated table, and predictions.json holds what their models gave then.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from rcl_torch import Dragonnet, load_study

FOLDERS = sorted((Path(__file__).parent / "stored").iterdir())
NEW_X = torch.tensor([[-1.0], [0.5]])
NEW_ROWS = pd.DataFrame(
    {
        "income": [0.1, 40.0],
        "age": [33, None],
        "site": ["süd", "north"],
        "visit": ["2024-02-01", "2024-09-15"],
    }
)

pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def test_a_stored_study_gives_its_results_and_predictions(folder, tmp_path):
    study, then = load_study(folder / "study.rcl"), read(folder / "results.json")
    study.write(tmp_path)
    now = read(tmp_path / "results.json")
    assert {key: now[key] for key in then} == then
    expected = pd.DataFrame(then["comparison"]["dml"])
    pd.testing.assert_frame_equal(study.with_estimator("dml").effects, expected, check_dtype=False)
    predicted = read(folder / "predictions.json")["study"]
    np.testing.assert_allclose(study.predict(NEW_ROWS), predicted, atol=1e-4)


def test_a_stored_checkpoint_gives_its_predictions(folder):
    module = Dragonnet.load_from_checkpoint(folder / "dragonnet.ckpt", map_location="cpu")
    predicted = torch.tensor(read(folder / "predictions.json")["checkpoint"])
    torch.testing.assert_close(torch.cat(module(NEW_X), 1), predicted, atol=1e-4, rtol=0)
