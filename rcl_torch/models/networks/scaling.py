"""Imputation and scaling, learnt from one network's training rows."""

import numpy as np
import torch
from torch import Tensor, nn

from rcl_torch.linalg.scaling import standardiser, winsorise
from rcl_torch.tensors import as_tensor

SCALING_ROWS = 20_000
"""Covariates are scaled by this many rows at most, evenly spaced."""

_TAIL = 0.005  # of each end: how far it reaches counts for neither mean nor SD
# Stored weights depend on these two. The second stops one wild value's wild prediction.
_LINEAR_RANGE, _REACH = 4.0, 5.0


class Scaler(nn.Module):
    """The location and scale of p covariates, and of the outcome, whose have the `dtype`.

    A covariate becomes z = (x − mean) / SD within 4 SDs, and ±(4 + log(|z| − 3)) beyond, up to ±9.
    A heavy tail then neither flattens the bulk nor swamps a layer. A missing value becomes the
    mean, and a covariate that is constant in training becomes 0.
    """

    centre: Tensor
    gain: Tensor
    outcome_centre: Tensor
    outcome_scale: Tensor

    def __init__(self, n_covariates: int, dtype: torch.dtype = torch.float64) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(1, 1, n_covariates, dtype=torch.float32))
        self.register_buffer("gain", torch.ones_like(self.centre))
        self.register_buffer("outcome_centre", torch.zeros(1, dtype=dtype))
        self.register_buffer("outcome_scale", torch.ones(1, dtype=dtype))

    def fit(self, x: np.ndarray, outcome: np.ndarray, rows: np.ndarray, binary: bool) -> None:
        """Learn from these `rows` of x (N, p) and the outcome (N,). A binary one stays as it is."""
        centre, gain = _standardiser(x[rows[:: -(-len(rows) // SCALING_ROWS)]])
        for column in np.flatnonzero(gain == 0) if len(rows) > SCALING_ROWS else ():
            one = slice(column, column + 1)  # it may vary in the rows that were skipped
            centre[one], gain[one] = _standardiser(x[rows, one])
        self.centre[0, 0], self.gain[0, 0] = centre, gain
        if not binary:
            self.outcome_centre.fill_(outcome[rows].mean())
            self.outcome_scale.fill_(outcome[rows].std())

    def covariates(self, x: Tensor) -> Tensor:
        """Raw (B, p) → scaled."""
        z = (x - self.centre[0]).mul_(self.gain[0]).nan_to_num_(0.0)
        bulk = z.clamp(-_LINEAR_RANGE, _LINEAR_RANGE)
        return bulk + (z - bulk).abs_().log1p_().clamp_(max=_REACH).copysign_(bulk)

    def outcome(self, y: Tensor) -> Tensor:
        """The outcome's units → scaled, in float32."""
        scale = torch.where(self.outcome_scale > 0, self.outcome_scale, 1)
        return ((y - self.outcome_centre) / scale).float()

    def unscaled(self, g: Tensor) -> Tensor:
        """Scaled → the outcome's units."""
        return g * self.outcome_scale + self.outcome_centre


def _standardiser(x: np.ndarray) -> tuple[Tensor, Tensor]:
    return standardiser(winsorise(as_tensor(x), _TAIL))
