"""The paper's nine pairs of Lasso, logistic regression, forests and MLPs; and the user's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import KFold

from rcl_torch.errors import InputError, unknown, whole
from rcl_torch.models.classical import PAIRS
from rcl_torch.models.classical.neural import ChosenNetworks, NeuralModel
from rcl_torch.models.classical.scikit import FittedScikit, ScikitModel
from rcl_torch.models.learner import Fitted, Learner, Progress, stage
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.runtime import Runtime
from rcl_torch.tables.sample import Sample, Split

OPTIONS = {
    "lasso": (),
    "lr": (),
    "rf": ("trees",),
    "mlp": ("learning_rates", "batch_size", "max_epochs"),
}
LEAF_SIZES, SKETCH_TREES = (1, 5, 20), 20
"""A forest's leaf size is chosen among these, with forests of so few trees."""


Nuisance = ScikitModel | NeuralModel
"""A model of g alone, or of π alone."""


@dataclass(frozen=True)
class FittedPair(Fitted):
    """Each half predicts its own target, (N, n)."""

    outcome: FittedScikit | ChosenNetworks
    propensity: FittedScikit | ChosenNetworks

    def curves(self) -> list[dict[str, float]]:
        """The outcome half's curves, else the propensity half's: their steps differ."""
        return self.outcome.history or self.propensity.history

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        return self.outcome.predict(x, member), self.propensity.predict(x, member)


@dataclass(frozen=True)
class Pair(Learner):
    """A `Learner` whose halves know nothing of each other."""

    outcome: Nuisance
    propensity: Nuisance

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedPair:
        return FittedPair(
            self.outcome.fit(sample, splits, seed, runtime, stage(progress, 0, 2)),
            self.propensity.fit(sample, splits, seed, runtime, stage(progress, 1, 2)),
        )


def _only(estimator: Any, rows: int, columns: int) -> list[Any]:
    return [estimator]


def _lassos(rows: int, columns: int) -> list[Any]:
    if rows < 5:
        return [DummyRegressor()]
    return [LassoCV(cv=KFold(5, shuffle=True, random_state=0), max_iter=10_000)]


def _logistic_regressions(rows: int, columns: int) -> list[Any]:
    return [LogisticRegression(C=c, max_iter=10_000) for c in (1.0, 0.01, 100.0)]


def _forests(kind: type, trees: int, rows: int, columns: int) -> list[Any]:
    # Each tree draws at most 25√N rows and each split tries at most 10 columns, or √p if that is
    # more. That bounds the cost on large tables, and a tree's rows still grow with N.
    root = max(1, math.isqrt(columns))
    forest = partial(
        kind,
        n_estimators=trees,
        max_samples=min(rows, 25 * math.isqrt(rows)),
        max_features=root if kind is RandomForestClassifier else max(root, min(columns, 10)),
    )
    return [forest(min_samples_leaf=leaf) for leaf in LEAF_SIZES]


def named_nuisance(
    target: str,
    name: str,
    trees: int = 200,
    learning_rates: Sequence[float] = (0.001, 0.005),
    batch_size: int = 64,
    max_epochs: int = 300,
) -> Nuisance:
    """The model `name`, one of `OPTIONS`, for the "outcome" or for the "propensity"."""
    if name == "lasso":
        return ScikitModel(target, _lassos)
    if name == "lr":
        return ScikitModel(target, _logistic_regressions)
    if name == "rf":
        trees = whole("trees", trees, 1)
        kind = RandomForestRegressor if target == "outcome" else RandomForestClassifier
        sketch = {"n_estimators": min(trees, SKETCH_TREES)}
        return ScikitModel(target, partial(_forests, kind, trees), sketch)
    if not isinstance(learning_rates, list | tuple) or not learning_rates:
        raise InputError(f"learning_rates must be a list, such as [0.001], not {learning_rates!r}.")
    recipe = PRESETS["mlp_paper"].but(batch_size=batch_size, max_epochs=max_epochs)
    return NeuralModel(target, tuple(recipe.but(learning_rate=rate) for rate in learning_rates))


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
        halves.append(ScikitModel(target, partial(_only, clone(given))))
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
