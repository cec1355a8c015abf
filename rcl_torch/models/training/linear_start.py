"""A linear fit for each member, whose residuals its network then learns.

Early stopping and pruning shrink every slope a little, and the sum of that passes for an effect.
A regression with a learnt prior for each slope shrinks those that matter far less.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.kernel.index import fit_slopes
from rcl_torch.models.kernel.inputs import MOST_COLUMNS
from rcl_torch.models.kernel.regression import Rows
from rcl_torch.models.networks.scaling import SCALING_ROWS, Scaler
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor


def linear_start(sample: Sample, splits: Sequence[Split], scaler: Scaler) -> Tensor | None:
    """Slopes of the scaled outcome on the scaled covariates, (M, p, 1).

    None for a yes/no outcome, and for a wide table, as the cost is cubic in the columns.
    A single split's validation rows are left out, as they also weigh the parts of a blend.
    """
    if sample.binary or not 0 < sample.x.shape[1] <= MOST_COLUMNS:
        return None
    found = []
    for member, split in enumerate(splits):
        rows = np.r_[split.train, split.validation] if len(splits) > 1 else split.train
        rows = rows[:: -(-len(rows) // SCALING_ROWS)]
        z = scaler.covariates(as_tensor(sample.x[rows]), slice(member, member + 1))[0]
        arm, y = as_tensor(sample.treatment[rows]), scaler.outcome(as_tensor(sample.outcome[rows]))
        weights = as_tensor(sample.counting_weights(rows)).float()
        found.append(fit_slopes(Rows(z, arm, y[member], weights, sample.n_arms), 3)[0])
    return torch.stack(found)[..., None]
