"""Fitting the Gaussian process to every fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rcl_torch.estimators.rows import accurate_dtype
from rcl_torch.models.devices import HOST
from rcl_torch.models.kernel.features import Features, Layout, find_pairs, splines
from rcl_torch.models.kernel.inputs import COMPONENTS, MOST_COLUMNS, Inputs
from rcl_torch.models.kernel.matern import Eigenfunctions, learn_scales
from rcl_torch.models.kernel.regression import (
    Moments,
    Posterior,
    Prior,
    learn_prior,
)
from rcl_torch.tables.sample import Sample
from rcl_torch.tensors import as_tensor

SEARCH_ROWS = 10_000
"""The features are chosen on this many rows at most. Beyond it, the members share one prior."""

SHARING_ROWS, ROWS_PER_COLUMN = 600, 10
"""In a smaller table, one row moves the kernel's scales measurably, so each member has its own."""

SLACK, OWN_SLACK = 1.2, -0.7
"""Added to the logarithms of the shared and of the arms' own variances. Shrinking what the arms
share leaves confounding behind, whereas the noise that replaces it averages out."""

MOST_POINTS = 800
_ITERATIONS, _UNTIED_ITERATIONS = 4, 2
_CHUNK = 1024


@dataclass(frozen=True)
class FittedProcess:
    """Each member's features, and its weights on them, (F, n), in the outcome's units.

    `features` has one entry where the members share them. Predictions are `centre` plus the sum.
    """

    features: list[Features]
    weights: list[Tensor]
    centres: list[float]

    def predict(self, x: np.ndarray, member: int) -> np.ndarray:
        """The outcome under each arm, (N, n)."""
        features = self.features[member % len(self.features)]
        return _times(features, x, self.weights[member]) + self.centres[member]

    def predict_all(self, x: np.ndarray) -> np.ndarray:
        """Every member's predictions, (M, N, n)."""
        if len(self.features) > 1:
            return np.stack([self.predict(x, member) for member in range(len(self.weights))])
        found = _times(self.features[0], x, torch.cat(self.weights, 1))
        return found.reshape(len(x), len(self.weights), -1).swapaxes(0, 1) + self.centres[0]

    def state(self) -> dict[str, Any]:
        return {
            "features": [features.arrays() for features in self.features],
            "weights": [weights.cpu().numpy() for weights in self.weights],
            "centres": self.centres,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "FittedProcess":
        features = [Features.from_arrays(arrays, HOST) for arrays in state["features"]]
        return cls(features, [torch.tensor(part) for part in state["weights"]], state["centres"])


def _times(features: Features, x: np.ndarray, weights: Tensor) -> np.ndarray:
    step = _CHUNK // 4 if weights.device == HOST else 32 * _CHUNK
    parts = [features.times(part.to(weights.device), weights) for part in as_tensor(x).split(step)]
    return torch.cat(parts).cpu().double().numpy()


class _Rows:
    """The rows to learn from, with a standardised outcome, and weights that count as rows do.

    Features and their sums are computed on `device`, and equations are solved on `solver`.
    """

    def __init__(self, sample: Sample, rows: np.ndarray, device: torch.device) -> None:
        self.sample, self.device = sample, device
        self.solver = device if accurate_dtype(device) == torch.float64 else "cpu"
        self.centre, self.scale = (
            float(sample.outcome[rows].mean()),
            float(sample.outcome[rows].std()) or 1.0,
        )
        weights = None if sample.weights is None else sample.weights[rows]
        self.unit = 1.0 if weights is None else weights.sum() / (weights @ weights)

    def outcome(self, rows: np.ndarray) -> Tensor:
        return as_tensor((self.sample.outcome[rows] - self.centre) / self.scale).float()

    def layout(self, features: Features) -> Layout:
        return Layout(*(part.to(self.solver) for part in features.layout()))

    def moments(self, features: Features, layout: Layout, rows: np.ndarray) -> Moments:
        """`features` are on the device already."""
        sample, size, n = self.sample, len(layout.group), self.sample.n_arms
        shapes = (size, size), (n, len(layout.own), size), (n, size), (2,)
        found = Moments(*(layout.start.new_zeros(shape) for shape in shapes))
        for arm in range(n):
            members = rows[sample.treatment[rows] == arm]
            for start in range(0, len(members), 2 * _CHUNK):
                part = members[start : start + 2 * _CHUNK]
                phi, y = (
                    features(as_tensor(sample.x[part]).to(self.device)),
                    self.outcome(part).to(self.device),
                )
                root = torch.ones_like(y)
                if sample.weights is not None:
                    root = (
                        as_tensor(sample.weights[part] * self.unit).float().sqrt().to(self.device)
                    )
                    phi, y = phi.mul_(root[:, None]), y * root
                gram = (phi.T @ phi).to(self.solver)
                found.gram.add_(gram)
                found.strips[arm] += gram[layout.own]
                found.sides[arm] += (y @ phi).to(self.solver)
                found.totals.add_(torch.stack([y @ y, root @ root]).to(self.solver))
        return found

    def residuals(self, features: Features, rows: np.ndarray) -> Tensor:
        """What a fit with these features leaves of the rows' own outcomes."""
        layout, features = self.layout(features), features.to(self.device)
        moments = self.moments(features, layout, rows)
        weights = Posterior(moments, layout, learn_prior(moments, layout, 2), moments).weights
        fitted = _times(features, self.sample.x[rows], weights.float().to(self.device))
        own = fitted[np.arange(len(rows)), self.sample.treatment[rows]]
        return self.outcome(rows) - as_tensor(own).float()


def _choose_features(data: _Rows, rows: np.ndarray, rng: np.random.Generator) -> Features:
    """The rows are in random order, so the first of them serve as inducing points."""
    x = data.sample.x[rows]
    inputs = Inputs.of(x, rng)
    z = inputs(as_tensor(x))[0]
    additive = Features(inputs, *splines(z), torch.zeros(2, 0, dtype=torch.long))
    if not z.shape[1]:
        return additive
    pairs = find_pairs(z, data.residuals(additive, rows))
    known = z, as_tensor(data.sample.treatment[rows]), data.outcome(rows)
    z, arm, y = (part.to(data.solver) for part in known)
    points = z[: min(int(12 * len(z) ** 0.5), MOST_POINTS)]
    kernel = Eigenfunctions.of(points, learn_scales(z, arm, y, rng), int(0.6 * len(points)) + 1)
    return replace(additive, pairs=pairs, kernels=(kernel,))


def fit_process(
    sample: Sample, folds: Sequence[np.ndarray], rng: np.random.Generator, device: torch.device
) -> FittedProcess:
    """One member for each array of rows to learn from."""
    rows = np.unique(np.concatenate(folds))
    columns = sample.x.shape[1] if sample.x.shape[1] <= MOST_COLUMNS else COMPONENTS
    if len(folds) > 1 and len(rows) < max(SHARING_ROWS, ROWS_PER_COLUMN * columns):
        alone = [fit_process(sample, [fold], rng, device) for fold in folds]
        return FittedProcess(
            [fit.features[0] for fit in alone],
            [fit.weights[0] for fit in alone],
            [fit.centres[0] for fit in alone],
        )
    data = _Rows(sample, rows, device)
    features = _choose_features(data, rng.permutation(rows)[:SEARCH_ROWS], rng)
    layout, features = data.layout(features), features.to(device)

    # A member's sums are the whole less those of its other rows, and those add up to the whole.
    others = [np.setdiff1d(rows, fold, assume_unique=True) for fold in folds]
    kept, rest = [], rows
    for part in others[:5]:
        if not np.isin(part, rest).all():
            break
        kept.append(data.moments(features, layout, part))
        rest = np.setdiff1d(rest, part, assume_unique=True)
    whole = reduce(Moments.plus, kept, data.moments(features, layout, rest))

    def learn(moments: Moments) -> list[Prior]:
        """Whether the arms depart from their common part alike, or not, is averaged over."""
        tied = learn_prior(moments, layout, _ITERATIONS)
        untied = learn_prior(moments, layout, _UNTIED_ITERATIONS, False, tied)
        return [Prior(prior.shared + SLACK, prior.own + OWN_SLACK) for prior in (tied, untied)]

    shared, weights = learn(whole) if len(rows) > SEARCH_ROWS else None, []
    for member, part in enumerate(others):
        left_out = kept[member] if member < len(kept) else data.moments(features, layout, part)
        own = whole.plus(left_out, -1)
        each = [Posterior(own, layout, prior, whole).weights for prior in shared or learn(own)]
        weights.append((torch.stack(each).mean(0) * data.scale).float().to(device))
    return FittedProcess([features], weights, [data.centre] * len(folds))
