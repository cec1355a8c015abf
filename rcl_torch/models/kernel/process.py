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
from rcl_torch.models.kernel.features import Features, Layout, splines
from rcl_torch.models.kernel.finding import find_products
from rcl_torch.models.kernel.inputs import COMPONENTS, MOST_COLUMNS, Inputs, spread
from rcl_torch.models.kernel.matern import Eigenfunctions, learn_scales
from rcl_torch.models.kernel.products import Products
from rcl_torch.models.kernel.regression import (
    OWN_SLACK,
    SLACK,
    Moments,
    Posterior,
    Prior,
    Rows,
    learn_prior,
)
from rcl_torch.tables.sample import Sample
from rcl_torch.tensors import as_tensor

SEARCH_ROWS, SEARCH_CELLS = (10_000, 40_000), 400_000
"""The features are chosen on as many rows as these cells allow, within those bounds."""

LONG, VERY_LONG = 10_000, 50_000
"""With more rows than these, the members share one prior, and then their products too."""

SHARING_ROWS, ROWS_PER_COLUMN = 600, 10
"""In a smaller table, one row moves the kernel's scales measurably, so each member has its own."""

MOST_POINTS = 500
_ITERATIONS, _UNTIED_ITERATIONS = 3, 1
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


class _Table:
    """The rows to learn from, with a standardised outcome, and weights that count as rows do.

    Features and their sums are computed on `device`, and equations are solved on `solver`.
    """

    def __init__(self, sample: Sample, rows: np.ndarray, device: torch.device) -> None:
        self.sample, self.device = sample, device
        self.solver = device if accurate_dtype(device) == torch.float64 else "cpu"
        self.centre = float(sample.outcome[rows].mean())
        self.scale = float(sample.outcome[rows].std()) or 1.0
        self.weights = np.zeros(len(sample.outcome), np.float32)
        self.weights[rows] = sample.counting_weights(rows)

    def by_arm(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort(self.sample.treatment[rows], kind="stable")]

    def take(self, rows: np.ndarray) -> Rows:
        """With the raw covariates, on the host."""
        sample = self.sample
        y = ((sample.outcome[rows] - self.centre) / self.scale).astype(np.float32)
        x, arm, weights = (v[rows] for v in (sample.x, sample.treatment, self.weights))
        return Rows(as_tensor(x), as_tensor(arm), as_tensor(y), as_tensor(weights), sample.n_arms)

    def moments(self, features: Features, layout: Layout, rows: np.ndarray) -> Moments:
        """`features` are on the device already."""
        chunks = np.array_split(self.by_arm(rows), 1 + len(rows) // (2 * _CHUNK))
        taken = (self.take(chunk).to(self.device) for chunk in chunks)
        each = (
            Moments.of(part._replace(z=features(part.z)), layout, self.solver) for part in taken
        )
        return reduce(Moments.plus, each)


def _choose_features(
    data: _Table, chosen: np.ndarray, folds: Sequence[np.ndarray], rng: np.random.Generator
) -> tuple[Features, list[Tensor]]:
    """The features of all folds, and which of them each may use: the products that it found."""
    chosen = data.by_arm(chosen)
    rows = data.take(chosen)
    inputs = Inputs.of(rows.z.numpy(), rng)
    z = inputs(rows.z)[0]
    additive = Features(inputs, *splines(z), Products.of([]), z.new_zeros(0))
    if not z.shape[1]:
        return additive, [additive.using([])]
    phi = additive.to(data.device)(rows.z.to(data.device))
    parts = [as_tensor(np.isin(chosen, fold).nonzero()[0]) for fold in folds]
    rows = rows._replace(z=z)
    found, explained = find_products(rows, parts, additive, phi, data.solver)
    every = list(dict.fromkeys(product for own in found for product in own))
    products = Products.of(every)
    gain = 1 / spread(products(z)).clamp(min=1e-3)
    # The kernel's scales are learnt on what the products leave, or it would chase their steps.
    rows = rows._replace(y=rows.y - explained).to(data.solver)
    points = rows.z[rng.permutation(len(z))[: min(int(12 * len(z) ** 0.5), MOST_POINTS)]]
    scales = learn_scales(rows.z, rows.arm, rows.y, rng)
    kernel = Eigenfunctions.of(points, scales, int(0.6 * len(points)) + 1)
    features = replace(additive, products=products, gain=gain, kernel=kernel)
    return features, [features.using([product in own for product in every]) for own in found]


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
    data = _Table(sample, rows, device)
    most = int(np.clip(SEARCH_CELLS / max(sample.x.shape[1], 1), *SEARCH_ROWS))
    searched = folds if len(rows) <= VERY_LONG else [rows]
    features, usable = _choose_features(data, rng.permutation(rows)[:most], searched, rng)
    layout, features = features.layout().to(data.solver), features.to(device)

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

    shared, weights = learn(whole) if len(rows) > LONG else None, []
    for member, part in enumerate(others):
        left_out = kept[member] if member < len(kept) else data.moments(features, layout, part)
        own = whole.plus(left_out, -1).only(usable[member % len(usable)].to(data.solver), layout)
        each = [Posterior(own, layout, prior, whole).weights for prior in shared or learn(own)]
        weights.append((torch.stack(each).mean(0) * data.scale).float().to(device))
    return FittedProcess([features], weights, [data.centre] * len(folds))
