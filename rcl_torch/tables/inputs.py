"""Covariates that are no table: images, text, or anything else that a network can read.

Imports no torch until a batch is asked for.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcl_torch.errors import InputError

Arguments = tuple[list[Any], dict[str, Any]]
"""What a network is called with: by position, and by keyword."""


def are_inputs(given: Any, own_network: bool) -> bool:
    """Whether `given` goes to a network as it is, rather than being encoded as a table."""
    if isinstance(given, np.ndarray):
        return given.ndim > 2
    if isinstance(given, list):  # of arrays, it is images, which may differ in size
        return own_network or (bool(given) and getattr(given[0], "ndim", 0) > 1)
    if (torch := sys.modules.get("torch")) is None:
        return False
    if isinstance(given, torch.Tensor):
        return own_network or given.ndim != 2 or not given.is_floating_point()
    if isinstance(given, Mapping):
        tensors = bool(given) and all(isinstance(part, torch.Tensor) for part in given.values())
        return tensors and (own_network or any(part.ndim > 1 for part in given.values()))
    return isinstance(given, torch.utils.data.Dataset)


def as_arguments(batch: Any) -> Arguments:
    """A tuple as arguments, a dict as keywords, and anything else as the one argument."""
    if isinstance(batch, Mapping):
        return [], dict(batch)
    return (list(batch) if isinstance(batch, tuple) else [batch]), {}


@dataclass(frozen=True)
class Inputs:
    """The user's inputs, which are read a batch at a time and never copied whole.

    Attributes:
        source: A tensor, an array, a dict of tensors, a list, or a map-style `Dataset`.
        positions: For each row of the sample, its place in `source`.
    """

    source: Any
    positions: np.ndarray

    @classmethod
    def of(cls, source: Any) -> "Inputs":
        """Every item of `source`, in order."""
        parts = list(source.values()) if isinstance(source, Mapping) else [source]
        data = getattr(sys.modules.get("torch.utils.data"), "IterableDataset", ())
        try:
            lengths = set() if isinstance(source, data) else {len(part) for part in parts}
        except TypeError:
            lengths = set()
        if not lengths:
            raise InputError(
                "Folds pick their inputs by position, so these need a length and an index. Give a "
                "tensor with one item in each row, or a Dataset with __len__ and __getitem__."
            )
        if len(lengths) > 1:
            raise InputError(
                f"The tensors in the inputs differ in length: {sorted(lengths)}. Give each one row "
                "for each unit."
            )
        return cls(source, np.arange(lengths.pop()))

    def describe(self) -> str:
        """What the inputs are, for the record."""
        shape = getattr(self.source, "shape", None)
        return type(self.source).__name__ + (f" of shape {tuple(shape)}" if shape else "")

    def batch(self, rows: np.ndarray, collate: Callable[[list[Any]], Any] | None) -> Arguments:
        """The inputs of the sample's `rows`. `collate` joins a list of items, as in a loader."""
        import torch
        from torch.utils.data import default_collate

        source, places = self.source, self.positions[rows].tolist()
        if whole_batch := getattr(source, "batch_arguments", None):
            return whole_batch(places), {}
        if isinstance(source, Mapping):
            if collate is None:
                return [], {name: part[places].detach() for name, part in source.items()}
            items = [{name: part[place] for name, part in source.items()} for place in places]
        elif collate is None and isinstance(source, torch.Tensor | np.ndarray):
            return [torch.as_tensor(source[places]).detach()], {}
        elif at_once := getattr(source, "__getitems__", None):
            items = at_once(places)
        else:
            items = [source[place] for place in places]
        if collate is not None:
            return as_arguments(collate(items))
        try:
            batch = default_collate(items)
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"The inputs cannot be stacked into a batch ({error}). Make them tensors of one "
                "shape, or join them yourself with trainer={'loader': {'collate_fn': ...}}."
            ) from error
        return as_arguments(tuple(batch) if isinstance(items[0], tuple | list) else batch)
