"""Whether the estimate depends on how hard the arms are balanced."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.spec import uses_outcome_model

RIDGES = (100.0, 10.0, 1.0, 0.1, 0.01)
"""The path, as multiples of the likeliest ridge. At the last, the kernel's features are spent."""

_NO_BALANCING = 1e12

UNSETTLED = 1.5, 1 / 3
"""An alarm needs a gap of this many standard errors, and of this share of the whole correction."""

DISAGREEMENT = 0.01, 1.0
"""An alarm needs this p-value, and a gap of this many of the reported standard errors."""

_UNSETTLED = declare(
    "balancing_unsettled",
    "alarm",
    meaning="The views hold only a part of what confounds in the inputs, so a large part of the "
    "correction is extrapolated.",
    remedy="Add an `encoder`, or measure what matters in the inputs and add it as a covariate.",
)
_DISAGREES = declare(
    "balanced_disagrees",
    "alarm",
    meaning="The chosen estimator does not balance, and differs from `rcl_balanced` by more than "
    "chance explains.",
    remedy="Use `rcl_balanced`.",
)


def path_table(chosen: Estimate, arms: list[object], level: float) -> pd.DataFrame | None:
    """Each effect under plain kernel balancing at every ridge, then as reported, at a ridge of 0.

    The plain intervals allow for noise alone. None for an estimate that has no kernel.
    """
    parts, lines = chosen.among or (chosen,), []
    paths = [cache(part.path) for part in parts if part.path is not None]
    if len(paths) < len(parts):
        return None
    for arm in range(1, len(arms)):
        at = paths[(arm - 1) % len(paths)]
        start = float(at(_NO_BALANCING).ate(arm, 0))
        for ridge in (*RIDGES, 0.0):
            found = at(ridge) if ridge else chosen
            numbers = found.ate(arm, 0), found.std_error(arm, 0), *found.interval(arm, 0, level)
            lines.append((arms[arm], arms[0], ridge, *map(float, numbers), not ridge, start))
    names = "estimate", "std_error", "ci_low", "ci_high", "chosen", "without_inputs"
    return pd.DataFrame(lines, columns=["treatment", "control", "ridge", *names])


def unsettled(evidence: Evidence) -> Iterator[Finding]:
    """Much of the correction for the inputs lies beyond what a model could learn of them."""
    if (path := evidence.path) is None:
        return
    learnt, reported = (path[path["ridge"] == ridge].reset_index() for ridge in (1, 0))
    whole = (reported["estimate"] - reported["without_inputs"]).abs()
    limit = np.maximum(UNSETTLED[0] * learnt["std_error"], UNSETTLED[1] * whole)
    excess = ((reported["estimate"] - learnt["estimate"]).abs() / limit).fillna(0)
    if excess.max() > 1:
        plain, own = learnt.loc[excess.idxmax()], reported.loc[excess.idxmax()]
        yield _UNSETTLED(
            f"The estimate still depends on how hard the inputs are balanced. For "
            f"{evidence.design.arms[excess.idxmax() + 1]!r} against {evidence.design.arms[0]!r}, "
            f"what can be learnt from them takes it from {own['without_inputs']:,.4g} to "
            f"{plain['estimate']:,.4g}, and the rest of the way to {own['estimate']:,.4g} rests on "
            "faint traces. So the views hold only a part of what confounds, and the interval, "
            "though widened, may miss. Add a pretrained encoder, or measure what matters in the "
            "inputs and add it as a covariate.",
        )


def disagreement(evidence: Evidence) -> Iterator[Finding]:
    """An estimator that does not balance keeps whatever both of its models missed."""
    gap, chosen, arms = evidence.from_balanced, evidence.chosen, evidence.design.arms
    if gap is None or not uses_outcome_model(evidence.spec):
        return
    level, size = DISAGREEMENT
    apart = [
        arm
        for arm in range(1, len(arms))
        if gap.p_value(arm, 0) < level / (len(arms) - 1)
        and gap.ate(arm, 0).abs() > size * chosen.std_error(arm, 0)
    ]
    if apart:
        arm = min(apart, key=lambda arm: float(gap.p_value(arm, 0)))
        yield _DISAGREES(
            f"Balancing the arms changes the answer. For {arms[arm]!r} against {arms[0]!r}, this "
            f"estimator gives {chosen.ate(arm, 0):,.4g} and balanced RCL "
            f"{chosen.ate(arm, 0) - gap.ate(arm, 0):,.4g}, a gap that chance does not explain. The "
            "models have missed some confounding, and the interval does not show it. Use "
            "estimator=rcl_balanced.",
        )
