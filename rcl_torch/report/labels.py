"""Columns, values and units in the user's own words, where they gave any."""

import re
from typing import Any

from rcl_torch.report.result import Result
from rcl_torch.tables.labels import value_key

_NO_AND_YES = (["0", "1"], ["false", "true"], ["no", "yes"])


def label(result: Result, column: object) -> str:
    """What the report calls a column."""
    return result.design.labels.get(str(column)) or str(column)


def unit(result: Result, column: object) -> str:
    """A column's unit, or nothing."""
    return result.design.units.get(str(column), "")


def with_unit(result: Result, column: object) -> str:
    """A column's label, and its unit in brackets."""
    own = unit(result, column)
    return label(result, column) + f" ({own})" * bool(own)


def with_name(result: Result, column: object) -> str:
    """A column's label and the name behind it, which warnings and settings use."""
    own = label(result, column)
    return own + f" ({column})" * (own != str(column))


def value_label(result: Result, column: object, value: Any) -> str:
    """What the report calls one value of a column."""
    return result.design.labels.get(value_key(str(column), value)) or str(value)


def condition(result: Result, column: object, value: Any) -> str:
    """That a column has a value."""
    return f"{label(result, column)} = {value_label(result, column, value)}"


def feature_label(result: Result, feature: str) -> str:
    """The same for an encoded column, such as "region = north" or "age (missing)"."""
    if feature not in result.design.labels or feature not in result.design.encoder.covariates:
        for cut in re.finditer(r" = | \(", feature):
            column, rest = feature[: cut.start()], feature[cut.end() :]
            if column in result.design.encoder.covariates:
                if cut[0] == " = ":
                    return condition(result, column, rest)
                return f"{label(result, column)} ({rest}"
    return label(result, feature)


def treatment(result: Result) -> str:
    """The treatment's label."""
    return crossed(result, result.design.treatment)


def crossed(result: Result, text: str) -> str:
    """A column's label, or in a factorial design that of a cell or term, such as "a = 1 × b"."""
    factors = result.design.factors
    if not factors:
        return label(result, text)
    words = {name: label(result, name) for name in factors}
    for name, levels in factors.items():
        words |= {value_key(name, level): condition(result, name, level) for level in levels}
    parts = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    return re.sub(f"(^|, | × )({parts})(?=$|, | × )", lambda at: at[1] + words[at[2]], text)


def outcome(result: Result) -> str:
    """The outcome's label, or the name of the ratio that it is the numerator of."""
    design, own = result.design, label(result, result.design.outcome)
    return (
        f"the ratio of {own} to {label(result, design.denominator)}" if design.denominator else own
    )


def arm(result: Result, value: Any) -> str:
    """An arm's label, from its value in the treatment column."""
    if result.design.factors:
        return crossed(result, value)
    return value_label(result, result.design.treatment, value)


def pair(result: Result, treated: Any, control: Any) -> str:
    """Two arms that are compared. A factorial design's cells have long names, with commas."""
    names = [arm(result, treated), arm(result, control)]
    if result.design.factors:
        first = control == result.design.arms[0]
        names = [f"({names[0]})", "the control" if first else f"({names[1]})"]
    return " vs ".join(names)


def arm_name(result: Result, position: int) -> str:
    """An arm's label where it stands alone. A bare number says little, so it gets the column's."""
    design = result.design
    value = design.arms[position]
    if isinstance(value, str) or arm(result, value) != str(value):
        return arm(result, value)
    return condition(result, design.treatment, value)


def names_an_action(result: Result) -> bool:
    """Whether the treatment has a label, and is yes against no: the label is then what was done."""
    design = result.design
    arms = [str(value).lower() for value in design.arms]
    return treatment(result) != design.treatment and arms in _NO_AND_YES


def inputs(result: Result) -> list[str]:
    """What the study's text and images are. Nothing for a study of a table alone."""
    settings = result.settings
    named = [
        f"the {kind} in {with_name(result, column)}"
        for kind in ("text", "images")
        for column in settings.get(kind) or ()
    ]
    return named or [f"the inputs ({settings.get('inputs')})"] * ("inputs" in settings)


def effect_unit(result: Result) -> str:
    """The unit of a difference in the outcome, or nothing."""
    design = result.design
    own = "percentage points" if design.sample.binary else unit(result, design.outcome)
    if own and design.denominator:
        return f"{own} per {unit(result, design.denominator) or label(result, design.denominator)}"
    return own


def in_effect_unit(result: Result) -> str:
    """The end of the title of a table of effects."""
    own = effect_unit(result)
    return f", in {own}" * bool(own)
