"""A column as numbers: its views, which the arms are balanced on, and their components."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from rcl_torch.inputs.image_views import LARGEST_SIDE, image_views
from rcl_torch.inputs.images import Images
from rcl_torch.inputs.text_views import text_views

Views = dict[str, Any]
"""Name → (N, width), float32; dense, or a sparse array."""

COMPONENTS, ENCODER_COMPONENTS = 16, 32
_FILTER_ROWS, _AXES_ROWS = 256, 5000


def views_of(column: Any, recipe: dict[str, Any] | None = None) -> tuple[Views, dict[str, Any]]:
    """A column's views, and the recipe that gives other rows the same. It holds no raw content."""
    recipe = {"name": column.name, "kind": column.kind} | (recipe or {})
    if column.kind == "numbers":
        return {"values": column.values}, recipe
    if column.kind == "images":
        return _of_images(column, recipe)
    views, state = text_views(column, recipe.get("state"))
    if column.kind == "tokens":  # the digits of ids mean nothing
        views = {"tokens": views["words"], "common tokens": views["common words"]}
    return views, recipe | {"state": state}


def principal_axes_of(views: Views) -> dict[str, np.ndarray]:
    """For each view, its leading principal axes, (width, k); none along which it is constant.

    A sparse view is not centred, so its first axis lies near its mean. Treatment and outcome have
    no part in this, so it may see every fold's rows.
    """
    axes = {}
    for name, view in views.items():
        rows = view[_some(view.shape[0], _AXES_ROWS)]
        count = min(ENCODER_COMPONENTS if name == "encoder" else COMPONENTS, *rows.shape)
        centred = rows if sparse.issparse(rows) else rows - rows.mean(0, np.float64)
        _, sizes, vectors = randomized_svd(centred, count, n_iter=4, random_state=0)
        axes[name] = vectors[sizes > 1e-4 * sizes[0]].T.astype(np.float32)
    return axes


def components_of(views: Views, axes: dict[str, np.ndarray], rows: int) -> np.ndarray:
    """The views along their axes, side by side: (rows, q), float32."""
    return np.hstack([np.empty((rows, 0), np.float32), *(views[k] @ axes[k] for k in axes)])


def varying(views: Views) -> Views:
    """The views in which some rows differ."""

    def varies(view: Any) -> bool:
        return view.shape[1] > 0 and (view.max(0) != view.min(0)).sum() > 0

    return {name: view for name, view in views.items() if varies(view)}


def _of_images(images: Images, recipe: dict[str, Any]) -> tuple[Views, dict[str, Any]]:
    sizes, sample = np.log(images.sizes, dtype=np.float32), None
    if "state" not in recipe:
        side = int(min(images.sizes.max(), LARGEST_SIDE))
        recipe |= {"side": side, "scale": asdict(images.scale), "folder": str(images.folder)}
        sample = np.concatenate(list(images[_some(len(images), _FILTER_ROWS)].arrays(side)))
    views, state = image_views(images.arrays(recipe["side"]), sample, recipe.get("state"))
    return views | {"size": sizes}, recipe | {"state": state}


def _some(count: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
