"""Models of one weighted sum of the covariates: a line in it, or a curve for each arm.

The curves cover generalised linear models of any link, such as costs that multiply. Slopes and
curves are fitted in turn, by Gauss-Newton steps, each as a regression with a learnt prior.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.kernel.features import Layout, corners, splines
from rcl_torch.models.kernel.regression import SLACK, Moments, Posterior, Prior, Rows, learn_prior

TURNS = 2
_STEP = 0.1  # in SDs of the index: a curve's slope is taken over this far to either side


@dataclass(frozen=True)
class Index:
    """Arm a's outcome is (1, u, |u − knots|) · curves[:, a], where u = z · slopes − centre."""

    slopes: Tensor
    centre: Tensor
    knots: Tensor
    curves: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        """(N, d) → (N, n)."""
        return _corners(z @ self.slopes - self.centre, self.knots) @ self.curves


def _corners(u: Tensor, knots: Tensor) -> Tensor:
    return corners(u[:, None], torch.zeros(len(knots), dtype=torch.long), knots)


def fit_slopes(rows: Rows, iterations: int, start: Prior | None = None) -> tuple[Tensor, Prior]:
    """Slopes that all arms share, beside a level for each. Each has its own prior variance."""
    d = rows.z.shape[1]
    layout = Layout.of([(np.arange(d), 0.3 / d)], np.zeros(d, bool))
    phi = torch.nn.functional.pad(rows.z, (1, 0), value=1.0)
    moments = Moments.of(rows._replace(z=phi), layout)
    prior = learn_prior(moments, layout, iterations, start=start)
    found = Posterior(moments, layout, prior._replace(shared=prior.shared + SLACK), moments)
    return found.weights[1:, 0].float(), prior


def fit_index(rows: Rows) -> Index:
    """With d = 0, each arm's curve is its level."""
    slopes, prior = fit_slopes(rows, 2) if rows.z.shape[1] else (rows.z.new_zeros(0), None)
    for turn in range(TURNS):
        u = rows.z @ slopes
        gain = 1 / u.std(correction=0).clamp(min=1e-6)
        index = _with_curves(rows, slopes * gain, u.mean() * gain)
        if turn == TURNS - 1 or prior is None:
            break
        u = (u - u.mean()) * gain
        below, at, above = (
            (_corners(u + shift, index.knots) @ index.curves).gather(1, rows.arm[:, None])[:, 0]
            for shift in (-_STEP, 0, _STEP)
        )
        rate = (above - below) / (2 * _STEP)
        z = (rows.z - rows.z.mean(0)) * (rate / rate.square().mean().sqrt().clamp(min=1e-6))[
            :, None
        ]
        slopes, prior = fit_slopes(rows._replace(z=z, y=rows.y - at + rate * u), 1, prior)
    return index


def _with_curves(rows: Rows, slopes: Tensor, centre: Tensor) -> Index:
    u = rows.z @ slopes - centre
    bent, knots, bending = splines(u[:, None])
    basis = torch.cat([torch.eye(len(bending), 2, dtype=bending.dtype), bending], 1)
    layout = Layout.of([(np.zeros(1), 0.3), (bent.numpy(), 0.03)], np.ones(1 + len(bent), bool))
    moments = Moments.of(rows._replace(z=_corners(u, knots) @ basis), layout)
    prior = learn_prior(moments, layout, 2, tied=False)
    return Index(
        slopes, centre, knots, basis @ Posterior(moments, layout, prior, moments).weights.float()
    )
