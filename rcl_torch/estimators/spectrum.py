"""How much of the treatment and of the outcome lies in each of a kernel's eigenvectors.

Along eigenvector k, with eigenvalue λ_k, each is taken to be noise plus a signal that is S_k times
as large:

    S_k ∝ λ_k^power · max(1, λ_k / e²)^bend

The posterior mean of the treatment's signal, E[π | d], keeps the share ρ_k = S_k / (1 + S_k) of d
along each eigenvector. If the outcome's signal lines up with π, then weights that balance E[π | d]
leave no bias on average, even from the directions in which no model could learn π. For that, each
row's own treatment must be in it. What it extrapolates is in doubt, and the interval allows for it.
"""

from dataclasses import dataclass
from math import log
from typing import Any

import torch
from torch import Tensor

from rcl_torch.estimators.kernel import Kernel, assigned_units, whitened_arms
from rcl_torch.estimators.rows import accurate_dtype
from rcl_torch.linalg.eigen import leading
from rcl_torch.linalg.scaling import standardise
from rcl_torch.linalg.solve import Ridge, gram, span_of, without


@dataclass(frozen=True)
class SignalPrior:
    """The prior on the signal, as chosen on the tuning designs of images and text.

    Attributes:
        power: Its mean and SD. A Gaussian process with the kernel itself has a power of 1.
        bend: Its SD; it is not negative. One dominant topic then does not pass for a fast decay.
        doubt: The shares of two corrections that count as one SD of bias, since the decay's form
            may be wrong: of that beyond the likeliest ridge, and of the whole times `rest`.
        reach: Beyond the basis lies at most this multiple of the signal within it. A signal that is
            even over the basis, as that of a few hundred words is, need not go on for ever.
        tail: The last so many eigenvectors count fully in the likelihood, and earlier ones by this
            weight. In a long table those would settle the law, which matters most at its end.
        directions: Of many arms, this many contrasts are smoothed: those with the most signal.
    """

    power: tuple[float, float] = (1.2, 0.25)
    bend: float = 0.4
    doubt: tuple[float, float] = (0.4, 0.3)
    reach: float = 0.6
    tail: tuple[int, float] = (512, 0.1)
    directions: int = 4


SETTINGS = SignalPrior()


@dataclass(frozen=True)
class Spectrum:
    """A kernel's eigenvectors, with the signal that these rows show along them.

    Attributes:
        basis: The eigenvectors U, (N, F).
        signal: The outcome's S, (F,), in units of its noise.
        singled: The kernel's singled columns, standardised, (N, C).
        arms: Contrasts d of the arms' indicators, less their fit on those columns, (N, K).
        along: Uᵀ d, (F, K).
        kept: ρ at each of G points of the posterior, (K, G, F + 1). The last is for all the
            directions that the basis lacks.
        posterior: The points' probabilities, (K, G).
        rest, known: The kernel's.
    """

    basis: Tensor
    signal: Tensor
    singled: Tensor
    arms: Tensor
    along: Tensor
    kept: Tensor
    posterior: Tensor
    rest: Tensor
    known: int

    @property
    def mean_kept(self) -> Tensor:
        """The posterior mean of ρ, (K, F + 1)."""
        return torch.einsum("kg,kgf->kf", self.posterior, self.kept)

    def smoothed(self) -> Tensor:
        """E[π | d] for each contrast, (N, K), on the scale of its logit.

        Outcomes follow the logit more nearly than π. To second order that is s − γ s² / 2, for
        the smoothed contrast s and the skewness γ of d, which is 0 where two arms are even.
        """
        kept = self.mean_kept.T
        inside = ((kept[:-1] - kept[-1]) * self.along).to(self.basis.dtype)
        linear = self.basis @ inside + self.arms * kept[-1]
        return linear - self.arms.pow(3).mean(0) / 2 * linear.square()

    def unexplained(self, values: Tensor) -> Tensor:
        """These columns, (N, n), less their signal: the likeliest multiple of the outcome's."""
        centred = without(values, span_of(self.singled)).to(self.basis.dtype)
        sizes = torch.linalg.vector_norm(self.basis, dim=0).square()[:, None]  # rows to a cluster
        along = self.basis.T @ centred / sizes
        with torch.no_grad():
            signal = torch.logspace(-2, 4, 13).to(self.signal)[:, None] * self.signal
            fitted = (signal / (1 + signal)) @ (along.square() * sizes).sum(1).to(signal)
            left = (centred.square().sum() - fitted).clamp(min=1e-30)
            best = (len(values) * left.log() + signal.log1p().sum(1)).argmin()
        signal = self.signal * 10 ** (best / 2 - 2)
        return values - self.basis @ (along * (signal / (1 + signal))[:, None].to(along))

    def allowance(
        self, lacking: Tensor, slopes: Tensor, further: Tensor, removed: Tensor
    ) -> Tensor:
        """The covariance, (n, n), of the bias that a wrong ρ would leave.

        Args:
            lacking: Each row's weight in the population less that in each arm's mean, (N, n).
            slopes: Of each arm's outcome on `smoothed`, (n, K).
            further: How far each arm's mean lies beyond that of the likeliest ridge, (n,).
            removed: What balancing the views took from each arm's mean, (n,). The more of their
                variation the basis lacks, the more like it may be left, as in many rare words.
        """
        inside = (self.basis.T @ lacking.to(self.basis.dtype)).to(lacking.dtype)
        inside, whole = self.along.T[..., None] * inside, self.arms.T @ lacking
        imbalance = torch.cat([inside, (whole - inside.sum(1))[:, None]], 1)  # (K, F + 1, n)
        bias = (self.kept - self.mean_kept[:, None]) @ imbalance * slopes.T[:, None]
        floor = torch.stack([SETTINGS.doubt[0] * further, SETTINGS.doubt[1] * self.rest * removed])
        return torch.einsum("kg,kga,kgb->ab", self.posterior, bias, bias) + floor.T @ floor


def learn_spectrum(
    kernel: Kernel, treatment: Tensor, outcome: Tensor, clusters: Tensor | None = None
) -> Spectrum:
    """The `treatment` is −1 for a row whose outcome is missing.

    Where whole clusters were assigned, their means stand for the rows. Otherwise the likeness of
    a cluster's rows would pass for a signal.
    """
    dtype, seen = accurate_dtype(outcome.device), treatment >= 0
    y = torch.where(seen, outcome, outcome[seen].mean())[:, None].to(dtype)
    d, singled = whitened_arms(treatment, dtype), standardise(kernel.singled.to(dtype))
    features, rest = kernel.features, kernel.rest
    z, fixed, units = features, singled, assigned_units(treatment, clusters)
    if units is not None:
        z, fixed, d, y = (_means(part, units) for part in (features, singled, d, y))
        late = slice(-(features.shape[1] // 4 + 1), None)  # the rest averages out as these do
        rest = rest * z[:, late].square().mean(0).sum() / features[:, late].square().mean(0).sum()
    span = span_of(fixed)
    z, d, y = (without(part, span) for part in (z, d, y))

    count = max(len(y) - span.shape[1], 2)
    sums = z.T @ z if dtype == torch.float32 else gram(z)
    values, vectors = leading(sums, count // 2)
    basis = z @ (vectors * values.rsqrt()).to(z.dtype)
    beyond = (rest.nan_to_num(0) * count + sums.trace() - values.sum()).clamp(min=1e-9)
    along = (basis.T @ torch.cat([d, y], 1).to(z.dtype)).to(dtype)
    turn = _by_signal(d, along[:, :-1], values)
    d, along = d @ turn, torch.cat([along[:, :-1] @ turn, along[:, -1:]], 1)
    kept, posterior, signal = _posterior(values, beyond, count, along, torch.cat([d, y], 1))
    if units is not None:
        basis, d = basis[units], d[units]
    top = slice(SETTINGS.directions)
    smoothing = d[:, top], along[:, :-1][:, top], kept[top], posterior[top]
    return Spectrum(basis, signal, singled, *smoothing, kernel.rest, kernel.known)


def _means(values: Tensor, units: Tensor) -> Tensor:
    sizes = torch.bincount(units)[:, None]
    return values.new_zeros(len(sizes), values.shape[1]).index_add(0, units, values) / sizes


def _by_signal(d: Tensor, along: Tensor, values: Tensor) -> Tensor:
    """The change of the contrasts that makes them uncorrelated, the best predicted first."""
    sizes, vectors = leading(d.T @ d / len(d), d.shape[1])
    white = vectors * sizes.rsqrt()
    turned = along @ white
    predicted = turned.T @ (turned * (values / (values + 10))[:, None])
    eye = torch.eye(len(predicted), dtype=d.dtype, device=d.device)
    return white @ leading(predicted + eye, len(predicted))[1]


def _posterior(
    values: Tensor, beyond: Tensor, count: int, along: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A `Spectrum`'s kept, posterior and signal, on a grid of shapes and amplitudes.

    The contrasts and the outcome share a shape, and each has an amplitude of its own. The noise's
    variance, and the outcome's slopes on the contrasts, are at their likeliest for each point.

    Args:
        along: The coordinates, (F, K + 1), of the contrasts and the outcome: `columns`.
        beyond: The sum of the eigenvalues that the basis lacks, among `count` directions in all.
    """
    grid: dict[str, Any] = {"dtype": values.dtype, "device": values.device}
    power, bend = torch.cartesian_prod(
        torch.linspace(0.5, 2.3, 13, **grid), torch.linspace(0, 1.8, 7, **grid)
    ).T[..., None]
    later, width = _later_eigenvalues(values, beyond, count)
    size = torch.cat([values, later]).log()
    shape = (power * size + bend * (size - 2).relu()).exp()
    inside, outside = shape[:, : len(values)], shape[:, len(values) :] @ width[:, None]
    most = SETTINGS.reach * inside.sum(1, keepdim=True) / (count - len(values))
    shape = torch.cat([inside, outside.minimum(most + 1e-30)], 1)
    times = torch.cat([torch.ones_like(values), values.new_tensor([count - len(values)])])
    shape = shape * (count / (shape @ times))[:, None]
    amplitudes = torch.linspace(-7, 3, 26, **grid).exp()
    signal = shape[:, None] * amplitudes[:, None]  # (shapes, amplitudes, F + 1)

    products = along[:, :, None] * along[:, None]
    products = torch.cat([products, (columns.T @ columns - products.sum(0))[None]])
    say = torch.ones_like(times)
    say[: -SETTINGS.tail[0] - 1] = SETTINGS.tail[1]
    sums = torch.tensordot(say / (1 + signal), products, 1)
    fitted = Ridge(sums[..., :-1, :-1], 1e-9).whiten(sums[..., :-1, -1:]).square().sum((-2, -1))
    squares = sums.diagonal(dim1=-2, dim2=-1)
    squares = torch.cat([squares[..., :-1], (squares[..., -1] - fitted)[..., None]], -1)
    volume = (signal.log1p() @ (say * times))[..., None]
    likelihood = -(say @ times * squares.clamp(min=1e-30).log() + volume) / 2
    mean, spread = SETTINGS.power
    prior = -(((power - mean) / spread).square() + (bend / SETTINGS.bend).square())[:, 0] / 2
    shapes = (prior + likelihood.logsumexp(1).sum(-1)).softmax(0)
    posterior = (likelihood.softmax(1) * shapes[:, None, None]).flatten(0, 1).T
    signal = signal.flatten(0, 1)
    kept = (signal / (1 + signal)).expand(len(posterior) - 1, -1, -1)
    return kept, posterior[:-1], posterior[-1] @ signal[:, :-1]


def _later_eigenvalues(values: Tensor, total: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Eigenvalues for the directions beyond the basis, in 16 bins, and each bin's share of those.

    They go on from the last known ones as a power of the rank, so as to add up to `total`.
    """
    known = max(len(values), 1)
    edges = torch.linspace(0, log(count / known), 17, dtype=values.dtype, device=values.device)
    rank, width = (edges[1:] + edges[:-1]) / 2, edges.exp().diff()
    width, mean = width / width.sum(), total / (count - len(values))
    start, slope = values[-(known // 8 + 1) :].mean().nan_to_num(0) + 1e-9, torch.ones_like(mean)
    for _ in range(8):  # Newton's method on the logarithm of the sum
        parts = width * (-slope * rank).exp()
        step = (start * parts.sum() / mean).log() * parts.sum() / (parts @ rank)
        slope = (slope + step).clamp(0, 6)
    later = (-slope * rank).exp()
    return later * mean / (width @ later), width
