"""Every network goes through one fit: the engines agree, and the user's choices reach it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from pytorch_lightning.loggers import CSVLogger
from torch import nn

from rcl_torch import Dragonnet, InputError, RCLWarning, TARNet, estimate_ate, load_study
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training.learner import ModuleLearner
from rcl_torch.tables.inputs import Inputs
from tests.models.test_crossfit import Small, fit, linear
from tests.models.test_training_tools import Constant, Epochs

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")


def predictions(sample, learner, **trainer):
    found = fit(sample, learner, folds=2, runtime=Runtime.of({"accelerator": "cpu", **trainer}))
    return np.stack([found.outcome_pred, found.propensity]), pd.DataFrame(found.fitted.history)


@pytest.mark.parametrize("kind", [Dragonnet, TARNet])
def test_the_stack_gives_what_plain_lightning_gives_for_a_subclass(kind):
    class Subclass(kind):
        pass

    sample = linear(300, arms=3)
    sample.x[::50, 0], sample.x[1::9, 1] = 40, np.nan
    options = {"check_every": 6, "patience": 2, "max_steps": 40, "tolerance": 0.03}
    if kind is TARNet:
        weights = np.random.default_rng(0).random(300)
        sample = replace(sample, outcome=1.0 * (sample.outcome > 1), binary=True, weights=weights)
        options |= {"plateau": 1, "rate_decay": 0.01}
    # A step with no row beyond it has a gradient of pure rounding, which Adam magnifies.
    few = {"thresholds": 8}
    stacked, curves = predictions(sample, make_learner(kind.preset, **options, **few))
    plain, own_curves = predictions(sample, ModuleLearner(partial(Subclass, **few), options))
    np.testing.assert_allclose(plain, stacked, atol=1e-5)
    columns = ["member", "step", "outcome_loss", "propensity_loss"]
    np.testing.assert_allclose(own_curves[columns], curves.sort_values(columns)[columns], atol=1e-4)
    untied = predictions(sample, make_learner(kind.preset, **options, **few, tying=0))[0]
    assert np.abs(untied - stacked).max() > 0.02


def test_a_subclass_is_what_trains():
    class Blind(Dragonnet):
        def forward(self, x):
            return super().forward(0 * x)

    found = fit(linear(200), ModuleLearner(Blind, {"max_steps": 1, "linear_start": False}), folds=2)
    assert np.ptp(found.propensity[found.fold == 0], axis=0).max() < 1e-5


@pytest.mark.parametrize("tying", [0, 100])
def test_heads_on_an_encoder_are_tied_and_its_features_come_back(tying):
    def network():
        return Dragonnet(trunk=nn.Linear(3, 5), features=5, tying=tying)

    sample = linear(200)
    images = torch.tensor(sample.x)
    sample = replace(sample, x=sample.x[:, :0], inputs=Inputs.of(images))
    found = fit(sample, ModuleLearner(network, {"max_steps": 8, "keep": "last"}), folds=2)
    module = found.fitted.members[1].module
    first, second = (head[0].weight.detach() for head in module.heads)
    assert ((first - second).std() < 0.01 * first.std()) == bool(tying)
    expected = module.trunk(images).detach()[found.fold == 1]
    np.testing.assert_allclose(found.features[found.fold == 1], expected, atol=1e-6)


def test_a_third_output_is_the_features():
    class Telling(Constant):
        def forward(self, x):
            return *super().forward(x), 2 * x

    sample = linear(100)
    inputs = replace(sample, x=sample.x[:, :0], inputs=Inputs.of(torch.tensor(sample.x)))
    learner = ModuleLearner(Telling, {"max_steps": 1})
    np.testing.assert_array_equal(fit(inputs, learner, folds=2).features, 2 * sample.x)
    assert fit(sample, learner, folds=2).features is None


def test_two_accumulated_batches_are_one_of_twice_the_size():
    sample, network = linear(300), partial(make_learner, "dragonnet", max_steps=10)
    whole = predictions(sample, network(batch_size=64))[0]
    halves = predictions(sample, network(batch_size=32), accumulate_grad_batches=2)[0]
    np.testing.assert_allclose(halves, whole, atol=1e-4)
    assert np.abs(predictions(sample, network(batch_size=32))[0] - whole).max() > 0.01


def test_gradients_are_clipped_and_the_setting_is_saved(tmp_path):
    sample = linear(100)
    model = {"network": Constant, "optimiser": "SGD", "learning_rate": 0.1, "max_steps": 3}
    trainer = {"gradient_clip_val": 0.5, "detect_anomaly": True}
    roles = sample.x, sample.treatment, sample.outcome
    study = estimate_ate(*roles, model=model, estimator="rcl_2_1", folds=2, trainer=trainer)
    assert study.predictor.fitted.members[0].module.level.item() == pytest.approx(5 - 3 * 0.05)
    study.save(tmp_path / "a.rcl")
    assert load_study(tmp_path / "a.rcl").settings["trainer"]["gradient_clip_val"] == 0.5


def test_mixed_precision_reaches_the_network():
    seen = set()

    class Spy(Small):
        def forward(self, x):
            g, logits = super().forward(x)
            seen.update([g.dtype] * self.training)
            return g, logits

    learner = ModuleLearner(Spy, {"max_steps": 2})
    predictions(linear(100), learner, precision="16-mixed", gradient_clip_val=1)
    assert seen == {torch.bfloat16}  # Lightning's choice on a CPU


class Median(pl.LightningModule):
    """Learns each arm's median, which the study's squared error never would."""

    def __init__(self, n_arms):
        super().__init__()
        self.levels = nn.Parameter(torch.zeros(n_arms))

    def forward(self, x, covariates=None):
        return self.levels.expand(len(x), -1), torch.zeros(len(x), len(self.levels))

    def training_step(self, batch):
        x, treatment, outcome = batch
        g = (self(**x) if isinstance(x, dict) else self(x))[0]
        return (g.gather(1, treatment[:, None])[:, 0] - outcome).abs().mean()

    def validation_step(self, batch):
        self.log("val_loss", -self.training_step(batch), batch_size=len(batch[1]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


def test_a_modules_own_step_trains_it_when_that_is_chosen(tmp_path):
    sample = linear(200)
    skewed = 10.0 * (np.arange(200) % 5 == 0)  # the mean is 2, and the median 0
    brief = {"network": Median, "max_steps": 40, "keep": "last"}
    run = partial(estimate_ate, sample.x, sample.treatment, skewed, estimator="rcl_2_1", folds=2)
    trainer = {"logger": CSVLogger(tmp_path), "callbacks": [EarlyStopping("val_loss")]}
    own = run(model=brief | {"own_step": True}, trainer=trainer)
    with pytest.warns(RCLWarning, match="'own_step': True"):
        ours = run(model=brief)
    assert [own.outcome_pred.mean(), ours.outcome_pred.mean()] == pytest.approx([0, 2], abs=0.5)
    logged = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert logged["fold_1/val_loss"].max() < 0 < logged["fold_1/val_outcome_loss"].min()
    with pytest.raises(InputError, match="learning_rate would do nothing"):
        run(model=brief | {"own_step": True, "learning_rate": 1})


@pytest.mark.parametrize("network", [Median, partial(Dragonnet, trunk=nn.Flatten(), features=3)])
def test_an_own_step_on_inputs_beside_a_table_resumes_alike(network, tmp_path):
    sample = linear(100)
    sample = replace(sample, inputs=Inputs.of(torch.tensor(sample.x)))
    learner = ModuleLearner(network, {"max_steps": 4, "check_every": 2}, own_step=True)
    whole = predictions(sample, learner)[0]
    with pytest.raises(KeyboardInterrupt):
        predictions(sample, learner, checkpoints=tmp_path, callbacks=[Epochs(1)])
    np.testing.assert_array_equal(predictions(sample, learner, checkpoints=tmp_path)[0], whole)
