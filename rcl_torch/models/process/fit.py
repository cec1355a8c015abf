"""The Gaussian process as a part of a blend: choose its features, then weight them in each fold.

    g(x, a) = φ(x) · (w + c_a)

features.py has φ, search.py finds its products, scales.py its kernel, and regression.py w and c.
Only sums over rows are needed, so one method serves every size of table.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from rcl_torch.estimators.rows import accurate_dtype
from rcl_torch.linalg.scaling import moments
from rcl_torch.models.devices import HOST
from rcl_torch.models.parts import OUTCOME, FittedPart, Part, Predicted, Task, outcome_unit, thinned
from rcl_torch.models.process.columns import Taming
from rcl_torch.models.process.features import Features, Splines
from rcl_torch.models.process.products import Product, Products
from rcl_torch.models.process.regression import (
    Layout,
    Observations,
    Posterior,
    Regression,
    Shrinkage,
    Sums,
)
from rcl_torch.models.process.scales import Matern
from rcl_torch.models.process.search import Search, SearchSettings, Smoother
from rcl_torch.tables.copies import copies
from rcl_torch.tables.sample import Sample
from rcl_torch.tensors import as_tensor

_CHUNK, _DEVICE_CHUNK = 512, 2**15  # rows at a time: on the host their features stay in the cache


@dataclass(frozen=True)
class FittedProcess(FittedPart):
    """Each member predicts its centre plus φ(x) times its weights, (F, n), in the outcome's units.

    `features` has one entry where the members share them.
    """

    features: list[Features]
    weights: list[Tensor]
    centres: list[float]

    def predict(self, x: np.ndarray, member: int) -> Predicted:
        features = self.features[member % len(self.features)]
        return {OUTCOME: _times(features, x, self.weights[member]) + self.centres[member]}

    def outcomes(self, x: np.ndarray, members: int) -> np.ndarray:
        if len(self.features) > 1:
            return super().outcomes(x, members)
        each = _times(self.features[0], x, torch.cat(self.weights, 1))
        return each.reshape(len(x), members, -1).swapaxes(0, 1) + self.centres[0]


def _times(features: Features, x: np.ndarray, weights: Tensor) -> np.ndarray:
    chunks = as_tensor(x).split(_CHUNK if weights.device == HOST else _DEVICE_CHUNK)
    return features.times(chunks, weights).cpu().double().numpy()


class _TrainingRows:
    """The rows to learn from, with a standardised outcome, and weights that count as rows do.

    Features and their sums are computed on `device`, and equations are solved on `solver`.
    """

    def __init__(self, sample: Sample, rows: np.ndarray, device: torch.device) -> None:
        self.sample, self.rows, self.device = sample, rows, device
        self.solver = device if accurate_dtype(device) == torch.float64 else "cpu"
        self.centre, self.scale = outcome_unit(sample.outcome[rows])
        self.weights = np.zeros(len(sample.outcome), np.float32)
        self.weights[rows] = sample.counting_weights(rows)

    def by_arm(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort(self.sample.treatment[rows], kind="stable")]

    def take(self, rows: np.ndarray) -> Observations:
        """With the raw covariates, on the host."""
        y = ((self.sample.outcome[rows] - self.centre) / self.scale).astype(np.float32)
        x, arm = as_tensor(self.sample.x[rows]), as_tensor(self.sample.treatment[rows])
        return Observations(x, arm, as_tensor(y), as_tensor(self.weights[rows]), self.sample.n_arms)

    def sums(self, features: Features, rows: np.ndarray) -> Sums:
        """`features` are on the device already."""
        chunks = np.array_split(self.by_arm(rows), 1 + len(rows) // (4 * _CHUNK))
        taken = (self.take(chunk).to(self.device) for chunk in chunks)
        each = (Sums.of(one._replace(z=features(one.z)), self.solver) for one in taken)
        return reduce(Sums.plus_, each)


@dataclass(frozen=True)
class GaussianProcess(Part):
    """Suits smooth surfaces, thresholds and rules, and small tables. It does most of the work.

    What the folds share leaks a little of each row's outcome into its own prediction. The leak
    falls as 1/N while the cost of avoiding it rises, so longer tables share more.

    Attributes:
        most_rows: Of a longer table, it learns from so many.
        search_cells, search_rows: The features are chosen on as many rows as these cells allow,
            within these bounds.
        share_features, rows_per_column: With fewer rows than either asks, one row moves the
            kernel's scales measurably, so the folds share nothing.
        share_start: With more rows, one search of them all starts each fold's, and the folds share
            a second step towards the prior. At 1,000 rows each would hide 2% of the squared error.
        share_prior, share_products: With more rows than these, the folds share those whole.
        kernel: None leaves only the columns, their splines and the products.
    """

    most_rows: int = 100_000
    search_cells: int = 400_000
    search_rows: tuple[int, int] = (10_000, 40_000)
    share_features: int = 600
    rows_per_column: int = 10
    share_start: int = 3_000
    share_prior: int = 10_000
    share_products: int = 50_000
    taming: Taming = field(default_factory=Taming)
    splines: Splines = field(default_factory=Splines)
    search: SearchSettings = field(default_factory=SearchSettings)
    kernel: Matern | None = field(default_factory=Matern)
    shrinkage: Shrinkage = field(default_factory=Shrinkage)
    fitted = FittedProcess

    def fit(self, task: Task) -> FittedProcess:
        rng, rows = task.rng(), np.flatnonzero(task.learns.any(0))
        if (labels := copies(task.sample)) is not None:  # they would pass for a lack of noise
            rows = rows[np.sort(np.unique(labels[rows], return_index=True)[1])]
        rows = thinned(rows, task.sample, self.most_rows, rng)
        return self.fit_folds(
            task.sample, [rows[own[rows]] for own in task.learns], rng, task.device
        )

    def fit_folds(
        self,
        sample: Sample,
        folds: Sequence[np.ndarray],
        rng: np.random.Generator,
        device: torch.device = HOST,
    ) -> FittedProcess:
        """One member for each array of rows to learn from."""
        rows = np.unique(np.concatenate(folds))
        least = self.rows_per_column * self.taming.width(sample.x.shape[1])
        if len(folds) > 1 and len(rows) < max(self.share_features, least):
            alone = [vars(self.fit_folds(sample, [fold], rng, device)).values() for fold in folds]
            return FittedProcess(*([one[0] for one in own] for own in zip(*alone, strict=True)))
        table = _TrainingRows(sample, rows, device)
        features, products = self._features(table, folds, rng)
        layout = Layout.of(features.families(), self.shrinkage, table.solver)
        usable = torch.ones(len(products), len(layout.group), dtype=torch.bool)
        usable[:, 1 + features.lines :][:, : products.shape[1]] = as_tensor(products)
        features = features.to(device)
        weights = self._weights(table, folds, features, layout, usable.to(table.solver))
        return FittedProcess([features], weights, [table.centre] * len(folds))

    def _features(
        self, table: _TrainingRows, folds: Sequence[np.ndarray], rng: np.random.Generator
    ) -> tuple[Features, np.ndarray]:
        """The features of all folds, and which of their K products each fold found, (M, K)."""
        most = int(np.clip(self.search_cells / max(table.sample.x.shape[1], 1), *self.search_rows))
        chosen = table.by_arm(rng.permutation(table.rows)[:most])
        raw = table.take(chosen)
        targets = torch.cat([raw.y[:, None], (raw.arm[:, None] == torch.arange(raw.n)).float()], 1)
        columns = self.taming.fit(raw.z.numpy(), rng, targets)
        rows = raw._replace(z=columns(raw.z)[0])
        additive = Features(
            columns, *self.splines.fit(rows.z), Products.of([]), rows.z.new_zeros(0)
        )
        if not rows.z.shape[1]:
            return additive, np.zeros((len(folds), 0), bool)
        apart = len(folds) > 1 and len(table.rows) <= self.share_products
        marks = [as_tensor(np.isin(chosen, fold)) for fold in folds] if apart else []
        by_fold, explained = self._products(rows, additive, additive(raw.z), marks)
        every = list(dict.fromkeys(product for own in by_fold for product in own))
        products = Products.of(every)
        gain = 1 / moments(products(rows.z[:: 1 + len(chosen) // 10_000].T).T)[1].clamp(min=0.01)
        # The kernel's scales are learnt on what the products leave, or it would chase their steps.
        left = rows._replace(y=rows.y - explained).to(table.solver)
        kernel = self.kernel.fit(left, rng) if self.kernel else None
        own = [[product in one for product in every] for one in map(set, by_fold)]
        own_products = np.array(own * (1 if apart else len(folds)), bool)
        return replace(additive, products=products, gain=gain, kernel=kernel), own_products

    def _products(
        self, rows: Observations, additive: Features, phi: Tensor, folds: Sequence[Tensor]
    ) -> tuple[list[list[Product]], Tensor]:
        """The products that each of the marked `folds` lacks, or else all rows; and their fit.

        Products that were chosen on all rows would fit the held-out rows' noise, and make the
        intervals too narrow. So they are at most a start.
        """
        layout, features = Layout.of(additive.families(), self.shrinkage), rows._replace(z=phi)
        whole = Sums.of(features)
        prior = Regression(whole, layout).learn(2)
        fit = Posterior(Regression(whole, layout), prior)
        squares = fit.weights.square().mean(1) * whole.squares[:-1]
        curves = squares[len(squares) - len(additive.bent) :]
        importance = squares[1 : 1 + rows.z.shape[1]].index_add(0, additive.bent, curves)
        search = Search(rows, Smoother(fit, features), importance, self.search)
        if not folds:
            return [[term.product for term in search.run()]], search.explained()
        start, by_fold, explained = search.run() if len(phi) > self.share_start else None, [], []
        for own in folds:
            sums = Sums.of(features.take(~own)).rest_(whole)
            fit, weights = Posterior(Regression(sums, layout, whole), prior), rows.weights * own
            search.restart(weights, Smoother(fit, features._replace(weights=weights)))
            terms = search.run() if start is None else search.retry(start)
            by_fold.append([term.product for term in terms])
            explained.append(search.explained())
        return by_fold, torch.stack(explained).mean(0)

    def _weights(
        self,
        table: _TrainingRows,
        folds: Sequence[np.ndarray],
        features: Features,
        layout: Layout,
        usable: Tensor,
    ) -> list[Tensor]:
        """Each member's. Its sums are the whole less those of its other rows."""
        others = [np.setdiff1d(table.rows, fold, assume_unique=True) for fold in folds]
        kept, rest = [], table.rows
        for part in others[:5]:  # in the first repeat they add up to the whole; more take memory
            if not np.isin(part, rest).all():
                break
            kept.append(table.sums(features, part))
            rest = np.setdiff1d(rest, part, assume_unique=True)
        whole = reduce(Sums.plus_, kept, table.sums(features, rest))
        # Three steps in all, as more fit noise. A member takes the last ones on its own rows.
        own_steps = sum(len(table.rows) <= most for most in (self.share_start, self.share_prior))
        prior = Regression(whole, layout).learn(3 - own_steps)
        members = []
        for part, marks in zip(others, usable, strict=True):
            left_out = kept.pop(0) if kept else table.sums(features, part)
            problem = Regression(left_out.rest_(whole), layout, whole, marks)
            weights = problem.weights(problem.learn(own_steps, prior=prior))
            members.append((weights * table.scale).float().contiguous().to(table.device))
        return members
