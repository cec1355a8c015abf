"""Imputation and scaling, fitted on each member's own training rows."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rcl_torch.estimators.rows import accurate_dtype

SCALING_ROWS = 20_000
"""Covariates are scaled by this many rows at most, evenly spaced."""

LINEAR_RANGE = 4.0
"""Beyond this many standard deviations, a covariate enters by its logarithm."""

_REACH = 5.0
"""That logarithm levels off here, near 150 SDs, or one wild value would get a wild prediction."""

_TAIL = 0.005


class Scaler(nn.Module):
    """Each member's location and scale of covariates and outcome.

    A covariate's mean and SD ignore how far its outermost 0.5% reach, and values far out are
    compressed, so that a heavy tail neither flattens the bulk nor swamps a layer.
    A missing value becomes the mean. A covariate that is constant in training is ignored.
    """

    centre: Tensor
    gain: Tensor
    outcome_centre: Tensor
    outcome_scale: Tensor

    def __init__(self, members: int, n_covariates: int, dtype: torch.dtype = torch.float64) -> None:
        """`dtype` is that of the outcome's location and scale."""
        super().__init__()
        self.register_buffer("centre", torch.zeros(members, 1, n_covariates, dtype=torch.float32))
        self.register_buffer("gain", torch.ones_like(self.centre))
        self.register_buffer("outcome_centre", torch.zeros(members, dtype=dtype))
        self.register_buffer("outcome_scale", torch.ones(members, dtype=dtype))

    def fit(
        self, x: np.ndarray, outcome: np.ndarray, rows: Sequence[np.ndarray], binary: bool
    ) -> None:
        """Learn from each member's `rows`. A binary outcome stays as it is."""
        for member, own in enumerate(rows):
            centre, spread = _robust_moments(x[own[:: -(-len(own) // SCALING_ROWS)]])
            for column in np.flatnonzero(spread == 0) if len(own) > SCALING_ROWS else ():
                one = slice(column, column + 1)  # it may vary in the rows that were skipped
                centre[one], spread[one] = _robust_moments(x[own, one])
            gain = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-30)
            self.centre[member, 0] = torch.from_numpy(centre)
            self.gain[member, 0] = torch.from_numpy(gain)
            if not binary:
                self.outcome_centre[member] = float(outcome[own].mean())
                self.outcome_scale[member] = float(outcome[own].std())

    def arrays(self) -> dict[str, np.ndarray]:
        """The state, for a saved study."""
        return {name: value.numpy() for name, value in self.state_dict().items()}

    def load_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        """Take the state that `arrays` gave."""
        self.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})

    def for_covariates(self, device: torch.device) -> "Scaler":
        """A scaler of covariates alone on `device`, which may lack the outcome's float64."""
        scaler = Scaler(len(self.centre), self.centre.shape[-1])
        scaler.centre, scaler.gain = self.centre.to(device), self.gain.to(device)
        return scaler

    def covariates(self, x: Tensor, members: Tensor | slice) -> Tensor:
        """Raw (M, B, p) or (B, p) → scaled (M, B, p)."""
        z = (x - self.centre[members]).mul_(self.gain[members]).nan_to_num_(0.0)
        bulk = z.clamp(-LINEAR_RANGE, LINEAR_RANGE)
        return bulk + (z - bulk).abs_().log1p_().clamp_(max=_REACH).copysign_(bulk)

    def outcome(self, y: Tensor) -> Tensor:
        """Raw (B,) → scaled (M, B), in float32."""
        scale = torch.where(self.outcome_scale > 0, self.outcome_scale, 1)
        return ((y - self.outcome_centre[:, None]) / scale[:, None]).float()

    def predictions(
        self, outcome: Tensor, logits: Tensor, member: int, binary: bool
    ) -> tuple[Tensor, Tensor]:
        """One member's outputs (n, B) → g in the outcome's units and π, (B, n)."""
        dtype = accurate_dtype(outcome.device)
        g = outcome.mT.to(dtype)
        g = g.sigmoid() if binary else g * self.outcome_scale[member] + self.outcome_centre[member]
        return g, logits.to(dtype).softmax(0).mT


def _robust_moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Winsorised mean and SD of each column; the plain ones where winsorising leaves a constant."""
    ordered = np.sort(np.ascontiguousarray(x.T), axis=1)  # NaN sorts last
    present = ~np.isnan(ordered)
    count = np.maximum(present.sum(1, keepdims=True), 1)
    cut = np.minimum(np.ceil(count * _TAIL).astype(int), (count - 1) // 2)
    low, high = (np.take_along_axis(ordered, at, 1) for at in (cut, count - 1 - cut))
    values = ordered.clip(np.where(low < high, low, -np.inf), np.where(low < high, high, np.inf))
    values = np.where(present, values, 0).astype(np.float64)
    mean = values.sum(1, keepdims=True) / count
    variance = np.square((values - mean) * present).sum(1, keepdims=True) / count
    return mean[:, 0], np.sqrt(variance[:, 0])
