"""Running a Lightning fit quietly, leaving the process as it was found."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.strategies import ParallelStrategy

from rcl_torch import __version__
from rcl_torch.errors import InputError, TrainingError
from rcl_torch.models.devices import process_count
from rcl_torch.models.learner import Runtime
from rcl_torch.models.training.checkpoints import (
    FINISHED,
    Resumable,
    SafeFiles,
    digest_of,
    read_checkpoint,
)
from rcl_torch.models.training.hooks import callbacks_for, loggers_for
from rcl_torch.models.training.stopping import Stopping

_LOGGERS = ("pytorch_lightning", "lightning_fabric")


class CheckedFit(pl.LightningModule):
    """A fit whose epoch is a run of updates and one check. It sets `should_stop` when it is done.

    Attributes:
        prefix: Goes before the names that reach the loggers.
        most_checks: −1 for no limit.
    """

    stopping: Stopping
    prefix = ""
    most_checks = -1

    def digest(self) -> str:
        """Tells this fit's checkpoint from that of any other data, settings or seed."""
        raise NotImplementedError


def run_until_stopped(fit: CheckedFit, runtime: Runtime, device: torch.device) -> None:
    """Train, or go on from the fit's checkpoint if the runtime keeps them."""
    callbacks, resume = callbacks_for(runtime), None
    plugins: list[Any] = []
    if runtime.checkpoints is not None:
        saver = Resumable(
            runtime.checkpoints, digest_of(__version__, runtime.precision, fit.digest())
        )
        callbacks, plugins = [*callbacks, saver], [SafeFiles(saver.path)]
        if saver.path.exists():
            resume = saver.path
            if (saved := read_checkpoint(resume))[FINISHED]:
                fit.on_load_checkpoint(saved)
                fit.load_state_dict(saved["state_dict"])
                return
            del saved
    alone = process_count(runtime, device) == 1
    with _quiet(), torch.cuda.device(device) if alone and device.type == "cuda" else nullcontext():
        trainer = _trainer(
            accelerator=device.type,
            devices=runtime.indices or runtime.devices,
            num_nodes=runtime.num_nodes,
            strategy="auto" if alone else runtime.strategy,
            precision=runtime.precision,
            plugins=[*plugins, _OneProcess()] if alone else plugins,
            logger=loggers_for(runtime, fit.prefix) or False,
            callbacks=callbacks,
            enable_checkpointing=any(isinstance(c, Checkpoint) for c in callbacks),
            enable_progress_bar=any(isinstance(c, ProgressBar) for c in callbacks),
            max_epochs=fit.most_checks,
        )
        try:
            trainer.fit(fit, ckpt_path=resume)
        except SystemExit as stop:  # Lightning turns Ctrl-C into an exit
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    if not fit.stopping.history:
        raise TrainingError(
            "Training ended before its first validation, so the networks are untrained. Remove "
            "the callback that stopped it, or allow it more time."
        )


class _OneProcess(LightningEnvironment):
    """One process is no part of a cluster's job, whatever Slurm or torchrun have exported."""

    def teardown(self) -> None:
        """Lightning's own would delete WORLD_SIZE from the environment."""


def _trainer(**options: Any) -> pl.Trainer:
    try:
        trainer = pl.Trainer(
            **options,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            inference_mode=False,
        )
        if isinstance(trainer.strategy, ParallelStrategy) and trainer.strategy.cluster_environment:
            environment = trainer.strategy.cluster_environment
            environment.validate_settings(trainer.num_devices, trainer.num_nodes)
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        raise InputError(
            f"The trainer cannot run here: {error} Use trainer=cpu, or change its settings."
        ) from error
    if getattr(trainer.strategy.launcher, "is_interactive_compatible", False):
        raise InputError(
            "In a notebook, Lightning would train in forked processes, whose networks never come "
            "back. Set the trainer's devices=1, or run the study from a script."
        )
    return trainer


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
