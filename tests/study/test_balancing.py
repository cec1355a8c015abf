"""Studies whose confounder is in images: their alarms, a table beside them, and the objective."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

from rcl_torch import Dragonnet, InputError, estimate_ate, load_study

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
SHRUNK = Ridge(300), LogisticRegression()


def scans(seed, rows=600, side=8, decay=1.0, table=0.0, selection=1.2):
    """Every pixel confounds an effect of 1, and so may a threshold and a product in the table."""
    r = np.random.default_rng(seed)
    pixels = r.normal(size=(rows, side * side)) * np.arange(1, side * side + 1) ** (-decay / 2)
    u, x = pixels @ r.normal(size=side * side), r.normal(size=(rows, 3))
    u, sharp = u / u.std(), table * (2 * (x[:, 0] > 0.5) + x[:, 1] * x[:, 2])
    t = 1 * (r.random(rows) < expit(selection * u + 0.2 * sharp))
    images = torch.from_numpy(pixels).float().view(rows, 1, side, side)
    return images, t, u + sharp + t + 0.5 * r.normal(size=rows), pd.DataFrame(x)


def alarms(study):
    return {finding.code for finding in study.findings if finding.severity == "alarm"}


def error(study, estimator="rcl_balanced"):
    return study.comparison[estimator]["estimate"][0] - 1


def test_an_unbalanced_estimator_alarms_and_a_saved_study_balances_without_its_images(tmp_path):
    study = estimate_ate(*scans(0)[:3], model=SHRUNK, estimator="rcl_2_1")
    assert "balanced_disagrees" in alarms(study) and error(study, "rcl_2_1") > 0.2
    study.save(tmp_path / "study.rcl")
    balanced = load_study(tmp_path / "study.rcl").with_estimator("rcl_balanced")
    assert abs(error(balanced)) < 2 * balanced.effects["std_error"][0] < 0.25
    assert error(balanced) == pytest.approx(error(study)) and not alarms(balanced)
    random = estimate_ate(*scans(0, selection=0)[:3], model=SHRUNK, estimator="rcl_2_1")
    assert not alarms(random)


def test_a_confounder_in_more_pixels_than_rows_is_extrapolated_with_an_alarm():
    study = estimate_ate(*scans(1, side=32, decay=0.7, selection=2)[:3], model=SHRUNK)
    path = study.extras["balancing_path"].set_index("ridge")["estimate"]
    assert "balancing_unsettled" in alarms(study) and path.is_monotonic_decreasing
    assert abs(error(study)) < 2 * study.effects["std_error"][0] and path[0.01] > 1.2


def test_a_sharp_table_beside_the_images_costs_little_precision():
    alone = estimate_ate(*scans(2)[:3], model=SHRUNK)
    images, t, y, table = scans(2, table=3)
    beside = estimate_ate(images, t, y, covariates=table, model=SHRUNK)
    width = beside.effects["std_error"][0]
    assert abs(error(beside)) < 2 * width and width < 1.6 * alone.effects["std_error"][0]
    assert beside.comparison["aipw"]["std_error"][0] > 2 * width


@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_built_in_network_on_images_carries_the_balanced_effect_itself(unit):
    images, t, y, _ = scans(3)

    def own_error(**options):
        def build(n_arms):
            trunk = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 8))
            return Dragonnet(n_arms=n_arms, trunk=trunk, features=8, **options)

        model = {"network": build, "max_epochs": 6, "learning_rate": 3e-3}
        study = estimate_ate(images, t, y * unit, model=model, folds=2)
        return study.comparison["dr"]["estimate"][0] / unit - 1

    assert abs(own_error()) < 0.15 < 0.25 < abs(own_error(regulariser="none"))


def test_the_objective_is_refused_where_no_study_can_make_it():
    import pytorch_lightning as pl

    rows = torch.utils.data.TensorDataset(torch.ones(8, 2), torch.arange(8) % 2, torch.ones(8))
    trainer = pl.Trainer(max_steps=1, accelerator="cpu", barebones=True)
    with pytest.raises(InputError, match=r"RCLHead\(\).objective"):
        trainer.fit(Dragonnet(2, regulariser="effect"), torch.utils.data.DataLoader(rows, 4))
