"""A checkpoint after every check, from which an interrupted fit goes on to the same result."""

import dis
import hashlib
import inspect
import os
import pickle
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins import TorchCheckpointIO

from rcl_torch.errors import InputError
from rcl_torch.files import atomic

FINISHED = "finished"

_PLAIN = str | bytes | int | float | None


class Resumable(Checkpoint):
    """Keeps one file for one fit. Its name is the fit's digest, so fits can share a folder."""

    def __init__(self, folder: str | os.PathLike[str], digest: str) -> None:
        self.path = Path(folder).expanduser().absolute() / f"{digest}.ckpt"

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[FINISHED] = bool(trainer.should_stop)


class SafeFiles(TorchCheckpointIO):
    """Writes the checkpoint at `path` atomically, and reads it without running any code."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if Path(path) != self.path:  # a ModelCheckpoint of the user's
            return super().save_checkpoint(checkpoint, path, storage_options)
        checkpoint.pop("hyper_parameters", None)  # they may hold objects
        with atomic(path, overwrite=True) as scratch:
            torch.save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Tensors and plain values alone."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError) as error:
        raise InputError(
            f"The checkpoint {path} is damaged, or holds objects that only running code could "
            "load. Delete it to train that fit afresh."
        ) from error


def digest_of(*parts: Any) -> str:
    """A name that changes with any of these arrays, tensors, containers or plain values.

    A function counts by its own code and the plain values that it names, and a class by its name.
    """
    digest = hashlib.sha256()

    def add(part: Any) -> None:
        if isinstance(part, torch.Tensor):
            part = part.detach().cpu().to_dense().contiguous().flatten().view(torch.uint8).numpy()
        if isinstance(part, np.ndarray):
            digest.update(repr((part.shape, part.dtype)).encode())
            digest.update(np.ascontiguousarray(part).data)
        elif isinstance(part, Mapping | list | tuple):
            for item in part.items() if isinstance(part, Mapping) else part:
                add(item)
        elif isinstance(part, partial):
            add((part.func, part.args, part.keywords))
        elif inspect.isfunction(part) or inspect.ismethod(part):
            add((part.__code__, _named_values(part)))
        elif isinstance(part, CodeType):
            add((part.co_code, part.co_names, part.co_consts))
        else:  # the text of other objects may hold an address
            digest.update(repr(part if isinstance(part, _PLAIN | type) else type(part)).encode())

    add(parts)
    return digest.hexdigest()[:24]


def _named_values(function: Any) -> list[Any]:
    """The plain values that a function takes from its defaults, its closure and its module."""
    loads = (step for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL")
    values = [function.__globals__.get(step.argval) for step in loads]
    values += [*(function.__defaults__ or ()), *inspect.getclosurevars(function).nonlocals.values()]
    return [value for value in values if isinstance(value, _PLAIN)]
