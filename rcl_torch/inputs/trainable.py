"""Columns of text and images, with a trunk that reads them and is trained in each fold."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rcl_torch.inputs.images import Images
from rcl_torch.inputs.pretrained import Pretrained
from rcl_torch.inputs.texts import Texts
from rcl_torch.inputs.trunks import BagOfTerms, SmallConvolution, Trunk

_PRETRAINED_RATE = 0.03
"""As a share of the heads' rate, at which a few steps would undo what a model has learnt."""

_FINE_TUNING = {"batch_size": 16, "max_epochs": 4, "patience": 2, "plateau": 1}


class JoinedTrunks(nn.Module):
    """Each column's features, side by side."""

    def __init__(self, trunks: Iterable[Trunk]) -> None:
        super().__init__()
        self.trunks = nn.ModuleList(trunks)

    def forward(self, *batches: Any) -> Tensor:
        return torch.cat([trunk(b) for trunk, b in zip(self.trunks, batches, strict=True)], 1)


class Trainable:
    """The inputs of a network such as `Dragonnet(trunk=inputs.trunk(), features=inputs.width)`.

    Args:
        columns: Of equal length.
        encoders: For each column, the model to fine-tune. None stands for a small network that
            starts from random weights.

    Attributes:
        width: Of the trunk's output.
        options: How to train, as the keys of a `model` beside its "network".
    """

    def __init__(
        self,
        columns: Sequence[Texts | Images],
        encoders: Sequence[Pretrained | None] | None = None,
    ) -> None:
        self._pairs = list(zip(columns, encoders or [None] * len(columns), strict=True))
        with torch.random.fork_rng([]):
            self._readers = [encoder or _small(column) for column, encoder in self._pairs]
        self._items = [r.items(column) for r, column in zip(self._readers, columns, strict=True)]
        self.width = sum(reader.width for reader in self._readers)
        self.options = _FINE_TUNING | {"optimiser": two_rates} if any(encoders or ()) else {}

    def __len__(self) -> int:
        return len(self._items[0])

    def batch_arguments(self, rows: list[int]) -> list[Any]:
        """What the trunk is called with: one argument for each column."""
        pairs = zip(self._readers, self._items, strict=True)
        return [reader.collate(items[rows]) for reader, items in pairs]

    def trunk(self) -> JoinedTrunks:
        """A new one, which shares no weights with any other."""
        return JoinedTrunks(
            _copy_to_tune(encoder) if encoder else _small(column) for column, encoder in self._pairs
        )


def two_rates(parameters: Iterable[nn.Parameter], lr: float) -> torch.optim.Optimizer:
    """AdamW, in which pretrained weights move more slowly than new ones."""
    groups: dict[float, list[nn.Parameter]] = {}
    for parameter in parameters:
        groups.setdefault(vars(parameter).get("relative_rate", 1.0), []).append(parameter)
    return torch.optim.AdamW(
        [{"params": group, "lr": lr * rate} for rate, group in groups.items()], lr, fused=True
    )


def _small(column: Texts | Images) -> Trunk:
    return BagOfTerms() if isinstance(column, Texts) else SmallConvolution(column.channels)


def _copy_to_tune(encoder: Pretrained) -> Pretrained:
    """Tables of word vectors stay frozen, as a study sees most words too seldom."""
    own = copy.deepcopy(encoder)
    tables = [part.weight for part in own.modules() if isinstance(part, nn.Embedding)]
    for parameter in own.parameters():
        parameter.requires_grad_(not any(parameter is table for table in tables))
        vars(parameter)["relative_rate"] = _PRETRAINED_RATE
    return own
