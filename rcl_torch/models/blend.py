"""A blend: named parts, weighed on rows that they did not learn from (Breiman 1996).

    g = Σₖ sₖ gₖ,  with sₖ ≥ 0 and Σₖ sₖ = 1;        π = softmax(b + Σₖ fₖ logitsₖ),  with fₖ ≥ 0.

parts.py has the parts' interface, auto.py lists the default's, and shares.py finds s, f and b.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from rcl_torch.linalg.precision import full_precision
from rcl_torch.models.learner import Fitted, Learner, Progress, stage
from rcl_torch.models.parts import (
    OUTCOME,
    PROPENSITY,
    TARGETS,
    FittedPart,
    Fold,
    Part,
    Task,
    thinned,
)
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.shares import logit_r2, logit_shares, outcome_shares, r2
from rcl_torch.models.upgrades import upgraded_blend
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import cpu_threads, on_host


class Named(NamedTuple):
    """A part's line in a blend.

    Attributes:
        name: As `study.parts` shows it; unique among the parts of one target.
        predicts: Its targets. A part of the propensity alone never sees an outcome.
        base: An earlier part, whose residuals it learns and to whose outcomes its own are added.
        prior_sd: Of its share, whose prior mean is in proportion to the square.
        least_rows: A table with fewer goes without the part.
    """

    name: str
    part: Part
    predicts: tuple[str, ...]
    base: str | None = None
    prior_sd: float = 0.3
    least_rows: int = 0


@dataclass(frozen=True)
class Models:
    """A blend's fitted parts, before they are weighed.

    Attributes:
        selection: The K parts of the propensity alone, by their position in `parts`.
        steering: Turns their logits into S further columns for the other parts, (K, n, S).
    """

    parts: Sequence[Named]
    fitted: dict[int, FittedPart]
    steering: np.ndarray
    binary: bool

    @property
    def selection(self) -> list[int]:
        return [i for i, one in enumerate(self.parts) if OUTCOME not in one.predicts]

    def of(self, target: str) -> list[Named]:
        """The parts that predict it."""
        return [one for one in self.parts if target in one.predicts]

    def selection_logits(self, x: np.ndarray, held_out: Sequence[np.ndarray]) -> np.ndarray:
        """(K, N, n), each row's by a member that held it out, or else by the first."""
        holder = np.zeros(len(x), int)
        for member, rows in enumerate(held_out):
            holder[rows] = member
        logits = np.zeros((len(self.selection), len(x), self.steering.shape[1]))
        for member in np.unique(holder):
            own = x[holder == member]
            for k, i in enumerate(self.selection):
                logits[k, holder == member] = self.fitted[i].predict(own, member)[PROPENSITY]
        return logits

    def steered(self, x: np.ndarray, logits: Any) -> np.ndarray:
        """The covariates and the steering columns, from the selection's logits, (K, N, n)."""
        if not self.steering.size:
            return x
        return np.hstack([x, np.einsum("kia,kas->is", logits, self.steering)], dtype=x.dtype)

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Each part's outcomes and each part's logits, both (parts, N, n)."""
        each = {i: self.fitted[i].predict(x, member) for i in self.selection}
        x = self.steered(x, [each[i][PROPENSITY] for i in self.selection])
        outcomes: dict[str | None, np.ndarray] = {}
        for i, one in enumerate(self.parts):
            if OUTCOME in one.predicts:
                each[i] = self.fitted[i].predict(x, member)
                outcomes[one.name] = each[i][OUTCOME] + outcomes.get(one.base, 0)
        g = np.stack(list(outcomes.values()))
        logits = np.stack([each[i][PROPENSITY] for i in sorted(each) if PROPENSITY in each[i]])
        return g.clip(0, 1) if self.binary else g, logits


@dataclass(frozen=True)
class FittedBlend(Fitted):
    """The `models`, with their `shares` and their out-of-fold `r2` by target, and π's b.

    Attributes:
        known: By member, the covariates that it was weighed on and its parts' predictions of them.
            `held_out` takes them, so as not to predict those rows twice.
    """

    models: Models
    shares: dict[str, np.ndarray]
    intercepts: np.ndarray
    r2: dict[str, np.ndarray]
    known: dict[int, tuple[np.ndarray, ...]] = field(default_factory=dict)

    @property
    def device(self) -> torch.device:
        return _device(self.models)

    def curves(self) -> list[dict[str, float]]:
        return [record for fitted in self.models.fitted.values() for record in fitted.curves()]

    def parts(self) -> list[dict[str, Any]]:
        return [
            {"predicts": target, "part": one.name, "share": share / (shares.sum() or 1), "r2": fit}
            for target, shares in self.shares.items()
            for one, share, fit in zip(self.models.of(target), shares, self.r2[target], strict=True)
        ]

    @on_host()
    @full_precision()
    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        return self._blended(*self.models.predict(x, member))

    def held_out(
        self, sample: Sample, rows: np.ndarray, member: int
    ) -> tuple[np.ndarray, np.ndarray]:
        x, *each = self.known.pop(member, (None,))
        if x is None or not np.array_equal(x, sample.x[rows], equal_nan=True):
            return self.predict(sample.x[rows], member)
        return self._blended(*each)

    def _blended(self, g: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits = np.tensordot(self.shares[PROPENSITY], logits, 1) + self.intercepts
        return np.tensordot(self.shares[OUTCOME], g, 1), softmax(logits, 1)

    def state(self) -> dict[str, Any]:
        models = self.models
        parts = [
            {"name": one.name, "predicts": one.predicts, "base": one.base}
            | {"state": models.fitted[i].state()}
            for i, one in enumerate(models.parts)
        ]
        weights = {"shares": self.shares, "intercepts": self.intercepts, "r2": self.r2}
        return {"parts": parts, "steering": models.steering, **weights}


@dataclass(frozen=True)
class Blend(Learner):
    """Fits the parts in turn, those of the propensity alone first, and weighs them.

    Attributes:
        subset_cells, subset_rows: The shares, and the parts that are slow, learn from as many rows
            as these cells allow, within these bounds.
        strong_selection: An arm's log-odds become a column for the other parts if their SD is
            above this. Where the arms barely overlap, a curve along the propensity would otherwise
            be taken for a difference between them. Elsewhere they add more noise than they remove.
        threaded_rows: With fewer, more threads gain little and stall beside a busy process.
    """

    parts: tuple[Named, ...]
    subset_cells: int = 1_000_000
    subset_rows: tuple[int, int] = (25_000, 200_000)
    strong_selection: float = 2.0
    threaded_rows: int = 10_000

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedBlend:
        task, chosen, arm_sizes = self._task(sample, splits, seed, runtime)
        parts = [one for one in self.parts if len(sample.x) >= one.least_rows]
        models = Models(parts, {}, np.zeros((0, sample.n_arms, 0)), sample.binary)
        with _computing(runtime.threads or (1 if arm_sizes.sum() < self.threaded_rows else None)):
            for i in models.selection:
                models.fitted[i] = parts[i].part.fit(task)
            models, steered = replace(models, steering=self._steering(models, task)), task
            if models.steering.size:
                logits = models.selection_logits(sample.x, [split.test for split in splits])
                x = models.steered(sample.x, logits)
                subset = replace(task.subset, x=x[chosen])
                steered = replace(task, sample=replace(sample, x=x), subset=subset)
            self._fit_the_rest(models, steered, progress)
            blend = self._weighed(models, task)
        # Thinning the large arms has raised the odds of the small ones.
        kept = np.bincount(task.subset.treatment, minlength=sample.n_arms)
        return replace(blend, intercepts=blend.intercepts + np.log(arm_sizes / kept))

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedBlend:
        """With the parts that were saved, whichever others this blend has."""
        state = upgraded_blend(state)
        known = {(one.name, one.predicts): one for one in self.parts}
        saved, steering = state["parts"], state["steering"]
        parts = [known[one["name"], one["predicts"]]._replace(base=one["base"]) for one in saved]
        fitted = {}
        for i, one in enumerate(parts):
            width = sample.x.shape[1] + steering.shape[-1] * (OUTCOME in one.predicts)
            columns = replace(sample, x=np.empty((0, width), np.float32))
            with on_host():
                fitted[i] = one.part.restore(saved[i]["state"], columns)
        models = Models(parts, fitted, steering, sample.binary)
        return FittedBlend(models, state["shares"], state["intercepts"], state["r2"])

    def _task(
        self, sample: Sample, splits: Sequence[Split], seed: int, runtime: Runtime
    ) -> tuple[Task, np.ndarray, np.ndarray]:
        """The task, its subset's rows in the table, and each arm's size before thinning."""
        usable = np.ones(len(sample.outcome), bool) if sample.observed is None else sample.observed
        usable = usable if sample.weights is None else usable & (sample.weights > 0)
        pairs = [(np.r_[split.train, split.validation], split.test) for split in splits]
        if len(splits) == 1:  # it is judged on its validation rows, to leave its test rows alone
            pairs = [(splits[0].train, splits[0].validation)]
        marks = np.zeros((len(pairs), 2, len(usable)), bool)
        for own, (train, held_out) in zip(marks, pairs, strict=True):
            own[0, train], own[1, held_out] = usable[train], usable[held_out]
        rows, p = np.flatnonzero(marks.any((0, 1))), sample.x.shape[1]
        most = int(np.clip(self.subset_cells / (p + 1), *self.subset_rows))
        chosen = thinned(rows, sample, most, np.random.default_rng([seed, 2]))
        x, arm, y = (values[chosen] for values in (sample.x, sample.treatment, sample.outcome))
        subset = Sample(x, arm, y, sample.n_arms, sample.binary, sample.counting_weights(chosen))
        folds = [Fold(*map(np.flatnonzero, own[:, chosen])) for own in marks]
        task = Task(sample, splits, marks[:, 0].copy(), subset, folds, p, seed, runtime)
        return task, chosen, np.bincount(sample.treatment[rows], minlength=sample.n_arms)

    def _steering(self, models: Models, task: Task) -> np.ndarray:
        """The weights, (K, n, S), that give the log-odds of the S strongly selected arms."""
        if not models.selection:
            return models.steering
        subset, eye = task.subset, np.eye(task.subset.n_arms)
        logits = models.selection_logits(subset.x, [fold.held_out for fold in task.folds])
        prior_sds = [models.parts[i].prior_sd for i in models.selection]
        factors = logit_shares(logits, subset.treatment, task.weights, prior_sds)[0]
        every = factors[:, None, None] * (eye[:, 1:] - eye[:, :1])
        return every[..., np.einsum("kia,kas->is", logits, every).std(0) > self.strong_selection]

    def _fit_the_rest(self, models: Models, task: Task, progress: Progress | None) -> None:
        places = {one.name: i for i, one in enumerate(models.parts) if OUTCOME in one.predicts}
        for step, i in enumerate(places.values()):
            one, report = models.parts[i], stage(progress, step, len(places))
            own = replace(task, progress=report, device=_device(models))
            if one.base:
                base = models.fitted[places[one.base]]
                own = replace(own, offset=base.outcomes(task.subset.x, len(task.folds)))
            models.fitted[i] = one.part.fit(own)
            if report:
                report(1.0)

    def _weighed(self, models: Models, task: Task) -> FittedBlend:
        subset, count = task.subset, len(models.of(OUTCOME))
        sums = np.zeros((count + len(models.of(PROPENSITY)), len(subset.x), subset.n_arms))
        times = np.zeros(len(subset.x))  # a row is held out once in each repeat
        known: dict[int, tuple[np.ndarray, ...]] = {}
        for member, (_, rows) in enumerate(task.folds):
            if len(rows):
                each = models.predict(x := subset.x[rows], member)
                sums[:, rows] += np.concatenate(each)
                if len(subset.x) == len(task.sample.x) and member < 5:  # more would take memory
                    known[member] = x, *each
                times[rows] += 1
        judged = times > 0
        g, logits = np.split(sums[:, judged] / times[judged, None], [count])
        arm, y, weights = subset.treatment[judged], subset.outcome[judged], task.weights[judged]
        g = g[:, np.arange(len(y)), arm]
        prior_sds = {target: [one.prior_sd for one in models.of(target)] for target in TARGETS}
        shares = outcome_shares(g, y, weights, prior_sds[OUTCOME])
        factors, intercepts = logit_shares(logits, arm, weights, prior_sds[PROPENSITY])
        fits = {
            OUTCOME: np.array([r2(one, y, weights) for one in g]),
            PROPENSITY: np.array([logit_r2(one, arm, weights) for one in logits]),
        }
        weighed = {OUTCOME: shares, PROPENSITY: factors}
        return FittedBlend(models, weighed, intercepts, fits, known)


def _device(models: Models) -> torch.device:
    devices = [fitted.device for fitted in models.fitted.values()]
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


@contextmanager
def _computing(threads: int | None) -> Iterator[None]:
    with (
        on_host(),
        full_precision(),
        torch.inference_mode(),
        cpu_threads(threads),
        threadpool_limits(threads, "blas"),
    ):
        yield
