"""Models by name, or the user's own. Imports no torch until a learner is built."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rcl_torch.errors import InputError, unknown
from rcl_torch.models.learner import Learner
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.pairs import PAIRS

CUSTOM = "custom"
"""The name under which the user's own model is recorded."""


def _as_given(name: str, **options: Any) -> dict[str, Any]:
    make_learner(name, **options)
    return options


def _recipe(name: str, **options: Any) -> dict[str, Any]:
    return vars(PRESETS[name].but(**options))


class Entry(NamedTuple):
    """A learner by name. Both fields are called with (name, **options).

    Attributes:
        build: "module:function", which gives the learner. It is imported when first needed.
        settings: Checks the options, and gives those to record.
    """

    build: str
    settings: Callable[..., dict[str, Any]] = _as_given


LEARNERS = {
    **dict.fromkeys(PRESETS, Entry("rcl_torch.models.training.stack:named_network", _recipe)),
    **dict.fromkeys(PAIRS, Entry("rcl_torch.models.pairs.build:named_pair")),
}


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
    if isinstance(model, Learner) and not isinstance(model, type):
        return {"name": CUSTOM, "learner": type(model).__name__}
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
    return {"name": name, **_entry(name).settings(name, **options)}


def learner_for(description: Mapping[str, Any], model: Any = None) -> Learner:
    """The learner that `describe_model` described; the user's own `model` must be given again."""
    name, options = name_and_options("model", description)
    if name != CUSTOM:
        return make_learner(name, **options)
    if isinstance(model, Learner):
        return model
    if callable(model):
        from rcl_torch.models.training.custom import ModuleLearner

        return ModuleLearner(model)
    from rcl_torch.models.pairs.build import sklearn_pair

    return sklearn_pair(*model)


def make_learner(name: str, **options: Any) -> Learner:
    """One of `LEARNERS`, with `options` changed."""
    return pkgutil.resolve_name(_entry(name).build)(name, **options)


def _entry(name: str) -> Entry:
    if name not in LEARNERS:
        raise unknown("model", name, LEARNERS)
    return LEARNERS[name]
