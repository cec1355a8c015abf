"""Models by name. Imports no torch until a learner is built."""

from typing import Any

from rcl_torch.errors import unknown
from rcl_torch.models.learner import Learner
from rcl_torch.models.recipe import PRESETS

PAIRS = tuple(f"{g}_{pi}" for g in ("lasso", "rf", "mlp") for pi in ("lr", "rf", "mlp"))


def make_learner(name: str, **options: Any) -> Learner:
    """A network preset or one of the paper's pairs, with `options` changed."""
    if name in PRESETS:
        recipe = PRESETS[name].but(**options)
        from rcl_torch.models.stack import NetworkLearner

        return NetworkLearner(recipe)
    if name in PAIRS:
        from rcl_torch.models.pairs import named_pair

        return named_pair(name, **options)
    raise unknown("model", name, (*PRESETS, *PAIRS))
