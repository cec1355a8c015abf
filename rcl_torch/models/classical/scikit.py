"""scikit-learn estimators as one half of a pair: the outcome model, or the propensity model."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.validation import has_fit_parameter
from threadpoolctl import threadpool_limits

from rcl_torch.errors import InputError, RCLWarning, TrainingError
from rcl_torch.models.folds import require_every_arm
from rcl_torch.models.learner import Progress
from rcl_torch.models.runtime import Runtime
from rcl_torch.tables.sample import Sample, Split

Candidates = Callable[[int, int], Sequence[Any]]
"""Given the numbers of rows and of columns, the unfitted estimators to choose among."""


@dataclass(frozen=True)
class _Examples:
    """Something to predict from scaled covariates: a number, or one of `classes` classes."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    classes: int

    def __getitem__(self, rows: np.ndarray) -> "_Examples":
        weights = None if self.weights is None else self.weights[rows]
        return _Examples(self.x[rows], self.y[rows], weights, self.classes)

    @property
    def trivial(self) -> bool:
        return self.x.shape[1] == 0 or bool((self.y == self.y[0]).all())

    def fit(self, template: Any, seed: int) -> Any:
        if self.trivial:  # many estimators refuse no columns, or a single class
            template = DummyClassifier() if is_classifier(template) else DummyRegressor()
        model = clone(template)
        for key, value in model.get_params().items():
            if key.rpartition("__")[2] == "random_state" and value is None:
                model.set_params(**{key: seed})
        extra = {}
        if self.weights is not None and (keyword := _weight_keyword(model)):
            extra[keyword] = self.weights / self.weights.mean()
        try:
            model.fit(self.x, self.y, **extra)
        except (ValueError, TypeError) as error:
            raise TrainingError(
                f"{type(model).__name__} could not be fitted to {len(self.y)} rows: {error}"
            ) from error
        return model

    def loss(self, model: Any) -> float:
        """The mean squared error; for classes that is the Brier score, which is always finite."""
        truth = np.eye(self.classes)[self.y] if is_classifier(model) else self.y[:, None]
        squares = ((_predict(model, self.x, self.classes) - truth) ** 2).sum(axis=1)
        return float(np.average(squares, weights=self.weights))


def _weight_keyword(model: Any) -> str | None:
    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        keyword = _weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None


def _predict(model: Any, x: np.ndarray, classes: int) -> np.ndarray:
    """A regressor's prediction, (N, 1), or a classifier's probabilities, (N, classes)."""
    if not is_classifier(model):
        return np.asarray(model.predict(x), dtype=np.float64).reshape(len(x), 1)
    result = np.zeros((len(x), classes))
    result[:, model.classes_] = model.predict_proba(x)
    return result


@dataclass(frozen=True)
class FittedScikit:
    """For each member its scaler, and its models: one for each arm, or one for the propensity."""

    members: list[tuple[Any, list[Any]]]
    classes: int
    history: list[dict[str, float]] = field(default_factory=list)

    def predict(self, x: np.ndarray, member: int) -> np.ndarray:
        scaler, models = self.members[member]
        scaled = scaler.transform(x.astype(np.float64))
        parts = [_predict(model, scaled, self.classes) for model in models]
        return parts[0] if len(parts) == 1 else np.column_stack([p[:, -1] for p in parts])


@dataclass(frozen=True)
class ScikitModel:
    """Chooses among candidates on the validation rows, then fits to those and the training rows.

    Attributes:
        target: "outcome", with one model for each arm, or "propensity".
        sketch: Parameters that make the candidates cheaper, while they are being compared.
    """

    target: str
    candidates: Candidates
    sketch: dict[str, Any] = field(default_factory=dict)

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> FittedScikit:
        example = self.candidates(*sample.x.shape)[0]
        name = type(example).__name__
        if self.target == "propensity":
            y, classes = sample.treatment, sample.n_arms
        elif not is_classifier(example):
            y, classes = sample.outcome, 0
        elif sample.binary:
            y, classes = sample.outcome.astype(np.int64), 2
        else:
            raise InputError(
                f"{name} is a classifier, but the outcome is not binary. Put a regressor first."
            )
        if sample.weights is not None and _weight_keyword(example) is None:
            warnings.warn(
                f"{name} takes no sample weights, so it is fitted without them. "
                "The estimate itself is still weighted.",
                RCLWarning,
                stacklevel=2,
            )
        members = []
        seeds = np.random.default_rng(seed).integers(2**31, size=len(splits)).tolist()
        with threadpool_limits(runtime.threads):
            for split, own_seed in zip(splits, seeds, strict=True):
                members.append(self._member(sample, y, classes, split, own_seed))
                if progress:
                    progress(len(members) / len(splits))
        return FittedScikit(members, classes)

    def _member(
        self, sample: Sample, y: np.ndarray, classes: int, split: Split, seed: int
    ) -> tuple[Any, list[Any]]:
        rows = np.concatenate([split.train, split.validation])
        require_every_arm(sample, rows)
        held_out = np.arange(len(rows)) >= len(split.train)
        if sample.weights is not None:
            counted = sample.weights[rows] > 0
            rows, held_out = rows[counted], held_out[counted]
        arms = [sample.treatment[rows] == arm for arm in range(sample.n_arms)]
        scaler = FunctionTransformer()
        if sample.x.shape[1]:
            scaler = make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())
        x = scaler.fit_transform(sample.x[rows].astype(np.float64))
        task = _Examples(
            x, y[rows], None if sample.weights is None else sample.weights[rows], classes
        )
        if self.target == "propensity":
            return scaler, [self._best(task, held_out, seed)]
        return scaler, [self._best(task[arm], held_out[arm], seed) for arm in arms]

    def _best(self, task: _Examples, held_out: np.ndarray, seed: int) -> Any:
        candidates = self.candidates(*task.x.shape)
        best = 0
        if len(candidates) > 1 and held_out.any() and not held_out.all():
            train, validation = task[~held_out], task[held_out]
            sketches = [clone(c).set_params(**self.sketch) for c in self.candidates(*train.x.shape)]
            best = int(np.argmin([validation.loss(train.fit(s, seed)) for s in sketches]))
        return task.fit(candidates[best], seed)
