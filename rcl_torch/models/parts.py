"""What a blend asks of each of its parts, and what it gives them to learn from.

A part is a frozen class of settings with a `fit`, which returns a frozen class of results with a
`predict`. classical/logistic.py is a short example. One line in `auto.default_parts` adds it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from types import UnionType
from typing import Any, ClassVar, NamedTuple, Self, get_args

import numpy as np
import torch
from torch import Tensor

from rcl_torch.models.devices import HOST
from rcl_torch.models.learner import Progress
from rcl_torch.models.runtime import Runtime
from rcl_torch.tables.sample import Sample, Split

OUTCOME, PROPENSITY = TARGETS = ("outcome", "propensity")

Predicted = dict[str, np.ndarray]
"""By target, (N, n): each arm's outcome in its own units, and each arm's logit."""


class Fold(NamedTuple):
    """The rows that one member learns from, and those that it is judged on."""

    train: np.ndarray
    held_out: np.ndarray


@dataclass(frozen=True)
class Task:
    """A table and its folds. A *member* is the model of one fold; there are M.

    Attributes:
        sample, splits: The whole table, for a part that can afford it.
        learns: Marks each member's rows to learn from, (M, N): they have an outcome and a weight.
        subset, folds: All those rows, or as many as a slow part can afford; and the folds, as
            ascending positions in them.
        covariates: How many columns are the table's own. Any others hold log-odds of the arms.
        offset: For a part with a base, each member's outcomes of the `subset` by that base,
            (M, N, n). The part is to predict what they leave.
        device: Where an earlier part has trained.
        shared: What one part has computed and another may reuse, under its settings.
    """

    sample: Sample
    splits: Sequence[Split]
    learns: np.ndarray
    subset: Sample
    folds: list[Fold]
    covariates: int
    seed: int
    runtime: Runtime
    progress: Progress | None = None
    offset: np.ndarray | None = None
    device: torch.device = HOST
    shared: dict[Any, Any] = field(default_factory=dict)

    @property
    def weights(self) -> np.ndarray:
        """Of the `subset`."""
        return self.subset.counting_weights(np.arange(len(self.subset.x)))

    def rng(self) -> np.random.Generator:
        """A fresh stream, so that no part's draws depend on another's."""
        return np.random.default_rng([self.seed, 1])


class Stored:
    """A dataclass that a saved study can hold. It must keep every number that it predicts with.

    Its fields are tensors, arrays, JSON values, other `Stored`, or lists of those.
    """

    def state(self) -> dict[str, Any]:
        """The fields, as JSON values and arrays."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def restore(cls, state: dict[str, Any], device: torch.device = HOST) -> Self:
        """From a `state`, with the tensors on `device`."""
        kinds = {f.name: f.type for f in fields(cls)}  # type: ignore[arg-type]
        return cls(**{name: _built(kinds[name], value, device) for name, value in state.items()})

    def to(self, device: torch.device) -> Self:
        """A copy on `device`."""
        return self.restore(self.state(), device)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, Tensor):
        return value.cpu().contiguous().numpy()
    return value.state() if isinstance(value, Stored) else value


def _built(kind: Any, value: Any, device: torch.device) -> Any:
    if value is None:
        return None
    kind = get_args(kind)[0] if isinstance(kind, UnionType) else kind
    if isinstance(value, list):
        return [_built(get_args(kind)[0], item, device) for item in value]
    if kind is Tensor:
        return torch.tensor(value).to(device)
    return kind.restore(value, device) if isinstance(value, dict) else value


class FittedPart(Stored):
    """One member for each fold."""

    @property
    def device(self) -> torch.device:
        """Where it trained."""
        return HOST

    def predict(self, x: np.ndarray, member: int) -> Predicted:
        """For covariates (N, p), as they were in the task."""
        raise NotImplementedError

    def outcomes(self, x: np.ndarray, members: int) -> np.ndarray:
        """Every member's outcomes, (M, N, n)."""
        return np.stack([self.predict(x, member)[OUTCOME] for member in range(members)])

    def curves(self) -> list[dict[str, float]]:
        """As `Fitted.curves`."""
        return []


class Part:
    """A way to fit some of the `TARGETS`. `fitted` is the class that `fit` returns."""

    fitted: ClassVar[type[FittedPart]]

    def fit(self, task: Task) -> FittedPart:
        """No member may learn from a row that its fold holds out."""
        raise NotImplementedError

    def restore(self, state: dict[str, Any], sample: Sample) -> FittedPart:
        """What gave this `state`. `sample` has the task's columns and arms, but no rows."""
        return self.fitted.restore(state)


def thinned(rows: np.ndarray, sample: Sample, most: int, rng: np.random.Generator) -> np.ndarray:
    """About `most` of the rows, in order. Large arms are thinned first."""
    if len(rows) <= most:
        return rows
    sizes = np.bincount(sample.treatment[rows], minlength=sample.n_arms)
    ordered = np.sort(sizes)
    cap = np.max((most - ordered.cumsum() + ordered) / np.arange(len(sizes), 0, -1))
    return rows[rng.random(len(rows)) * sizes[sample.treatment[rows]] < cap]


def outcome_unit(outcome: np.ndarray) -> tuple[float, float]:
    """The mean and the SD that standardise an outcome; 1 stands in for an SD of 0."""
    return float(outcome.mean()), float(outcome.std()) or 1.0
