"""What cross-fitting asks of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rcl_torch.data.sample import Sample, Split
from rcl_torch.errors import InputError, unknown
from rcl_torch.options import refuse_unknown, whole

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

    @property
    def history(self) -> list[dict[str, float]]:
        """Training curves: records of member, step, train_loss, outcome_loss, propensity_loss."""

    def predict(self, x: np.ndarray, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Outcome predictions, in the outcome's units, and propensities; both (N, n), float64."""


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
