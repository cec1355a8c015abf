"""The kernel on which a study of inputs balances the arms. It is all that is kept of the views."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rcl_torch.estimators.kernel import Kernel, learn_kernel
from rcl_torch.linalg.lowrank import principal_axes
from rcl_torch.linalg.scaling import standardise
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.classical.trees import has_trees
from rcl_torch.models.crossfit import OutOfFold, cross_fit
from rcl_torch.models.runtime import Runtime
from rcl_torch.study.plan import Plan
from rcl_torch.tables.design import Design
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, sparse_or_dense

_NETWORK_WIDTH = 32
"""The principal components that are kept of each fold's features."""


def with_kernel(
    design: Design, predicted: OutOfFold, splits: Sequence[Split], plan: Plan
) -> Design:
    """The design with the kernel of its views, and of what the network learnt."""
    sample = design.sample
    views = {name: sparse_or_dense(view) for name, view in sample.views.items()}
    if predicted.features is not None:
        views["network: features"] = _fold_by_fold(predicted, len(sample.outcome))
    if not views:
        return design
    table = None
    if sample.x.shape[1] and splits and has_trees("The table is balanced only as it stands."):
        table = _from_table(sample, splits, plan)
    seen = True if sample.observed is None else sample.observed
    units = design.unit if sample.clusters is None else sample.clusters
    kernel = learn_kernel(
        views,
        as_tensor(np.where(seen, sample.treatment, -1)),
        as_tensor(sample.outcome),
        None if units is None else as_tensor(units),
        None if table is None else as_tensor(table),
    )
    stored: dict[str, Any] = {
        "features": kernel.features.numpy(),
        "singled": kernel.singled.numpy(),
    }
    stored |= {"table": table, "rest": float(kernel.rest), "shares": kernel.shares}
    return replace(design, sample=replace(sample, kernel=stored))


def kernel_of(sample: Sample, rows: np.ndarray | slice) -> Kernel | None:
    """The sample's kernel at these rows, if it has one."""
    if (stored := sample.kernel) is None:
        return None
    features, singled = (as_tensor(stored[name][rows]) for name in ("features", "singled"))
    table = singled[:, :0] if stored["table"] is None else as_tensor(stored["table"][rows])
    singled, rest = torch.cat([singled, table], 1), torch.tensor(stored["rest"])
    return Kernel(features, singled, rest, stored["shares"], table.shape[1])


def views_table(kernel: Kernel) -> pd.DataFrame:
    """Each view's column, name and share of the kernel."""
    named = [(*name.rsplit(": ", 1), share) for name, share in kernel.shares.items()]
    return pd.DataFrame(named, columns=["column", "view", "share"])


def _from_table(sample: Sample, splits: Sequence[Split], plan: Plan) -> np.ndarray:
    """What the default model makes of the table alone: g and the arms' log-odds, (N, 2n − 1).

    These columns are balanced, and the kernel is left with the rest. As one more view, the table
    would lose its thresholds and products, and crowd out the inputs.
    """
    table = replace(sample.without_content(), components=None)
    runtime = Runtime(plan.trainer.accelerator, threads=plan.trainer.threads)
    first = splits[: len(splits) // plan.repeats]
    found = cross_fit(make_learner("auto"), table, first, plan.seed, runtime)
    logs = np.log(found.propensity.clip(1e-4))
    columns = np.zeros((len(sample.outcome), 2 * sample.n_arms - 1), np.float32)
    columns[found.rows] = standardise(as_tensor(np.c_[found.outcome_pred, np.diff(logs)])).numpy()
    return columns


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
