"""Bayesian linear regression on F features, for n arms, from sums over rows.

Arm a's outcome is φ·(w + c_a) plus noise: w is shared, and c_a is the arm's own. The prior
variances of both maximise the marginal likelihood, by MacKay's (1992) fixed-point iteration.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rcl_torch.linalg.solve import Ridge, gram

LEAST_NOISE = 1e-6
"""The variance that float32 sums leave of a standardised outcome that has no noise."""

Device = torch.device | str


@dataclass(frozen=True)
class Shrinkage:
    """The settings of the prior, and of how it is learnt.

    Attributes:
        family_sd: The prior SD of the logarithms of one family's variances, about their mean.
        own_start: The logarithm of the first guess of an arm's own variance over the shared one.
        relaxation: Lengthens a family's step, as the plain iteration nears a variance of 0 slowly.
        least_signal: A weight is left out if its prior variance is below this share of its
            sampling variance, since it would be shrunk to next to nothing.
        breadth, own_share, least_weights: To bound the cubic cost, N rows get at most breadth·√N
            shared weights, and each arm that share of as many, but never fewer than these.
        widening: Added at last to the logarithms of the shared and the own variances. Shrinking
            what the arms share leaves confounding behind, whereas noise averages out in an effect.
        rounding: Of float32 sums, as a share of the diagonal. No penalty is smaller.
        least_noise: The prior is learnt as if the noise had at least this variance.
    """

    family_sd: float = 2.0
    own_start: float = -3.0
    relaxation: float = 1.5
    least_signal: float = 0.05
    breadth: float = 6.0
    own_share: float = 0.3
    least_weights: tuple[int, int] = (300, 150)
    widening: tuple[float, float] = (1.2, 0.5)
    rounding: float = 2e-6
    least_noise: float = LEAST_NOISE


class Observations(NamedTuple):
    """Columns or features, (N, d); each row's arm, standardised outcome and weight; and n arms."""

    z: Tensor
    arm: Tensor
    y: Tensor
    weights: Tensor
    n: int

    def take(self, places: Tensor | np.ndarray) -> "Observations":
        z, arm, y, weights = (part[places] for part in self[:-1])
        return Observations(z, arm, y, weights, self.n)

    def to(self, device: Device) -> "Observations":
        z, arm, y, weights = (part.to(device) for part in self[:-1])
        return Observations(z, arm, y, weights, self.n)


class Family(NamedTuple):
    """Neighbouring features of one kind, whose prior variances are alike.

    Attributes:
        groups: Each feature's label. Features with one label share a variance.
        start: A first guess of that variance, over the noise's.
        own: Whether their weights may differ between the arms.
    """

    groups: np.ndarray
    start: float
    own: bool = True


@dataclass(frozen=True)
class Layout:
    """A constant, and then some families, as G groups. The first family holds the columns.

    Attributes:
        group: Of each feature, (F,).
        family: The first group of each group's family, (G,).
        start: The logarithm of each group's first guess, (G,), in float64.
        own: Marks the features that may differ between the arms, (F,).
    """

    group: Tensor
    family: Tensor
    start: Tensor
    own: Tensor
    settings: Shrinkage

    @classmethod
    def of(
        cls, families: Sequence[Family], settings: Shrinkage, solver: Device = "cpu"
    ) -> "Layout":
        """On the device that is to solve the equations."""
        group, family, start, own = [0], [0], [1.0], [True]
        for one in families:
            distinct, codes = np.unique(one.groups, return_inverse=True)
            own += [one.own] * len(codes)
            group += (codes + len(family)).tolist()
            family += [len(family)] * len(distinct)
            start += [one.start] * len(distinct)
        parts = {"group": group, "family": family, "start": np.log(start), "own": own}
        tensors = {name: torch.from_numpy(np.array(v)).to(solver) for name, v in parts.items()}
        return cls(**tensors, settings=settings)


class Sums(NamedTuple):
    """Σ w (φ, y)(φ, y)ᵀ over each arm's rows, (n, F + 1, F + 1) in float64; and Σ w over all."""

    grams: Tensor
    rows: float

    @classmethod
    def of(cls, features: Observations, solver: Device = "cpu") -> "Sums":
        """Summed where the features are, and kept on `solver`."""
        phi, arm, y, weights, n = features
        both = torch.cat([phi, y[:, None]], 1).mul_(weights.sqrt()[:, None])
        each = [gram(both.index_select(0, (arm == a).nonzero()[:, 0]), solver) for a in range(n)]
        return cls(torch.stack(each), float(weights.sum()))

    def plus_(self, other: "Sums") -> "Sums":
        """Over both sets of rows. It takes the place of these sums, as fresh memory is slow."""
        return Sums(self.grams.add_(other.grams), self.rows + other.rows)

    def rest_(self, whole: "Sums") -> "Sums":
        """Over the other rows of the `whole`. It too takes the place of these sums."""
        return Sums(torch.sub(whole.grams, self.grams, out=self.grams), whole.rows - self.rows)

    @property
    def sides(self) -> Tensor:
        """Σ w y φ over each arm, (n, F)."""
        return self.grams[:, -1, :-1]

    @property
    def squares(self) -> Tensor:
        """Σ w φ² and then Σ w y², over all arms, (F + 1,)."""
        return self.grams.diagonal(dim1=1, dim2=2).sum(0)


class Prior(NamedTuple):
    """The logarithms of each group's variances, over that of the noise: (G,) and (n, G)."""

    shared: Tensor
    own: Tensor


@dataclass(frozen=True)
class Regression:
    """One set of rows, to be fitted under any prior.

    Attributes:
        whole: If `sums` are a difference, the larger sums, whose rounding errors they have.
        usable: Marks the features that may get a weight, (F,).
    """

    sums: Sums
    layout: Layout
    whole: Sums | None = None
    usable: Tensor | None = None

    def learn(self, iterations: int, tied: bool = True, prior: Prior | None = None) -> Prior:
        """Improve a `prior`, by default the layout's guess. `tied` is as in `Posterior.update`."""
        if prior is None:
            start = self.layout.start
            own = (start + self.layout.settings.own_start).repeat(len(self.sums.sides), 1)
            prior = _with_free_levels(start.clone(), own)
        for _ in range(iterations):
            prior = Posterior(self, prior).update(tied)
        return prior

    def weights(self, prior: Prior) -> Tensor:
        """w + c_a, (F, n), under the widened `prior`."""
        shared, own = self.layout.settings.widening
        return Posterior(self, Prior(prior.shared + shared, prior.own + own)).weights


class Posterior:
    """The posterior of the weights that the prior leaves room for. The others are 0.

    It is one ridge regression on (φ, φₛ·[arm = 0], φₛ·[arm = 1], …). Each arm's own weights are
    eliminated first, by a Schur complement, so the cost is linear in the number of arms.

    Attributes:
        kept, own_kept: The features that have a shared weight, and those that have the arms' own.
    """

    def __init__(self, problem: Regression, prior: Prior) -> None:
        sums, layout, settings = problem.sums, problem.layout, problem.layout.settings
        self.sums, self.layout, self.prior, whole = sums, layout, prior, problem.whole or sums
        variance, own_variance = prior.shared.exp()[layout.group], prior.own.exp()[:, layout.group]
        norms, (least, own_least) = whole.squares[:-1], settings.least_weights
        seen = norms if problem.usable is None else norms * problem.usable
        lines = int((layout.family == 1).sum())
        most = max(int(settings.breadth * whole.rows**0.5), least, own_least + lines)

        def strongest(signal: Tensor, count: int) -> Tensor:
            values, places = signal.topk(min(count, len(signal)))
            return places[values > settings.least_signal].sort().values

        own_most = max(int(most * settings.own_share), own_least)
        self.kept = kept = strongest(variance * seen, most)
        self.own_kept = own = strongest(own_variance.mean(0) * seen * layout.own, own_most)
        floor = settings.rounding * norms + 1e-12
        self.penalty = (1 / variance + floor)[kept]
        self.own_penalty = (1 / own_variance + floor)[:, own]

        strips = sums.grams.index_select(1, own)
        self.own_system = Ridge(columns_of(strips, own), self.own_penalty)
        self.coupling = self.own_system.whiten(columns_of(strips, kept)).contiguous()
        taken = gram(self.coupling.flatten(0, 1).float())  # as exact as the sums are
        shared = reduce(Tensor.add_, (arm.index_select(0, kept) for arm in sums.grams))
        self.system = Ridge(columns_of(shared, kept).sub_(taken), self.penalty)
        self.shared, self.own = (part[..., 0] for part in self._solve(sums.sides[..., None]))

    def whiten(self, sides: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹ b of the whole ridge regression, in its shared part and the arms' own.

        `sides` are Σ y φ over each arm for K outcomes, (n, F, K). The squares of both parts add up
        to what the fit explains of each outcome's Σ y².
        """
        own = self.own_system.whiten(sides.index_select(1, self.own_kept))
        left = sides.sum(0)[self.kept] - self.coupling.flatten(0, 1).T @ own.flatten(0, 1)
        return self.system.whiten(left), own

    def _solve(self, sides: Tensor) -> tuple[Tensor, Tensor]:
        half, own = self.whiten(sides)
        shared = self.system.unwhiten(half)
        return shared, self.own_system.unwhiten(own - self.coupling @ shared)

    def _added(self, shared: Tensor, own: Tensor) -> Tensor:
        weights = own.new_zeros(len(own), len(self.layout.group), *own.shape[2:])
        weights[:, self.kept] = shared
        return weights.index_add_(1, self.own_kept, own)

    @property
    def weights(self) -> Tensor:
        """w + c_a, (F, n)."""
        return self._added(self.shared, self.own).T

    def weights_for(self, sides: Tensor) -> Tensor:
        """The weights, (n, F, K), had the outcome been each of K others, with these `sides`."""
        return self._added(*self._solve(sides))

    @cached_property
    def determined(self) -> tuple[Tensor, Tensor]:
        """MacKay's γ = 1 − posterior / prior variance, of each shared and each own weight."""
        # float32 is enough for a step, and twice as fast.
        whitening = self.system.whitening(torch.float32)
        own_whitening = self.own_system.whitening(torch.float32)
        through_shared = own_whitening.mT @ self.coupling.float() @ whitening.T
        own_variance = own_whitening.square().sum(-2) + through_shared.square().sum(-1)
        shared = 1 - self.penalty * whitening.square().sum(0)
        return shared.clamp(min=1e-9), (1 - self.own_penalty * own_variance).clamp(min=1e-9)

    def update(self, tied: bool) -> Prior:
        """The next prior: each variance is multiplied by about Σ (w² / variance) / Σ γ.

        With `tied`, all arms' own weights have the same variances.
        """
        (gamma, own_gamma), sums = self.determined, self.sums
        sizes, own_sizes = self.shared.square() * self.penalty, self.own.square() * self.own_penalty
        explained = (sums.sides * self.weights.T).sum() + sizes.sum() + own_sizes.sum()
        freedom = (sums.rows - gamma.sum() - own_gamma.sum()).clamp(min=1)
        noise = (sums.squares[-1] - explained) / freedom
        noise = noise.clamp(min=self.layout.settings.least_noise)
        if tied:
            own_sizes, own_gamma = own_sizes.sum(0, keepdim=True), own_gamma.sum(0, keepdim=True)
        return _with_free_levels(
            self._step(self.prior.shared, sizes / noise, gamma, self.kept),
            self._step(self.prior.own, own_sizes / noise, own_gamma, self.own_kept),
        )

    def _step(self, logs: Tensor, sizes: Tensor, gamma: Tensor, features: Tensor) -> Tensor:
        """A family's level moves first, and then each group's shrunk departure from it."""
        family, settings = self.layout.family, self.layout.settings

        def sums(values: Tensor, index: Tensor) -> Tensor:
            return values.new_zeros(*values.shape[:-1], len(family)).index_add(-1, index, values)

        def over_family(values: Tensor) -> Tensor:
            return sums(values, family)[..., family]

        sizes, gamma = (sums(values, self.layout.group[features]) for values in (sizes, gamma))
        level = ((over_family(sizes) + 1e-3) / (over_family(gamma) + 1e-3)).log()
        apart = logs - over_family(logs) / over_family(torch.ones_like(logs))
        pull = 2 / settings.family_sd**2  # the prior counts as so many well determined weights
        change = ((sizes / level.exp() + pull) / (gamma + pull)).log() - apart * pull / (
            gamma + pull
        )
        return (logs + settings.relaxation * level + change).clamp(-30, 20)


def _with_free_levels(shared: Tensor, own: Tensor) -> Prior:
    """Each arm's constant is not shrunk."""
    shared[0], own[:, 0] = 0, 10
    return Prior(shared, own)


def columns_of(matrices: Tensor, places: Tensor) -> Tensor:
    """matrices[..., places], at three times the speed."""
    return matrices.gather(-1, places.expand(*matrices.shape[:-1], -1))
