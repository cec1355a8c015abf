"""The networks as Lightning modules, for use under your own `Trainer`."""

from collections.abc import Sequence
from math import cos, isfinite, pi
from typing import Any, ClassVar

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from rcl_torch.errors import InputError, whole
from rcl_torch.estimators.metrics import RCLMetric
from rcl_torch.estimators.rows import check_per_row
from rcl_torch.models.networks.losses import Batch, check_converging, data_loss, weight_penalty
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.networks.scaling import SCALING_ROWS, Scaler


class CausalNetwork(pl.LightningModule):
    """Learns the outcome under each arm, g, and the propensity, π, together.

    A batch is (x, treatment, outcome) or (x, treatment, outcome, weights), of shapes (B, p) and
    (B,), in the data's own units: scaling is learnt when training starts, and kept in checkpoints.
    Calling the module gives g and π, each (B, n), as `RCLHead` takes them. It logs "train_loss",
    "val_loss", "val_ate" and "val_std_error" (arm 1 minus arm 0), and "val_ate_2" and so on;
    `Trainer.test` logs the same with "test_".

    Args:
        binary: Whether the outcome is 0 or 1; g is then a probability.
        seed: Fixes the starting weights. None draws from torch's global generator.
        options: Changes to the `Recipe`. Batch size and stopping are your `Trainer`'s business.
    """

    preset: ClassVar[str]
    scaled: Tensor

    def __init__(
        self,
        n_covariates: int,
        n_arms: int = 2,
        binary: bool = False,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.n_covariates = whole("n_covariates", n_covariates, 1)
        self.n_arms, self.binary = whole("n_arms", n_arms, 2), bool(binary)
        self.recipe = PRESETS[self.preset].but(**options)
        # Every setting, as a plain value: a checkpoint then loads whatever the defaults become.
        shape = {"n_covariates": self.n_covariates, "n_arms": self.n_arms, "binary": self.binary}
        self.save_hyperparameters(shape | vars(self.recipe))
        self._hparams_initial = dict(self.hparams)
        self.network = Network(self.n_covariates, self.n_arms, self.recipe)
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        self.weights = nn.Parameter(self.network.initial(np.random.default_rng(seed))[None])
        self.scaler = Scaler(1, self.n_covariates).float()
        self.register_buffer("scaled", torch.tensor(False))
        self.effect = RCLMetric(self.n_arms, validate=False)
        self.rows = SCALING_ROWS

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Outcome predictions, in the outcome's units, and propensities."""
        return self._predictions(*self.network(self.network.unpack(self.weights), self._scale(x)))

    def fit_scaling(self, x: Tensor, outcome: Tensor) -> None:
        """Learn the scaling from these training rows. A `Trainer` does so unless you have."""
        covariates, y = (part.detach().cpu().double().numpy() for part in (x, outcome))
        self.scaler.fit(covariates, y, [np.arange(len(x))], self.binary)
        self.scaled.fill_(True)

    def on_train_start(self) -> None:
        loader: Any = self.trainer.train_dataloader
        batches, seen = [], 0
        for batch in loader:
            batches.append(self._checked(batch)[:3])
            if (seen := seen + len(batch[0])) >= SCALING_ROWS:
                break
        x, treatment, outcome = (torch.cat(part) for part in zip(*batches, strict=True))
        self._check_values(x, treatment, outcome)
        dataset = getattr(loader, "dataset", None)
        self.rows = len(dataset) if dataset is not None and hasattr(dataset, "__len__") else seen
        if not self.scaled:
            self.fit_scaling(x, outcome)
            shared = self.trainer.strategy.broadcast(self.scaler.state_dict())
            self.scaler.load_state_dict(shared)

    def training_step(self, batch: Sequence[Tensor], *_: object) -> Tensor:
        weights, scaled = self.network.unpack(self.weights), self._batch(batch)
        loss = data_loss(*self.network(weights, scaled.x), scaled, self.binary, self.recipe)
        self.log(
            "train_loss",
            loss[0],
            on_step=False,
            on_epoch=True,
            batch_size=len(batch[0]),
            sync_dist=True,
        )
        return (loss + weight_penalty(self.network, weights, self.rows, self.global_step))[0]

    def on_train_epoch_end(self) -> None:
        loss = self.trainer.callback_metrics.get("train_loss", torch.zeros(()))
        check_converging(np.array([float(loss)]), self.global_step, self.recipe)

    def validation_step(self, batch: Sequence[Tensor], *_: object) -> None:
        self._evaluate("val", batch)

    def test_step(self, batch: Sequence[Tensor], *_: object) -> None:
        self._evaluate("test", batch)

    def on_validation_epoch_end(self) -> None:
        self._log_effects("val")

    def on_test_epoch_end(self) -> None:
        self._log_effects("test")

    def _evaluate(self, stage: str, batch: Sequence[Tensor]) -> None:
        self._check_values(*self._checked(batch)[:3])
        scaled = self._batch(batch)
        outputs = self.network(self.network.unpack(self.weights), scaled.x)
        loss = data_loss(*outputs, scaled, self.binary, self.recipe)[0]
        self.log(f"{stage}_loss", loss, batch_size=len(batch[0]), sync_dist=True)
        self.effect.update(*self._predictions(*outputs), *batch[1:])

    def _log_effects(self, stage: str) -> None:
        found = self.effect.compute()
        self.effect.reset()
        effects = found["means"] - found["means"][0]
        values = {f"ate_{arm}": effects[arm] for arm in range(2, self.n_arms)}
        values |= {"ate": found["ate"], "std_error": found["std_error"]}
        self.log_dict({f"{stage}_{name}": v.float() for name, v in values.items()}, sync_dist=True)

    def predict_step(self, batch: Tensor | Sequence[Tensor], *_: object) -> tuple[Tensor, Tensor]:
        return self(batch if isinstance(batch, Tensor) else batch[0])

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

    def _scale(self, x: Tensor) -> Tensor:
        if x.ndim != 2 or x.shape[1] != self.n_covariates:
            raise InputError(
                f"x has shape {tuple(x.shape)}, but this network takes (rows, {self.n_covariates})."
            )
        return self.scaler.covariates(x, slice(None)).to(self.weights.dtype)

    def _predictions(self, outcome: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
        g, propensity = self.scaler.predictions(outcome[0], logits[0], 0, self.binary)
        dtype = torch.promote_types(self.weights.dtype, torch.float32)
        return g.to(dtype), propensity.to(dtype)

    def _checked(self, batch: Sequence[Tensor]) -> Sequence[Tensor]:
        if not isinstance(batch, Sequence) or len(batch) not in (3, 4):
            raise InputError("A batch must be (x, treatment, outcome), with weights as a fourth.")
        for name, values in zip(("treatment", "outcome", "weights"), batch[1:], strict=False):
            check_per_row(name, values, batch[0], "x")
        return batch

    def _batch(self, batch: Sequence[Tensor]) -> Batch:
        x, treatment, outcome, *rest = self._checked(batch)
        weight = (rest[0] / rest[0].mean().clamp(min=1e-30)).float()[None] if rest else None
        scaled = self.scaler.outcome(outcome.to(self.scaler.outcome_scale.dtype))
        return Batch(self._scale(x), treatment.long()[None], scaled, weight)

    def _check_values(self, x: Tensor, treatment: Tensor, outcome: Tensor) -> None:
        self._scale(x[:1].to(self.device))
        if x.isinf().any() or not outcome.isfinite().all():
            raise InputError(
                "The outcome holds NaN or infinity, or x infinity. Leave those rows out."
            )
        if not torch.isin(treatment.double(), torch.arange(self.n_arms).to(treatment.device)).all():
            raise InputError(
                f"treatment must hold 0 to {self.n_arms - 1}. Recode it, or set n_arms."
            )
        if self.binary and not ((outcome == 0) | (outcome == 1)).all():
            raise InputError("With binary=True the outcome must be 0 or 1. Recode it.")


class MLP(CausalNetwork):
    """Separate networks for each arm's outcome and for the propensity."""

    preset = "mlp"


class TARNet(CausalNetwork):
    """A shared trunk with a head for each arm; the propensity is linear in the covariates."""

    preset = "tarnet"


class Dragonnet(CausalNetwork):
    """A shared trunk with a head for each arm; the propensity is linear on the trunk."""

    preset = "dragonnet"
