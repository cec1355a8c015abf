"""Running a Lightning fit quietly, leaving the process as it was found."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from math import ceil, isfinite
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
from rcl_torch.models.training.checkpoints import (
    FINISHED,
    Resumable,
    SafeFiles,
    digest_of,
    read_checkpoint,
)
from rcl_torch.models.training.fit import Fit
from rcl_torch.models.training.hooks import callbacks_for, loggers_for

_LOGGERS = ("pytorch_lightning", "lightning_fabric")


def run_until_stopped(fit: Fit, device: torch.device) -> None:
    """Train, or go on from the fit's checkpoint if the runtime keeps them."""
    runtime = fit.runtime
    callbacks, resume = [fit, *callbacks_for(runtime)], None
    plugins: list[Any] = []
    if runtime.checkpoints is not None:
        settings = __version__, runtime.precision, runtime.updating, vars(fit.recipe)
        saver = Resumable(runtime.checkpoints, digest_of(settings, fit.identity()))
        callbacks, plugins = [*callbacks, saver], [SafeFiles(saver.path)]
        if saver.path.exists():
            resume = saver.path
            if (saved := read_checkpoint(resume))[FINISHED]:
                fit.load_state_dict(saved["callbacks"][fit.state_key])
                return
            del saved
    alone = process_count(runtime, device) == 1
    checks = fit.schedule.max_steps / fit.schedule.check_every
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
            max_epochs=ceil(checks) if isfinite(checks) else -1,
            **runtime.options,
        )
        try:
            loaders = dict(zip(("train_dataloaders", "val_dataloaders"), fit.loaders, strict=False))
            trainer.fit(fit.module, ckpt_path=resume, **loaders)
        except SystemExit as stop:  # Lightning turns Ctrl-C into an exit
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
    if not fit.history:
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
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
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
