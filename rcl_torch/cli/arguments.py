"""From what the user typed, and a study's YAML file, to Hydra's overrides."""

import re
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from rcl_torch.cli.study_file import read_settings
from rcl_torch.cli.values import CONF, as_typed, bare, is_text, literal, mapping, parsed, quoted
from rcl_torch.errors import InputError
from rcl_torch.models.catalog import CUSTOM, TRAINING

STORED = "+stored=settings"
"""Adds a config that holds what overrides cannot: the study's file, and names in any script."""

_WHERE = ("accelerator", "devices", "strategy")
_BY_NAME = re.compile(r"data\.(labels|units)\.(.+)")

# The choice of model that `model._target_` implies. Its keys are null until they are set.
ConfigStore.instance().store(
    CUSTOM, {"_target_": "???"} | dict.fromkeys(("optimiser", *TRAINING)), "model"
)


def key_of(argument: str) -> str:
    """The setting that an override is about."""
    return argument.partition("=")[0].lstrip("+~")


def for_hydra(arguments: list[str]) -> list[str]:
    """The command's arguments as Hydra takes them. A study's file goes into its `ConfigStore`.

    The file changes the defaults, and the command changes the file.
    """
    files, overrides, options = _sorted_out(arguments)
    sweep = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(arguments)
    stored = read_settings(Path(files[0]).expanduser()) if files else {}
    typed = {key_of(override): override.partition("=")[2] for override in overrides}
    choices = _choices(stored, typed)
    if "data.path" in typed and "data" not in typed | choices:
        choices["data"] = "table"
    if "model._target_" in typed and "model" not in typed and choices.get("model") != CUSTOM:
        choices["model"] = CUSTOM
        stored.pop("model", None)
    implied = [
        f"~{group}" if name is None else f"{group}={name}" for group, name in choices.items()
    ]
    rest = [made for override in overrides if (made := _override(override, stored, sweep))]
    if stored:
        ConfigStore.instance().store("settings", stored, "stored", package="_global_")
        implied.append(STORED)
    if sweep and "experiment" not in typed | choices:  # whose shards have tables of their own
        implied.append("+hydra.callbacks.table._target_=rcl_torch.cli.sweep.SweepTable")
        implied += [] if "hydra.sweep.dir" in typed else _sweep_folder(stored, rest)
    return [*implied, *rest, *options]


def _sorted_out(arguments: list[str]) -> tuple[list[str], list[str], list[str]]:
    """The study's file, the overrides, and Hydra's options with all else, from any order."""
    files, overrides, options = list[str](), list[str](), list[str]()
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or before in ("-cn", "--config-name"):
            options.append(argument)
        elif "=" not in argument and argument.lower().endswith((".yaml", ".yml")):
            files.append(argument)
        else:
            (overrides if "=" in argument or argument[:1] == "~" else options).append(argument)
    if len(files) > 1:
        raise InputError(f"Give one file of settings, not both {files[0]} and {files[1]}.")
    return files, overrides, options


def _choices(stored: dict[str, Any], typed: dict[str, str]) -> dict[str, str | None]:
    """The file's choice in each group, such as model; None where its own keys replace the group.

    The choices are taken out of `stored`, and so are the keys of one that the command replaces.
    """
    choices: dict[str, str | None] = {}
    for group in [str(key) for key in stored if "/" in str(key) or (CONF / str(key)).is_dir()]:
        given = stored.pop(group)
        keys = dict(given) if isinstance(given, dict) else {"name": given}
        name = keys.pop("name", None)
        if name is None:
            name = "table" if "path" in keys else CUSTOM if "_target_" in keys else None
        if group in typed and name not in (None, typed[group]):
            continue
        if group == "trainer" and group in typed:  # the choice says where, and the rest how
            keys = {key: value for key, value in keys.items() if key not in _WHERE}
        listed = name in (None, CUSTOM) or (CONF / group / f"{name}.yaml").is_file()
        if group in ("model", "estimator") and not listed:  # such as rcl_4_2, as in Python
            choices[group], keys, name = None, keys | {"name": name}, None
        if name is not None and group not in typed:
            choices[group] = name
        if keys:
            stored[group] = keys
    return choices


def _override(override: str, stored: dict[str, Any], sweep: bool) -> str | None:
    """An override as Hydra takes it; None if its value went into `stored`."""
    start, equals, value = override.partition("=")
    key = key_of(override)
    if not equals or start.startswith("~"):
        return override
    if key == "model._target_":
        return f"{key}={value}"
    if named := _BY_NAME.fullmatch(key):
        key, texts = f"data.{named[1]}", {named[2]: bare(value)}
    elif not (is_text(key) and key.count(".") < 2 and (texts := mapping(value) or {})):
        return f"{start}={as_typed(key, value, sweep)}"
    group, _, name = key.rpartition(".")
    parent = stored.setdefault(group, {}) if group else stored
    before = parent[name] if isinstance(parent.get(name), dict) else {}
    parent[name] = before | {column: literal(text) for column, text in texts.items()}
    return None


def _sweep_folder(stored: dict[str, Any], overrides: list[str]) -> list[str]:
    """Make `output_dir` the sweep's own folder too, if it is the same for every job."""
    folder = stored.get("output_dir")
    for override in overrides:
        if key_of(override) == "output_dir":
            found = parsed(override.partition("=")[2])
            folder = None if found is None or found.is_sweep_override() else found.value()
    if folder is None or re.search(r"(?<!\\)\$\{(?!now:|oc\.env:)", str(folder)):
        return []
    return [f"hydra.sweep.dir={quoted(str(Path(str(folder)).expanduser()))}"]
