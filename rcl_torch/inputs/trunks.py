"""Networks that turn a batch of texts or images into features, and start from random weights."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any
from zlib import crc32

import numpy as np
import torch
from torch import Tensor, nn

from rcl_torch.inputs.images import Images
from rcl_torch.inputs.texts import Texts

_BAG_GAIN = 5  # a term is seen seldom, so each sighting must move the features further


class Trunk(nn.Module):
    """Features (rows, `width`) of one column, as `trunk(trunk.collate(items))`."""

    width: int

    def items(self, column: Any) -> Any:
        """The column as what `collate` takes. A list of positions indexes it."""
        return column

    def collate(self, items: Sequence[Any]) -> Any:
        """A batch of items, as tensors on the host. It uses no weights."""
        raise NotImplementedError


class BagOfTerms(Trunk):
    """A multiple of Σ v(term) / √count over a text's words and their pairs, and its length.

    As in fastText (Joulin et al. 2017), terms are hashed, so no vocabulary is kept. The vectors v
    start near zero, so that a term that training never saw adds nothing.
    """

    def __init__(self, buckets: int = 2**14, width: int = 16) -> None:
        super().__init__()
        self.bag, self.width = nn.EmbeddingBag(buckets, width, mode="sum"), width + 1
        nn.init.normal_(self.bag.weight, std=0.01)

    def items(self, column: Texts) -> np.ndarray:
        vocabulary, rows = column.tokenised()
        texts = ([vocabulary[place] for place in row.tolist()] for row in rows)
        terms = ([*words, *map(" ".join, pairwise(words))] for words in texts)
        hashed = ([crc32(term.encode()) for term in row] for row in terms)
        buckets = (np.unique(np.array(row, np.int64) % self.bag.num_embeddings) for row in hashed)
        return np.fromiter(buckets, object, len(column))

    def collate(self, items: Sequence[np.ndarray]) -> list[Tensor]:
        counts = np.array([len(item) for item in items], np.int64)
        return [torch.from_numpy(np.concatenate(items)), torch.from_numpy(counts)]

    def forward(self, batch: list[Tensor]) -> Tensor:
        buckets, counts = batch
        size = counts[:, None].to(self.bag.weight.dtype)
        summed = self.bag(buckets, counts.cumsum(0) - counts)
        return torch.cat([_BAG_GAIN * summed / size.clamp(min=1).sqrt(), size.log1p() - 4], 1)


class SmallConvolution(Trunk):
    """Three convolutions and a dense layer, on images squeezed to `side` × `side` pixels.

    The squeezed images are held in memory, at 2 bytes a value, as training reads them many times.
    """

    def __init__(self, channels: int, side: int = 32, width: int = 64) -> None:
        super().__init__()
        self.side, self.width = side, width
        layers: list[nn.Module] = []
        for before, after, size in ((channels, 16, 5), (16, 32, 3), (32, 32, 3)):
            layers += [nn.Conv2d(before, after, size, 2, size // 2), nn.BatchNorm2d(after)]
            layers.append(nn.ReLU())
            side = (side + 1) // 2
        self.layers = nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * side**2, width), nn.ELU())

    def items(self, column: Images) -> np.ndarray:
        return np.concatenate([batch.astype(np.float16) for batch in column.arrays(self.side)])

    def collate(self, items: Sequence[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(items)).float()

    def forward(self, batch: Tensor) -> Tensor:
        return self.layers(batch)
