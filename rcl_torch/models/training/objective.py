"""`RCLHead.objective` in a study, where it pulls each member's own effects to the balanced ones.

The members share one target, as a kernel for each would take as long as their training. That leaks
one number for each arm, and no estimator with an interval depends on an arm's level in g.
"""

from collections.abc import Sequence

import numpy as np
import torch

from rcl_torch.errors import InputError
from rcl_torch.estimators.head import RCLHead
from rcl_torch.estimators.objective import EffectLoss
from rcl_torch.linalg.scaling import standardise
from rcl_torch.models.networks.scaling import SCALING_ROWS
from rcl_torch.models.training.fit import Job
from rcl_torch.tables.sample import Sample, Split
from rcl_torch.tensors import as_tensor, sparse_or_dense


def shared_objective(sample: Sample, splits: Sequence[Split]) -> EffectLoss:
    """From the views and the table, in the rows that some member learns from."""
    if sample.inputs and not sample.views:
        raise InputError(
            "regulariser='effect' balances the inputs' views, and none can be made of these "
            "inputs. Leave it out, or give images, strings or shorter rows of numbers."
        )
    rows = np.unique(np.concatenate([np.r_[split.train, split.validation] for split in splits]))
    rows = rows[:: -(-len(rows) // SCALING_ROWS)]
    views = {name: sparse_or_dense(view[rows]) for name, view in sample.views.items()}
    return RCLHead(validate=False).objective(
        as_tensor(sample.treatment[rows]),
        as_tensor(sample.outcome[rows]),
        views | {"table": standardise(as_tensor(sample.x[rows])).clamp(-5, 5)},
        weights=as_tensor(sample.counting_weights(rows)),
        clusters=None if sample.clusters is None else as_tensor(sample.clusters[rows]),
    )


def with_objective(job: Job, objective: EffectLoss, start: np.ndarray, factor: float) -> Job:
    """`factor` times the objective, of a scaled g that adds to the arms' means `start`, (n,)."""
    scale = float(job.member.scaler.outcome_scale) or 1.0
    given = torch.from_numpy(start[1:] - start[0]).float()
    own = EffectLoss(objective.estimate, objective.estimand, factor * objective.strength)
    own.effects = (objective.effects - given) / scale
    return job._replace(objective=own)
