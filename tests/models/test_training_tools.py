"""Lightning's loggers and callbacks, the user's optimiser, and resuming."""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch import nn
from torch.utils.data import TensorDataset

from rcl_torch import Dragonnet, InputError, estimate_ate, load_study
from rcl_torch.errors import TrainingError
from rcl_torch.models.catalog import describe_model, learner_for
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training.learner import ModuleLearner
from tests.models.test_crossfit import Small, fit, linear
from tests.models.test_inputs import Net, scans, study_of

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")

BRIEF = {"check_every": 3, "max_steps": 14, "patience": 1}
STACKED = {"name": "dragonnet", "check_every": 10, "max_steps": 95, "patience": 1}
OWN = {"network": Small, **BRIEF, "patience": 9, "averaging": 0.5}
both = pytest.mark.parametrize("model", [STACKED, OWN], ids=["stacked", "own"])


def run(model, sample=None, **trainer):
    learner = learner_for(describe_model(model), model)
    return fit(sample or linear(200), learner, folds=2, runtime=Runtime("cpu", **trainer))


class Epochs(pl.Callback):
    """Counts them, and presses Ctrl-C at the start of one."""

    def __init__(self, interrupt=None):
        self.count, self.interrupt = 0, interrupt

    def on_train_epoch_start(self, *_):
        if self.count == self.interrupt:
            raise KeyboardInterrupt
        self.count += 1


@both
def test_an_interrupted_fit_resumes_to_the_same_result_and_repeats_nothing(model, tmp_path):
    whole = run(model, callbacks=[total := Epochs()])
    with pytest.raises(KeyboardInterrupt):
        run(model, checkpoints=tmp_path, callbacks=[Epochs(total.count - 2)])
    for left in (2, 0):
        resumed = run(model, checkpoints=tmp_path, callbacks=[counted := Epochs()])
        assert counted.count == left and resumed.fitted.history == whole.fitted.history
        np.testing.assert_array_equal(resumed.outcome_pred, whole.outcome_pred)
        np.testing.assert_array_equal(resumed.propensity, whole.propensity)
    with pytest.raises(KeyboardInterrupt):  # other data start afresh
        run(model, linear(200, seed=1), checkpoints=tmp_path, callbacks=[Epochs(0)])
    for path in tmp_path.iterdir():
        torch.save({"finished": Epochs()}, path)
    with pytest.raises(InputError, match="only running code could load"):
        run(model, checkpoints=tmp_path)


class Noisy(TensorDataset):
    def __getitem__(self, index):
        return self.tensors[0][index] + torch.randn(())


def test_random_augmentations_in_persistent_workers_resume_alike(tmp_path):
    images, t, y = scans(100)
    loader = {"num_workers": 1, "persistent_workers": True}
    study = partial(study_of, Noisy(images), t, y, steps=6)
    whole = study(trainer={"loader": loader})
    with pytest.raises(KeyboardInterrupt):
        study(trainer={"loader": loader, "checkpoints": tmp_path, "callbacks": [Epochs(1)]})
    assert study(trainer={"loader": loader, "checkpoints": tmp_path}).effects.equals(whole.effects)


@both
def test_loggers_get_each_folds_curve_and_callbacks_can_stop_and_save(model, tmp_path):
    stop = EarlyStopping("val_loss", min_delta=100, patience=2)
    save = ModelCheckpoint(tmp_path / "best", monitor="val_loss")
    found = run(model | {"patience": 9}, logger=CSVLogger(tmp_path), callbacks=[stop, save])
    history = pd.DataFrame(found.fitted.history)
    assert history.groupby("member").size().tolist() == [3, 3] and stop.wait_count == 0
    logged = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    for member, curve in history.groupby("member"):
        own = logged[["step", f"fold_{member}/val_outcome_loss"]].dropna()
        np.testing.assert_allclose(own, curve[["step", "outcome_loss"]])
    assert list((tmp_path / "best").glob("*.ckpt"))


@both
def test_a_fit_that_never_trained_yields_nothing(model):
    def stop(trainer, module):
        trainer.should_stop = True

    with pytest.raises(TrainingError, match="untrained"):
        run(model, callbacks=[LambdaCallback(on_train_start=stop)])


def test_forked_processes_are_refused_in_a_notebook(monkeypatch):
    connector = "pytorch_lightning.trainer.connectors.accelerator_connector"
    monkeypatch.setattr(f"{connector}._IS_INTERACTIVE", True)
    with pytest.raises(InputError, match="In a notebook"):
        run(STACKED, devices=2)


def test_a_clusters_variables_do_not_disturb_one_process(monkeypatch):
    plain = run(STACKED).outcome_pred
    for name in ("SLURM_NTASKS", "WORLD_SIZE"):
        monkeypatch.setenv(name, "4")
    np.testing.assert_array_equal(run(STACKED).outcome_pred, plain)
    assert os.environ["WORLD_SIZE"] == "4"
    with pytest.raises(InputError, match="ntasks"):
        run(STACKED, devices=2)


class Constant(nn.Module):
    def __init__(self, n_arms):
        super().__init__()
        self.level = nn.Parameter(torch.full((1,), 5.0))

    def forward(self, x):
        return self.level.expand(len(x), 2), torch.zeros(len(x), 2)


class Configured(Constant):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize(
    "learner",
    [
        partial(ModuleLearner, Constant, optimiser="SGD"),
        partial(ModuleLearner, Constant, optimiser=lambda weights: torch.optim.SGD(weights, 0.1)),
        partial(ModuleLearner, Configured),
    ],
)
def test_the_users_optimiser_rate_and_batch_size_take_the_steps(learner):
    rate = {"learning_rate": 0.1} if learner.keywords.get("optimiser") == "SGD" else {}
    found = fit(linear(200), learner({"max_steps": 3, "batch_size": 1000, **rate}), folds=2)
    # A full batch of a standardised outcome has the gradient 2·level.
    assert found.fitted.members[0].module.level.item() == pytest.approx(5 * 0.8**3, abs=1e-5)


def test_a_rate_that_the_networks_own_optimiser_would_ignore_is_refused():
    with pytest.raises(InputError, match="learning_rate would do nothing"):
        fit(linear(200), ModuleLearner(Configured, {"learning_rate": 0.1}))


def test_a_loaded_study_refits_with_its_saved_trainer_and_none_of_its_tools(tmp_path):
    runtimes = []

    class Forgetful(ModuleLearner):
        def fit(self, sample, splits, seed, runtime, progress=None):
            runtimes.append(runtime)
            fitted = super().fit(sample, splits, seed, runtime)
            fitted.state = lambda: None
            return fitted

    sample, model = linear(200), Forgetful(Small, {"max_steps": 1})
    saved = {"accelerator": "cpu", "precision": "bf16-mixed", "threads": 1}
    trainer = saved | {"checkpoints": tmp_path, "callbacks": [Epochs()]}
    roles = sample.x, sample.treatment, sample.outcome
    estimate_ate(*roles, model=model, estimator="rcl_2_1", folds=2, trainer=trainer).save(
        tmp_path / "a.rcl"
    )
    load_study(tmp_path / "a.rcl", model).predict(sample.x[:2])
    assert runtimes[1] == Runtime(**saved)


def sgd(rate):
    return lambda weights: torch.optim.SGD(weights, rate)


class Doubled(Net):
    def forward(self, image):
        return super().forward(2 * image)


Doubled.__name__ = "Net"  # as when a notebook's cell is edited and run again


@pytest.mark.parametrize("change", ["one image", "rate", "forward", "precision"])
def test_a_changed_study_does_not_take_up_an_old_checkpoint(change, tmp_path):
    images, t, y = scans(100)

    def epochs(images=images, network=Net, rate=0.1, **more):
        trainer = {"checkpoints": tmp_path, "callbacks": [counted := Epochs()], **more}
        study_of(images, t, y, network, training={"optimiser": sgd(rate)}, trainer=trainer)
        return counted.count

    changes = {
        "one image": {"images": torch.cat([images[:-1], images[:1]])},
        "rate": {"rate": 0.2},
        "forward": {"network": Doubled},
        "precision": {"precision": "bf16-mixed"},
    }
    assert [epochs(), epochs(), epochs(**changes[change])] == [2, 0, 2]


def test_a_shared_encoder_that_a_callback_thaws_yields_no_study():
    encoder = nn.Conv2d(1, 1, 1).requires_grad_(False)
    thaw = LambdaCallback(on_train_start=lambda *_: encoder.requires_grad_())
    network = partial(Dragonnet, trunk=encoder, features=4)
    with pytest.raises(InputError, match="stay frozen"):
        study_of(*scans(100), network, trainer={"callbacks": [thaw]})
