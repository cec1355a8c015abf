"""A study's networks: preparing a member for each split, training them, and predicting."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np
import torch
from torch import nn

from rcl_torch.errors import InputError
from rcl_torch.linalg.precision import full_precision
from rcl_torch.models.devices import SMALL_WORK, job_device, seeded
from rcl_torch.models.learner import Fitted, Progress, stage
from rcl_torch.models.networks.losses import Targets
from rcl_torch.models.networks.recipe import Recipe, Schedule
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training.fit import Fit, Job
from rcl_torch.models.training.linear_start import linear_start
from rcl_torch.models.training.member import Member
from rcl_torch.models.training.objective import shared_objective, with_objective
from rcl_torch.models.training.plain import PlainFit
from rcl_torch.models.training.stack import StackedFit
from rcl_torch.models.training.trainer import run_until_stopped
from rcl_torch.models.wide import fit_wide, left_by
from rcl_torch.tables.inputs import Inputs
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, cpu_threads, on_host


@dataclass
class FittedNetworks(Fitted):
    """Trained members, which predict where `runtime` says.

    Attributes:
        recipe: A built-in network's.
        wide: The regression whose residuals the members learnt, if any.
    """

    members: list[Member]
    n_arms: int
    binary: bool
    recipe: Recipe | None = None
    runtime: Runtime = field(default_factory=lambda: Runtime("cpu"))
    history: list[dict[str, float]] = field(default_factory=list)
    wide: Fitted | None = None

    @property
    def device(self) -> torch.device:
        """Where the members train and predict."""
        return job_device(self.runtime, self.members[0].work)

    def predict(
        self, x: np.ndarray, member: int, inputs: Inputs | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions and propensities of raw covariates and inputs, each (N, n)."""
        g, pi, *_ = self._predict(x, inputs, np.arange(len(x)), member)
        return g, pi

    def held_out(self, sample: Sample, rows: np.ndarray, member: int) -> tuple[np.ndarray, ...]:
        return self._predict(sample.x, None if self.recipe else sample.inputs, rows, member)

    def state(self) -> dict[str, Any]:
        recipe, wide = self.recipe and vars(self.recipe), self.wide and self.wide.state()
        return {"recipe": recipe, "members": [one.state() for one in self.members], "wide": wide}

    def _predict(
        self, x: np.ndarray, inputs: Inputs | None, rows: np.ndarray, member: int
    ) -> tuple[np.ndarray, ...]:
        if not len(rows):
            return tuple(np.empty((2, 0, self.n_arms)))
        own, device = self.members[member], self.device
        reader = own.reader(x, inputs, {} if self.recipe else self.runtime.loader)
        with _isolated(self.runtime, own.work), seeded(own.seed, device):
            g, *rest = own.outputs(reader, rows, self.n_arms, device)
            start = self.wide.predict(x[rows], member)[0] if self.wide else 0
            return own.scaler.unscaled(g).numpy() + start, *(values.numpy() for values in rest)


def train_members(
    fitted: FittedNetworks,
    modules: Sequence[nn.Module],
    seeds: Sequence[int],
    sample: Sample,
    splits: Sequence[Split],
    recipe: Recipe,
    progress: Progress | None,
    scaled: bool = True,
    stacked: bool = False,
    **plain: Any,
) -> None:
    """Train a member from each module, and add it to `fitted`."""
    runtime = fitted.runtime
    schedule = Schedule.of(recipe, splits, runtime.accumulated)
    groups = [range(len(splits))] if stacked else [[one] for one in range(len(splits))]
    work = _work(modules[0], sample, schedule.batch_size * len(groups[0]))
    device = job_device(runtime, work)
    _refuse_shared(modules)
    if scaled and recipe.linear_start and recipe.wide:
        fitted.wide = fit_wide(sample, splits, seeds[0], runtime)
    with _isolated(runtime, work):
        objective = shared_objective(sample, splits) if recipe.regulariser == "effect" else None
        for index, group in enumerate(groups):
            jobs = []
            for number in group:
                scaler = Scaler(sample.x.shape[1])
                member = Member(modules[number], scaler, seeds[number], schedule.batch_size, work)
                own, start = left_by(fitted.wide, sample, number)
                line = scaled and recipe.linear_start and not fitted.wide
                jobs.append(_job(number, member, own, splits, runtime, scaled, line))
                if objective:
                    factor = recipe.regulariser_weight * recipe.outcome_weight
                    jobs[-1] = with_objective(jobs[-1], objective, start, factor)
            common = jobs, recipe, schedule, runtime, stage(progress, index, len(groups))
            fit: Fit = (
                StackedFit(*common) if stacked else PlainFit(*common, n_arms=sample.n_arms, **plain)
            )
            with seeded(jobs[0].member.seed, device), closing(fit):
                fit.try_out(device)
                run_until_stopped(fit, device)
            for job, kept in zip(jobs, fit.kept, strict=True):
                named = {id(one): fit.result(one) for one in kept}
                job.member.adopt([named[id(one)] for one in kept])
                fitted.members.append(job.member)
            fitted.history += fit.history
            _refuse_shared(modules)  # a callback may have thawed a shared part
    if progress:
        progress(1.0)


def _job(
    number: int,
    member: Member,
    sample: Sample,
    splits: Sequence[Split],
    runtime: Runtime,
    scaled: bool,
    line: bool,
) -> Job:
    """Learn the member's scaling and any `line`, from its own rows."""
    split, weight = splits[number], None
    if scaled:
        member.scaler.fit(sample.x, sample.outcome, split.train, sample.binary)
    outcome = member.scaler.outcome(as_tensor(sample.outcome))
    # One wild outcome among the validation rows would drown all the others, or overflow.
    reach = float(outcome[split.train].abs().max()) + 3
    if sample.weights is not None:
        weight = as_tensor(sample.weights / sample.weights[split.train].mean()).float()
    targets = Targets(as_tensor(sample.treatment), outcome.clamp(-reach, reach), weight)
    reader = replace(member.reader(sample.x, sample.inputs, runtime.loader), targets=targets)
    if line:
        # A single split's validation rows are left out, as they also weigh the parts of a blend.
        rows = np.r_[split.train, split.validation] if len(splits) > 1 else split.train
        member.slopes = linear_start(reader, sample, rows)
    return Job(number, member, replace(reader, slopes=member.slopes), split)


def _work(module: nn.Module, sample: Sample, rows: int) -> float:
    """The multiplications in a step. A module that is built on a GPU counts as large."""
    sized = [p for p in module.parameters() if not nn.parameter.is_lazy(p)]
    if sample.inputs:  # an encoder uses each weight many times for one image or text
        return inf
    placed = any(p.device.type != "cpu" for p in sized)
    return max(rows * sum(p.numel() for p in sized), SMALL_WORK * placed)


@contextmanager
def _isolated(runtime: Runtime, work: float) -> Iterator[None]:
    """Undo the caller's default device, autocast and modes of gradients, for the block."""
    threads = runtime.threads or (1 if work < SMALL_WORK else None)
    precision = nullcontext() if work == inf else full_precision()  # an encoder may want TF32
    with (
        on_host(),
        cpu_threads(threads),
        precision,
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        yield


def _refuse_shared(modules: Sequence[nn.Module]) -> None:
    learnt = [id(p) for module in modules for p in module.parameters() if p.requires_grad]
    if not learnt:
        raise InputError("The model has no weights that can learn. Leave its heads unfrozen.")
    if len(set(learnt)) < len(learnt):
        raise InputError(
            "model gave the same weights twice, so one fold would learn from another's rows. "
            "Build a new network on every call; only parts that stay frozen can be shared."
        )
