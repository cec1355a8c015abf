"""The kernel on which a study of inputs balances the arms. It is all that is kept of the views."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rcl_torch.estimators.kernel import Kernel, learn_kernel
from rcl_torch.linalg.lowrank import principal_axes
from rcl_torch.linalg.scaling import standardise
from rcl_torch.models.crossfit import OutOfFold
from rcl_torch.tables.design import Design
from rcl_torch.tables.sample import Sample
from rcl_torch.tensors import as_tensor, sparse_or_dense

_NETWORK_WIDTH = 32
"""The principal components that are kept of each fold's features."""


def with_kernel(design: Design, predicted: OutOfFold) -> Design:
    """The design with the kernel of its views, its table, and what the network learnt."""
    sample = design.sample
    views = {name: sparse_or_dense(view) for name, view in sample.views.items()}
    if predicted.features is not None:
        views["network: features"] = _fold_by_fold(predicted, len(sample.outcome))
    if not views:
        return design
    if sample.x.shape[1]:
        views["table: covariates"] = standardise(as_tensor(sample.x)).clamp(-5, 5)
    seen = True if sample.observed is None else sample.observed
    units = design.unit if sample.clusters is None else sample.clusters
    kernel = learn_kernel(
        views,
        as_tensor(np.where(seen, sample.treatment, -1)),
        as_tensor(sample.outcome),
        None if units is None else as_tensor(units),
    )
    stored = {"features": kernel.features.numpy(), "singled": kernel.singled.numpy()}
    stored |= {"rest": float(kernel.rest), "shares": kernel.shares}  # type: ignore[dict-item]
    return replace(design, sample=replace(sample, kernel=stored))


def kernel_of(sample: Sample, rows: np.ndarray | slice) -> Kernel | None:
    """The sample's kernel at these rows, if it has one."""
    if (stored := sample.kernel) is None:
        return None
    features, singled = (as_tensor(stored[name][rows]) for name in ("features", "singled"))
    return Kernel(features, singled, torch.tensor(stored["rest"]), stored["shares"])


def views_table(kernel: Kernel) -> pd.DataFrame:
    """Each view's column, name and share of the kernel."""
    named = [(*name.rsplit(": ", 1), share) for name, share in kernel.shares.items()]
    return pd.DataFrame(named, columns=["column", "view", "share"])


def _fold_by_fold(predicted: OutOfFold, count: int) -> Tensor:
    """Each row's features from the member that never saw it, in columns of that member's own.

    A member's features of its training rows would hold their outcomes, and two members' features
    do not mean the same. So this view compares rows of one fold only.
    """
    assert predicted.features is not None
    parts = []
    for fold in np.unique(predicted.fold):
        own = predicted.fold == fold
        z = as_tensor(predicted.features[own]).nan_to_num(0, 0, 0)
        z = z - z.mean(0)
        if min(z.shape) > _NETWORK_WIDTH:
            z = z @ principal_axes(z, _NETWORK_WIDTH, np.random.default_rng(0))
        parts.append(z.new_zeros(count, z.shape[1]))
        parts[-1][predicted.rows[own]] = z / (z.square().sum(1).mean().sqrt() + 1e-30)
    return torch.cat(parts, 1)
