"""A result in sentences: what was found, from what, and on which assumptions."""

import math

from rcl_torch.report.result import Result
from rcl_torch.report.wording import Digits, interval_name
from rcl_torch.text import counted, listed


def title(result: Result) -> str:
    return f"Effect of {result.design.treatment} on {result.design.outcome}"


def quantity(result: Result) -> str:
    """What the effects are differences in."""
    design = result.design
    if not design.sample.binary:
        return design.outcome
    return f"the probability that {design.outcome} is {1 if design.event is None else design.event}"


def finding(result: Result) -> str:
    """The result in one sentence, which claims no effect where there is an alarm."""
    design, effects = result.design, result.effects
    subject = f"the average effect of {design.treatment} on {design.outcome}"
    if not result.diagnostics.identified:
        return f"These data cannot tell {subject}, because the arms overlap too little."
    if not all(map(math.isfinite, effects["estimate"])):
        return f"The estimator {result.estimator} gives no value for {subject}."
    if result.alarms:
        return f"This study gives no dependable estimate of {subject}."
    return _one_effect(result) if len(effects) == 1 else _many_effects(result)


def _one_effect(result: Result) -> str:
    control, arm = result.design.arms
    estimate, low, high = result.effects[["estimate", "ci_low", "ci_high"]].to_numpy(float)[0]
    digits, name = Digits(result.effects), interval_name(result)
    if low > 0:
        verb, doubt = "raises", f" ({name} {digits.interval(low, high)})"
    elif high < 0:
        verb, doubt = "lowers", f" ({name} {digits.interval(-high, -low)})"
        estimate = -estimate
    elif math.isfinite(high - low):
        verb, doubt = "changes", f", but the {name}, {digits.interval(low, high)}, includes zero"
    else:
        verb, doubt = "changes", "; this estimator gives no valid interval"
    return (
        f"Setting {result.design.treatment} to {arm} rather than {control} {verb} "
        f"{quantity(result)} by an estimated {digits(estimate)} on average{doubt}."
    )


def _many_effects(result: Result) -> str:
    effects, digits = result.effects, Digits(result.effects)
    estimates = effects["estimate"].to_numpy(float)
    ends = [
        f"{digits(estimates[i])} ({result.design.treatment} = {effects['treatment'].iloc[i]})"
        for i in (estimates.argmin(), estimates.argmax())
    ]
    clear = int(((effects["ci_low"] > 0) | (effects["ci_high"] < 0)).sum())
    doubt = (
        f"the {interval_name(result)} excludes zero for {clear} of the {len(effects)} arms"
        if effects["ci_low"].notna().any()
        else "this estimator gives no valid intervals"
    )
    return (
        f"Against {result.design.treatment} = {result.design.arms[0]}, the estimated average "
        f"effects on {quantity(result)} range from {ends[0]} to {ends[1]}; {doubt}."
    )


def lesser_warnings(result: Result) -> list[str]:
    """The warnings that are not shown more prominently."""
    shown = [*result.alarms, result.design.control_note]
    return [warning for warning in result.warnings if warning not in shown]


def facts(result: Result, most: int | None = None) -> dict[str, str]:
    """What went into the estimate and what did not, with at most `most` names in a list."""
    design, sample = result.design, result.design.sample
    rows = f"{len(result.rows):,}"
    if len(result.rows) != design.rows_read:
        rows += f" of {design.rows_read:,}"
    if len(result.rows) < len(design.index):
        rows += f" (the test rows; {len(design.index) - len(result.rows):,} went to training)"
    if sample.weights is not None:
        rows += ", with sample weights"
    if sample.clusters is not None:
        rows += f", in {counted(int(sample.clusters.max()) + 1, 'cluster')}"
    reasons = [f"{count:,} ({why})" for why, count in design.rows_left_out.items() if count]
    columns = [f"{name} ({why})" for name, why in design.columns_left_out.items()]
    covariates, codings = design.encoder.covariates, design.encoder.codings
    entries = {
        "Rows used": rows,
        "Rows left out": listed(reasons),
        f"Covariates ({len(covariates):,})": listed(covariates, most) or "none",
        "As categories": listed((c.name for c in codings if c.kind == "category"), most),
        "With missing cells": listed((c.name for c in codings if c.indicator), most),
        "Columns left out": listed(columns, most),
        "Model": _model(result),
    }
    return {name: text for name, text in entries.items() if text}


def _model(result: Result) -> str:
    folds = int(result.fold.max()) + 1
    if folds == 0:
        return "predictions made elsewhere"
    name = result.settings.get("model", {}).get("name", "unnamed")
    words = f"{name}, " + (f"cross-fitted in {folds} folds" if folds > 1 else "on a single split")
    if (repeats := result.settings.get("repeats", 1)) > 1:
        words += f", {repeats} times over"
    return words + ("; propensities given" if result.settings.get("known_propensity") else "")


def assumptions(result: Result) -> dict[str, str]:
    """What must hold for the estimate to be an effect, and how far the study could check it."""
    design = result.design
    treatment, outcome = design.treatment, design.outcome
    units = "Rows" if design.sample.clusters is None else "Clusters"
    overlap = "checked below" if result.diagnostics.identified else "checked below, and it fails"
    return {
        "No hidden confounding": (
            f"Everything that affects both {treatment} and {outcome} is among the covariates. "
            "Randomisation ensures this; data cannot show it."
        ),
        "Covariates come first": f"None of them is a result of {treatment} or of {outcome}.",
        "Overlap": f"Every kind of row could have been in any arm. This is {overlap}.",
        "Independence": (
            f"{units} are independent, one row's {treatment} does not affect another's {outcome}, "
            "and each arm stands for one well-defined treatment."
        ),
        **(
            {"Rows left out": "The estimate is for the rows kept; the others may differ from them."}
            if any(design.rows_left_out.values())
            else {}
        ),
        "Adequate models": _reliance(result.estimator),
    }


def is_pooled_rcl(estimator: str) -> bool:
    return estimator.startswith("rcl") and "stratified" not in estimator


def _reliance(estimator: str) -> str:
    if estimator == "unadjusted":
        return "None is used: the plain difference is an effect only under randomisation."
    if estimator == "ipw":
        return "The propensity model is close to the truth."
    if estimator == "dr" or "published" in estimator:
        return "The outcome model is close to the truth; little or nothing corrects its errors."
    if is_pooled_rcl(estimator):
        return (
            "The outcome model is close to the truth. Pooled RCL corrects only part of its "
            "errors, and is not doubly robust."
        )
    return "The outcome and propensity models are not both far off; the interval needs both close."
