"""One kernel from several views of the rows, as low-rank features.

A view is a matrix with a row for each unit: pixels, word counts, embeddings. Each gives a linear
kernel and, unless it is sparse, a Gaussian one. They are added up with the shares under which
treatment and outcome together are likeliest, so a view that says nothing of either drops out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from rcl_torch.errors import InputError
from rcl_torch.estimators.singling import single_out
from rcl_torch.linalg.eigen import leading
from rcl_torch.linalg.precision import full_precision
from rcl_torch.linalg.scaling import standardise
from rcl_torch.linalg.solve import cholesky, span_of, without

Views = Tensor | Sequence[Tensor] | Mapping[str, Tensor]


@dataclass(frozen=True)
class KernelBudget:
    """What a kernel may cost.

    Attributes:
        anchors: The kernel is computed between every row and this many, so time and memory are
            linear in the rows beyond that (Nyström's method; Williams and Seeger 2001).
        rank: The features kept: a quarter of the rows, within these bounds. At 2,000 rows, 256
            lose accuracy on text and 800 gain none.
        block: The likelihood of the shares is summed over blocks of about this many anchors.
        steps: Of its fixed-point iteration. Stopping early leaves weak views a small share.
        least_share: A kernel with less is not computed for all rows.
    """

    anchors: int = 2500
    rank: tuple[int, int] = (512, 1024)
    block: int = 500
    steps: int = 12
    least_share: float = 0.01


SETTINGS = KernelBudget()
_STRIP = 64


@dataclass(frozen=True)
class Kernel:
    """A kernel k(i, j) ≈ φ_i·φ_j with a mean diagonal of 1: all that balancing needs of the views.

    Attributes:
        features: φ, (N, F), centred.
        singled: Columns of the views that matter far more than their like, such as a rare word,
            (N, C). They are balanced one by one.
        rest: The part of the diagonal that the features leave out, ().
        shares: Each view's share of the kernel.
        known: So many of the singled columns, at their end, do not come from the views.
    """

    features: Tensor
    singled: Tensor
    rest: Tensor
    shares: dict[str, float] = field(default_factory=dict)
    known: int = 0

    def __getitem__(self, rows: Any) -> "Kernel":
        return replace(self, features=self.features[rows], singled=self.singled[rows])


def named_views(views: Views) -> dict[str, Tensor]:
    """One tensor or several, by name."""
    if isinstance(views, Mapping):
        return dict(views)
    several: Any = views if isinstance(views, list | tuple) else [views]
    return {f"view {number}": view for number, view in enumerate(several)}


def learn_kernel(
    views: Views,
    treatment: Tensor,
    outcome: Tensor,
    clusters: Tensor | None = None,
    known: Tensor | None = None,
) -> Kernel:
    """The likeliest sum of the views' kernels. Gradients reach dense views.

    Args:
        views: Each (N, width), dense or sparse. A view's columns keep their relative scales.
        treatment: (N,); −1 for a row whose outcome is missing.
        clusters: (N,). If whole ones were assigned, one row of each informs the shares.
        known: (N, C), columns that will be balanced anyway. The kernel is for what they leave.
    """
    named = {name: _checked(name, view, outcome) for name, view in named_views(views).items()}
    if not named:
        raise InputError("features is empty. Give at least one tensor of shape (rows, width).")
    dtype = (
        torch.float64 if all(v.dtype == torch.float64 for v in named.values()) else torch.float32
    )
    count, generator = len(outcome), torch.Generator().manual_seed(0)
    order = torch.randperm(count, generator=generator, device="cpu").to(outcome.device)
    independent = _one_of_each(order, assigned_units(treatment, clusters))
    with full_precision():
        anchors = order[: SETTINGS.anchors]
        parts = [_View(name, view.to(dtype), anchors) for name, view in named.items()]
        targets = _targets(treatment, outcome)
        if known is not None:
            targets = standardise(without(targets, span_of(known.to(targets))))
        targets = targets.to(dtype)
        sizes = _likeliest(parts, targets, independent[: SETTINGS.anchors])
        shares = sizes * (sizes >= SETTINGS.least_share * sizes.sum())
        shares = (shares / shares.sum()).split([len(part.gains) for part in parts])
        features = _low_rank(parts, shares, anchors, order)
        some = independent[:20_000]
        sources = [part.values for part in parts]
        singled = single_out(sources, features[some] * sizes.sum().sqrt(), targets[some], some)
    return Kernel(
        features,
        singled,
        (1 - torch.linalg.vector_norm(features).square() / count).clamp(min=1e-6),
        {p.name: float(own.detach().sum()) for p, own in zip(parts, shares, strict=True)},
    )


def whitened_arms(treatment: Tensor, dtype: torch.dtype) -> Tensor:
    """Uncorrelated contrasts of the arms' indicators, of mean 0 and SD 1: (N, arms − 1)."""
    member = torch.nn.functional.one_hot(treatment.long() + 1).to(dtype)
    member = member - member.mean(0)
    values, vectors = leading(member.T @ member / len(member), member.shape[1])
    return member @ (vectors * values.rsqrt())


def assigned_units(treatment: Tensor, clusters: Tensor | None) -> Tensor | None:
    """Each row's cluster, from 0, if whole clusters were assigned; otherwise None."""
    if clusters is None:
        return None
    units, arm = clusters.unique(return_inverse=True)[1], treatment.long()
    highest = arm.new_full((int(units.max()) + 1,), -1).scatter_reduce(0, units, arm, "amax")
    return units if ((highest[units] == arm) | (arm < 0)).all() else None


class _View:
    """A view's kernels, each scaled to a variance of 1 among the anchors.

    With z the centred view, of mean square length 1, they are z_i·z_j and exp(−|z_i − z_j|² / 2).
    """

    def __init__(self, name: str, values: Tensor, anchors: Tensor) -> None:
        self.name, self.values = name, values
        own = self._rows(anchors)
        if values.is_sparse:
            self.centre = own.sum(0).to_dense() / len(own)
            spread = own.values().square().sum() / len(own) - self.centre.square().sum()
            self.gains = _inverse(spread)[None]
            return
        self.centre = own.mean(0)
        size = (own - self.centre).abs().max()  # so that the squares hold in any units
        self.scale = _inverse(size, 1e-6 * self.centre.abs().max())
        spread = ((own - self.centre) * self.scale).square().sum(1).mean()
        self.scale = self.scale * (spread + 1e-12).rsqrt()
        self.gains = own.new_ones(2)
        some = anchors[: SETTINGS.block]
        varies = 1 - self.kernels(some, some)[1].mean()
        self.gains = torch.stack([torch.ones_like(varies), _inverse(varies, 1e-6)])

    def kernels(self, rows: Tensor, columns: Tensor) -> list[Tensor]:
        """Between these rows and these, each (rows, columns), before centring."""
        a, b = self._rows(rows), self._rows(columns)
        if a.is_sparse:
            return [_sparse_product(a, b) * self.gains[0]]
        a, b = (a - self.centre) * self.scale, (b - self.centre) * self.scale
        linear = a @ b.T
        near = (linear - a.square().sum(1, keepdim=True) / 2).sub_(b.square().sum(1) / 2)
        return [linear, near.exp_() * self.gains[1]]

    def _rows(self, rows: Tensor) -> Tensor:
        own = self.values.index_select(0, rows)
        return own.coalesce() if own.is_sparse else own


def _sparse_product(a: Tensor, b: Tensor) -> Tensor:
    """a bᵀ. Only a strip of b is dense at a time; `embedding_bag` is the fastest sparse product."""
    (row, column), values = a.indices(), a.values()
    starts = torch.searchsorted(row, torch.arange(len(a), device=row.device))
    product, strip = values.new_empty(len(a), len(b)), values.new_zeros(a.shape[1], _STRIP)
    edges = torch.arange(0, len(b) + _STRIP, _STRIP, device=row.device)
    (own, place), ends = b.indices(), torch.searchsorted(b.indices()[0], edges).tolist()
    for first, (start, end) in zip(range(0, len(b), _STRIP), pairwise(ends), strict=True):
        cells = place[start:end], own[start:end] - first
        strip[cells] = b.values()[start:end]
        sums = embedding_bag(column, strip, starts, mode="sum", per_sample_weights=values)
        product[:, first : first + _STRIP] = sums[:, : len(b) - first]
        strip[cells] = 0
    return product


def _inverse(size: Tensor, least: Tensor | float = 0.0) -> Tensor:
    """1 / size, and 0 for a view that does not vary."""
    varies = size > least + 1e-30
    return varies / torch.where(varies, size, 1)


def _centred(kernel: Tensor) -> Tensor:
    kernel = kernel - kernel.mean(0)
    return kernel.sub_(kernel.mean(1, keepdim=True))


def _targets(treatment: Tensor, outcome: Tensor) -> Tensor:
    """The arms' indicators, and the outcome less its arm's mean: (N, K), uncorrelated, of SD 1."""
    arm = treatment.long() + 1
    totals = outcome.new_zeros(int(arm.max()) + 1).index_add(0, arm, outcome)
    y = (outcome - (totals / torch.bincount(arm).clamp(min=1))[arm]) * (arm > 0)
    y = y * (y.square().mean() + 1e-30).rsqrt()
    return torch.cat([whitened_arms(treatment, y.dtype), y[:, None]], 1)


def _likeliest(views: Sequence[_View], targets: Tensor, rows: Tensor) -> Tensor:
    """The sizes s, one for each kernel, that make each target likeliest under σ² (I + Σ s_k K_k).

    The update is MacKay's fixed point, s_k ← s_k · (αᵀ K_k α / tr(Σ⁻¹ K_k))^1.5 with α = Σ⁻¹ t / σ.
    The outcome counts as much as all the arms.
    """
    count = max(len(rows) // SETTINGS.block, 1)
    blocks = rows[: len(rows) // count * count].view(count, -1)
    each = [[_centred(k) for view in views for k in view.kernels(own, own)] for own in blocks]
    kernels = torch.stack([torch.stack(own) for own in zip(*each, strict=True)]).flatten(1)
    t, size = targets[blocks], blocks.shape[1]
    say = t.new_full((t.shape[-1],), 0.5 / max(t.shape[-1] - 1, 1))
    say[-1] = 0.5
    eye = torch.eye(size, dtype=t.dtype, device=t.device)
    sizes = t.new_full((len(kernels),), 0.3 / len(kernels))
    for _ in range(SETTINGS.steps):
        inverse = torch.cholesky_inverse(cholesky((sizes @ kernels).view(count, size, size) + eye))
        solved = inverse @ t
        fit = (solved * say / ((solved * t).mean((0, 1)) + 1e-12)) @ solved.mT
        ratio = (kernels @ fit.flatten()) / (kernels @ inverse.flatten() + 1e-6)
        sizes = (sizes * ratio.clamp(0.1, 10) ** 1.5).clamp(1e-8, 100)
    return sizes


def _low_rank(
    views: Sequence[_View], shares: Sequence[Tensor], anchors: Tensor, order: Tensor
) -> Tensor:
    """The features φ = K(rows, anchors) P, where P whitens the anchors' leading eigenvectors."""

    def kernel(rows: Tensor) -> Tensor:
        total = None
        for view, own in zip(views, shares, strict=True):
            for share, part in zip(
                own, view.kernels(rows, anchors) if own.any() else [], strict=False
            ):
                total = share * part if total is None else total.addcmul_(part, share)
        assert total is not None
        return total

    least, most = SETTINGS.rank
    rank = min(max(len(order) // 4, least), most, len(order) // 2)
    among = kernel(anchors)
    centred = _centred(among)
    if len(anchors) <= 2 * least:
        values, vectors = leading(centred, rank)
    else:  # two steps of subspace iteration, from random columns (Halko et al. 2011)
        with torch.no_grad():
            span = torch.linalg.qr(centred @ torch.linalg.qr(centred[:, :rank]).Q).Q
        values, vectors = leading(span.T @ centred @ span, rank)
        vectors = span @ vectors
    projection = (vectors - vectors.mean(0)) * values.rsqrt()
    features = among.new_empty(len(order), len(values))
    features[anchors] = among @ projection
    for rows in order[len(anchors) :].split(4096):
        if len(rows):
            features[rows] = kernel(rows) @ projection
    return features.sub_(features.mean(0))


def _one_of_each(order: Tensor, units: Tensor | None) -> Tensor:
    """The rows of `order` that come first in their unit."""
    if units is None:
        return order
    places = torch.arange(len(order), device=order.device)
    first = places.new_full((int(units.max()) + 1,), len(order))
    return order[first.scatter_reduce(0, units[order], places, "amin").sort().values]


def _checked(name: str, view: Any, outcome: Tensor) -> Tensor:
    if not isinstance(view, Tensor) or view.ndim != 2 or len(view) != len(outcome):
        got = f"shape {tuple(view.shape)}" if isinstance(view, Tensor) else type(view).__name__
        raise InputError(
            f"features must be tensors of shape ({len(outcome)}, width), with a row for each "
            f"outcome; {name} has {got}. Flatten an image's pixels with .flatten(1)."
        )
    if view.device != outcome.device:
        raise InputError(
            f"features are on {view.device} and the outcome on {outcome.device}. "
            "Move all inputs to one device."
        )
    view = view if view.layout == torch.strided else view.detach().to_sparse_coo().coalesce()
    if not (view.values() if view.is_sparse else view).isfinite().all():
        raise InputError(f"features hold NaN or infinity, in {name}. Fill those values in first.")
    return view if view.shape[1] else outcome.new_zeros(len(outcome), 1)
