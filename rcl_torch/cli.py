"""The command line, and the only module that imports Hydra.

The config is checked and the table is read before torch is imported, so a mistake is answered
at once.
"""

import os
import re
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rcl_torch.errors import InputError, RCLError, unknown
from rcl_torch.models.catalog import TRAINING

_PACKAGE = Path(__file__).resolve().parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_NO_MEMORY = re.compile("out of memory|can't allocate memory")  # torch's words

_OWN = "custom"
"""The choice of model that `model._target_` implies. Its keys are null until they are set."""
ConfigStore.instance().store(
    _OWN, {"_target_": "???"} | dict.fromkeys(("optimiser", *TRAINING)), "model"
)


def main() -> None:
    """Run `train.py` or `rcl-torch` with the arguments in `sys.argv`."""
    # Idle OpenMP threads spin by default, which makes two runs on one machine crawl.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    os.environ.setdefault("KMP_BLOCKTIME", "1")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors, to be reworded below
    sys.argv[1:] = _with_implied(sys.argv[1:])
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(_job)()
    except HydraException as error:
        raise SystemExit(f"Error: {_explained(error)}") from None
    except (TypeError, ValueError) as error:
        if HydraConfig.initialized():  # a job has begun, so this is no fault of the arguments
            raise
        raise SystemExit(
            f"Error: Cannot apply the settings ({str(error).splitlines()[0]}). A list has no named "
            "parts: give it whole, as in 'model.trunk=[64,64]'."
        ) from None
    except KeyboardInterrupt:
        print("\nInterrupted. No estimate was made from unfinished models.", file=sys.stderr)
        raise SystemExit(130) from None


def _with_implied(arguments: list[str]) -> list[str]:
    """Choose the model that has a `_target_`, where one is given."""
    keys = [argument.partition("=")[0].lstrip("+") for argument in arguments]
    if "model._target_" not in keys or "model" in keys:
        return arguments
    at = keys.index("model._target_")
    return [*arguments[:at], f"model={_OWN}", arguments[at].lstrip("+"), *arguments[at + 1 :]]


def _explained(error: HydraException) -> str:
    """What went wrong with the arguments, in the command's own terms."""
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the argument {error.override!r}. Each is key=value, as in data=table "
            "data.path=study.csv. Quote a value that holds spaces, commas or brackets twice: "
            """'data.path="my study.csv"'."""
        )
    cause = error.__cause__
    if isinstance(cause, OmegaConfBaseException) and isinstance(cause.parent_node, DictConfig):
        group, _, key = str(cause.full_key).rpartition(".")
        if key not in list(cause.parent_node):
            if group == "data" and key in list(OmegaConf.load(CONF / "data" / "table.yaml")):
                return f"data.{key} describes a file of your own. Add data=table to the command."
            if not group and key in list(cause.parent_node.get("data") or ()):
                return f"{key} describes the data. Write data.{key}=... instead."
            if key == "experiment":
                return "Choose the experiment too, as in experiment=ihdp."
            known = (f"{group}.{name!s}".lstrip(".") for name in cause.parent_node)
            return str(unknown("setting", cause.full_key, known))
    return str(error).partition("Config search path")[0].strip()


def _job(config: DictConfig) -> None:
    try:
        settings = _resolved(config)
        from rcl_torch.commands import run  # loads pandas, which --help does not need

        context = HydraConfig.get()
        job = None
        if context.mode == RunMode.MULTIRUN:
            job = (Path(context.sweep.dir), int(context.job.num))
        run(settings, job)
    except (RCLError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        raise SystemExit(
            "Error: The study ran out of memory. Name fewer covariates or use fewer rows; on a "
            "GPU, set trainer.resident=false or trainer=cpu."
        ) from None


def _resolved(config: DictConfig) -> Any:
    """The config as plain values. It is resolved once, so `${…}` in the data stays text."""
    try:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise InputError(f"Add {' '.join(f'{key}=...' for key in missing)} to the command.")
        return OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(
            f"{str(error).splitlines()[0]}. To pass a name that holds ${{...}}, write a backslash "
            "before the $, inside quotes: 'data.outcome=\"\\${x}\"'."
        ) from error
