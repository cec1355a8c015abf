"""Models by name, or the user's own. Imports no torch until a learner is built."""

from collections.abc import Mapping
from typing import Any

from rcl_torch.errors import InputError, unknown
from rcl_torch.models.learner import Learner
from rcl_torch.models.recipe import PRESETS

PAIRS = tuple(f"{g}_{pi}" for g in ("lasso", "rf", "mlp") for pi in ("lr", "rf", "mlp"))
CUSTOM = "custom"
"""The name under which the user's own model is recorded."""


def name_and_options(kind: str, choice: Any) -> tuple[str, dict[str, Any]]:
    """From a name, or a dict of a "name" and options."""
    if isinstance(choice, str):
        return choice, {}
    if isinstance(choice, Mapping) and isinstance(choice.get("name"), str):
        return choice["name"], {key: value for key, value in choice.items() if key != "name"}
    raise InputError(
        f"The {kind} must be a name, or a dict of a 'name' and options; got {choice!r}."
    )


def describe_model(model: Any) -> dict[str, Any]:
    """A model's name and settings, after checking them."""
    if isinstance(model, tuple | list):
        if len(model) != 2:
            raise InputError("Give scikit-learn models as a pair: (regressor, classifier).")
        return {"name": CUSTOM, "outcome": repr(model[0]), "propensity": repr(model[1])}
    if hasattr(model, "state_dict") and not isinstance(model, type):
        raise InputError(
            "model is a network that has been built already, but each fold needs a fresh one. "
            "Pass its class, or a function (n_covariates, n_arms) that builds it."
        )
    model = getattr(model, "preset", model)  # the Lightning modules stand for their presets
    if callable(model):
        return {"name": CUSTOM, "factory": getattr(model, "__name__", type(model).__name__)}
    if hasattr(model, "fit"):
        raise InputError("Give scikit-learn models as a pair: (regressor, classifier).")
    name, options = name_and_options("model", model)
    if name in PRESETS:
        return {"name": name, **vars(PRESETS[name].but(**options))}
    if name not in PAIRS:
        raise unknown("model", name, (*PRESETS, *PAIRS))
    make_learner(name, **options)
    return {"name": name, **options}


def learner_for(description: Mapping[str, Any], model: Any = None) -> Learner:
    """The learner that `describe_model` described; the user's own `model` must be given again."""
    name, options = name_and_options("model", description)
    if name != CUSTOM:
        return make_learner(name, **options)
    if callable(model):
        from rcl_torch.models.custom import ModuleLearner

        return ModuleLearner(model)
    from rcl_torch.models.pairs import sklearn_pair

    return sklearn_pair(*model)


def make_learner(name: str, **options: Any) -> Learner:
    """A network preset or one of the paper's pairs, with `options` changed."""
    if name in PRESETS:
        from rcl_torch.models.stack import NetworkLearner

        return NetworkLearner(PRESETS[name].but(**options))
    if name not in PAIRS:
        raise unknown("model", name, (*PRESETS, *PAIRS))
    from rcl_torch.models.pairs import named_pair

    return named_pair(name, **options)
