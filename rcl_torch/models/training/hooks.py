"""The user's Lightning loggers and callbacks, shared among the fits of one study."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from rcl_torch.errors import InputError
from rcl_torch.models.runtime import Runtime


def callbacks_for(runtime: Runtime) -> list[Callback]:
    """One fit's callbacks. Those with a state are copied, so that no fold inherits another's."""
    given = _all_of(runtime.callbacks, Callback, "callbacks", "[EarlyStopping('val_loss')]")
    return [deepcopy(callback) if callback.state_dict() else callback for callback in given]


def loggers_for(runtime: Runtime, prefix: str) -> list[Logger]:
    """One fit's loggers, which put `prefix` before every name."""
    given = _all_of(runtime.logger, Logger, "logger", "CSVLogger('logs')")
    return [_Prefixed(logger, prefix) if prefix else logger for logger in given]


def _all_of(given: Any, kind: type, key: str, example: str) -> list[Any]:
    items = list(given) if isinstance(given, list | tuple) else [given] if given else []
    for item in items:
        if not isinstance(item, kind):
            raise InputError(
                f"The trainer's {key} must come from pytorch_lightning, as in {example}; got "
                f"{item!r}. Those of the package `lightning` are other classes."
            )
    return items


class _Prefixed(Logger):
    def __init__(self, logger: Logger, prefix: str) -> None:
        super().__init__()
        self.logger, self.prefix = logger, prefix

    name = property(lambda self: self.logger.name)
    version = property(lambda self: self.logger.version)
    save_dir = property(lambda self: self.logger.save_dir)
    log_dir = property(lambda self: self.logger.log_dir)
    experiment = property(lambda self: self.logger.experiment)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.logger.log_metrics({self.prefix + name: v for name, v in metrics.items()}, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self.logger.log_hyperparams(params, *args, **kwargs)

    def save(self) -> None:
        self.logger.save()

    def finalize(self, status: str) -> None:
        self.logger.finalize(status)
