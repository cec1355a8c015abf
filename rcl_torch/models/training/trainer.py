"""Running a Lightning fit quietly, leaving the process as it was found."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.utilities.exceptions import MisconfigurationException

from rcl_torch.errors import InputError
from rcl_torch.models.learner import Runtime

_LOGGERS = ("pytorch_lightning", "lightning_fabric")


def run_until_stopped(module: pl.LightningModule, runtime: Runtime) -> None:
    """Call the module's `training_step` until it sets `trainer.should_stop`."""
    with _quiet():
        options: dict[str, Any] = {
            key: getattr(runtime, key)
            for key in ("accelerator", "devices", "num_nodes", "strategy", "precision")
        }
        try:
            trainer = pl.Trainer(
                **options,
                max_epochs=1,
                barebones=True,
                use_distributed_sampler=False,
            )
        except (MisconfigurationException, ValueError) as error:
            raise InputError(
                f"The trainer cannot run here: {error} Use trainer=cpu, or change its settings."
            ) from error
        try:
            trainer.fit(module, train_dataloaders=count())
        except SystemExit as stop:  # Lightning turns Ctrl-C into an exit
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's banners and tips, and undo what it does to Ctrl-C."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
        if interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
