"""Studies whose confounders are images or text, and whose network is the user's own."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import Dataset, IterableDataset, TensorDataset

from rcl_torch import Dragonnet, InputError, estimate_ate, load_study

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")


def scans(rows=400):
    """Brightness confounds an effect of 2."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=rows)
    t = (rng.random(rows) < 1 / (1 + np.exp(-z))).astype(int)
    images = z[:, None, None, None] + 0.1 * rng.normal(size=(rows, 1, 2, 2))
    return torch.tensor(images).float(), t, 2 * t + 2 * z + 0.5 * rng.normal(size=rows)


class Net(nn.Module):
    def __init__(self, n_arms, n_covariates=0):
        super().__init__()
        self.out = nn.Linear(4 + n_covariates, 2 * n_arms)

    def forward(self, image, covariates=None):
        parts = [image.flatten(1)] + ([] if covariates is None else [covariates])
        return self.out(torch.cat(parts, 1)).chunk(2, 1)


def study_of(inputs, t, y, network=Net, steps=2, training=None, **options):
    model = {"network": network, "max_steps": steps, "learning_rate": 0.03, **(training or {})}
    return estimate_ate(inputs, t, y, model=model, estimator="rcl_2_1", folds=2, **options)


def covers(table, truth=2):
    return table["ci_low"][0] < truth < table["ci_high"][0]


def test_images_are_adjusted_for_and_the_study_is_stored_whole(tmp_path):
    images, t, y = scans()
    study = study_of(images, t, y, steps=60)
    assert covers(study.effects) and study.comparison["unadjusted"]["ci_low"][0] > 2.8
    for own in (study, study.with_estimator("dml")):
        assert [f.code for f in own.findings].count("inputs_unchecked") == 1
        assert "their views" in own.warnings[-1] and "No covariate" not in "".join(own.warnings)
    assert study.settings["device"] == "cpu" and "(400, 1, 2, 2)" in study.settings["inputs"]

    study.write(tmp_path)
    with pytest.raises(InputError, match="holds no code"):
        load_study(tmp_path / "study.rcl").predict(images[:5])
    with pytest.raises(InputError, match="differs from the one"):
        load_study(tmp_path / "study.rcl", partial(Net, n_covariates=1)).predict(images[:5])
    predicted = load_study(tmp_path / "study.rcl", Net).predict(images[:50])
    pd.testing.assert_frame_equal(predicted, study.predict(images[:50]))
    assert np.abs(predicted[0] - 2 * images[:50].mean((1, 2, 3)).numpy()).mean() < 0.5


def test_a_table_beside_the_inputs_is_adjusted_for_too():
    images, t, y = scans()
    table = pd.DataFrame({"age": 50 + 10 * images.mean((1, 2, 3)), "t": t, "y": y})
    blank = torch.zeros_like(images)
    study = study_of(blank, "t", "y", steps=120, covariates=table)
    assert covers(study.effects) and list(study.diagnostics.balance["covariate"]) == ["age"]
    assert "only through" in study.warnings[-1]
    assert study.predict(blank[:2], pd.DataFrame({"age": [40, 60]}))[0].diff()[1] > 2


@pytest.mark.parametrize("option", ["estimand", "missing_outcomes", "frequencies", "cluster"])
def test_inputs_take_the_options_of_a_table(option):
    images, t, y = scans()
    odd = np.arange(len(y)) % 2
    values = {"estimand": "att", "missing_outcomes": "adjust", "frequencies": 1 + odd}
    values["cluster"] = np.arange(len(y)) // 4
    y = np.where(np.arange(len(y)) % 7 == 0, np.nan, y)
    found = study_of(images, t, y, steps=60, **{option: values[option]}).effects
    assert abs(found["estimate"][0] - 2) < 0.25  # unadjusted, it is above 3


class Keyed(Dataset):
    def __init__(self, ids):
        self.ids = ids

    def __len__(self):
        return len(self.ids)

    def __getitem__(self, index):
        return {"ids": self.ids[index], "mask": True}


IDS = torch.arange(100)[:, None].repeat(1, 3)


@pytest.mark.parametrize(
    ("inputs", "loader", "form"),
    [
        (IDS, {}, (1, [])),
        (IDS.half(), {}, (1, [])),
        (TensorDataset(IDS, IDS > 0), {}, (2, [])),
        (Keyed(IDS), {}, (0, ["ids", "mask"])),
        ({"ids": IDS}, {}, (0, ["ids"])),
        (list(map(str, range(100))), {"collate_fn": lambda x: IDS[list(map(int, x))]}, (1, [])),
    ],
    ids=["ids", "floats", "tuples", "dicts", "columns", "text"],
)
def test_each_fold_gets_its_own_inputs_unchanged_and_predicts_each_once(inputs, loader, form):
    networks, (_, t, y) = [], scans(100)

    class Spy(nn.Module):
        def __init__(self, n_arms):
            super().__init__()
            self.weight, self.trained, self.read = nn.Parameter(torch.zeros(n_arms)), [], []
            networks.append(self)

        def forward(self, *args, **keywords):
            ids = args[0] if args else keywords["ids"]
            assert (len(args), list(keywords)) == form
            assert ids.dtype == getattr(inputs, "dtype", torch.int64)
            (self.trained if self.training else self.read).extend(ids[:, 0].long().tolist())
            return ids[:, :2] / 100 + 0 * self.weight, torch.zeros(len(ids), 2)

    t = np.where(np.arange(100) % 10 == 3, np.nan, t)  # these rows are left out
    study = study_of(inputs, t, y, Spy, trainer={"loader": loader})
    kept = study.design.kept
    assert len(kept) == 90
    for spy, split in zip(networks, study.predictor.splits, strict=True):
        assert set(spy.trained) == set(kept[split.train])
        assert spy.read[2:] == [*kept[split.validation], *kept[split.test]]
        own = y[kept[split.train]]
        expected = kept[split.test] / 100 * own.std() + own.mean()
        np.testing.assert_allclose(study.outcome_pred[split.test, 0], expected, atol=0.01)


@pytest.mark.filterwarnings("error::UserWarning:torch")
def test_a_frozen_encoder_is_shared_and_left_as_it_was():
    encoder = nn.Sequential(nn.BatchNorm2d(1), nn.Flatten()).requires_grad_(False)
    network = partial(Dragonnet, trunk=encoder, features=4)
    assert covers(study_of(*scans(), network, steps=60).effects)
    assert encoder[0].num_batches_tracked == 0
    with pytest.raises(InputError, match="same weights twice"):
        study_of(*scans(), partial(Dragonnet, trunk=encoder.requires_grad_(), features=4))
    assert encoder[0].weight == 1


def test_a_default_number_of_arms_is_replaced_by_the_studys():
    def network(n_covariates, n_arms=2):
        return Net(n_arms)

    images, _, y = scans(90)
    study = study_of(images.flatten(1).numpy(), np.arange(90) % 3, y, network)
    assert study.outcome_pred.shape == (90, 3)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(IDS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": ..., "frame": torch.ones(100, 5).long()}, "reads only tables"),
        ({"model": "dragonnet", "frame": IDS}, "2-D array of floats"),
        ({"frame": Stream()}, "__len__ and __getitem__"),
        ({"frame": TensorDataset(IDS, IDS, IDS)}, "neither treatment nor outcome"),
        ({"frame": [torch.zeros(i + 1) for i in range(100)]}, "collate_fn"),
        ({"frame": IDS[:99]}, r"needs \(99,\)"),
        ({"treatment": "t"}, "no column 't'"),
        ({"covariates": ["age"]}, "a row for each of the 100"),
        ({"model": {"network": Net, "learning_rat": 1}}, "Did you mean 'learning_rate'"),
        ({"model": {"network": Net, "optimiser": "SDG"}}, "optimiser must be"),
        ({"model": lambda a, b, c: Net(2)}, "functools.partial"),
        ({"trainer": {"loader": {"shuffle": True}}}, "Unknown loader option"),
        ({"trainer": {"logger": "csv"}}, "CSVLogger"),
        ({"trainer": {"max_epochs": 2}}, "option of the model"),
        ({"trainer": {"gradient_clip": 2}}, "Did you mean 'gradient_clip_val'"),
        ({"model": {"network": Net, "own_step": True}}, "defines training_step"),
    ],
)
def test_mistakes_are_named(change, message):
    images, t, y = scans(100)
    given = {"frame": images, "treatment": t, "outcome": y, "model": Net} | change
    with pytest.raises(InputError, match=message):
        estimate_ate(**{key: value for key, value in given.items() if value is not ...})
