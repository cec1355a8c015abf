"""The text, images and numbers in whatever a user's own network reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcl_torch.inputs.column import InputColumn, content_key
from rcl_torch.inputs.texts import Texts
from rcl_torch.tables.columns.content import is_image
from rcl_torch.tables.columns.frames import native

_MOST_NUMBERS = 4096  # in one row's array that is no image: they are all held in memory


class Tokens(Texts):
    """Rows of token ids, each of which counts as a word."""

    kind = "tokens"

    def __init__(self, values: Any, name: str) -> None:
        super().__init__([" ".join(map(str, native(row).tolist())) for row in values], name)


class Numbers(InputColumn[np.ndarray]):
    """Each row's array, flattened: `values` is (N, width), with a column's mean for NaN."""

    kind = "numbers"

    def __init__(self, values: Any, name: str) -> None:
        self.name, self.notes = name, []
        rows = np.ma.masked_invalid(np.stack([np.ravel(native(row)) for row in values]), False)
        self.values = np.where(rows.mask, rows.mean(0).filled(0), rows.data).astype(np.float32)
        self.keys = np.array([content_key(row) for row in self.values], np.uint64)

    def _item(self, position: int) -> np.ndarray:
        return self.values[position]


@dataclass(frozen=True, slots=True, eq=False)
class _DatasetImage:
    """A cell that reads its image from a `Dataset` when it is needed."""

    source: Any
    row: int
    part: str

    def image_record(self) -> Any:
        return _named(self.source[self.row])[self.part]


def parts_of(source: Any) -> list[tuple[str, str, Any]]:
    """The name, kind and rows of each part of the inputs that views can be made of.

    Args:
        source: A tensor or array, a dict of them, a list, or a map-style `Dataset`.
    """
    if isinstance(source, Mapping) or hasattr(source, "shape"):
        rows = {name: native(part) for name, part in _named(source).items()}
        kinds = _kinds({name: part[0] for name, part in rows.items()})
    else:
        kinds, count = _kinds(_named(source[0])), len(source)
        small = [name for name, kind in kinds.items() if kind != "images"]
        rows = {name: [] for name in small}
        for item in (_named(source[row]) for row in range(count if small else 0)):
            for name in small:
                rows[name].append(item[name])
        for name in kinds.keys() - small:
            rows[name] = [_DatasetImage(source, row, name) for row in range(count)]
    return [(name, kind, rows[name]) for name, kind in kinds.items()]


def _named(item: Any) -> dict[str, Any]:
    if isinstance(item, Mapping) and not is_image(item):
        return {str(name): part for name, part in item.items()}
    if isinstance(item, tuple) and len(item) > 1:
        return {f"input {i + 1}": part for i, part in enumerate(item)}
    return {"inputs": item[0] if isinstance(item, tuple) else item}


def _kinds(item: dict[str, Any]) -> dict[str, str]:
    """Of a tokenizer's output, the masks say nothing that the ids do not."""
    masks = ("attention_mask", "token_type_ids", "special_tokens_mask")
    kinds = {name: _kind(part) for name, part in item.items() if name not in masks}
    return {name: kind for name, kind in kinds.items() if kind}


def _kind(cell: Any) -> str | None:
    if is_image(cell):
        return "images"
    if isinstance(cell, str):
        return "text"
    array = native(cell)
    if not isinstance(array, np.ndarray | np.number) or array.dtype.kind not in "biuf":
        return None
    square = array.ndim == 2 and max(array.shape) <= 3 * min(array.shape)  # unlike most series
    if square or array.ndim == 3:
        return "images"
    if array.ndim == 1 and array.dtype.kind in "iu":
        return "tokens"
    return "numbers" if 0 < array.size <= _MOST_NUMBERS else None
