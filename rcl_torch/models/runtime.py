"""Where and under which of Lightning's settings a model trains. Imports no torch."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from rcl_torch.errors import InputError, flag, number, unknown, whole

_CHOICES: dict[str, tuple[object, ...]] = {
    "accelerator": ("auto", "cpu", "gpu", "cuda", "mps"),
    "strategy": ("auto", "ddp"),
    "precision": ("32-true", "bf16-mixed", "16-mixed"),
}

_LOADER = (
    "collate_fn",
    "num_workers",
    "persistent_workers",
    "prefetch_factor",
    "pin_memory",
    "worker_init_fn",
    "multiprocessing_context",
    "timeout",
)
_UPDATING = ("gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches")
_WATCHING = ("detect_anomaly", "profiler", "log_every_n_steps", "max_time")
_OF_ONE_RUN = ("logger", "callbacks", "checkpoints", "loader", "options", *_WATCHING)


@dataclass(frozen=True)
class Runtime:
    """Where a model trains. The first five fields are those of Lightning's `Trainer`.

    Attributes:
        threads: CPU threads while fitting. None takes one for small jobs, where more gain little
            and stall badly beside another busy process, and torch's own setting otherwise.
        resident: Whether the table stays on the device. None: if it fits.
        logger: One of Lightning's loggers, or a list of them.
        callbacks: A list of Lightning's callbacks.
        checkpoints: A folder in which every fit keeps its progress, and from which it resumes.
        loader: Arguments of the `DataLoader` that feeds the user's own network.
        options: Further arguments of the `Trainer`, such as `gradient_clip_val`.
    """

    accelerator: str = "auto"
    devices: int | str | list[int] = 1
    num_nodes: int = 1
    strategy: str = "auto"
    precision: str = "32-true"
    threads: int | None = None
    resident: bool | None = None
    logger: Any = field(default=None, hash=False)
    callbacks: Any = field(default=None, hash=False)
    checkpoints: str | os.PathLike[str] | None = None
    loader: Mapping[str, Any] = field(default_factory=dict, hash=False)
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> "Runtime":
        """From a dict of some of the fields, and of the `options`."""
        if not isinstance(options, Mapping | None):
            raise InputError(
                f"trainer must be a dict, such as {{'accelerator': 'cpu'}}; got {options!r}."
            )
        return cls().but(**(options or {}))

    def but(self, **changes: Any) -> "Runtime":
        """A copy with some fields or `options` changed. An option of None is dropped."""
        changes = {**changes.pop("options", {}), **changes}
        known = [*(f.name for f in fields(self) if f.name != "options"), *_UPDATING, *_WATCHING]
        for key in changes.keys() - known:
            if key in ("max_epochs", "max_steps"):
                raise InputError(f"{key} is an option of the model. Give it there.")
            raise unknown("trainer option", key, known)
        options = {**self.options}
        options |= {key: changes.pop(key) for key in (*_UPDATING, *_WATCHING) if key in changes}
        return replace(self, **changes, options={k: v for k, v in options.items() if v is not None})

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(f"trainer {name}", getattr(self, name), choices)
        whole("num_nodes", self.num_nodes, 1)
        whole("accumulate_grad_batches", self.accumulated, 1)
        number("gradient_clip_val", self.options.get("gradient_clip_val", 0), 0)
        if self.resident is not None:
            object.__setattr__(self, "resident", flag("resident", self.resident))
        if self.threads is not None:
            whole("threads", self.threads, 1)
        listed = isinstance(self.devices, list | tuple)
        text = "".join(f"{index}," for index in self.devices) if listed else str(self.devices)  # type: ignore[union-attr]
        if not re.fullmatch(r"auto|-1|[1-9]\d*|(\d+, *)+\d*", text):
            raise InputError(
                "The trainer's devices must be a count, a list of GPUs such as [1], or 'auto'; "
                f"got {self.devices!r}."
            )
        if not isinstance(self.checkpoints, str | os.PathLike | None):
            raise InputError(f"checkpoints must be a folder's path; got {self.checkpoints!r}.")
        if not isinstance(self.loader, Mapping):
            raise InputError(
                f"loader must be a dict, such as {{'num_workers': 2}}; got {self.loader!r}."
            )
        for key in self.loader.keys() - _LOADER:
            if key == "batch_size":
                raise InputError("batch_size is an option of the model. Give it there.")
            raise unknown("loader option", key, _LOADER)

    @property
    def indices(self) -> list[int]:
        """The GPUs that `devices` names; none if it only counts them."""
        if isinstance(self.devices, list | tuple) or "," in str(self.devices):
            return [int(index) for index in re.findall(r"\d+", str(self.devices))]
        return []

    @property
    def several(self) -> bool:
        """Whether a fit may be spread over several processes."""
        one = len(self.indices) == 1 if self.indices else str(self.devices) == "1"
        return not one or self.num_nodes > 1

    @property
    def accumulated(self) -> int:
        """The batches in one step."""
        return self.options.get("accumulate_grad_batches", 1)

    @property
    def updating(self) -> dict[str, Any]:
        """The `options` that change the updates, and so the result."""
        return {key: self.options[key] for key in _UPDATING if key in self.options}

    def to_json(self) -> dict[str, Any]:
        """The settings that a study records. The others hold code or paths, and serve one run."""
        return {k: v for k, v in vars(self).items() if k not in _OF_ONE_RUN} | self.updating

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Runtime":
        """What `to_json` recorded. A file can neither name code nor a place to write to."""
        return cls.of({key: value for key, value in saved.items() if key not in _OF_ONE_RUN})
