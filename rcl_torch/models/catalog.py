"""Models by name, or the user's own. Imports no torch until a learner is built."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rcl_torch.errors import InputError, flag, unknown
from rcl_torch.models.classical import PAIRS
from rcl_torch.models.learner import Learner
from rcl_torch.models.networks.recipe import IN_BLEND, PRESETS, Recipe

CUSTOM = "custom"
"""The name under which the user's own model is recorded."""

TRAINING = (
    *("learning_rate", "rate_decay", "weight_decay", "batch_size", "averaging"),
    *("outcome_weight", "propensity_weight", "regulariser", "regulariser_weight"),
    *("check_every", "patience", "plateau", "tolerance", "max_epochs", "max_steps", "keep"),
    *("linear_start", "wide", "own_step"),
)
"""The options of the user's own network. All but `own_step` are those of a `Recipe`."""


def _as_given(name: str, **options: Any) -> dict[str, Any]:
    make_learner(name, **options)
    return options


def _recipe(name: str, **options: Any) -> dict[str, Any]:
    return vars(PRESETS.get(name, IN_BLEND).but(**options))


class Entry(NamedTuple):
    """A learner by name. Both fields are called with (name, **options).

    Attributes:
        build: "module:function", which gives the learner. It is imported when first needed.
        settings: Checks the options, and gives those to record.
    """

    build: str
    settings: Callable[..., dict[str, Any]] = _as_given


LEARNERS = {
    "auto": Entry("rcl_torch.models.auto:named_blend", _recipe),
    **dict.fromkeys(PRESETS, Entry("rcl_torch.models.training.learner:named_network", _recipe)),
    **dict.fromkeys(PAIRS, Entry("rcl_torch.models.classical.pairs:named_pair")),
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
    if own := own_network(model):
        network, optimiser, options = own
        checked = vars(Recipe().but(**{k: v for k, v in options.items() if k != "own_step"}))
        checked |= {"own_step": flag("own_step", options.get("own_step", False))}
        described = {"name": CUSTOM, "factory": _name(network)}
        described |= {} if optimiser is None else {"optimiser": _name(optimiser)}
        return described | {key: checked[key] for key in options}
    if isinstance(model, type) and _is_stock(model):
        model = model.preset  # type: ignore[attr-defined]
    if hasattr(model, "fit"):
        raise InputError("Give scikit-learn models as a pair: (regressor, classifier).")
    name, options = name_and_options("model", model)
    return {"name": name, **_entry(name).settings(name, **options)}


def own_network(model: Any) -> tuple[Callable[..., Any], Any, dict[str, Any]] | None:
    """What builds the user's network, its optimiser and its options. None for any other model."""
    if isinstance(model, Mapping) and "network" in model:
        options = dict(model)
    elif callable(model) and not _is_stock(model):
        options = {"network": model}
    else:
        return None
    network, optimiser = options.pop("network"), options.pop("optimiser", None)
    if hasattr(network, "state_dict") and not isinstance(network, type):
        raise InputError(
            "model is a network that has been built already, but each fold needs a fresh one. "
            "Pass its class, or a function (n_covariates, n_arms) that builds it."
        )
    if not callable(network):
        raise InputError(
            f"The model's network must be a class or function that builds it; got {network!r}."
        )
    for key in options.keys() - TRAINING:
        raise unknown("model option", key, ("optimiser", *TRAINING))
    return network, optimiser, options


def learner_for(description: Mapping[str, Any], model: Any = None) -> Learner:
    """The learner that `describe_model` described; the user's own `model` must be given again."""
    name, options = name_and_options("model", description)
    if isinstance(model, Learner) and not isinstance(model, type):
        return model
    if name != CUSTOM:
        return make_learner(name, **options)
    if callable(model) or isinstance(model, Mapping):
        from rcl_torch.models.training.learner import ModuleLearner

        own = own_network({"network": model} if callable(model) else model)
        if own is None:
            raise InputError("Give your own network as model=Net, or model={'network': Net}.")
        recorded = {key: options[key] for key in TRAINING if key in options}
        settings = recorded | own[2]
        own_step = flag("own_step", settings.pop("own_step")) if "own_step" in settings else None
        return ModuleLearner(own[0], settings, own[1], own_step)
    from rcl_torch.models.classical.pairs import sklearn_pair

    return sklearn_pair(*model)


def make_learner(name: str, **options: Any) -> Learner:
    """One of `LEARNERS`, with `options` changed."""
    return pkgutil.resolve_name(_entry(name).build)(name, **options)


def _is_stock(model: Any) -> bool:
    """Our Lightning modules stand for their presets. A subclass of one is the user's own."""
    ours = getattr(model, "__module__", None) == "rcl_torch.models.networks.modules"
    return ours and isinstance(model, type)


def _name(given: Any) -> str:
    given = getattr(given, "func", given)
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _entry(name: str) -> Entry:
    if name not in LEARNERS:
        raise unknown("model", name, LEARNERS)
    return LEARNERS[name]
