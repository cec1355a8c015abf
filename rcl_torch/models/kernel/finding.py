"""The products that an additive fit lacks, found for each fold on its own rows.

Chosen on all rows, they would fit the held-out rows' noise, and make the intervals too narrow.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rcl_torch.models.kernel.features import Features
from rcl_torch.models.kernel.products import Product
from rcl_torch.models.kernel.regression import Moments, Posterior, Rows, learn_prior
from rcl_torch.models.kernel.search import Search, values_of


def find_products(
    rows: Rows, folds: Sequence[Tensor], additive: Features, phi: Tensor, solver: torch.device | str
) -> tuple[list[list[Product]], Tensor]:
    """Each fold's products, and the part of the outcome that they explain, on average.

    The rows are sorted by arm, and `phi` holds their `additive` features, on the device.
    """
    layout, there = additive.layout().to(solver), rows.to(phi.device)._replace(z=phi)
    whole = Moments.of(there, layout, solver)
    prior, found, explained = learn_prior(whole, layout, 2), [], torch.zeros_like(rows.y)
    for fold in folds:
        rest = torch.ones(len(phi), dtype=torch.bool).index_fill_(0, fold, False).nonzero()[:, 0]
        moments = whole.plus(Moments.of(there.take(rest), layout, solver), -1)
        fit = Posterior(moments, layout, prior, whole)
        squares = (fit.weights.square().mean(1) * moments.gram.diagonal()).cpu()
        curves = squares[len(squares) - len(additive.bent) :]
        importance = squares[1 : 1 + rows.z.shape[1]].index_add(0, additive.bent, curves)
        search = Search(rows.take(fold), _leaving(fit, there.take(fold), solver), importance)
        search.run()
        found.append([term.product for term in search.terms])
        explained += values_of(search.terms, rows) @ search.slopes
    return found, explained / len(folds)


def _leaving(
    fit: Posterior, features: Rows, solver: torch.device | str
) -> Callable[[Tensor], Tensor]:
    """What the `fit` would leave of other outcomes of its rows, (N, K), each times √weight."""
    sizes, device = torch.bincount(features.arm, minlength=features.n).tolist(), features.z.device
    by_arm = (features.z * features.weights.sqrt()[:, None]).split(sizes)

    def leave(values: Tensor) -> Tensor:
        pairs = list(zip(by_arm, values.to(device).split(sizes), strict=True))
        sides = torch.stack([phi.T @ v for phi, v in pairs]).to(solver)
        found = fit.weights_for(sides.double()).float().to(device)
        return torch.cat([v - phi @ w for (phi, v), w in zip(pairs, found, strict=True)]).cpu()

    return leave
