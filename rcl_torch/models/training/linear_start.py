"""A linear fit for each member, whose residuals its network then learns.

Early stopping and pruning shrink every slope a little, and the sum of that passes for an effect.
A regression with a learnt prior for each slope shrinks those that matter far less.
"""

import numpy as np
from torch import Tensor

from rcl_torch.linalg.precision import full_precision
from rcl_torch.models.networks.scaling import SCALING_ROWS
from rcl_torch.models.process.columns import Taming
from rcl_torch.models.process.index import SingleIndex
from rcl_torch.models.process.regression import Observations
from rcl_torch.models.training.loading import Reader
from rcl_torch.tables.sample import Sample
from rcl_torch.tensors import as_tensor


@full_precision()
def linear_start(reader: Reader, sample: Sample, rows: np.ndarray) -> Tensor | None:
    """Slopes of the scaled outcome on the scaled covariates in these rows, (p,).

    None for a yes/no outcome, and for a wide table, as the cost is cubic in the columns.
    """
    if sample.binary or not 0 < sample.x.shape[1] <= Taming.most_columns:
        return None
    rows = rows[:: -(-len(rows) // SCALING_ROWS)]
    z, targets = reader.table(rows)
    assert targets is not None
    weights = as_tensor(sample.counting_weights(rows)).float()
    return SingleIndex().slopes(Observations(z, *targets[:2], weights, sample.n_arms), 3)[0]
