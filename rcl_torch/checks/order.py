"""Whether the order (r, k) of RCL suits the data. docs/method.md has the evidence for the rule."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.estimators.estimate import Estimate
from rcl_torch.estimators.spec import RCLSpec, has_interval

STEADY_ORDERS = (2, 1), (4, 1)
"""The best orders in `benchmarks/orders.py`: with a good outcome model, and with a weak one."""

UNSTABLE = 2.0
"""An order is unstable if its likely error is this many times that of the better steady order."""

_UNSTABLE_ORDER = declare(
    "unstable_order",
    "alarm",
    meaning="RCL was run with r above 2, and on these data its likely error is over twice that of "
    "RCL(2,1) or RCL(4,1), or an odd r divides by almost nothing.",
    remedy="Use the order that the message names.",
)


def likely_error(effect: Tensor, std_error: Tensor, stratified: Tensor) -> Tensor:
    """√(standard error² + bias²), where the bias is the gap to stratified RCL's effect.

    An odd r is noisy, but k > 2 is biased with a small standard error, so both terms are needed.
    """
    return torch.hypot(std_error, effect - stratified)


def unstable_order(evidence: Evidence) -> Iterator[Finding]:
    """Compare an order with r > 2 with the steady ones, under the study's other settings.

    With r = 2 the weights are steady, and `outcome_model_gap` tests their bias.
    """
    spec, predictions = evidence.spec, evidence.predictions
    if not isinstance(spec, RCLSpec) or spec.r == 2:
        return
    stratified = predictions.estimate(RCLSpec(strata="auto"))[0]

    def error_of(estimate: Estimate) -> float:
        each = [
            likely_error(estimate.ate(arm, 0), estimate.std_error(arm, 0), stratified.ate(arm, 0))
            for arm in range(1, len(evidence.design.arms))
        ]
        return float(torch.stack(each).square().nanmean().sqrt())

    errors = {
        (r, k): error_of(predictions.estimate(replace(spec, r=r, k=k, resamples=None))[0])
        for r, k in STEADY_ORDERS
    }
    own = errors.get((spec.r, spec.k))
    if own is None:
        own = error_of(evidence.chosen) if has_interval(spec) else torch.nan
    r, k = min(errors, key=errors.__getitem__)
    if own > UNSTABLE * errors[r, k]:
        cause = (
            f"Its likely error, from noise and bias, is {own:,.3g}, against {errors[r, k]:,.3g} "
            f"for RCL({r},{k})."
        )
    elif evidence.notes:
        cause = f"It divides by the mean of (arm − propensity)^{spec.r}, which all but cancels."
    else:
        return
    yield _UNSTABLE_ORDER(
        f"RCL({spec.r},{spec.k}) is unstable on these data. {cause} Use "
        f"estimator={replace(spec, r=r, k=k, resamples=None).name!r} "
        f"(command line: estimator.r={r} estimator.k={k})."
    )
