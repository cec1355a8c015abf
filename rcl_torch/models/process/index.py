"""A single-index model: each arm's outcome is a curve along one weighted sum of the covariates.

The curves cover generalised linear models of any link, such as costs that multiply. Slopes and
curves are fitted in turn, by a Gauss-Newton step, each as a regression with a learnt prior.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from rcl_torch.linalg.scaling import standardiser
from rcl_torch.models.parts import OUTCOME, FittedPart, Part, Predicted, Stored, Task, outcome_unit
from rcl_torch.models.process.columns import TamedColumns, Taming
from rcl_torch.models.process.features import Splines, corners
from rcl_torch.models.process.regression import (
    Family,
    Layout,
    Observations,
    Posterior,
    Prior,
    Regression,
    Shrinkage,
    Sums,
)
from rcl_torch.tensors import as_tensor


@dataclass(frozen=True)
class Index(Stored):
    """Arm a's outcome is (1, u, |u − knots|) · curves[:, a], where u = z · slopes − centre."""

    slopes: Tensor
    centre: Tensor
    knots: Tensor
    curves: Tensor

    def along(self, u: Tensor) -> Tensor:
        """(N,) → (N, n)."""
        return _corners(u, self.knots) @ self.curves

    def __call__(self, z: Tensor) -> Tensor:
        """(N, d) → (N, n)."""
        return self.along(z @ self.slopes - self.centre)


@dataclass(frozen=True)
class FittedIndex(FittedPart):
    """Each member's index, of the outcome less `centre` and over `scale`."""

    columns: TamedColumns
    indices: list[Index]
    centre: float
    scale: float

    def predict(self, x: np.ndarray, member: int) -> Predicted:
        z = torch.cat(self.columns(as_tensor(x)), 1)
        return {OUTCOME: self.centre + self.scale * self.indices[member](z).double().numpy()}


@dataclass(frozen=True)
class SingleIndex(Part):
    """Suits many weak confounders, and effects that multiply.

    Attributes:
        step: In SDs of the index. A curve's slope is taken over this far to either side, which
            smooths its corners.
        shrinkage: Only the shared slopes' variances are widened.
        least_noise: Of the curves. Less than this is the index's own misfit. It must not bend the
            arms' curves apart, as they would part ever further where the arms do not overlap.
    """

    step: float = 0.1
    taming: Taming = field(default_factory=Taming)
    splines: Splines = field(default_factory=Splines)
    shrinkage: Shrinkage = field(default_factory=lambda: Shrinkage(widening=(1.2, 0.0)))
    least_noise: float = 1e-3
    fitted = FittedIndex

    def fit(self, task: Task) -> FittedIndex:
        subset, (centre, scale) = task.subset, outcome_unit(task.subset.outcome)
        columns = self.taming.of_subset(task)
        y, weights = (
            as_tensor(v).float() for v in ((subset.outcome - centre) / scale, task.weights)
        )
        z = torch.cat(columns(as_tensor(subset.x)), 1)
        rows = Observations(z, as_tensor(subset.treatment), y, weights, subset.n_arms)
        indices = [self.index(rows.take(fold.train)) for fold in task.folds]
        return FittedIndex(columns, indices, centre, scale)

    def index(self, rows: Observations) -> Index:
        """One member. Without columns, each arm's curve is its level."""
        if not rows.z.shape[1]:
            return self._with_curves(rows, rows.z.new_zeros(0))
        slopes, prior = self.slopes(rows, 2)
        first = self._with_curves(rows, slopes)
        u = rows.z @ first.slopes - first.centre
        below, at, above = (
            first.along(u + shift).gather(1, rows.arm[:, None])[:, 0]
            for shift in (-self.step, 0, self.step)
        )
        # Near these slopes, y ≈ at + rate · (z · slopes − u), which is linear in them.
        rate = (above - below) / (2 * self.step)
        z = (rows.z - rows.z.mean(0)) * (rate / rate.square().mean().sqrt().clamp(min=1e-6))[
            :, None
        ]
        linearised = rows._replace(z=z, y=rows.y - at + rate * u)
        return self._with_curves(rows, self.slopes(linearised, 1, prior)[0])

    def slopes(
        self, rows: Observations, iterations: int, start: Prior | None = None
    ) -> tuple[Tensor, Prior]:
        """Slopes that all arms share, (d,), beside a level for each; and their learnt prior."""
        d = rows.z.shape[1]
        layout = Layout.of([Family(np.arange(d), 1 / d, own=False)], self.shrinkage)
        phi = torch.nn.functional.pad(rows.z, (1, 0), value=1.0)
        problem = Regression(Sums.of(rows._replace(z=phi)), layout)
        prior = problem.learn(iterations, prior=start)
        return problem.weights(prior)[1:, 0].float(), prior

    def _with_curves(self, rows: Observations, slopes: Tensor) -> Index:
        centre, gain = standardiser(u := rows.z @ slopes)
        u = (u - centre) * gain
        bent, knots, bending = self.splines.fit(u[:, None])
        basis = torch.cat([torch.eye(len(bending), 2, dtype=bending.dtype), bending], 1)
        families = Family(np.zeros(1), 1.0), Family(bent.numpy(), 0.1)
        layout = Layout.of(families, replace(self.shrinkage, least_noise=self.least_noise))
        problem = Regression(Sums.of(rows._replace(z=_corners(u, knots) @ basis)), layout)
        weights = Posterior(problem, problem.learn(2, tied=False)).weights
        return Index(slopes * gain, centre * gain, knots, basis @ weights.float())


def _corners(u: Tensor, knots: Tensor) -> Tensor:
    return corners(u[:, None], torch.zeros(len(knots), dtype=torch.long), knots)
