"""Fitting the parts of a blend, and weighing them on rows that they did not learn from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from rcl_torch.models.blend import trees
from rcl_torch.models.blend.fitted import FittedBlend, Parts, with_arm
from rcl_torch.models.blend.logistic import fit_logistic
from rcl_torch.models.blend.shares import logit_shares, outcome_shares
from rcl_torch.models.blend.trees import Task, fit_trees
from rcl_torch.models.kernel.inputs import Inputs
from rcl_torch.models.kernel.process import SEARCH_ROWS, fit_process
from rcl_torch.models.learner import Learner, Progress, Runtime, part
from rcl_torch.models.training.stack import NetworkLearner, named_network
from rcl_torch.tables.copies import copies
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, cpu_threads, on_host

KERNEL_ROWS, TREE_ROWS, TREE_CELLS = 100_000, (25_000, 200_000), 1_000_000
"""Of a longer table, these parts learn from so many rows; the trees from as many as `TREE_CELLS`
allow, within those bounds. The network learns from all."""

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
        networks = self.network.fit(sample, splits, seed, runtime, part(progress, 0, 3))
        rng, folds = np.random.default_rng([seed, 1]), _folds(sample, splits)
        rows = np.unique(np.concatenate([rows for fold in folds for rows in fold]))
        threads = runtime.threads or (1 if len(rows) < SEARCH_ROWS else None)
        with on_host(), cpu_threads(threads), threadpool_limits(threads, "blas"):
            pool = _some(_distinct(sample, rows), sample, KERNEL_ROWS, rng)
            own = [np.intersect1d(fit, pool, assume_unique=True) for fit, _ in folds]
            process = fit_process(sample, own, rng, networks.device)
            report(0.8)

            most = int(np.clip(TREE_CELLS / (sample.x.shape[1] + 1), *TREE_ROWS))
            pool, n = _some(rows, sample, most, rng), sample.n_arms
            x, arm, y = sample.x[pool], sample.treatment[pool], sample.outcome[pool]
            places = [[np.flatnonzero(np.isin(pool, rows)) for rows in fold] for fold in folds]
            weights = np.ones(len(pool)) if sample.weights is None else sample.weights[pool]
            weights = weights * weights.sum() / (weights @ weights)
            kernel, scale = process.predict_all(x), float(y.std()) or 1.0
            left = (y - kernel[:, np.arange(len(pool)), arm]) / scale
            tasks = [Task(f, r[f], j, r[j]) for (f, j), r in zip(places, left, strict=True)]
            residual_trees = fit_trees(with_arm(x, arm, n), weights, tasks, trees.OUTCOME, seed)

            tasks = [Task(fit, arm[fit], judge, arm[judge]) for fit, judge in places]
            objective = (
                {"objective": "multiclass", "num_class": n} if n > 2 else {"objective": "binary"}
            )
            arm_trees = fit_trees(
                with_arm(x, None, n), weights, tasks, trees.PROPENSITY | objective, seed
            )
            inputs = Inputs.of(x[:: -(-len(x) // SEARCH_ROWS)], rng)
            slopes = fit_logistic(inputs(as_tensor(x))[0].numpy(), np.eye(n)[arm], weights, tasks)
            models = Parts(networks, process, residual_trees, scale, arm_trees, inputs, slopes)

            found = np.zeros((2, 3, len(pool), n))
            times = np.zeros(len(pool))
            for member, (_, judge) in enumerate(places):
                if len(judge):
                    wanted = np.ones((2, 3), bool)
                    found[:, :, judge] += models.predict(
                        x[judge], member, wanted, kernel[member, judge]
                    )
                    times[judge] += 1
            judged = times > 0
            g, logits = found[:, :, judged] / times[judged, None]
            shares, intercepts, fits = _weigh(g, logits, arm[judged], y[judged], weights[judged])
        thinned = np.bincount(arm, minlength=n) / np.bincount(sample.treatment[rows], minlength=n)
        report(1.0)
        return FittedBlend(models, shares, intercepts - np.log(thinned), fits)

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedBlend:
        return FittedBlend.restore(state, self.network.restore(state["networks"], sample))


def named_blend(name: str, **options: Any) -> BlendLearner:
    """The `options` are those of its Dragonnet."""
    return BlendLearner(named_network("dragonnet", **options))


def _folds(sample: Sample, splits: Sequence[Split]) -> list[tuple[np.ndarray, np.ndarray]]:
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
    g: np.ndarray, logits: np.ndarray, arm: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parts' shares, (2, 3), the logits' intercepts, and each part's own R², (2, 3)."""
    own, member = g[:, np.arange(len(y)), arm], np.eye(g.shape[-1])[arm]
    shares = outcome_shares(own, y, weights)
    shares *= shares >= LEAST_SHARE
    factors, intercepts = logit_shares(logits, arm, weights)

    def r2(predicted: np.ndarray, target: np.ndarray) -> float:
        spread = weights @ np.square(target - np.average(target, 0, weights))
        with np.errstate(all="ignore"):
            return 1 - np.sum(weights @ np.square(target - predicted)) / np.sum(spread)

    def chances(part: np.ndarray) -> np.ndarray:
        factor, intercept = logit_shares(part[None], arm, weights)
        return softmax(factor * part + intercept, 1)

    fits = [[r2(part, y) for part in own], [r2(chances(part), member) for part in logits]]
    return np.stack([shares / shares.sum(), factors]), intercepts, np.array(fits)
