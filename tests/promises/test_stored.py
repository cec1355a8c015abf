"""What each released format stored still opens, whole. The files in stored/ are never rewritten.

The study comes from a small simulated table. No weight is trained: the k-th is sin(k) / 2, in
study.rcl and in the checkpoint that checkpoint.json describes. predictions.json holds what those
weights gave then. Format 2 stores each layer under its own name. members.json is what a study
stores of the user's own network, with weights by the same formula. The study of format 2 is a
blend, whose kernel weights, slopes and trees' leaves follow that formula too.

The two blend_*.rcl were fitted to simulated tables, and then given a share for every part. Between
them they have products, a heavy column, a steering column, a projection, three arms and a yes/no
outcome. blends.json holds what they predicted then.

The studies of format 3 were fitted to a simulated table: study.rcl by a network with a wide start,
and text.rcl with a column of made-up notes, so that it holds a kernel.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from rcl_torch import Dragonnet, load_study
from rcl_torch.models.training.learner import ModuleLearner
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tables.sample import Sample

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


def each_with(name):
    folders = [folder for folder in FOLDERS if (folder / name).exists()]
    return pytest.mark.parametrize("folder", folders, ids=lambda folder: folder.name)


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def write_checkpoint(folder, path):
    content = read(folder / "checkpoint.json")
    options, one = content["hyper_parameters"], content.pop("weights_shape", None)
    shapes = {"weights": one} if one else content.pop("shapes")
    options |= {key: tuple(value) for key, value in options.items() if isinstance(value, list)}
    state = {key: torch.tensor(value) for key, value in content["state_dict"].items()}
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    pieces = (torch.arange(sum(sizes)).sin() / 2).split(sizes)
    state |= {name: piece.view(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}
    torch.save(content | {"state_dict": state}, path)
    return path


def only(now, then):
    """`now` without the keys that have been added since `then`, and to within rounding."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: only(value, then[key]) for key, value in now.items() if key in then}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return [*map(only, now, then)]
    return pytest.approx(now, rel=1e-12) if isinstance(now, float) else now


@each_with("study.rcl")
def test_a_stored_study_gives_its_results_and_predictions(folder, tmp_path):
    study, then = load_study(folder / "study.rcl"), read(folder / "results.json")
    study.write(tmp_path)
    now = read(tmp_path / "results.json")
    facts = then.keys() - {"headline", "methods", "references"}  # those are worded afresh
    assert {key: only(now[key], then[key]) for key in facts} == {key: then[key] for key in facts}
    expected = pd.DataFrame(then["comparison"]["dml"])
    pd.testing.assert_frame_equal(study.with_estimator("dml").effects, expected, check_dtype=False)
    predicted = read(folder / "predictions.json")["study"]
    np.testing.assert_allclose(study.predict(NEW_ROWS), predicted, atol=1e-4)


@each_with("text.rcl")
@pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
def test_a_stored_study_of_text_predicts_and_balances_without_it(folder):
    study, then = load_study(folder / "text.rcl"), read(folder / "predictions.json")
    new = NEW_ROWS.assign(note=["tired and dizzy", None])
    np.testing.assert_allclose(study.predict(new), then["text"], atol=1e-4)
    estimate, error = then["text_effect"]
    assert study.effects["estimate"][0] == estimate
    again = study.with_estimator("dml").with_estimator("rcl_balanced")
    assert abs(again.effects["estimate"][0] - estimate) < 0.5 * error
    pd.testing.assert_frame_equal(again.extras["views"], study.extras["views"])


def waves(columns):
    return 2 * np.sin(np.arange(6 * columns) ** 2.0).reshape(6, columns)


@each_with("blends.json")
@pytest.mark.parametrize(("name", "columns"), [("long", 4), ("wide", 601)])
@pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
def test_every_part_of_a_stored_blend_predicts_as_it_did(folder, name, columns, tmp_path):
    then, new = read(folder / "blends.json")[name], waves(columns)
    new[0, 3], new[1, 1], new[2, 2] = 1e9, 40, np.nan
    study = load_study(folder / f"blend_{name}.rcl")
    for _ in range(2):  # as it was stored, and as it is stored today
        np.testing.assert_allclose(study.predict(new), then["outcome"], rtol=1e-4, atol=1e-4)
        encoded = waves(study.design.sample.x.shape[1]).astype(np.float32)
        propensity = study.predictor.fitted.predict(encoded, 1)[1]
        np.testing.assert_allclose(propensity, then["propensity"], atol=1e-5)
        assert study.parts.to_dict("list") == then["parts"]
        study.save(tmp_path / "again.rcl", overwrite=True)
        study = load_study(tmp_path / "again.rcl")


@each_with("checkpoint.json")
def test_a_stored_checkpoint_gives_its_predictions(folder, tmp_path):
    path = write_checkpoint(folder, tmp_path / "dragonnet.ckpt")
    module = Dragonnet.load_from_checkpoint(path, map_location="cpu")
    predicted = torch.tensor(read(folder / "predictions.json")["checkpoint"])
    torch.testing.assert_close(torch.cat(module(NEW_X), 1), predicted, atol=1e-4, rtol=0)


class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.out = torch.nn.Linear(2, 4)

    def forward(self, image, covariates):
        return self.out(torch.cat([image, covariates], 1)).chunk(2, 1)


@each_with("members.json")
def test_the_stored_weights_of_your_own_network_give_their_predictions(folder):
    x, images = np.float32([[0.25], [2.25]]), Inputs.of(NEW_X)
    sample = Sample(x, np.arange(2), np.zeros(2), 2)
    fitted = ModuleLearner(Own).restore(read(folder / "members.json"), sample)
    weights = np.sin(np.arange(12)) / 2
    out = np.array([[-1, 0], [0.5, 1]]) @ weights[:8].reshape(4, 2).T + weights[8:]
    odds = np.exp(out[:, 2:])
    expected = 1 + 2 * out[:, :2], odds / odds.sum(1, keepdims=True)
    np.testing.assert_allclose(fitted.predict(x, 0, images), expected, atol=1e-5)
