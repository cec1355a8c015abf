"""Running Hydra, and saying in the command's own terms what went wrong."""

import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rcl_torch import __version__
from rcl_torch.cli.arguments import for_hydra
from rcl_torch.cli.study_file import settings_text
from rcl_torch.cli.values import CONF, table_keys
from rcl_torch.errors import InputError, RCLError, unknown

_NO_MEMORY = re.compile("out of memory|can't allocate memory")  # torch's words
_WHOLE_LIST = "A list has no named parts: give it whole, as in 'model.trunk=[64,64]'."


def main() -> None:
    """Run `rcl-torch`, `python -m rcl_torch` or `train.py` with the arguments in `sys.argv`."""
    typed = sys.argv[1:]
    if "--version" in typed:
        print(f"rcl-torch {__version__}")
        return
    # Idle OpenMP threads spin by default, which makes two runs on one machine crawl.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    os.environ.setdefault("KMP_BLOCKTIME", "1")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises its errors, to be reworded below

    def job(config: DictConfig) -> float | None:
        sys.argv[1:] = typed  # Lightning starts the other processes of trainer=ddp with these
        try:
            return _job(config)
        except (RCLError, OSError) as error:  # or Hydra would print a line of its own first
            raise SystemExit(f"Error: {error}") from None

    try:
        sys.argv[1:] = for_hydra(typed)
        hydra.main(str(CONF), "config", version_base="1.3")(job)()
    except KeyboardInterrupt:
        print("\nInterrupted. No estimate was made from unfinished models.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if message := _explained(error):
            raise SystemExit(f"Error: {message}") from None
        raise


def _job(config: DictConfig) -> float | None:
    """One study or experiment. A sweep's job returns its score, which a sweeper minimises."""
    context = HydraConfig.get()
    if context.mode != RunMode.MULTIRUN:
        _run(config)
        return None
    folder, number = Path(context.sweep.dir), int(context.job.num)
    work = partial(_run, config, (folder, number))
    if config.get("experiment"):
        work()
        return None
    from rcl_torch.cli.sweep import run_job

    return run_job(work, folder, number, OmegaConf.to_container(context.overrides.task))  # type: ignore[arg-type]


def _run(config: DictConfig, job: tuple[Path, int] | None = None) -> Any:
    settings = resolved(config)
    from rcl_torch.commands import run  # loads pandas, which --help does not need

    with _enough_memory():
        return run(settings, job, partial(settings_text, settings))


@contextmanager
def _enough_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        raise RCLError(
            "The study ran out of memory. Name fewer covariates or use fewer rows; on a GPU, set "
            "trainer.resident=false or trainer=cpu."
        ) from None


def resolved(config: DictConfig) -> Any:
    """The config as plain values. It is resolved once, so `${…}` in the data stays text."""
    if "output_dir" not in config:
        raise InputError(
            "These settings do not build on the command's own. Give a plain file of settings by "
            "its path alone, as in: rcl-torch study.yaml"
        )
    try:
        if missing := sorted(OmegaConf.missing_keys(config)):
            raise InputError(f"Add {' '.join(f'{key}=...' for key in missing)} to the command.")
        return OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(
            f"{str(error).splitlines()[0]}. To pass a name that holds ${{...}}, write a backslash "
            "before the $, inside quotes: 'data.outcome=\"\\${x}\"'."
        ) from error


def _explained(error: Exception) -> str | None:
    """What the user can mend. None for any other error, such as one in their own network."""
    if isinstance(error, RCLError | OSError) and not isinstance(error, HydraException):
        return str(error)
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read the argument {error.override!r}. Each is key=value, as in "
            "data.path=study.csv, or a YAML file of settings. Put quotes around one that holds "
            """spaces, and twice for a name with commas or brackets: 'data.outcome="gain [kg]"'."""
        )
    frames = [frame.name for frame in traceback.extract_tb(error.__traceback__)]
    if "_apply_overrides_to_config" in frames and _names_part_of_list(error):
        return f"Cannot apply the settings ({str(error).splitlines()[0]}). {_WHOLE_LIST}"
    if not isinstance(error, HydraException):
        return None
    if listed := re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", str(error)):
        return (
            f"{listed[1]} was given several values. For a list, write '{listed[1]}=[{listed[2]}]'. "
            "For a study with each of them, add --multirun."
        )
    if file := re.search(r"Could not find 'data/(.+\.\w+)'", str(error)):
        return (
            f"data chooses a built-in data set. For a file of your own, write data.path={file[1]}"
        )
    cause = error.__cause__
    if isinstance(cause, OmegaConfBaseException) and isinstance(cause.parent_node, DictConfig):
        group, _, key = str(cause.full_key).rpartition(".")
        if not cause.parent_node:
            return f"{group} has no named parts, such as {key!r}. Give it whole: {group}=..."
        if key not in list(cause.parent_node):
            if group == "data" and key in table_keys():
                return f"data.{key} describes a file of your own. Name it with data.path=..."
            if not group and key in table_keys():
                return f"{key} describes the data. Write data.{key}=... instead."
            if key == "experiment":
                return "Choose the experiment too, as in experiment=ihdp."
            known = (f"{group}.{name!s}".lstrip(".") for name in cause.parent_node)
            return str(unknown("setting", cause.full_key, known))
    return str(error).partition("Config search path")[0].strip()


def _names_part_of_list(error: BaseException) -> bool:
    """Whether OmegaConf failed to take a name for a position in a list."""
    return bool(re.search(r"invalid literal for int|Index '.*' .* is not an int", str(error)))
