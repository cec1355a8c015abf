"""Fitting the parts of a blend, and weighing them on rows that they did not learn from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from rcl_torch.linalg.precision import full_precision
from rcl_torch.models.blend import trees
from rcl_torch.models.blend.fitted import PARTS, Assignment, FittedBlend, Parts, steered, with_arm
from rcl_torch.models.blend.logistic import fit_logistic
from rcl_torch.models.blend.shares import logit_shares, outcome_shares
from rcl_torch.models.blend.trees import FittedTrees, Task, fit_trees
from rcl_torch.models.kernel.index import Index, fit_index
from rcl_torch.models.kernel.inputs import Inputs
from rcl_torch.models.kernel.process import LONG, fit_process
from rcl_torch.models.kernel.regression import Rows
from rcl_torch.models.learner import Learner, Progress, Runtime, part
from rcl_torch.models.networks.recipe import IN_BLEND
from rcl_torch.models.training.learner import NetworkLearner
from rcl_torch.tables.copies import copies
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, cpu_threads, on_host

KERNEL_ROWS, TREE_ROWS, TREE_CELLS = 100_000, (25_000, 200_000), 1_000_000
"""Of a longer table, these parts learn from so many rows; the trees from as many as `TREE_CELLS`
allow, within those bounds. The network learns from all."""

STRONG_SELECTION = 2.0
"""Log-odds with a larger SD than this become an input of g. Where the arms barely overlap,
a curve along the propensity would otherwise be taken for a difference between them. Elsewhere the
estimated log-odds add more noise than they remove."""

Fold = tuple[np.ndarray, np.ndarray]

LEAST_SHARE = 0.02
"""A part with less is not worth its predictions."""


@dataclass(frozen=True)
class BlendLearner(Learner):
    """docs/models.md describes the parts, and what the folds share."""

    network: NetworkLearner

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedBlend:
        report = progress or (lambda done: None)
        rng, folds = np.random.default_rng([seed, 1]), _folds(sample, splits)
        rows = np.unique(np.concatenate([rows for fold in folds for rows in fold]))
        most = int(np.clip(TREE_CELLS / (sample.x.shape[1] + 1), *TREE_ROWS))
        chosen = _some(rows, sample, most, rng)
        pool = _Pool.of(sample, chosen, folds)
        threads = runtime.threads or (1 if len(rows) < LONG else None)
        with _computing(threads):
            assignment = _fit_assignment(pool, rng, seed)
            steering = _steering(
                pool, assignment.out_of_fold(pool.sample.x, [j for _, j in pool.folds])
            )
            read = sample
            if steering.size:
                logits = assignment.out_of_fold(sample.x, [split.test for split in splits])
                read = replace(sample, x=steered(sample.x, logits, steering))
        networks = self.network.fit(read, splits, seed, runtime, part(progress, 0, 2))
        with _computing(threads):
            distinct = _some(_distinct(sample, rows), sample, KERNEL_ROWS, rng)
            own = [np.intersect1d(fit, distinct, assume_unique=True) for fit, _ in folds]
            process = fit_process(read, own, rng, networks.device)
            kernel = process.predict_all(x := read.x[chosen])
            report(0.85)
            last = _fit_residuals(pool, x, kernel, seed), _fit_indices(pool, assignment.inputs)
            models = Parts(networks, assignment, steering, process, *last, *pool.unit)
            shares, intercepts, fits = _weigh(pool, models, kernel)
        sizes = (
            np.bincount(arms, minlength=sample.n_arms)
            for arms in (sample.treatment[rows], pool.sample.treatment)
        )
        report(1.0)
        return FittedBlend(models, shares, intercepts + np.log(np.divide(*sizes)), fits)

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedBlend:
        width = sample.x.shape[1] + state["steering"].shape[-1]
        read = replace(sample, x=np.empty((0, width), np.float32))
        return FittedBlend.restore(state, self.network.restore(state["networks"], read))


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


def named_blend(name: str, **options: Any) -> BlendLearner:
    """The `options` are those of its Dragonnet."""
    return BlendLearner(NetworkLearner(IN_BLEND.but(**options)))


@dataclass(frozen=True)
class _Pool:
    """Some rows, in order, and those of them that each member learns from and is judged on."""

    sample: Sample
    weights: np.ndarray
    folds: list[Fold]

    @classmethod
    def of(cls, sample: Sample, rows: np.ndarray, folds: Sequence[Fold]) -> "_Pool":
        some = Sample(sample.x[rows], sample.treatment[rows], sample.outcome[rows], sample.n_arms)
        places = [
            (np.isin(rows, fit).nonzero()[0], np.isin(rows, judge).nonzero()[0])
            for fit, judge in folds
        ]
        return cls(some, sample.counting_weights(rows), places)

    @property
    def unit(self) -> tuple[float, float]:
        """The outcome's mean and SD."""
        return float(self.sample.outcome.mean()), float(self.sample.outcome.std()) or 1.0

    def tasks(self, targets: Sequence[np.ndarray] | np.ndarray) -> list[Task]:
        """From each member's targets for all rows."""
        pairs = zip(self.folds, targets, strict=True)
        return [Task(fit, target[fit], judge, target[judge]) for (fit, judge), target in pairs]


def _fit_assignment(pool: _Pool, rng: np.random.Generator, seed: int) -> Assignment:
    x, arm, n = pool.sample.x, pool.sample.treatment, pool.sample.n_arms
    tasks = pool.tasks([arm] * len(pool.folds))
    objective = {"objective": "multiclass", "num_class": n} if n > 2 else {"objective": "binary"}
    inputs = Inputs.of(x[:: -(-len(x) // LONG)], rng)
    return Assignment(
        fit_trees(with_arm(x, None, n), pool.weights, tasks, trees.PROPENSITY | objective, seed),
        inputs,
        fit_logistic(inputs(as_tensor(x))[0].numpy(), np.eye(n)[arm], pool.weights, tasks),
    )


def _steering(pool: _Pool, logits: np.ndarray) -> np.ndarray:
    """The weights, (2, n, K), that give the log-odds of the K strongly selected arms."""
    n = pool.sample.n_arms
    factors = logit_shares(PARTS["propensity"][1:], logits, pool.sample.treatment, pool.weights)[0]
    every = factors[:, None, None] * (np.eye(n)[:, 1:] - np.eye(n)[:, :1])
    return every[..., np.einsum("pia,pak->ik", logits, every).std(0) > STRONG_SELECTION]


def _fit_residuals(pool: _Pool, x: np.ndarray, kernel: np.ndarray, seed: int) -> FittedTrees:
    """Trees on each member's residuals from its `kernel` predictions, (M, N, n)."""
    sample, arm = pool.sample, pool.sample.treatment
    tasks = pool.tasks((sample.outcome - kernel[:, np.arange(len(arm)), arm]) / pool.unit[1])
    x = with_arm(x, arm, sample.n_arms)
    return fit_trees(x, pool.weights, tasks, trees.OUTCOME, seed)


def _fit_indices(pool: _Pool, inputs: Inputs) -> list[Index]:
    sample, (centre, scale) = pool.sample, pool.unit
    y, weights = (as_tensor(v).float() for v in ((sample.outcome - centre) / scale, pool.weights))
    z, arm = torch.cat(inputs(as_tensor(sample.x)), 1), as_tensor(sample.treatment)
    rows = Rows(z, arm, y, weights, sample.n_arms)
    return [fit_index(rows.take(fit)) for fit, _ in pool.folds]


def _folds(sample: Sample, splits: Sequence[Split]) -> list[Fold]:
    """The rows that each member's parts learn from, and those that they are judged on.

    A single split is judged on its validation rows, which leaves its test rows untouched.
    """
    usable = np.ones(len(sample.outcome), bool) if sample.observed is None else sample.observed
    usable = usable if sample.weights is None else usable & (sample.weights > 0)
    pairs = [(np.r_[split.train, split.validation], split.test) for split in splits]
    if len(splits) == 1:
        pairs = [(splits[0].train, splits[0].validation)]
    return [(fit[usable[fit]], judge[usable[judge]]) for fit, judge in pairs]


def _distinct(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Without copies of a row, which would pass for an outcome without noise."""
    labels = copies(sample)
    return rows if labels is None else rows[np.unique(labels[rows], return_index=True)[1]]


def _some(rows: np.ndarray, sample: Sample, most: int, rng: np.random.Generator) -> np.ndarray:
    """About `most` of the rows, in order. Large arms are thinned first."""
    if len(rows) <= most:
        return rows
    sizes = np.bincount(sample.treatment[rows], minlength=sample.n_arms)
    ordered = np.sort(sizes)
    cap = np.max((most - ordered.cumsum() + ordered) / np.arange(len(sizes), 0, -1))
    return rows[rng.random(len(rows)) * sizes[sample.treatment[rows]] < cap]


def _weigh(
    pool: _Pool, models: Parts, kernel: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, list[np.ndarray]]:
    """The parts' shares in g and in the logits, the latter's intercepts, and each part's R²."""
    sample, count = pool.sample, len(PARTS["outcome"])
    found, times = (
        np.zeros((count + len(PARTS["propensity"]), *kernel.shape[1:])),
        np.zeros(len(sample.x)),
    )
    for member, (_, rows) in enumerate(pool.folds):
        if len(rows):
            every = np.ones(count, bool)
            found[:, rows] += np.concatenate(
                models.predict(sample.x[rows], member, every, kernel[member, rows])
            )
            times[rows] += 1
    judged = times > 0
    g, logits = np.split(found[:, judged] / times[judged, None], [count])
    arm, y, weights = sample.treatment[judged], sample.outcome[judged], pool.weights[judged]
    own, marks = g[:, np.arange(len(y)), arm], np.eye(g.shape[-1])[arm]
    shares = outcome_shares(PARTS["outcome"], own, y, weights)
    shares *= shares >= LEAST_SHARE
    factors, intercepts = logit_shares(PARTS["propensity"], logits, arm, weights)

    def r2(predicted: np.ndarray, target: np.ndarray) -> float:
        spread = weights @ np.square(target - np.average(target, 0, weights))
        with np.errstate(all="ignore"):
            return 1 - np.sum(weights @ np.square(target - predicted)) / np.sum(spread)

    def chances(part: np.ndarray) -> np.ndarray:
        factor, intercept = logit_shares(["alone"], part[None], arm, weights)
        return softmax(factor * part + intercept, 1)

    fits = [[r2(part, y) for part in own], [r2(chances(part), marks) for part in logits]]
    return [shares / shares.sum(), factors], intercepts, [*map(np.array, fits)]
