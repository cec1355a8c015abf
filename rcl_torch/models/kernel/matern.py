"""The Matérn 5/2 kernel: its scale for each column, and its leading eigenfunctions as features."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

SPREAD = 1.5
"""The prior SD of the logarithms of the scales about their mean."""

_RATE, _MOMENTA = 0.2, (0.8, 0.95)
_LEAST_NOISE = 1e-3
_LEAST_EIGENVALUE = 2e-4  # float32 kernels resolve no less


def _distances(a: Tensor, b: Tensor) -> Tensor:
    """r = √5 |a − b| for all pairs of rows."""
    squares = torch.addmm(b.square().sum(1), a, b.T, alpha=-10, beta=5)
    return squares.add_(a.square().sum(1, keepdim=True), alpha=5).clamp_(min=0).sqrt_()


def matern(a: Tensor, b: Tensor) -> Tensor:
    """(1 + r + r²/3) exp(−r) for all pairs of rows."""
    r = _distances(a, b)
    return torch.addcmul(r, r, r, value=1 / 3).add_(1).mul_(r.neg_().exp_())


def likelihood_gradient(logs: Tensor, z: Tensor, arm: Tensor, y: Tensor) -> Tensor:
    """The gradient in `logs` of the negative log marginal likelihood of y under the covariance

        (s₀ + s₁ E) ∘ matern(z ℓ) + (1 + s₂ E) ∘ (z λ)(z λ)ᵀ + 1 + E + (s₃ + floor) I,

    where E marks pairs of rows in one arm, and `logs` holds the logarithms of ℓ, λ and s.
    Written out, it takes a third of autograd's time.
    """
    smooth, linear, sizes = logs.exp().split([z.shape[1], z.shape[1], 4])
    u, v, same = z * smooth, z * linear, (arm[:, None] == arm).to(z.dtype)
    r = _distances(u, u)
    decay, lines = (-r).exp_(), v @ v.T
    falling = (r + 1).mul_(decay)
    curves = decay.mul_(r).mul_(r).div_(3).add_(falling)
    on_curves, on_lines = same * sizes[1] + sizes[0], same * sizes[2] + 1
    covariance = (same + 1).addcmul_(on_curves, curves).addcmul_(on_lines, lines)
    covariance.diagonal().add_(sizes[3] + _LEAST_NOISE * covariance.diagonal().mean() / 10)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance).L).T
    alpha = inverse @ y
    slope = inverse.addr_(alpha, alpha, alpha=-1)  # twice the gradient in the covariance
    pull = falling.mul_(on_curves).mul_(slope)
    in_smooth = (u * (pull @ u - pull.sum(1, keepdim=True) * u)).sum(0) * (5 / 3)
    in_linear = (v * (on_lines.mul_(slope) @ v)).sum(0)
    curves.mul_(slope)
    in_sizes = curves.sum(), (curves * same).sum(), (lines.mul_(slope) * same).sum(), slope.trace()
    return torch.cat([in_smooth, in_linear, torch.stack(in_sizes) * sizes / 2]).nan_to_num_(0, 0, 0)


def learn_scales(z: Tensor, arm: Tensor, y: Tensor, rng: np.random.Generator) -> Tensor:
    """Each column's inverse length scale, by Adam on the marginal likelihood of batches of rows."""
    (count, d), y = z.shape, (y - y.mean()) / y.std().clamp(min=1e-30)
    start = -0.5 * float(np.log(d))
    logs = z.new_tensor([start - 0.7] * d + [start - 1] * d + [-1, -3, -3, -1.2])
    first, second = torch.zeros_like(logs), torch.zeros_like(logs)
    steps, batch = np.clip([0.7 * count**0.5, 6 * count**0.5], (25, 224), (36, 320)).astype(int)
    drawn = np.stack([rng.permutation(count)[:batch] for _ in range(steps)])
    for step, rows in enumerate(torch.as_tensor(drawn, device=z.device), 1):
        gradient = likelihood_gradient(logs, z[rows], arm[rows], y[rows])
        scales = logs[: 2 * d].view(2, d)
        apart = (scales - scales.mean(1, keepdim=True)).flatten()
        gradient[: 2 * d] += apart * (len(rows) / count / SPREAD**2)
        first.lerp_(gradient, 1 - _MOMENTA[0])
        second.lerp_(gradient.square(), 1 - _MOMENTA[1])
        rate = _RATE * (1 - _MOMENTA[1] ** step) ** 0.5 / (1 - _MOMENTA[0] ** step)
        logs.addcdiv_(first, second.sqrt().add_(1e-8), value=-rate)
    return logs[:d].exp()


@dataclass(frozen=True)
class Eigenfunctions:
    """Nyström's features φ(z) = matern(z·scales, points) · projection, the smoothest first.

    With independent standard normal weights, their sum is close to a draw of the process.
    """

    scales: Tensor
    points: Tensor
    projection: Tensor

    @classmethod
    def of(cls, z: Tensor, scales: Tensor, most: int) -> "Eigenfunctions":
        """At most `most` features, on the inducing rows `z`."""
        points = z * scales
        values, vectors = torch.linalg.eigh(matern(points.double(), points.double()))
        count = min(int((values > _LEAST_EIGENVALUE).sum()), most)
        return cls(scales, points, (vectors / values.sqrt()).flip(1)[:, :count].float())

    def similarities(self, z: Tensor) -> Tensor:
        """The kernel between these rows and the inducing ones."""
        return matern(z * self.scales, self.points)
