"""Names as the terminal, the plots and the page all write them."""

import re
from collections.abc import Sequence

from rcl_torch.report.result import Result

RCL = "Robust Causal Learning"
BASELINES = {
    "unadjusted": "difference in means, no adjustment",
    "dr": "direct regression, not doubly robust",
    "ipw": "inverse propensity weighting, not normalised",
    "ipw_normalised": "normalised inverse propensity weighting",
    "aipw": "augmented inverse propensity weighting",
    "dml": "double machine learning",
    "dml_trim": "double machine learning, propensities clipped",
}


def describe(estimator: str) -> str:
    """What an estimator's name stands for.

    >>> describe("rcl_4_2_stratified_balanced")
    'Robust Causal Learning, RCL(4,2), within propensity strata, with balanced weights'
    """
    if not estimator.startswith("rcl"):
        return BASELINES.get(estimator, estimator)
    order = re.match(r"rcl_(\d+)_(\d+)", estimator)
    flags = {
        "stratified": "within propensity strata",
        "published": "as in the authors' code",
        "balanced": "with balanced weights",
        "resampled": "resampled",
    }
    name = "RCL({},{})".format(*(order.groups() if order else (2, 1)))
    return ", ".join([RCL, name, *(words for flag, words in flags.items() if flag in estimator)])


def is_pooled_rcl(estimator: str) -> bool:
    """Whether the weights are the paper's, which leave part of each gap to the outcome model."""
    return estimator.startswith("rcl") and not re.search("stratified|balanced", estimator)


def short_name(estimator: str) -> str:
    """The name where there is no room to describe it. "dr" alone reads as "doubly robust"."""
    return "dr (direct regression)" if estimator == "dr" else estimator


def visible(text: object) -> str:
    r"""`text` with control characters spelt out, so that a label cannot steer a terminal.

    >>> print(visible("a\x1b[2Jb"))
    a\x1b[2Jb
    """
    controls = "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
    return re.sub(controls, lambda match: ascii(match[0])[1:-1], str(text))


def interval_name(result: Result, of_effects: bool = True) -> str:
    """The heading of an interval. Only those of effects can be simultaneous."""
    joint = "joint " if of_effects and result.settings.get("simultaneous") else ""
    return f"{100 * result.level:.10g}% {joint}interval"


def capital(words: str) -> str:
    """Words at the start of a sentence. A first word with a capital of its own stays as it is.

    >>> capital("quitting smoking"), capital("mRNA vaccine")
    ('Quitting smoking', 'mRNA vaccine')
    """
    first = words.partition(" ")[0]
    return words[0].upper() + words[1:] if first.islower() and first[0].isascii() else words


def joined(items: Sequence[str]) -> str:
    """Items as in a sentence.

    >>> joined(["a"]), joined(["a", "b", "c"])
    ('a', 'a, b and c')
    """
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
