"""What cross-fitting asks of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from rcl_torch.errors import InputError, refuse_unknown, unknown, whole
from rcl_torch.tables.sample import Sample, Split

_CHOICES: dict[str, tuple[object, ...]] = {
    "accelerator": ("auto", "cpu", "gpu", "cuda", "mps"),
    "strategy": ("auto", "ddp"),
    "precision": ("32-true", "bf16-mixed"),
    "resident": (None, True, False),
}

Progress = Callable[[float], None]
"""Called now and then with the share of the work that is done, from 0 to 1."""


@dataclass(frozen=True)
class Runtime:
    """Where a model trains. The first five fields are those of Lightning's `Trainer`.

    Attributes:
        threads: CPU threads while fitting. None takes one for small jobs, where more gain little
            and stall badly beside another busy process, and torch's own setting otherwise.
        resident: Whether the table stays on the device. None: if it fits.
    """

    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    num_nodes: int = 1
    strategy: str = "auto"
    precision: str = "32-true"
    threads: int | None = None
    resident: bool | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> "Runtime":
        """From a dict of some of the fields."""
        if not isinstance(options, Mapping | None):
            raise InputError(
                f"trainer must be a dict, such as {{'accelerator': 'cpu'}}; got {options!r}."
            )
        refuse_unknown("trainer", options or {}, cls)
        return cls(**(options or {}))

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(f"trainer {name}", getattr(self, name), choices)
        whole("num_nodes", self.num_nodes, 1)
        if self.threads is not None:
            whole("threads", self.threads, 1)


class Fitted(Protocol):
    """One fitted member for each split."""

    def curves(self) -> list[dict[str, float]]:
        """Training curves: records of member, step, train_loss, outcome_loss, propensity_loss."""
        return getattr(self, "history", [])

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions, in the outcome's units, and propensities; both (N, n), float64."""

    def held_out(
        self, sample: Sample, rows: np.ndarray, member: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `predict`, for the positions of some of the member's own test rows."""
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


def part(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The callback for one of `count` equal parts of the work."""
    return None if progress is None else lambda done: progress((index + done) / count)
