"""The pages that are written from the code. `make docs` runs this, and so can you:

python -m docs.tools.generate
"""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import yaml

ROOT = Path(__file__).resolve().parents[2]
CONF = ROOT / "conf"
NOTICE = "<!-- Written by docs/tools/generate.py from {}. Edit that, then run `make docs`. -->"

SETTINGS = """# Command-line settings

A setting is written `key=value`, as in `rcl-torch folds=10 data.weights=w`, and `null` leaves it
unset. The data, the model, the estimator and a few others are *choices*, such as `model=tarnet`,
and each choice brings settings of its own. Most settings are also arguments of
[`estimate_ate`](api.md#studies), without the `data.` in front. Values with spaces or brackets need
[quotes](troubleshooting.md#the-command-is-not-understood)."""

WARNINGS = """# Alarms and warnings

Every study checks whether its data and models can bear the estimate. An **alarm** is a reason
not to act on the number, and a **warning** is a lesser concern. Read alarms from the top,
because one cause often sets off several. The estimate is still computed and written. No check
can detect a confounder that is missing from the data.

Each entry of `study.findings`, and of `findings` in `results.json`, has one of the codes below.
Programs should test the code, since a message's wording may change. If several arms fail a
check, the message describes the worst and counts the others. Measures such as `no_overlap` are
defined with [the diagnostics](report.md#diagnostics)."""


class Setting(NamedTuple):
    key: str
    value: str
    meaning: str


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [list(header), ["---" for _ in header], *rows]
    return "\n".join("| " + " | ".join(c.replace("|", "\\|") for c in row) + " |" for row in lines)


def prose(comments: Iterable[str]) -> str:
    """Comment lines as Markdown, in which their brackets and stars stay text."""
    text = " ".join(line.strip().lstrip("# ") for line in comments).strip()
    for sign in "*[":
        text = text.replace(sign, "\\" + sign)
    return re.sub(r"docs/(\w+\.md)", r"[\1](\1)", text.replace("<", "&lt;"))


def read(path: Path, prefix: str = "") -> tuple[str, list[Setting]]:
    """A config file's opening comment, and its keys, each with the comment beside or above it."""
    text = path.read_text("utf-8")
    lines = text.splitlines()

    def comments(candidates: Iterable[str]) -> list[str]:
        return list(takewhile(lambda line: line.lstrip().startswith("#"), candidates))

    opening = comments(lines)

    def walk(node: yaml.Node, prefix: str) -> Iterator[Setting]:
        for key, value in node.value:
            if key.value in ("defaults", "hydra", "name"):
                continue
            if isinstance(value, yaml.MappingNode) and not value.flow_style:
                yield from walk(value, f"{prefix}{key.value}.")
                continue
            start, end = value.start_mark, value.end_mark
            above = comments(reversed(lines[len(opening) : key.start_mark.line]))[::-1]
            beside = lines[end.line][end.column :].strip() if end.line < len(lines) else ""
            shown = " ".join(text[start.index : end.index].split())
            yield Setting(prefix + key.value, shown, prose([beside] if beside else above))

    opened = prose(line for line in opening if "@package" not in line)
    root = yaml.compose(text)
    return opened, list(walk(root, prefix)) if root else []


def value(setting: Setting) -> str:
    if setting.value == "???":
        return "required"
    # A long list may wrap between its items.
    parts = setting.value.split() if len(setting.value) > 30 else [setting.value]
    return " ".join(f"`{part}`" for part in parts)


def group(name: str, default: str | None) -> Iterator[str]:
    """A group's choices, then each setting once, from the first choice that explains it."""
    paths = sorted((CONF / name).glob("*.yaml"), key=lambda p: (p.stem != default, p.stem))
    files = {path.stem: read(path, f"{name}.") for path in paths}
    keys: dict[str, tuple[str, Setting]] = {}
    for choice, (_, settings) in files.items():
        for setting in settings:
            if setting.key not in keys or (setting.meaning and not keys[setting.key][1].meaning):
                keys[setting.key] = choice, setting

    def described(choice: str) -> list[str]:
        opening, settings = files[choice]
        own = [s for s in settings if keys[s.key][0] != choice]
        sets = ", ".join(f"{s.key.partition('.')[2]} = {value(s)}" for s in own)
        return [f"`{choice}`" + ", the default" * (choice == default), opening, sets]

    yield f"## `{name}=`"
    yield table(["Choice", "Meaning", "It also sets"], map(described, files))
    rows = [[f"`{s.key}`", f"`{choice}`", value(s), s.meaning] for choice, s in keys.values()]
    if rows:
        yield table(["Setting", "Under", "Value", "Meaning"], rows)


def settings_page() -> str:
    """Every choice and key in conf/, with its comment."""
    rows = [[f"`{s.key}`", value(s), s.meaning] for s in read(CONF / "config.yaml")[1]]
    parts = [NOTICE.format("conf/"), SETTINGS, "## In every study"]
    parts.append(table(["Setting", "Default", "Meaning"], rows))
    for entry in yaml.safe_load((CONF / "config.yaml").read_text("utf-8"))["defaults"]:
        for name, default in entry.items() if isinstance(entry, dict) else ():
            if (CONF / name).is_dir():
                parts += group(name, default)
    return "\n\n".join(parts) + "\n"


def warnings_page() -> str:
    """Every code in the register, with its meaning and remedy."""
    from rcl_torch.checks.catalog import codes  # loads torch

    parts = [NOTICE.format("the declarations in rcl_torch/checks/"), WARNINGS]
    for heading, alarm in (("Alarms", True), ("Warnings", False)):
        chosen = [code for code in codes() if code.severity.startswith("alarm") == alarm]
        rows = [[f"`{code.name}`", code.meaning, code.remedy] for code in chosen]
        parts += [f"## {heading}", table(["Code", "When it is raised", "What to do"], rows)]
    return "\n\n".join(parts) + "\n"


PAGES = {"settings.md": settings_page, "warnings.md": warnings_page}


def write_pages() -> None:
    """Only a page that has changed is written, or `mkdocs serve` would build without end."""
    for name, page in PAGES.items():
        path, text = ROOT / "docs" / name, page()
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    write_pages()
