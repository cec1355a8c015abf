"""Learners made of a separate outcome model and propensity model."""

from dataclasses import dataclass
from typing import Any

from sklearn.base import clone, is_classifier

from rcl_torch.errors import InputError, unknown
from rcl_torch.models.learner import Learner
from rcl_torch.models.pairs import PAIRS
from rcl_torch.models.pairs.nuisance import Pair
from rcl_torch.models.pairs.paper import OPTIONS, named_nuisance
from rcl_torch.models.pairs.scikit import ScikitModel


@dataclass(frozen=True)
class _Only:
    estimator: Any

    def __call__(self, rows: int, columns: int) -> list[Any]:
        return [self.estimator]


def sklearn_pair(regressor: Any, classifier: Any) -> Learner:
    """A learner from two scikit-learn estimators, which are cloned and never changed.

    Each member fills in missing covariates and standardises them from its own rows, then fits one
    `regressor` for each arm and one `classifier`. A `random_state` left at None is seeded.

    Args:
        regressor: The outcome model. For a binary outcome it may be a classifier.
        classifier: The propensity model; it needs `predict_proba`.
    """
    halves = []
    for target, given in (("outcome", regressor), ("propensity", classifier)):
        if isinstance(given, type) or not all(hasattr(given, m) for m in ("fit", "get_params")):
            raise InputError(
                f"The {target} model must be an instance of a scikit-learn estimator, "
                f"such as LinearRegression() or LogisticRegression(); got {given!r}."
            )
        name = type(given).__name__
        if target == "propensity" and not is_classifier(given):
            raise InputError(f"{name} is no classifier. Give the pair as (regressor, classifier).")
        if is_classifier(given) and not hasattr(given, "predict_proba"):
            raise InputError(f"{name} has no predict_proba. Wrap it in CalibratedClassifierCV.")
        halves.append(ScikitModel(target, _Only(clone(given))))
    return Pair(*halves)


def named_pair(name: str, **options: Any) -> Learner:
    """One of `PAIRS`, named outcome model first.

    Lasso's penalty is chosen by 5-fold search. The validation rows choose the logistic
    regression's C, a forest's leaf size, and an MLP's learning rate and epoch.

    Args:
        options: For a forest, `trees`. For an MLP, `learning_rates`, `batch_size` and `max_epochs`.
    """
    if name not in PAIRS:
        raise unknown("model", name, PAIRS)
    outcome, propensity = name.split("_")
    known = dict.fromkeys(OPTIONS[outcome] + OPTIONS[propensity])
    for option in options:
        if not known:
            raise InputError(f"{name} takes no options. Leave out {option!r}.")
        if option not in known:
            raise unknown(f"{name} option", option, known)
    return Pair(
        named_nuisance("outcome", outcome, **options),
        named_nuisance("propensity", propensity, **options),
    )
