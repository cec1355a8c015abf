"""What cross-fitting asks of a model."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from rcl_torch.errors import InputError
from rcl_torch.models.runtime import Runtime
from rcl_torch.tables.sample import Sample, Split

Progress = Callable[[float], None]
"""Called now and then with the share of the work that is done, from 0 to 1."""


class Fitted(Protocol):
    """One fitted member for each split. A study records its `device`, if it has one."""

    def curves(self) -> list[dict[str, float]]:
        """Training curves: records of member, step, train_loss, outcome_loss, propensity_loss."""
        return getattr(self, "history", [])

    def parts(self) -> list[dict[str, Any]]:
        """Of a blend: records of predicts ("outcome" or "propensity"), part, share and r2."""
        return []

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions, in the outcome's units, and propensities; both (N, n), float64."""

    def held_out(self, sample: Sample, rows: np.ndarray, member: int) -> tuple[np.ndarray, ...]:
        """Like `predict`, for the positions of some of the member's own test rows.

        A third array, (rows, width), may hold the features that the member learnt from inputs.
        """
        return self.predict(sample.x[rows], member)

    def state(self) -> dict[str, Any] | None:
        """What `Learner.restore` needs, as JSON values and arrays. None: fit again instead."""
        return None


@runtime_checkable
class Learner(Protocol):
    """A way to fit g and π."""

    def fit(
        self,
        sample: Sample,
        splits: Sequence[Split],
        seed: int,
        runtime: Runtime,
        progress: Progress | None = None,
    ) -> Fitted:
        """Fit one member for each split, from its training and validation rows alone."""

    def restore(self, state: dict[str, Any], sample: Sample) -> Fitted:
        """The members that gave this `state`, after a fit to `sample`."""
        raise InputError(f"{type(self).__name__} cannot restore a saved fit. Define its restore.")


def stage(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The callback for one of `count` equal stages of the work."""
    return None if progress is None else lambda done: progress((index + done) / count)
