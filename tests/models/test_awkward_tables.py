"""No built-in model fails on copied, constant or nested columns, or on extreme values."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from rcl_torch import estimate_ate
from rcl_torch.models.catalog import LEARNERS, make_learner
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import make_folds
from rcl_torch.models.process.index import SingleIndex
from rcl_torch.models.process.regression import Observations, Shrinkage
from rcl_torch.tables.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore")

COLUMNS = {
    "copied": lambda x, rng: np.c_[x, x, 3 * x[:, 0] - x[:, 1]],
    "constant": lambda x, rng: np.c_[x, np.full((len(x), 3), [0, 0.1, 1e12])],
    "nested": lambda x, rng: np.c_[
        x, x[:, :1] > np.arange(-2, 2, 0.5), x[:, :1] // 1 == range(-4, 4)
    ],
    "extreme": lambda x, rng: x * rng.choice([1e-12, 1e12], x.shape[1]),
}
OUTCOMES = {
    "noiseless": lambda mean, noise: (mean, 1),
    "wild": lambda mean, noise: (np.r_[999_999, (140 + mean + noise)[1:]], None),
    "huge": lambda mean, noise: (1e12 * (mean + noise), 1e12),
    "tiny": lambda mean, noise: (1e-12 * (mean + noise), 1e-12),
}


def awkward(seed, outcome, rows):
    """Some kinds of awkward column at once; an outcome; and its effect, if that can be learnt."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    arm = (rng.random(rows) < expit(x[:, 0] / 2)).astype(int)
    y, effect = OUTCOMES[outcome](x[:, 0] - x[:, 1] + arm, 0.3 * rng.normal(size=rows))
    for spoil in COLUMNS.values():
        x = spoil(x, rng) if rng.random() < 0.75 else x
    return x, arm, y, effect


def brief(name):
    if name.split("_")[-1] in ("lr", "rf") or name in ("lasso_mlp", "rf_mlp", "mlp_mlp"):
        mlp = {"max_epochs": 1, "learning_rates": [0.005]}
        return (mlp if "mlp" in name else {}) | ({"trees": 3} if "rf" in name else {})
    return {"max_steps": 3}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(LEARNERS)))
def test_every_model_predicts_within_reason(seed, name):
    x, arm, y, _ = awkward(seed, list(OUTCOMES)[seed % 4], 60)
    sample = Sample(x.astype(np.float32), arm, y, 2)
    found = cross_fit(make_learner(name, **brief(name)), sample, make_folds(sample, 2))
    assert np.abs(found.outcome_pred - y.mean()).max() < 10 * np.ptp(y)
    np.testing.assert_allclose(found.propensity.sum(1), 1, atol=1e-5)


@pytest.mark.parametrize(("seed", "outcome"), list(enumerate(OUTCOMES)))
def test_the_default_finds_the_effect(seed, outcome):
    x, arm, y, effect = awkward(seed, outcome, 300)
    found = estimate_ate(x, arm, y, folds=2).effects.iloc[0]
    assert np.isfinite([found["estimate"], found["std_error"]]).all()
    if effect:
        assert found["estimate"] / effect == pytest.approx(1, abs=0.15)


def test_many_nested_dummies_do_not_stop_a_factorisation():
    """As in birth records: float32 sums of equal terms round one way, and G is indefinite."""
    rng = np.random.default_rng(0)
    level, arm = rng.integers(12, size=4000), np.arange(4000) % 2
    x = np.c_[level[:, None] == range(12), level[:, None] > range(11), level].astype(np.float32)
    z, y = torch.tensor(np.tile(x - x.mean(0), 3)), torch.tensor(np.sin(level) + arm).float()
    rows = Observations(z, torch.tensor(arm), y, torch.ones(4000), 2)
    slopes = SingleIndex(shrinkage=Shrinkage(rounding=0)).slopes(rows, 5)[0]
    assert np.corrcoef(z @ slopes, np.sin(level))[0, 1] > 0.999
