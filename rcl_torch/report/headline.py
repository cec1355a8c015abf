"""What a study found, in the reader's units and for the rows that its estimand speaks of."""

import math

import numpy as np

from rcl_torch.report.result import Result
from rcl_torch.report.rounding import Measured, in_percent, in_units, measured
from rcl_torch.report.wording import arm_name, capital, interval_name


def title(result: Result) -> str:
    """The heading of a report."""
    design, estimand = result.design, result.estimand
    plain = f"Effect of {design.treatment} on {design.outcome}"
    return plain if estimand.name == "ate" and not estimand.trim else f"{plain}: {estimand.effect}"


def quantity(result: Result) -> str:
    """What the effects are differences in."""
    design = result.design
    if not design.sample.binary:
        return design.outcome
    return f"the probability that {event(result)}"


def event(result: Result) -> str:
    """What counts as an event in a yes/no outcome."""
    design = result.design
    return f"{design.outcome} is {1 if design.event is None else design.event}"


def effect_name(result: Result) -> str:
    """The heading of the effects, with their unit."""
    effect = result.estimand.effect
    unit = ", in percentage points" if result.design.sample.binary else ""
    link = " on" if effect.endswith("effect") else ": the change in"
    return f"{capital(effect)}{link} {quantity(result)}{unit}"


def own_populations(result: Result) -> bool:
    """Whether each effect is for other rows, so that it is no difference of two of `means`."""
    return result.estimand.name == "att" and len(result.design.arms) > 2


def population(result: Result) -> str:
    """The rows that the effects are averaged over."""
    design, estimand = result.design, result.estimand
    treated = "each arm's own rows"
    if not own_populations(result):
        treated = f"the rows with {design.treatment} = {design.arms[1]}"
    whom = {
        "ate": "all rows",
        "att": treated,
        "atc": f"the rows with {design.treatment} = {design.arms[0]}",
        "overlap": "the rows weighted by how likely they were to get any of the arms",
    }.get(estimand.name, f"the rows of the {estimand.effect}")
    if not estimand.trim:
        return whom
    where = f"where every propensity reaches {estimand.trim:g}"
    return f"the rows {where}" if estimand.name == "ate" else f"{whom}, {where}"


def arm_means(result: Result) -> list[tuple[Measured, Measured]]:
    """For each effect, the two means whose difference it is: the arm's, then the control's."""
    unit = "%" if result.design.sample.binary else ""
    control, *treated = measured(in_units(result, result.means), unit=unit)
    if not own_populations(result):
        return [(mean, control) for mean in treated]
    effects = measured(in_units(result, result.effects))
    return [
        (mean, Measured(mean.value - effect.value, error=effect.error, unit=unit))
        for mean, effect in zip(treated, effects, strict=True)
    ]


def lifts(result: Result) -> list[Measured]:
    """Each effect in percent of the control's mean. Empty where that has no meaning."""
    return measured(in_percent(result.lifts), unit="%")


def finding(result: Result) -> str:
    """The result in a sentence or two, which claim no effect where there is an alarm."""
    design, effects = result.design, measured(in_units(result, result.effects))
    subject = f"the average effect of {design.treatment} on {design.outcome}"
    among = "" if (whom := population(result)) == "all rows" else f"among {whom}, "
    if not result.diagnostics.identified:
        return capital(
            f"{among}these data cannot tell {subject}, because the arms overlap too little."
        )
    if not all(math.isfinite(effect.value) for effect in effects):
        return capital(f"{among}the estimator {result.estimator} gives no value for {subject}.")
    if result.alarms:
        return capital(f"{among}this study gives no dependable estimate of {subject}.")
    if len(effects) > 1:
        return capital(among + _many_effects(result, effects))
    return f"{capital(among + _one_effect(result, effects[0]))} {_both_means(result)}"


def _points(result: Result) -> str:
    return " percentage points" if result.design.sample.binary else ""


def _one_effect(result: Result, effect: Measured) -> str:
    (control, arm), name = result.design.arms, interval_name(result)
    if effect.low > 0 or effect.high < 0:
        verb, effect = ("raises", effect) if effect.low > 0 else ("lowers", -effect)
        doubt = f" ({name} {effect.interval})"
    elif effect.has_interval:
        verb, doubt = "changes", f", but the {name}, {effect.interval}, includes zero"
    else:
        verb, doubt = "changes", "; this estimator gives no valid interval"
    return (
        f"setting {result.design.treatment} to {arm} rather than {control} {verb} "
        f"{quantity(result)} by an estimated {effect}{_points(result)} on average{doubt}."
    )


def _both_means(result: Result) -> str:
    ((treated, untreated),) = arm_means(result)
    control, arm = arm_name(result, 0), arm_name(result, 1)
    what = "probability" if result.design.sample.binary else "mean"
    text = f"The {what} would be {treated} under {arm} and {untreated} under {control}"
    for lift in lifts(result):
        text += f", a relative change of {'+' * (lift.value > 0)}{lift}"
        text += f" ({interval_name(result)} {lift.interval})" * lift.has_interval
    if result.design.sample.binary and not all(0 <= m.value <= 100 for m in (treated, untreated)):
        text += "; adjustment can carry an estimate outside 0% to 100%"
    return text + "."


def _many_effects(result: Result, effects: list[Measured]) -> str:
    design, estimates = result.design, np.array([effect.value for effect in effects])
    least, most = (
        f"{effects[i]}{_points(result)} ({design.treatment} = {design.arms[i + 1]})"
        for i in (estimates.argmin(), estimates.argmax())
    )
    clear = sum(effect.low > 0 or effect.high < 0 for effect in effects)
    doubt = (
        f"the {interval_name(result)} excludes zero for {clear} of the {len(effects)} arms"
        if any(effect.has_interval for effect in effects)
        else "this estimator gives no valid intervals"
    )
    return (
        f"against {design.treatment} = {design.arms[0]}, the estimated average effects on "
        f"{quantity(result)} range from {least} to {most}; {doubt}."
    )
