"""The networks as Lightning modules, for use under your own `Trainer`."""

from collections.abc import Sequence, Sized
from math import cos, isfinite, pi
from typing import Any, ClassVar

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from rcl_torch.errors import InputError, whole
from rcl_torch.estimators.metrics import RCLMetric
from rcl_torch.models.networks.loaders import (
    arguments_of,
    check_width,
    checked,
    checked_numbers,
    sample_rows,
)
from rcl_torch.models.networks.losses import (
    Targets,
    check_converging,
    data_loss,
    noise_level,
    raw_outputs,
)
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.networks.scaling import SCALING_ROWS, Scaler


class CausalNetwork(Network, pl.LightningModule):
    """Learns the outcome under each arm, g, and the propensity, π, together.

    It is an ordinary module. `trunk` feeds `heads`, one for each arm, and `propensity`; `jumps`
    adds the covariates' step functions. Each can be printed, frozen or replaced.

    A batch is (x, treatment, outcome) or (x, treatment, outcome, weights), of shapes (B, p) and
    (B,), in the data's own units: scaling is learnt when training starts, and kept in checkpoints.
    Calling the module gives g and π, each (B, n), as `RCLHead` takes them. It logs "train_loss",
    "val_loss", "val_ate" and "val_std_error" (arm 1 minus arm 0), and "val_ate_2" and so on;
    `Trainer.test` logs the same with "test_".

    Args:
        binary: Whether the outcome is 0 or 1; g is then a probability.
        seed: Fixes the starting weights. None draws from torch's global generator.
        features: The width of an encoder's output, where `trunk` is a module and not a list of
            widths. The encoder gets the module's arguments as they are. The heads read its
            features and, if `n_covariates` is not 0, the table given as `covariates`.
        options: Changes to the `Recipe`. Batch size and stopping are your `Trainer`'s business.
    """

    preset: ClassVar[str]
    scaled: Tensor

    def __init__(
        self,
        n_covariates: int = 0,
        n_arms: int = 2,
        binary: bool = False,
        seed: int | None = None,
        *,
        features: int | None = None,
        **options: Any,
    ) -> None:
        encoder = options.pop("trunk") if isinstance(options.get("trunk"), nn.Module) else None
        if (encoder is None) != (features is None):
            raise InputError(
                "An encoder needs both trunk=encoder and features=, the width of its output. A "
                "checkpoint holds no code: give load_from_checkpoint the trunk again."
            )
        width = 0 if features is None else whole("features", features, 1)
        p, n = whole("n_covariates", n_covariates, 0 if width else 1), whole("n_arms", n_arms, 2)
        recipe = PRESETS[self.preset].but(**options)
        super().__init__(p, n, bool(binary), recipe, seed, encoder, width)
        # Every setting, as a plain value: a checkpoint then loads whatever the defaults become.
        shape = {"n_covariates": p, "n_arms": n, "binary": self.binary, "features": width or None}
        self.save_hyperparameters(shape | vars(recipe))
        self._hparams_initial = dict(self.hparams)
        self.scaler = Scaler(p, torch.float32)
        self.register_buffer("scaled", torch.tensor(False))
        self.options, self.rows = options, SCALING_ROWS
        self.in_study = False  # a study scales the data itself
        self.effects: dict[str, RCLMetric] = {}

    def fit_scaling(self, x: Tensor | None, outcome: Tensor) -> None:
        """Learn the scaling from these training rows. A `Trainer` does so unless you have.

        `x` is the table of covariates, or None where there are only an encoder's inputs.
        """
        x = outcome.new_zeros(len(outcome), 0) if x is None else x
        covariates, y = (part.detach().cpu().double().numpy() for part in (x, outcome))
        self.scaler.fit(covariates, y, np.arange(len(x)), self.binary)
        self.scaled.fill_(True)

    def on_train_start(self) -> None:
        loader, self.unchecked = self.trainer.train_dataloader, True
        if self.recipe.regulariser == "effect":
            raise InputError(
                "regulariser='effect' needs all training rows at once, so only a study's own loss "
                "can use it. In your own training_step, add RCLHead().objective to the loss."
            )
        if not self.scaled and not self.in_study:
            values, self.rows = sample_rows(loader, self._numbers)
            self.fit_scaling(torch.from_numpy(values[:, 1:]), torch.from_numpy(values[:, 0]))
            shared = self.trainer.strategy.broadcast(self.scaler.state_dict())
            self.scaler.load_state_dict(shared)
        if isinstance(dataset := getattr(loader, "dataset", None), Sized):
            self.rows = len(dataset)

    def training_step(self, batch: Sequence[Any], *_: object) -> Tensor:
        if self.unchecked:  # once only, as it waits for the device
            self._numbers(batch)
            self.unchecked = False
        loss, noise = self._loss(*self._call(batch), batch)
        size = len(batch[1])
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=size, sync_dist=True)
        return loss + self.penalty(self.rows, self.global_step, noise)

    def on_train_batch_end(self, *_: object) -> None:
        rate = float(self.trainer.optimizers[0].param_groups[0]["lr"])
        self.tie(self.rows, self.global_step, rate)

    def on_train_epoch_end(self) -> None:
        loss = self.trainer.callback_metrics.get("train_loss", torch.zeros(()))
        check_converging(np.array([float(loss)]), self.global_step, self.recipe)

    def validation_step(self, batch: Sequence[Any], *indices: int) -> None:
        self._evaluate("val", batch, indices)

    def test_step(self, batch: Sequence[Any], *indices: int) -> None:
        self._evaluate("test", batch, indices)

    def on_validation_epoch_end(self) -> None:
        self._log_effects("val")

    def on_test_epoch_end(self) -> None:
        self._log_effects("test")

    def _evaluate(self, stage: str, batch: Sequence[Any], indices: tuple[int, ...]) -> None:
        """`indices` are the batch's, and its loader's if there are several."""
        self._numbers(batch)
        g, propensity = self._call(batch)
        loss = self._loss(g, propensity, batch)[0]
        self.log(f"{stage}_loss", loss, batch_size=len(batch[1]), sync_dist=True)
        suffix = f"/dataloader_idx_{indices[1]}" if len(indices) > 1 else ""
        if suffix not in self.effects:
            self.effects[suffix] = RCLMetric(self.n_arms, validate=False).to(self.device)
        self.effects[suffix].update(g, propensity, *batch[1:])

    def _log_effects(self, stage: str) -> None:
        effects, self.effects = self.effects, {}
        for suffix, metric in effects.items():
            computed = metric.compute()
            differences = computed["means"] - computed["means"][0]
            values = {f"ate_{arm}": differences[arm] for arm in range(2, self.n_arms)}
            values |= {"ate": computed["ate"], "std_error": computed["std_error"]}
            named = {f"{stage}_{name}{suffix}": value.float() for name, value in values.items()}
            self.log_dict(named, sync_dist=True, add_dataloader_idx=False)

    def predict_step(self, batch: Any, *_: object) -> tuple[Tensor, Tensor]:
        args, keywords = arguments_of(batch[0] if isinstance(batch, list | tuple) else batch)
        return self(*args, **keywords)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        recipe, steps = self.recipe, self.trainer.estimated_stepping_batches
        adam = torch.optim.AdamW(
            self.parameters(), recipe.learning_rate, weight_decay=recipe.weight_decay
        )

        def factor(step: int) -> float:
            known = isfinite(steps) and steps > 0
            cosine = (1 + cos(pi * min(step / steps, 1))) / 2 if known else 1
            return cosine / (1 + recipe.rate_decay * step)

        schedule = torch.optim.lr_scheduler.LambdaLR(adam, factor)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The first release had one flat parameter, so its optimiser's state is split too."""
        names = [name for name, _ in self.named_parameters()]
        is_flat = "weights" in checkpoint["state_dict"]
        for state in checkpoint.get("optimizer_states", ()) if is_flat else ():
            flat = state["state"].pop(0, {})
            moments = {key: self.unflatten(v[0]) for key, v in flat.items() if v.ndim}
            for index, name in enumerate(names) if flat else ():
                own = flat | {key: named[name] for key, named in moments.items()}
                state["state"][index] = {key: value.clone() for key, value in own.items()}
            state["param_groups"][0]["params"] = list(range(len(names)))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (flat := state.pop(f"{prefix}weights", None)) is not None:
            state |= {prefix + name: v for name, v in self.unflatten(flat[0]).items()}
        super()._load_from_state_dict(state, prefix, *rest)

    def _covariates(self, x: Tensor) -> Tensor:
        check_width(x, self.n_covariates)
        return (x if self.in_study else self.scaler.covariates(x)).to(self.scaler.centre.dtype)

    def _outcome(self, g: Tensor) -> Tensor:
        return self.scaler.unscaled(g).to(g.dtype)

    def _call(self, batch: Sequence[Any]) -> tuple[Tensor, Tensor]:
        args, keywords = arguments_of(checked(batch)[0])
        return self(*args, **keywords)

    def _loss(self, g: Tensor, propensity: Tensor, batch: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """The loss and the noise level of what `forward` gave, so that a subclass's own trains."""
        _, treatment, outcome, *rest = batch
        weight = (rest[0] / rest[0].mean().clamp(min=1e-30)).float() if rest else None
        y = self.scaler.outcome(outcome.to(self.scaler.outcome_scale.dtype))
        targets = Targets(treatment.long(), y, weight)
        scaled, logits = raw_outputs(self.scaler.outcome(g), propensity, self.binary)
        error = targets.mean((targets.own(scaled.detach()) - y).square())
        loss = data_loss(scaled, logits, targets, self.binary, self.recipe)
        return loss, noise_level(error, self.binary)

    def _numbers(self, batch: Sequence[Any]) -> np.ndarray:
        return checked_numbers(batch, self.n_covariates, self.n_arms, self.binary)


class MLP(CausalNetwork):
    """Separate networks for each arm's outcome and for the propensity."""

    preset = "mlp"


class TARNet(CausalNetwork):
    """A shared trunk with a head for each arm; the propensity is linear in the covariates."""

    preset = "tarnet"


class Dragonnet(CausalNetwork):
    """A shared trunk with a head for each arm; the propensity is linear on the trunk."""

    preset = "dragonnet"
