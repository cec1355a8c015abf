"""Products of lines and steps in single columns: the shapes that a smooth kernel would blur."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

DEPTH = 3
_STEEP = 1e30


class Factor(NamedTuple):
    """A column as it is, or with a `sign` of ±1, whether it lies above or below the `cut`."""

    column: int
    sign: int = 0
    cut: float = 0.0


Product = tuple[Factor, ...]
"""At most `DEPTH` factors, in order."""

_ONE = Factor(0, 1, -torch.inf)


@dataclass(frozen=True)
class Products:
    """K products. The fields are those of their factors, (DEPTH, K)."""

    column: Tensor
    sign: Tensor
    cut: Tensor

    @classmethod
    def of(cls, products: Sequence[Product]) -> "Products":
        padded = [[*product, *[_ONE] * (DEPTH - len(product))] for product in products]
        fields = torch.tensor(padded, dtype=torch.float32).view(-1, DEPTH, 3).permute(2, 1, 0)
        column, sign, cut = fields.contiguous()
        return cls(column.long(), sign.clone(), cut.clone())

    def __len__(self) -> int:
        return self.column.shape[1]

    def __call__(self, z: Tensor) -> Tensor:
        """Tamed columns (N, d) → (N, K)."""
        found = z.new_ones(len(self), len(z))
        # A step is a very steep line between the bounds 0 and 1.
        line = self.sign[..., None] == 0
        gain = torch.where(line, 1, _STEEP * self.sign[..., None])
        low = torch.zeros_like(gain).masked_fill_(line, -torch.inf)
        high = torch.ones_like(gain).masked_fill_(line, torch.inf)
        columns = z.T.contiguous() if len(self) > z.shape[1] // DEPTH else z.T
        for i in range(DEPTH if len(self) else 0):
            values = columns.index_select(0, self.column[i]).sub_(self.cut[i, :, None])
            found *= values.mul_(gain[i]).clamp_(low[i], high[i])
        return found.T
