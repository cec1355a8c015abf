"""No network fails or diverges on a table that is awkward for arithmetic."""

from dataclasses import replace

import numpy as np
import pytest

from rcl_torch.models.catalog import make_learner
from rcl_torch.models.folds import make_folds
from rcl_torch.models.training.learner import ModuleLearner
from tests.models.test_crossfit import CPU, Small, fit, linear


def awkward(seed):
    """Copied, nested and constant columns, in any units; and what a perfect model would predict."""
    rng, sample = np.random.default_rng(seed), linear(240, seed=seed)
    nested = sample.x[:, 1:2] > [-1, 0, 0, 2.5]
    x = np.hstack([sample.x, sample.x[:, :2], nested, ~nested, np.ones((240, 2)) * [0, 1.1]])
    x = x * 10.0 ** rng.choice([-12, 0, 12], x.shape[1])
    truth = (sample.x[:, :1] + np.arange(2.0) + rng.choice([0, 1e6])) * 10.0 ** (seed % 3 * 12 - 12)
    outcome = truth[np.arange(240), sample.treatment]
    return replace(sample, x=x.astype(np.float32), outcome=outcome), truth


@pytest.mark.parametrize(("seed", "model"), list(enumerate(["dragonnet", "tarnet", "mlp"])))
def test_a_noiseless_outcome_is_learnt_from_awkward_columns_in_any_units(seed, model):
    sample, truth = awkward(seed)
    found = fit(sample, make_learner(model, max_steps=80), folds=2)
    assert (found.outcome_pred - truth).std() < 0.1 * truth.std()


@pytest.mark.parametrize("model", ["dragonnet", "own"])
@pytest.mark.parametrize("where", ["train", "validation"])
def test_one_wild_outcome_stops_no_fit_and_spoils_none_that_only_validates_on_it(model, where):
    sample, truth = awkward(1)
    brief = {"max_steps": 80}
    learner = make_learner(model, **brief) if model != "own" else ModuleLearner(Small, brief)
    split = make_folds(sample, 2)[0]
    sample.outcome[getattr(split, where)[0]] = 1e30
    g, pi = learner.fit(sample, [split], 0, CPU).predict(sample.x, 0)
    assert np.isfinite(g).all() and np.isfinite(pi).all()
    assert ((g - truth).std() < 0.7 * truth.std()) == (where == "validation")
