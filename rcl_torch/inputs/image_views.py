"""Views of images that need no pretrained model: pixels, and a small convolutional network.

The network has one layer at each of two scales. Its filters are the k-means centres of the images'
whitened patches (Coates, Lee and Ng 2011), so they see neither treatment nor outcome.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

State = dict[str, np.ndarray]
"""The filters at each scale, and what standardises the views."""

LARGEST_SIDE = 56
"""Larger images are shrunk to this. Finer detail needs an encoder."""

FILTERS = 32
"""Each gives two maps: where a patch resembles it, and where it resembles its negative."""

_MOST_PIXELS = 1024
_PATCHES = 20_000
_GRIDS = 3, 3
_AT_ONCE = 64


def image_views(
    batches: Iterable[np.ndarray], sample: np.ndarray | None = None, state: State | None = None
) -> tuple[dict[str, np.ndarray], State]:
    """Each view of the images, (N, width) in float32, and the state that gives new ones the same.

    "pixels" is a thumbnail, "patches" the network's maps averaged over a coarse grid, and
    "textures" their averages over the whole image, with each colour's level and contrast.

    Args:
        batches: Of (rows, channels, side, side). Only one is in memory at a time.
        sample: A few hundred of the images, to learn the filters from if there is no `state`.
    """
    if state is None:
        assert sample is not None
        scales = _scales(torch.from_numpy(sample))
        state = {f"filters_{i}": _learn_filters(images).numpy() for i, images in enumerate(scales)}
    found = [
        _views(images, state) for batch in batches for images in torch.tensor(batch).split(_AT_ONCE)
    ]
    views = {name: torch.cat([part.pop(name) for part in found]).numpy() for name in list(found[0])}
    spread = views["textures"].std(0)
    own = {"centre": views["textures"].mean(0), "gain": 1 / (spread + 0.01 * spread.mean() + 1e-12)}
    state = own | state
    return views | {"textures": (views["textures"] - state["centre"]) * state["gain"]}, state


def _scales(images: Tensor) -> list[Tensor]:
    halved = images.shape[-1] >= 12
    return [images, functional.avg_pool2d(images, 2)] if halved else [images]


def _learn_filters(images: Tensor) -> Tensor:
    """(FILTERS, channels, k, k), whose responses to these images have a mean square of 1."""
    channels, side = images.shape[1], images.shape[-1]
    k, rng = min(5 if side > 10 else 3, side), torch.Generator().manual_seed(0)
    row, down, across = (
        torch.randint(most, (_PATCHES,), generator=rng)
        for most in (len(images), side - k + 1, side - k + 1)
    )
    patches = images.unfold(2, k, 1).unfold(3, k, 1)[row, :, down, across].flatten(1).double()
    flat = torch.eye(patches.shape[1]).double() - 1 / patches.shape[1]  # takes the brightness out
    patches = patches @ flat
    values, vectors = torch.linalg.eigh(patches.T @ patches / _PATCHES)
    whitening = flat @ (vectors * (values + values.mean() + 1e-30).rsqrt()) @ vectors.T
    white = (patches @ whitening).float()
    centres = white[torch.multinomial(white.square().sum(1) + 1e-30, FILTERS, generator=rng)]
    for _ in range(5):
        fit = white @ functional.normalize(centres).T
        nearest = fit.abs().argmax(1)
        centres = centres.index_add(0, nearest, white * fit.gather(1, nearest[:, None]))
    filters = functional.normalize(centres).double() @ whitening.T
    size = (patches @ filters.T).square().mean().sqrt()
    return (filters / (size + 1e-30)).float().view(FILTERS, channels, k, k)


def _views(images: Tensor, state: State) -> dict[str, Tensor]:
    channels, side = images.shape[1], images.shape[-1]
    thumbnail = min(side, int((_MOST_PIXELS / channels) ** 0.5))
    grids, textures = [], [images.mean((2, 3)), images.std((2, 3), correction=0)]
    for i, scaled in enumerate(_scales(images)):
        filters = torch.tensor(state[f"filters_{i}"])
        maps = functional.conv2d(scaled, filters, stride=1 + (scaled.shape[-1] > 32))
        for signed in (maps - 0.5, maps.neg_().sub_(0.5)):
            pooled = functional.adaptive_avg_pool2d(signed.relu_(), _GRIDS[i])
            grids.append(pooled.sqrt().flatten(1))
            textures.append(pooled.mean((2, 3)).sqrt())
    return {
        "pixels": functional.adaptive_avg_pool2d(images, thumbnail).flatten(1),
        "patches": torch.cat(grids, 1),
        "textures": torch.cat(textures, 1),
    }
