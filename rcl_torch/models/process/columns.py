"""Covariates as linear models and kernels read them: standardised, with their tails tamed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rcl_torch.linalg.lowrank import principal_axes
from rcl_torch.linalg.scaling import associations, moments, quantiles, standardiser
from rcl_torch.models.parts import Stored, Task
from rcl_torch.tensors import as_tensor


@dataclass(frozen=True)
class TamedColumns(Stored):
    """z = clip((t(x − median) − centre) · gain, ±limit), where t is asinh for a heavy tail.

    A missing value becomes the median. Columns beyond those that it was fitted to are ignored.

    Attributes:
        heavy: The positions of the H columns with a heavy tail.
        reach: How far each column lies from its median, but for its outermost values.
        inner_gain, raw_gain: Of the heavy columns, 1 / the spread of their bulk, and 1 / SD.
        projection: (p, d) for a wide table, and else (p, 0).
    """

    median: Tensor
    heavy: Tensor
    reach: Tensor
    inner_gain: Tensor
    raw_gain: Tensor
    centre: Tensor
    gain: Tensor
    projection: Tensor
    limit: float
    wild: float

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The tamed columns, (N, d), and the heavy ones as they are, for effects in proportion."""
        z = (x[:, : len(self.median)] - self.median).nan_to_num_(0)
        z = _without_wild(z, self.reach, self.wild)
        raw = z.index_select(1, self.heavy)
        z[:, self.heavy] = (raw * self.inner_gain).asinh_()
        z = z.sub_(self.centre).mul_(self.gain).clamp_(-self.limit, self.limit)
        if self.projection.shape[1]:
            return z @ self.projection, raw[:, :0]
        return z, raw * self.raw_gain


@dataclass(frozen=True)
class Taming:
    """How `TamedColumns` are fitted.

    Attributes:
        limit: In SDs. A column of many values that reaches further has a heavy tail.
        wild: A value this many times further out than the rest is moved in to them, or it would
            get a prediction as wild, and spoil the blend.
        most_columns, components: Solves are cubic in the columns, so a wider table is replaced by
            this many of its principal components, or by half as many as it has rows.
        most_rows: These, evenly spaced, are enough to learn a scale from.
    """

    limit: float = 5.0
    wild: float = 30.0
    most_columns: int = 600
    components: int = 200
    most_rows: int = 10_000

    def width(self, columns: int) -> int:
        """About how many tamed columns a table of so many gives."""
        return columns if columns <= self.most_columns else self.components

    def of_subset(self, task: Task) -> TamedColumns:
        """Fitted to the table's own columns, once for all the parts that ask."""
        if self not in task.shared:
            task.shared[self] = self.fit(task.subset.x[:, : task.covariates], task.rng())
        return task.shared[self]

    def fit(
        self, x: np.ndarray, rng: np.random.Generator, targets: Tensor | None = None
    ) -> TamedColumns:
        """To covariates (N, p), on the host.

        Components blur a few strong columns among many idle ones. So a wide table also keeps the
        columns whose correlation with any of the `targets`, (N, K), is beyond chance.
        """
        some = slice(None, None, -(-len(x) // self.most_rows))
        ordered = as_tensor(np.sort(np.ascontiguousarray(x[some].T))).T.double()
        low, median, high = quantiles(ordered, 0.16, 0.5, 0.84)
        z = (ordered - median).nan_to_num(0)
        reach = z.abs().topk(min(3 + len(z) // 200, len(z)), 0).values[-1]
        reach = torch.where(reach > 0, reach, torch.inf)
        z = _without_wild(z, reach, self.wild)
        spread, varied = moments(z)[1], (z.diff(dim=0) > 0).sum(0) >= 10
        heavy = (varied & (z.abs().amax(0) > self.limit * spread)).nonzero()[:, 0]
        inner = torch.where(high > low, (high - low) / 2, z.abs().mean(0))[heavy]
        z[:, heavy] = (z[:, heavy] / inner).asinh()
        parts = reach, 1 / inner, 1 / spread[heavy], *standardiser(z), z.new_zeros(x.shape[1], 0)
        given: list[Any] = [*(part.float() for part in parts), self.limit, self.wild]
        columns = TamedColumns(median.float(), heavy, *given)
        if x.shape[1] <= self.most_columns:
            return columns
        z, targets = columns(as_tensor(x[some]))[0], None if targets is None else targets[some]
        return replace(columns, projection=self._projection(z, rng, targets))

    def _projection(self, z: Tensor, rng: np.random.Generator, targets: Tensor | None) -> Tensor:
        (rows, p), most = z.shape, min(self.components, len(z) // 2)
        axes = principal_axes(z, max(most, 1), rng)
        axes /= moments(z @ axes)[1].clamp(min=0.1)
        if targets is None:
            return axes
        strongest = associations(z, targets).topk(most // 4)
        kept = strongest.indices[rows * strongest.values**2 > 2 * np.log(p)]  # the largest of p χ²
        return torch.cat([(torch.arange(p)[:, None] == kept).to(z), axes], 1)


def _without_wild(z: Tensor, reach: Tensor, wild: float) -> Tensor:
    return torch.where(z.abs() > wild * reach, reach.copysign(z), z)
