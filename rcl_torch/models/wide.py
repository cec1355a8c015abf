"""The wide half of a wide and deep network (Cheng et al. 2016), whose residuals the other learns.

A small network blurs thresholds and sharp products, and the blur passes for an effect. So this
regression comes first, with each covariate's spline and the products that a search finds. Smooth
interactions and π are left to the network.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rcl_torch.models.blend import Blend, Named
from rcl_torch.models.classical.logistic import Logistic
from rcl_torch.models.classical.trees import PropensityTrees, has_trees
from rcl_torch.models.learner import Fitted, Learner
from rcl_torch.models.parts import OUTCOME, PROPENSITY
from rcl_torch.models.process.fit import GaussianProcess
from rcl_torch.models.runtime import Runtime
from rcl_torch.tables.sample import Sample, Split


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


def fit_wide(sample: Sample, splits: Sequence[Split], seed: int, runtime: Runtime) -> Fitted | None:
    """None where a network goes without: on a yes/no outcome, no covariates, or no LightGBM."""
    if sample.binary or not sample.x.shape[1]:
        return None
    if not has_trees("The network starts from lines alone, without curves and products."):
        return None
    return wide_learner().fit(sample, splits, seed, runtime)


def left_by(wide: Fitted | None, sample: Sample, member: int) -> tuple[Sample, np.ndarray]:
    """The sample with this member's residuals as its outcome, and its mean for each arm, (n,)."""
    if wide is None:
        return sample, np.zeros(sample.n_arms)
    parts = np.array_split(sample.x, 1 + len(sample.x) // 2**16)
    g = np.concatenate([wide.predict(x, member)[0] for x in parts])
    left = sample.outcome - g[np.arange(len(g)), sample.treatment]
    return replace(sample, outcome=left), np.average(g, 0, sample.weights)
