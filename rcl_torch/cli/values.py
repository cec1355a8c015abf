"""Names and paths as the user typed them. Hydra alone reads the folder 2024_01 as 202401."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

PATHS = ("data.path", "output_dir", "trainer.checkpoints")
_TEXTS = (*PATHS, "title", "encoder", "heterogeneity", "sensitivity.benchmark")
_MAY_BE_NUMBERS = ("control", "propensity", "missing")
"""Every other key under `data` that applies to a table holds text, a whole number or a yes/no."""

_QUOTED = r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*\""""
_ITEM = re.compile(rf"\s*(?:{_QUOTED}|(?:\$\{{.*?\}}|\\.|[^,\[\]])+)")
_PAIR = re.compile(rf"\s*({_QUOTED}|[^:,]+):\s*({_QUOTED}|(?:[^,]|,(?![^:,]+:))+),?")


@cache
def table_keys() -> frozenset[str]:
    """The keys under `data` when it is a file."""
    shared, own = (
        yaml.safe_load((CONF / name).read_text(encoding="utf-8"))
        for name in ("config.yaml", "data/table.yaml")
    )
    return frozenset({*shared["data"], *own})


def is_text(key: str) -> bool:
    """Whether a setting, or a part of one, holds names, paths or other words."""
    group, name, *_ = [*key.split("."), ""]
    if group == "data":
        return name in table_keys() and name not in _MAY_BE_NUMBERS
    return group in _TEXTS or key in _TEXTS


def parsed(value: str) -> Override | None:
    """What Hydra makes of a value; None if it cannot read it."""
    try:
        return OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException:
        return None


def quoted(text: str) -> str:
    """`text` as one string in Hydra's grammar."""
    return QuotedString(text, Quote.single).with_quotes()


def literal(text: str) -> str:
    """`text` as a config's value in which `${…}` is not expanded."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)


def as_typed(key: str, value: str, sweep: bool) -> str:
    """A setting's value, with quotes wherever Hydra would refuse or change a name.

    >>> print(as_typed("output_dir", "1.10", False), as_typed("level", "0.90", False))
    '1.10' 0.90
    >>> print(as_typed("data.covariates", "[âge,2020,gain (kg)]", False))
    ['âge',2020,'gain (kg)']
    """
    text, whole = is_text(key), parsed(value)
    if whole is not None and (not text or re.match(r"\s*(\w+\(|\{)", value)):
        return value
    if not (text or key == "folds" or key.startswith("data.")) or value.startswith("{"):
        return value

    def item(typed: str) -> str:
        found = parsed(typed := typed.strip())
        if found is None or found.is_sweep_override():
            return quoted(typed)
        read = found.value()
        changed = isinstance(read, int | float) and str(read) != typed
        return quoted(typed) if text and changed else typed

    # In a single run, "a,b" is a list without its brackets, but "Smoking, and weight" is prose.
    listed = "," in value and ", " not in value and key not in (*PATHS, "title")
    if sweep or listed or value.startswith("["):
        return _ITEM.sub(lambda match: item(match[0]), value)
    return item(value)


def mapping(value: str) -> dict[str, Any] | None:
    """The texts in "{name:text,...}", whose names Hydra's grammar may not allow; else None.

    >>> mapping("{sex=0:male,Größe:'height, in cm'}")
    {'sex=0': 'male', 'Größe': 'height, in cm'}
    """
    inner = value[1:-1]
    if value != f"{{{inner}}}" or "},{" in inner or _PAIR.sub("", inner).strip():
        return None
    return {bare(name): bare(text) for name, text in _PAIR.findall(inner)}


def bare(typed: str) -> str:
    """A text without the quotes around it, if it has any."""
    found = parsed(typed) if re.fullmatch(_QUOTED, typed := typed.strip()) else None
    return typed if found is None else str(found.value())
