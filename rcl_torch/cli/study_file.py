"""A study's settings in a plain YAML file: the command line's keys, and nothing of Hydra's.

Values are read as on the command line, and not by YAML 1.1, in which the arm `no` is false and the
folder `2024_01` a number. `${…}` stays text. A relative path starts from the file's own folder.
"""

import os
import re
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import yaml

from rcl_torch import __version__
from rcl_torch.cli.values import PATHS, is_text, literal
from rcl_torch.errors import InputError

_WHOLE = re.compile(r"0|-?[1-9]\d*", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(\d+\.\d*|\.\d+|\d+(?=[eE]))([eE][-+]?\d+)?", re.ASCII)
_COPIED = re.compile(r"^```\w*|^[ \xa0]+|(?<=[:-])\xa0", re.MULTILINE)
_WORDS = {"true": True, "false": False, ".inf": float("inf")}
_MOST_VALUES = 100_000  # a few lines of aliases can stand for billions


def read_settings(path: Path) -> dict[str, Any]:
    """The settings in the file at `path`, as a config's values."""
    try:
        root = yaml.compose(_text(path), yaml.SafeLoader)
    except OSError as error:
        raise InputError(f"Cannot read the settings in {path} ({error.strerror}).") from error
    except (yaml.YAMLError, UnicodeError, RecursionError) as error:
        where = (
            f"Line {mark.line + 1} of " if (mark := getattr(error, "problem_mark", None)) else ""
        )
        raise InputError(
            f"{where}{path} is not YAML ({getattr(error, 'problem', None) or error}). Indent with "
            "spaces, save it as UTF-8, and put single quotes around a text that holds ': ' or "
            "starts with a sign."
        ) from error
    if not isinstance(root, yaml.MappingNode):
        raise InputError(
            f"{path} must hold settings, one 'key: value' to a line, as in 'folds: 5'."
        )
    settings = _SettingsFile(path).value(root, "")
    if (folder := path.parent) != Path():
        _change_paths(settings, folder, lambda given: str(Path(literal(str(folder)), given)))
    return settings


def _text(path: Path) -> str:
    """The file's text, without what copying from a web page adds: no-break spaces and a fence."""
    data = path.read_bytes()
    text = data.decode("utf-16" if data.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig")
    return _COPIED.sub(lambda match: " " * len(match[0]), text)


class _SettingsFile:
    def __init__(self, path: Path) -> None:
        self.path, self.count = path, 0

    def value(self, node: yaml.Node, key: str, depth: int = 0) -> Any:
        self.count += 1
        if self.count > _MOST_VALUES or depth > 20:
            raise self.error(node, "is nested too deeply. Write it without aliases")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, key, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            value = node.value if node.style else _plain(node.value, is_text(key))
            return literal(value) if isinstance(value, str) else value
        found: dict[str, Any] = {}
        for name_node, inner in node.value:
            if not isinstance(name := name_node.value, str):
                raise self.error(name_node, "has a key that is no name. Put quotes around it")
            *groups, last = [name] if key else name.split(".")  # data.path, as on the command line
            parent: Any = found
            for group in groups:
                if not isinstance(parent.setdefault(group, {}), dict):
                    parent[group] = {"name": parent[group]}
                parent = parent[group]
            if last in parent:
                raise self.error(name_node, f"sets {name!r} a second time. Keep one of the two")
            parent[last] = self.value(inner, f"{key}.{name}".lstrip("."), depth + 1)
        return found

    def error(self, node: yaml.Node, problem: str) -> InputError:
        return InputError(f"Line {node.start_mark.line + 1} of {self.path} {problem}.")


def _plain(typed: str, text: bool = False) -> Any:
    """The value of a scalar without quotes."""
    if typed.lower() in ("", "~", "null"):
        return None
    if _WHOLE.fullmatch(typed):
        return int(typed)
    if typed in _WORDS or (not text and typed.lower() in _WORDS):
        return _WORDS[typed.lower()]
    return float(typed) if not text and _DECIMAL.fullmatch(typed) else typed


def _change_paths(settings: dict[str, Any], start: Path, change: Callable[[str], str]) -> None:
    """Apply `change` to each path among the settings that is relative to `start`.

    An encoder is a path only if there is such a folder. Otherwise it is a model's name.
    """
    places = [key.split(".") for key in PATHS]
    encoders = settings.get("encoder")
    named = encoders.items() if isinstance(encoders, dict) else [(None, encoders)]
    for column, encoder in named:
        if encoder is not None and (start / str(encoder)).is_dir():
            places.append(["encoder"] if column is None else ["encoder", column])
    for *groups, name in places:
        parent = settings.get(groups[0]) if groups else settings
        given = parent.get(name) if isinstance(parent, dict) else None
        if parent and given is not None and not Path(str(given)).expanduser().is_absolute():
            parent[name] = change(str(given))


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = None if _plain(data) == data else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)


def settings_text(settings: dict[str, Any], folder: Path, heading: str) -> str:
    """Every setting that decides a study's results, for a file in `folder`."""

    def from_folder(given: str) -> str:
        with suppress(ValueError):  # on another drive
            return Path(os.path.relpath(Path(given).resolve(), folder.resolve())).as_posix()
        return str(Path(given).resolve())

    kept = {k: deepcopy(v) for k, v in settings.items() if k not in ("output_dir", "overwrite")}
    _change_paths(kept, Path(), from_folder)
    body = yaml.dump(kept, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    return f"{heading} {__version__}. To run it again: rcl-torch THIS_FILE\n{body}"
