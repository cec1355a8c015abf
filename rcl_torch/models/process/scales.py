"""The Matérn kernel of the process: its scale for each column, and its leading eigenfunctions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rcl_torch.linalg.kernels import matern, squared_distances
from rcl_torch.linalg.lowrank import nystrom
from rcl_torch.linalg.scaling import standardise
from rcl_torch.linalg.solve import Ridge
from rcl_torch.models.process.features import Eigenfunctions
from rcl_torch.models.process.regression import Observations


@dataclass(frozen=True)
class Matern:
    """Learns the scales by Adam on the marginal likelihood of small batches (Chen et al. 2020).

    Attributes:
        steps, batch: A step is cubic in its rows, and the scales need only be roughly right.
        rate, momenta: Adam's; high and short, for so few steps.
        points: The inducing rows. More add little to the splines and products.
        share: So many eigenfunctions are kept for each inducing row. The others are too rough.
    """

    steps: int = 25
    batch: int = 192
    rate: float = 0.2
    momenta: tuple[float, float] = (0.8, 0.95)
    points: int = 400
    share: float = 0.6

    def fit(self, rows: Observations, rng: np.random.Generator) -> Eigenfunctions:
        """For tamed columns, on a device that has float64."""
        scales = self._scales(rows, rng)
        points = rows.z[rng.permutation(len(rows.z))[: self.points]] * scales
        among = matern(points.double(), points.double())
        return Eigenfunctions(
            scales, points, nystrom(among, int(self.share * len(points)) + 1).float()
        )

    def _scales(self, rows: Observations, rng: np.random.Generator) -> Tensor:
        z, y, (count, d) = rows.z, standardise(rows.y), rows.z.shape
        start = -0.5 * float(np.log(d))  # at which the distance between two rows is about 1
        logs = z.new_tensor([start - 0.7] * d + [start - 1] * d + [-1, -3, -3, -1.2])
        first, second = torch.zeros_like(logs), torch.zeros_like(logs)
        drawn = np.stack([rng.permutation(count)[: self.batch] for _ in range(self.steps)])
        for step, some in enumerate(torch.as_tensor(drawn, device=z.device), 1):
            gradient = likelihood_gradient(logs, z[some], rows.arm[some], y[some])
            first.lerp_(gradient, 1 - self.momenta[0])
            second.lerp_(gradient.square(), 1 - self.momenta[1])
            rate = self.rate * (1 - self.momenta[1] ** step) ** 0.5 / (1 - self.momenta[0] ** step)
            logs.addcdiv_(first, second.sqrt().add_(1e-8), value=-rate)
        return logs[:d].exp()


def likelihood_gradient(
    logs: Tensor, z: Tensor, arm: Tensor, y: Tensor, floor: float = 1e-4
) -> Tensor:
    """The gradient in `logs`, (2d + 4,), of −log N(y; 0, C) for the rows z, (N, d), where

        C = (s₀ + s₁ E) ∘ matern(z ℓ) + (1 + s₂ E) ∘ (z λ)(z λ)ᵀ + 1 + E + s₃ I,

    E marks pairs of rows in one arm, and `logs` holds the logarithms of ℓ, λ and s. The noise is
    at least the share `floor` of C's diagonal. With α = C⁻¹ y, the gradient in C is
    (C⁻¹ − α αᵀ) / 2 (Rasmussen and Williams 2006, 5.9). `python -m benchmarks kernels` times this
    beside autograd through GPyTorch.
    """
    smooth, linear, sizes = logs.exp().split([z.shape[1], z.shape[1], 4])
    u, v, same = z * smooth, z * linear, (arm[:, None] == arm).to(z.dtype)
    r = squared_distances(u, u, 5).sqrt_()
    decay, lines = (-r).exp_(), v @ v.T
    falling = (r + 1).mul_(decay)
    curves = decay.mul_(r).mul_(r).div_(3).add_(falling)
    on_curves, on_lines = same * sizes[1] + sizes[0], same * sizes[2] + 1
    covariance = (same + 1).addcmul_(on_curves, curves).addcmul_(on_lines, lines)
    inverse = Ridge(covariance, sizes[3] + floor * covariance.diagonal().mean()).inverse()
    alpha = inverse @ y
    slope = inverse.addr_(alpha, alpha, alpha=-1)  # twice the gradient in C
    pull = falling.mul_(on_curves).mul_(slope)
    in_smooth = (u * (pull @ u - pull.sum(1, keepdim=True) * u)).sum(0) * (5 / 3)
    in_linear = (v * (on_lines.mul_(slope) @ v)).sum(0)
    curves.mul_(slope)
    in_sizes = curves.sum(), (curves * same).sum(), (lines.mul_(slope) * same).sum(), slope.trace()
    return torch.cat([in_smooth, in_linear, torch.stack(in_sizes) * sizes / 2]).nan_to_num_(0, 0, 0)
