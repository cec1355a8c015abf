"""How a study is to be run, checked before any work is done. Imports no torch."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from rcl_torch.errors import InputError, flag, unknown, whole
from rcl_torch.estimators.estimands import Estimand
from rcl_torch.estimators.spec import RCLSpec, check_level, parse_estimator
from rcl_torch.models.catalog import describe_model, name_and_options
from rcl_torch.models.runtime import Runtime

CONTRASTS = ("control", "pairs", "factorial")


@dataclass(frozen=True)
class Plan:
    """The settings of `estimate_ate` that do not describe the table, as JSON values.

    `model` and `estimator` hold a "name" and every option. `own_folds` holds the user's column or
    splitter until the splits are made, and from then on says in words what that was.
    """

    model: dict[str, Any]
    estimator: dict[str, Any]
    folds: int = 5
    repeats: int = 1
    split: Sequence[float] | None = None
    seed: int = 0
    contrasts: str = "control"
    simultaneous: bool = False
    ratios: bool | None = None
    level: float = 0.95
    model_error: bool = True
    trainer: Runtime = Runtime()  # noqa: RUF009 (it is frozen)
    known_propensity: bool = False
    estimand: str = "ate"
    trim: float | None = None
    within_clusters: bool = True
    small_sample: bool = True
    own_folds: Any = None

    @classmethod
    def of(cls, model: Any, estimator: Any, trainer: Any = None, **settings: Any) -> "Plan":
        """A plan from the forms that `estimate_ate` accepts."""
        if not isinstance(settings.get("folds"), Real | None):
            settings["own_folds"] = settings.pop("folds")
            if settings.get("split") is not None or settings.get("repeats", 1) != 1:
                raise InputError(
                    "Your own folds decide every split. Leave out split and repeats; to repeat, "
                    "give a splitter such as RepeatedStratifiedKFold."
                )
        return cls(
            describe_model(model),
            describe_estimator(estimator),
            trainer=Runtime.of(trainer),
            **_with_estimand(estimator, settings),
        )

    def __post_init__(self) -> None:
        for name, least in (("folds", 2), ("repeats", 1), ("seed", 0)):
            object.__setattr__(self, name, whole(name, getattr(self, name), least))
        check_level(self.level)
        Estimand(self.estimand, self.trim)
        object.__setattr__(self, "level", float(self.level))
        if self.contrasts not in CONTRASTS:
            raise unknown("contrasts", self.contrasts, CONTRASTS)
        for name in ("simultaneous", "ratios", "model_error", "within_clusters", "small_sample"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, flag(name, value))
        if self.split is not None:
            shares = list(self.split) if isinstance(self.split, Sequence) else []
            valid = len(shares) == 3 and all(isinstance(s, Real) and float(s) > 0 for s in shares)
            if not valid or abs(sum(shares) - 1) > 1e-6:
                raise InputError(
                    "split must give the shares of training, validation and test rows, which add "
                    f"up to 1, such as [0.63,0.27,0.1]; got {self.split!r}."
                )
            if self.repeats != 1:
                raise InputError("A single split cannot be repeated. Leave out split or repeats.")
            object.__setattr__(self, "split", [float(share) for share in shares])

    @property
    def spec(self) -> RCLSpec | str:
        """The chosen estimator: RCL's settings, or a baseline's name."""
        options = {key: value for key, value in self.estimator.items() if key != "name"}
        return RCLSpec(**options) if options else self.estimator["name"]

    def with_estimator(self, estimator: Any, **changes: Any) -> "Plan":
        """The same fit, with other inference."""
        changes = _with_estimand(estimator, changes)
        return replace(self, estimator=describe_estimator(estimator), **changes)

    def to_json(self) -> dict[str, Any]:
        """The plan as `results.json` shows it."""
        plain = vars(self) | {"trainer": self.trainer.to_json()}
        return json.loads(json.dumps(plain, default=lambda number: number.item()))

    @classmethod
    def from_json(cls, settings: Mapping[str, Any]) -> "Plan":
        """The plan among a study's settings."""
        own = {key: settings[key] for key in cls.__dataclass_fields__ if key in settings}
        own["trainer"] = Runtime.from_json(own["trainer"])
        own.setdefault("small_sample", False)  # a study from before the setting keeps its intervals
        return cls(**own)


def describe_estimator(estimator: Any) -> dict[str, Any]:
    """An estimator's name and settings, from a name, a dict, an `RCLHead` or a `Baseline`."""
    spec = getattr(estimator, "spec", None)
    if not isinstance(spec, RCLSpec):
        name, options = name_and_options("estimator", getattr(estimator, "name", estimator))
        spec = parse_estimator(name, **options)
    return {"name": spec} if isinstance(spec, str) else {"name": spec.name, **vars(spec)}


def _with_estimand(estimator: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, with the estimand that an `RCLHead` or a `Baseline` brings along."""
    own = getattr(estimator, "estimand", Estimand())
    if own == Estimand():
        return settings
    asked = Estimand(settings.get("estimand", "ate"), settings.get("trim"))
    if asked not in (own, Estimand()):
        raise InputError(
            f"The estimator is for the {own.effect}, but the study asks for the {asked.effect}. "
            "Set the estimand in one place."
        )
    return settings | {"estimand": own.name, "trim": own.trim}
