"""A frozen pretrained model's features of a column, computed once."""

import os
from collections.abc import Callable

import numpy as np
import torch
from lightning_utilities import apply_to_collection

from rcl_torch.errors import InputError
from rcl_torch.inputs.cache import FeatureCache
from rcl_torch.inputs.column import content_key
from rcl_torch.inputs.images import Images
from rcl_torch.inputs.pretrained import Pretrained, load
from rcl_torch.inputs.texts import Texts
from rcl_torch.tensors import on_host

_BATCH = 32


def encode(
    column: Texts | Images,
    encoder: str | os.PathLike[str] | Pretrained,
    device: torch.device | str = "cpu",
    progress: Callable[[float], None] | None = None,
) -> np.ndarray:
    """Each row's features under a pretrained model.

    Duplicates are encoded once. Each batch goes to a `FeatureCache`, so a second run, or one that
    follows an interrupted one, encodes only what is new.

    Args:
        encoder: A model's name or folder, or what `pretrained.load` made of one.
        device: Where the model runs. It is back on the host afterwards.
        progress: Called with the share of the work that is done.

    Returns:
        (N, width), float32.
    """
    model = encoder if isinstance(encoder, Pretrained) else load(encoder, column.kind)
    keys, first, inverse = np.unique(column.keys, return_index=True, return_inverse=True)
    if isinstance(column, Images):  # the same pixels look different on another scale
        scale = repr(column.scale).encode()
        keys = np.array([content_key(scale, key.tobytes()) for key in keys], np.uint64)
    features = np.empty((len(keys), model.width), np.float32)
    cache = FeatureCache(model.fingerprint)
    new = np.flatnonzero(~cache.fill(keys, features))
    if isinstance(column, Texts):  # texts of like length need little padding
        new = new[np.argsort([len(column[row]) for row in first[new]], kind="stable")]
    try:
        model.to(device).eval()
        for start in range(0, len(new), _BATCH):
            rows = new[start : start + _BATCH]
            features[rows] = _features(model, column.take(first[rows]), torch.device(device))
            cache.add(keys[rows], features[rows])
            if progress:
                progress((start + len(rows)) / len(new))
    finally:
        model.cpu()
    if progress and not len(new):
        progress(1.0)
    return features[inverse]


@torch.no_grad()
def _features(model: Pretrained, column: Texts | Images, device: torch.device) -> np.ndarray:
    with on_host(), torch.autocast(device.type, enabled=False):
        batch = apply_to_collection(model.collate(column), torch.Tensor, torch.Tensor.to, device)
        features = model(batch).cpu().numpy()
    if not np.isfinite(features).all():
        raise InputError(
            f"The encoder gives NaN or infinity for column {column.name!r}. Choose another."
        )
    return features
