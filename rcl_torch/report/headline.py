"""What a study found, in the reader's units and for the rows that its estimand speaks of."""

import math

import numpy as np
import pandas as pd

from rcl_torch.report import labels
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import Measured, in_percent, in_units, measured
from rcl_torch.report.wording import capital, interval_name, joined

_MOST_TERMS = 4
_YES = ("none", "true", "yes")  # None stands for the 1 of an outcome of 0 and 1


def title(result: Result) -> str:
    """The heading of a report."""
    estimand = result.estimand
    plain = f"Effect of {labels.treatment(result)} on {labels.outcome(result)}"
    usual = estimand.name == "ate" and not estimand.trim
    return result.design.title or (plain if usual else f"{plain}: {estimand.effect}")


def quantity(result: Result) -> str:
    """What the effects are differences in."""
    return f"the {probability(result)}" if result.design.sample.binary else labels.outcome(result)


def probability(result: Result) -> str:
    """The probability of the event. The label of an outcome of no and yes names that event."""
    design = result.design
    if labels.outcome(result) != design.outcome and str(design.event).lower() in _YES:
        return f"probability of {labels.outcome(result)}"
    return f"probability that {event(result)}"


def event(result: Result) -> str:
    """What counts as an event in a yes/no outcome."""
    design = result.design
    value = labels.value_label(result, design.outcome, 1 if design.event is None else design.event)
    return f"{labels.outcome(result)} is {value}"


def effect_name(result: Result) -> str:
    """The heading of the effects, with their unit."""
    effect = result.estimand.effect
    link = " on" if effect.endswith("effect") else ": the change in"
    return f"{capital(effect)}{link} {quantity(result)}{labels.in_effect_unit(result)}"


def are_terms(result: Result, table: pd.DataFrame) -> bool:
    """Whether a table's rows are a factorial design's terms, rather than pairs of its cells."""
    design = result.design
    return bool(design.factors) and "term" in table and not table["control"].isin(design.arms).all()


def doubted(result: Result) -> list[str]:
    """The covariates that may have been measured after the treatment, if there are any."""
    table = result.extras.get("after_treatment")
    if table is None or table.empty:
        return []
    names = ", " + table["without"].iloc[0] + ", "
    found = [name for name in result.design.encoder.covariates if f", {name}, " in names]
    return [labels.label(result, name) for name in found] or [names[2:-2]]


def own_populations(result: Result) -> bool:
    """Whether each effect is for other rows, so that it is no difference of two of `means`."""
    return result.estimand.name == "att" and len(result.design.arms) > 2


def population(result: Result) -> str:
    """The rows that the effects are averaged over."""
    estimand = result.estimand
    treated = "each arm's own rows"
    if not own_populations(result):
        treated = f"the rows with {_arm_is(result, 1)}"
    whom = {
        "ate": "all rows",
        "att": treated,
        "atc": f"the rows with {_arm_is(result, 0)}",
        "overlap": "the rows weighted by how likely they were to get any of the arms",
    }.get(estimand.name, f"the rows of the {estimand.effect}")
    if not estimand.trim:
        return whom
    where = f"where every propensity reaches {estimand.trim:g}"
    return f"the rows {where}" if estimand.name == "ate" else f"{whom}, {where}"


def _arm_is(result: Result, arm: int) -> str:
    if result.design.factors:
        return labels.arm_name(result, arm)
    return labels.condition(result, result.design.treatment, result.design.arms[arm])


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
    """The result in a sentence or two, which claim no effect where there is an alarm.

    Where a covariate may follow the treatment, they give both estimates and ask which holds.
    """
    effects = [effect.coarse() for effect in measured(in_units(result, result.effects))]
    subject = f"the average effect of {labels.treatment(result)} on {labels.outcome(result)}"
    among = "" if (whom := population(result)) == "all rows" else f"among {whom}, "
    if doubted(result):
        return capital(among + _either(result, subject, effects))
    if not result.diagnostics.identified:
        return capital(
            f"{among}these data cannot tell {subject}, because the arms overlap too little."
        )
    if not all(math.isfinite(effect.value) for effect in effects):
        return capital(f"{among}the estimator {result.estimator} gives no value for {subject}.")
    if result.alarms:
        return capital(f"{among}this study gives no dependable estimate of {subject}.")
    if result.design.factors:
        return capital(among + _factorial(result, effects))
    if len(effects) > 1:
        return capital(among + _many_effects(result, effects))
    return f"{capital(among + _one_effect(result, effects[0]))} {_both_means(result, effects[0])}"


def _with_unit(result: Result, effect: Measured) -> str:
    return f"{effect} {labels.effect_unit(result)}".rstrip()


def _action(result: Result) -> str:
    """What is done to the treated, as the subject of a sentence."""
    if labels.names_an_action(result):
        return labels.treatment(result)
    control, arm = (labels.arm(result, value) for value in result.design.arms)
    return f"setting {labels.treatment(result)} to {arm} rather than {control}"


def _one_effect(result: Result, effect: Measured) -> str:
    name = interval_name(result)
    if effect.excludes_zero:
        verb, effect = ("raises", effect) if effect.low > 0 else ("lowers", -effect)
        doubt = f" ({name} {effect.interval})"
    elif effect.has_interval:
        verb, doubt = "changes", f", but the {name}, {effect.interval}, includes zero"
    else:
        verb, doubt = "changes", "; this estimator gives no valid interval"
    size = _with_unit(result, effect)
    return f"{_action(result)} {verb} {quantity(result)} by {size} on average{doubt}."


def _both_means(result: Result, effect: Measured) -> str:
    """To the same place as their difference, or the three would not seem to add up."""
    (means,), binary = arm_means(result), result.design.sample.binary
    unit = "" if binary else labels.effect_unit(result)
    treated, untreated = (f"{effect.write(m.value)}{m.unit} {unit}".rstrip() for m in means)
    what = "ratio" if result.design.denominator else "probability" if binary else "mean"
    text = f"The {what} would be {treated} "
    if labels.names_an_action(result):
        text += f"with it and {untreated} without"
    else:
        control, arm = labels.arm_name(result, 0), labels.arm_name(result, 1)
        text += f"under {arm} and {untreated} under {control}"
    for lift in lifts(result):
        text += f", a relative change of {'+' * (lift.value > 0)}{lift}"
        text += f" ({interval_name(result)} {lift.interval})" * lift.has_interval
    if binary and not all(0 <= mean.value <= 100 for mean in means):
        text += "; adjustment can carry an estimate outside 0% to 100%"
    return text + "."


def _many_effects(result: Result, effects: list[Measured]) -> str:
    estimates = np.array([effect.value for effect in effects])
    least, most = (
        f"{_with_unit(result, effects[i])} ({_arm_is(result, int(i) + 1)})"
        for i in (estimates.argmin(), estimates.argmax())
    )
    clear = sum(effect.excludes_zero for effect in effects)
    doubt = (
        f"the {interval_name(result)} excludes zero for {clear} of the {len(effects)} arms"
        if any(effect.has_interval for effect in effects)
        else "this estimator gives no valid intervals"
    )
    return (
        f"against {_arm_is(result, 0)}, the estimated average effects on {quantity(result)} range "
        f"from {least} to {most}; {doubt}."
    )


def _with_interval(result: Result, effect: Measured) -> str:
    doubt = f" ({interval_name(result)} {effect.interval})" * effect.has_interval
    return _with_unit(result, effect) + doubt


def _factorial(result: Result, effects: list[Measured]) -> str:
    names = [labels.crossed(result, term) for term in result.effects["term"]]
    sizes = [_with_interval(result, effect) for effect in effects]
    mains = sum(len(levels) - 1 for levels in result.design.factors.values())
    if mains > _MOST_TERMS:
        clear = sum(effect.excludes_zero for effect in effects[:mains])
        text = (
            f"the {interval_name(result)} excludes zero for {clear} of the {mains} main effects "
            f"on {quantity(result)}."
        )
    else:
        parts = [f"{size} for {name}" for name, size in zip(names[:mains], sizes, strict=False)]
        text = f"the main effects on {quantity(result)} are {joined(parts)}."
    others = effects[mains:]
    if len(others) == 1:
        return f"{text} Their interaction is {sizes[-1]}."
    clear = sum(effect.excludes_zero for effect in others)
    counts = f" The interval excludes zero for {clear} of the {len(others)} interactions."
    return text + counts * any(effect.has_interval for effect in others)


def _either(result: Result, subject: str, effects: list[Measured]) -> str:
    """Both estimates of the effect that the doubted covariates move most, and the question."""
    table, names = in_units(result, result.extras["after_treatment"]), joined(doubted(result))
    own = dict(zip(_arm_pairs(result.effects), effects, strict=True))
    others = zip(_arm_pairs(table), measured(table), strict=True)
    pairs = [(own[key], other.coarse(), key) for key, other in others if key in own]
    was, it = ("Were", "them") if len(doubted(result)) > 1 else ("Was", "it")
    question = (
        f"{was} {names} measured after the treatment? The data cannot tell. If so, adjusting "
        f"hides part of the effect: leave {it} out and run the study again."
    )
    if not pairs:
        return f"{subject} depends on whether we adjust for {names}. {question}"
    first, second, key = max(pairs, key=lambda pair: abs(pair[0].value - pair[1].value))
    which = f" ({labels.pair(result, *key)})" * (len(effects) > 1)
    return (
        f"{subject}{which} is {_with_interval(result, first)} if we adjust for {names}, and "
        f"{_with_interval(result, second)} if we do not. {question}"
    )


def _arm_pairs(table: pd.DataFrame) -> list[tuple[object, object]]:
    return list(zip(table["treatment"], table["control"], strict=True))
