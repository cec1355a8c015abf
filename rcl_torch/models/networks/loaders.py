"""Reading the user's own loaders: checking their batches, and sampling rows for scaling."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from rcl_torch.errors import InputError, RCLWarning
from rcl_torch.estimators.rows import check_per_row
from rcl_torch.models.networks.scaling import SCALING_ROWS
from rcl_torch.tables.inputs import Arguments, as_arguments

MOST_STREAMED = 500_000
"""A loader without a length may never end, so no more of its rows than this are read."""


def arguments_of(x: Any) -> Arguments:
    """A loader turns a tuple of tensors into a list."""
    return as_arguments(tuple(x) if isinstance(x, list) and isinstance(x[0], Tensor) else x)


def checked(batch: Sequence[Any]) -> Sequence[Any]:
    """The batch, if it has the right parts and shapes."""
    if not isinstance(batch, Sequence) or len(batch) not in (3, 4):
        raise InputError("A batch must be (x, treatment, outcome), with weights as a fourth.")
    rows = torch.as_tensor(batch[1]).new_empty(len(batch[1]), 1)  # inputs may have any form
    table = batch[0] if isinstance(batch[0], Tensor) and batch[0].ndim == 2 else rows
    for name, values in zip(("treatment", "outcome", "weights"), batch[1:], strict=False):
        check_per_row(name, values, table, "x")
    return batch


def check_width(x: Tensor, n_covariates: int) -> None:
    """Raise unless `x` is a table of so many covariates."""
    if x.ndim != 2 or x.shape[1] != n_covariates:
        raise InputError(
            f"x has shape {tuple(x.shape)}, but this network takes (rows, {n_covariates})."
        )


def checked_numbers(
    batch: Sequence[Any], n_covariates: int, n_arms: int, binary: bool
) -> np.ndarray:
    """The outcome and then the covariates, (B, 1 + p), once their values are checked."""
    args, keywords = arguments_of(checked(batch)[0])
    treatment, outcome = (part.detach().cpu().double().numpy() for part in batch[1:3])
    x = np.empty((len(outcome), 0))
    if n_covariates:
        table = keywords.get("covariates", keywords.get("x", args[0] if args else None))
        if not isinstance(table, Tensor):
            raise InputError("Give the table beside the inputs under the key 'covariates'.")
        check_width(table, n_covariates)
        x = table.detach().cpu().double().numpy()
    if np.isinf(x).any() or not np.isfinite(outcome).all():
        raise InputError("The outcome holds NaN or infinity, or x infinity. Leave those rows out.")
    if not np.isin(treatment, np.arange(n_arms)).all():
        raise InputError(f"treatment must hold 0 to {n_arms - 1}. Recode it, or set n_arms.")
    if binary and not np.isin(outcome, (0, 1)).all():
        raise InputError("With binary=True the outcome must be 0 or 1. Recode it.")
    return np.column_stack([outcome, x])


def sample_rows(loader: Any, read: Callable[[Any], np.ndarray]) -> tuple[np.ndarray, int]:
    """About `SCALING_ROWS` rows drawn evenly from one pass, and the number of rows passed.

    `read` gives a batch's numbers, (B, k). A column that varies in the pass varies in the sample.
    """
    rng, endless = np.random.default_rng(0), not _has_length(loader)
    rows, keys, seen = [], [], 0
    for batch in _own_pass(loader):
        values = read(batch)
        if not len(values):
            continue
        key, filled = rng.random(len(values)), np.nan_to_num(values)
        if not seen:
            first, constant, key[0] = filled[0], np.ones(values.shape[1], bool), -1
        differs = (filled != first) & constant
        key[differs.argmax(0)[differs.any(0)]] = -1  # the least keys are kept
        constant &= ~differs.any(0)
        rows.append(values)
        keys.append(key)
        if (seen + len(values)) // SCALING_ROWS > seen // SCALING_ROWS:
            rows, keys = _least(rows, keys)
        seen += len(values)
        if endless and seen >= MOST_STREAMED:
            if constant.any():
                warnings.warn(
                    f"A covariate or the outcome is constant in the first {seen:,} rows of the "
                    "stream, and is taken to stay so. If it varies later, call "
                    "fit_scaling(x, outcome) with rows from all over it.",
                    RCLWarning,
                    stacklevel=2,
                )
            break
    if not seen:
        raise InputError("The training loader gave no rows. Check its data set and drop_last.")
    return _least(rows, keys)[0][0], seen


def _least(
    rows: list[np.ndarray], keys: list[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    key = np.concatenate(keys)
    kept = np.sort(key.argsort()[:SCALING_ROWS])
    return [np.concatenate(rows)[kept]], [key[kept]]


def _own_pass(loader: Any) -> Iterable[Any]:
    """A pass that leaves the `Trainer`'s own untouched."""
    if isinstance(getattr(loader, "dataset", loader), Iterator):
        raise InputError(
            "The training data can be read only once, so learning the scaling would use it up. "
            "Call fit_scaling(x, outcome) before fitting."
        )
    if isinstance(loader, DataLoader):
        loader = copy(loader)
        loader._iterator = None  # with persistent workers, every pass shares this one
    return loader


def _has_length(loader: Any) -> bool:
    try:
        return isinstance(loader, Sized) and len(loader) >= 0
    except TypeError:  # a DataLoader over a stream
        return False
