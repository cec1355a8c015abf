"""Products of lines and steps in single columns: the shapes that a smooth kernel would blur."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rcl_torch.models.parts import Stored


class Factor(NamedTuple):
    """A column as it is, or with a `sign` of ±1, whether it lies above or below the `cut`."""

    column: int
    sign: int = 0
    cut: float = 0.0


Product = tuple[Factor, ...]
"""In sorted order."""

_ONE = Factor(0, 1, -torch.inf)
ALL_ARMS = -1


class Term(NamedTuple):
    """A product that acts in one arm, or in `ALL_ARMS`."""

    product: Product
    arm: int = ALL_ARMS

    def without(self, factor: int) -> "Term":
        """With the factor in this position left out."""
        return Term(self.product[:factor] + self.product[factor + 1 :], self.arm)


@dataclass(frozen=True)
class Products(Stored):
    """K products. The first three fields are those of their distinct factors.

    Attributes:
        factors: Which of those each product has, (depth, K).
    """

    column: Tensor
    sign: Tensor
    cut: Tensor
    factors: Tensor

    @classmethod
    def of(cls, products: Sequence[Product]) -> "Products":
        """Short products are padded with a factor that is always 1."""
        depth, places = max([1, *map(len, products)]), dict[Factor, int]()
        padded = (product + (_ONE,) * (depth - len(product)) for product in products)
        factors = [[places.setdefault(factor, len(places)) for factor in one] for one in padded]
        column, sign, cut = torch.tensor(list(places), dtype=torch.float32).view(-1, 3).T
        chosen = torch.tensor(factors, dtype=torch.long).view(-1, depth).T.contiguous()
        return cls(column.long(), sign.clone(), cut.clone(), chosen)

    def __len__(self) -> int:
        return self.factors.shape[1]

    def __call__(self, columns: Tensor) -> Tensor:
        """Tamed columns, each in a row, (d, N) → (K, N)."""
        lines, sign = columns.index_select(0, self.column), self.sign[:, None]
        steps = (lines - self.cut[:, None]).mul_(sign).gt_(0)
        values = steps.addcmul_(lines, (sign == 0).to(lines))
        products = values.index_select(0, self.factors[0])
        for factor in self.factors[1:]:
            products *= torch.index_select(values, 0, factor)
        return products
