"""The Gaussian process's own kernel code beside GPyTorch's, on the sizes that it runs at."""

from argparse import Namespace

import gpytorch
import pandas as pd
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky

from benchmarks.speed import seconds
from rcl_torch.linalg.kernels import matern
from rcl_torch.linalg.solve import cholesky
from rcl_torch.models.process.scales import Matern, likelihood_gradient

COLUMNS = 80


def _gradient(logs: torch.Tensor, z: torch.Tensor, arm: torch.Tensor, y: torch.Tensor):
    """`likelihood_gradient` by autograd, with GPyTorch's kernel and normal distribution."""
    logs = logs.clone().requires_grad_()
    smooth, linear, s = logs.exp().split([COLUMNS, COLUMNS, 4])
    kernel, same = gpytorch.kernels.MaternKernel(2.5), (arm[:, None] == arm).float()
    u, v = z * smooth * kernel.lengthscale.detach(), z * linear
    covariance = (s[0] + s[1] * same) * kernel.forward(u, u) + (1 + s[2] * same) * (v @ v.T)
    covariance = covariance + 1 + same + s[3] * torch.eye(len(z))
    normal = gpytorch.distributions.MultivariateNormal(0 * y, covariance)
    return torch.autograd.grad(-normal.log_prob(y), logs)[0]


def kernels(args: Namespace) -> pd.DataFrame:
    """Milliseconds of each, and how far apart their results are, over the largest value."""
    torch.set_num_threads(args.threads)
    z = torch.randn(2048, COLUMNS, generator=torch.Generator().manual_seed(0))
    u, points, batch = z / 9, z[: Matern.points] / 9, z[: Matern.batch]
    theirs = gpytorch.kernels.MaternKernel(2.5).initialize(lengthscale=1.0).requires_grad_(False)
    problem = torch.full((2 * COLUMNS + 4,), -2.5), batch, (batch[:, 0] > 0).long(), batch[:, 1]
    gram = z.double().T @ z.double()
    pairs = {
        "kernel": (lambda: matern(u, points), lambda: theirs.forward(u, points)),
        "gradient": (lambda: likelihood_gradient(*problem, 0), lambda: _gradient(*problem)),
        "cholesky": (lambda: cholesky(gram), lambda: psd_safe_cholesky(gram)),
    }
    rows = {}
    for name, (ours, peer) in pairs.items():
        gap = float((ours() - peer()).abs().max() / ours().abs().max())
        times = [1000 * seconds(work, 15) for work in (ours, peer)]
        rows[name] = [*times, times[1] / times[0], gap]
    return pd.DataFrame.from_dict(rows, "index", columns=["ours", "gpytorch", "ratio", "gap"])
