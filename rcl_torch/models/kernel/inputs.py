"""Covariates as the kernel reads them. Nothing here looks at an outcome."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rcl_torch.tensors import as_tensor

RANGE = 5.0
"""In standard deviations. A column that reaches further has a heavy tail."""

MOST_COLUMNS, COMPONENTS = 600, 200
"""A wider table is replaced by this many of its principal components."""

_FEW_VALUES, _WILD = 10, 30


@dataclass(frozen=True)
class Inputs:
    """Standardises the columns, after taking asinh of those with a heavy tail.

    A missing value becomes the median.

    Attributes:
        heavy: The positions of the columns with a heavy tail.
        reach: How far each column lies from its median, but for its outermost values.
        raw_gain: 1 / SD of those columns as they are.
        projection: (p, COMPONENTS) for a wide table, and else (p, 0).
    """

    median: Tensor
    heavy: Tensor
    reach: Tensor
    inner_gain: Tensor
    raw_gain: Tensor
    centre: Tensor
    gain: Tensor
    projection: Tensor

    @classmethod
    def of(cls, x: np.ndarray, rng: np.random.Generator) -> "Inputs":
        """Fitted to some thousands of rows, on the host."""
        ordered = as_tensor(np.sort(x, 0)).double()  # NaN sorts last
        last = ((~ordered.isnan()).sum(0, keepdim=True) - 1).clamp(min=0)
        low, median, high = (
            ordered.gather(0, (last * q).long())[0].nan_to_num(0) for q in (0.16, 0.5, 0.84)
        )
        z = (ordered - median).nan_to_num(0)
        reach = z.abs().topk(min(3 + len(z) // 200, len(z)), 0).values[-1]
        reach = torch.where(reach > 0, reach, torch.inf)
        z = _without_wild(z, reach)
        wide = spread(z)
        varied = (z.diff(dim=0) > 0).sum(0) >= _FEW_VALUES
        heavy = (varied & (z.abs().amax(0) > RANGE * wide)).nonzero()[:, 0]
        inner = torch.where(high > low, (high - low) / 2, z.abs().mean(0))[heavy]
        z[:, heavy] = (z[:, heavy] / inner).asinh()
        tamed = spread(z)
        gain = torch.where(tamed > 1e-30, 1 / tamed, 0)
        parts = reach, 1 / inner, 1 / wide[heavy], z.mean(0), gain, z.new_zeros(x.shape[1], 0)
        found = cls(median.float(), heavy, *(part.float() for part in parts))
        if x.shape[1] <= MOST_COLUMNS:
            return found
        return cls(**vars(found) | {"projection": _components(found(as_tensor(x))[0], rng)})

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The tamed columns, (N, d), and the heavy ones as they are, for effects in proportion."""
        z = _without_wild((x - self.median).nan_to_num_(0), self.reach)
        raw = z.index_select(1, self.heavy)
        z[:, self.heavy] = (raw * self.inner_gain).asinh_()
        z = z.sub_(self.centre).mul_(self.gain).clamp_(-RANGE, RANGE)
        if self.projection.shape[1]:
            return z @ self.projection, raw[:, :0]
        return z, raw * self.raw_gain


def spread(z: Tensor) -> Tensor:
    return (z - z.mean(0)).square().mean(0).sqrt()


def _without_wild(z: Tensor, reach: Tensor) -> Tensor:
    """One value far beyond all others would get a prediction as wild, and spoil the blend."""
    return torch.where(z.abs() > _WILD * reach, reach.copysign(z), z)


def _components(z: Tensor, rng: np.random.Generator) -> Tensor:
    """The leading right singular vectors by subspace iteration, scaled to scores of variance 1."""
    basis = torch.from_numpy(rng.standard_normal((z.shape[1], min(COMPONENTS, len(z) // 2)))).to(z)
    for _ in range(3):
        basis = torch.linalg.qr(z.T @ (z @ basis)).Q
    return basis / (z @ basis).std(0).clamp(min=0.1)
