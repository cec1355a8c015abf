"""The one fit: after each run of updates it validates, keeps the best weights, logs and stops."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from rcl_torch.models.learner import Progress
from rcl_torch.models.networks.losses import check_converging, noise_level
from rcl_torch.models.networks.recipe import Recipe, Schedule
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training.loading import Reader, Shuffled
from rcl_torch.models.training.member import Member, Weights
from rcl_torch.tables.sample import Split

_RECORD = ("member", "step", "train_loss", "outcome_loss", "propensity_loss")
_ARRAYS = ("active", "best", "mark", "idle", "rate")


class Job(NamedTuple):
    """A member that is to be trained on a split, which has this `number` among the study's.

    Its `objective`, if any, is a further loss of a batch's g.
    """

    number: int
    member: Member
    reader: Reader
    split: Split
    objective: Callable[..., Tensor] | None = None


class Fit(pl.Callback):
    """Follows M members through a `Trainer`'s run, whose every epoch ends with a check.

    An engine is a subclass. It gives the `Trainer` a `module` and `loaders` that make the updates,
    counts their `steps`, and defines `measure`, `snapshot` and `identity`.

    Attributes:
        active: The members that are still training.
        best: Each member's least validation loss so far: g's, π's and their weighted sum, (M, 3).
        mark: The losses to beat by `tolerance` for a check to count as progress, (M, 2).
        idle: The checks since each member's last progress.
        rate: Each member's factor on the learning rate, which halves on a plateau.
        kept: Each member's snapshots for g and for π.
        prefix: Goes before every name that reaches a logger.
        logged: The names under which the losses are logged.
    """

    module: pl.LightningModule
    loaders: Sequence[Any]
    prefix = ""
    logged: Sequence[str] = ("train_loss", "val_loss", "val_outcome_loss", "val_propensity_loss")

    def __init__(
        self,
        jobs: Sequence[Job],
        recipe: Recipe,
        schedule: Schedule,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> None:
        self.jobs, self.recipe, self.schedule = jobs, recipe, schedule
        self.runtime, self.progress, self.steps = runtime, progress, 0
        self.orders = [Shuffled(job.split.train, job.member.seed) for job in jobs]
        count, targets = len(jobs), jobs[0].reader.targets
        assert targets is not None
        # The loss of predicting 0, by which divergence is judged. It is 1 on a scaled outcome.
        self.unit = max(1.0, float(targets.outcome[jobs[0].split.train].square().mean()))
        self.active, self.idle, self.rate = np.arange(count), np.zeros(count, int), np.ones(count)
        self.best, self.mark = np.full((count, 3), np.inf), np.full((count, 2), np.inf)
        self.kept: list[list[Weights]] = [[{}] * 2 for _ in jobs]
        self.history: list[dict[str, float]] = []

    def measure(self) -> Tensor:
        """For each active member: g's and π's validation loss, the training loss, the penalty."""
        raise NotImplementedError

    def snapshot(self, place: int) -> Weights:
        """A copy of the weights that were measured, for this place among the active members."""
        raise NotImplementedError

    def identity(self) -> Any:
        """Whatever tells this fit's checkpoint from that of other data, networks or seeds."""
        raise NotImplementedError

    def result(self, kept: Weights) -> Weights:
        """A snapshot under the names of the module's weights."""
        return kept

    def try_out(self, device: torch.device) -> None:
        """Raise now if the networks cannot be trained on this device."""

    def close(self) -> None:
        """Let go of whatever served the training alone."""

    def noise(self, binary: bool) -> Tensor:
        """The active members' `noise_level`, on the device."""
        best = torch.tensor(self.best[self.active, 0], dtype=torch.float32)
        return noise_level(best, binary).to(self.module.device)

    @property
    def memory(self) -> float:
        """That of the weights' running average. It starts short, to forget the starting weights."""
        return min(self.recipe.averaging, self.steps / (self.steps + 9))

    @property
    def shard(self) -> tuple[int, int]:
        """This process's rank, and the number of processes that share each batch."""
        return self.module.trainer.global_rank, self.module.trainer.world_size

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.check()

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not self.history or self.history[-1]["step"] < self.steps:  # no validation loop ran
            self.check()

    @torch.no_grad()
    def check(self) -> None:
        """Judge the active members, and let those leave that have stopped improving.

        g and π each keep the weights of their own least loss, as π tends to overfit first. On
        inputs, where a second pass would be costly, one set serves both. Where the last weights
        are kept, progress is judged by the loss that training minimises.
        """
        recipe, active, trainer = self.recipe, self.active, self.module.trainer
        measured = trainer.strategy.reduce(self.measure(), reduce_op="mean")
        read = measured.cpu().numpy().astype(float)  # the only wait for the device
        losses, train_loss, penalty = read[:, :2], read[:, 2], read[:, 3]
        finite = np.isfinite(losses).all(1)
        check_converging(np.where(finite, train_loss / self.unit, np.nan), self.steps, recipe)

        weights = np.array([recipe.outcome_weight, recipe.propensity_weight])
        scores = np.column_stack([losses, losses @ weights])
        keep = (scores < self.best[active]) | (recipe.keep == "last")
        keep = keep[:, [2, 2] if self.jobs[0].reader.inputs else [0, 1]]
        self.best[active] = np.minimum(scores, self.best[active])
        for place in np.flatnonzero(keep.any(1)):
            snapshot, kept = self.snapshot(int(place)), self.kept[active[place]]
            kept[:] = (snapshot if new else old for new, old in zip(keep[place], kept, strict=True))

        judged = (scores[:, 2] + penalty)[:, None] if recipe.keep == "last" else losses
        gained = (judged < self.mark[active] * (1 - self.schedule.tolerance)) & (weights > 0)
        self.mark[active] = np.where(gained, judged, self.mark[active])
        idle = self.idle[active] = np.where(gained.any(1), 0, self.idle[active] + 1)
        if recipe.plateau:
            self.rate[active] /= np.where((idle > 0) & (idle % recipe.plateau == 0), 2, 1)
        for member, train, own in zip(active, train_loss.tolist(), losses.tolist(), strict=True):
            values = self.jobs[int(member)].number, self.steps, train, *own
            self.history.append(dict(zip(_RECORD, values, strict=True)))
        self._log(weights)

        self.active = active[(idle < recipe.patience) & (self.steps < self.schedule.max_steps)]
        trainer.should_stop |= not len(self.active)
        if self.progress:  # the end is not known beforehand, so the bar slows as it nears it
            checks = self.steps / self.schedule.check_every
            self.progress(1 - len(self.active) / len(self.jobs) * 15 / (checks + 15))

    def _log(self, weights: np.ndarray) -> None:
        """Loggers get each member's losses, and callbacks their mean over all members."""
        latest = {}
        for record in self.history if self.logged else ():
            g, pi = losses = record["outcome_loss"], record["propensity_loss"]
            values = record["train_loss"], float(weights @ losses), g, pi
            latest[record["member"]] = record["step"], dict(zip(Fit.logged, values, strict=True))
        for member, (step, named) in latest.items():
            prefix = "" if self.prefix else f"fold_{member}/"
            for logger in self.module.loggers if step == self.steps else ():
                logger.log_metrics({prefix + key: named[key] for key in self.logged}, self.steps)
        for key in self.logged:
            mean = float(np.mean([named[key] for _, named in latest.values()]))
            self.module.log(key, mean, logger=False, batch_size=1)

    def state_dict(self) -> dict[str, Any]:
        """All that the rest of the fit depends on, as tensors and plain values."""
        arrays = {name: torch.tensor(getattr(self, name)) for name in _ARRAYS}
        return arrays | {"steps": self.steps, "kept": self.kept, "history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict | {name: state_dict[name].numpy() for name in _ARRAYS})
