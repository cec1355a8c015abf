"""A regression for each member, whose residuals its network then learns.

Early stopping and pruning shrink every slope a little, and the sum of that passes for an effect.
A regression with a learnt prior for each slope shrinks those that matter far less.

A small network also blurs thresholds and sharp products, and the blur passes for an effect too. So
a *wide* start has each covariate's spline and the products that a search finds, as the wide half of
a wide and deep network does (Cheng et al. 2016). Smooth interactions and π are left to the network.
"""

from dataclasses import replace

import numpy as np
from torch import Tensor

from rcl_torch.linalg.precision import full_precision
from rcl_torch.models.blend import Blend, Named
from rcl_torch.models.classical.logistic import Logistic
from rcl_torch.models.classical.trees import PropensityTrees
from rcl_torch.models.learner import Fitted, Learner
from rcl_torch.models.networks.scaling import SCALING_ROWS
from rcl_torch.models.parts import OUTCOME, PROPENSITY
from rcl_torch.models.process.columns import Taming
from rcl_torch.models.process.fit import GaussianProcess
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


def wide_learner() -> Learner:
    """The wide start. Where the arms barely overlap, a product could stand in for the arm itself.

    So there it reads their log-odds too, as a blend's parts do. Its own propensities end with that.
    """
    parts = (
        Named("linear", Logistic(), (PROPENSITY,)),
        Named("trees", PropensityTrees(), (PROPENSITY,)),
        Named("wide", GaussianProcess(kernel=None), (OUTCOME,)),
    )
    return Blend(parts)


def left_by(wide: Fitted | None, sample: Sample, member: int) -> tuple[Sample, np.ndarray]:
    """The sample with this member's residuals as its outcome, and its mean for each arm, (n,)."""
    if wide is None:
        return sample, np.zeros(sample.n_arms)
    parts = np.array_split(sample.x, 1 + len(sample.x) // 2**16)
    g = np.concatenate([wide.predict(x, member)[0] for x in parts])
    left = sample.outcome - g[np.arange(len(g)), sample.treatment]
    return replace(sample, outcome=left), np.average(g, 0, sample.weights)
