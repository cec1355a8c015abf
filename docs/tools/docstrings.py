"""Lets mkdocstrings read the docstrings' few departures from Google's style."""

import re
from typing import Any

import griffe


def _one_each(entry: re.Match[str]) -> str:
    """Arguments that share an entry, as in "weights, clusters: …", each get a row."""
    first, others, text = entry.groups()
    rest = "".join(f"\n    {name}: See `{first}`." for name in others.split(", "))
    return f"    {first}: {text}{rest}"


class Sections(griffe.Extension):
    """A group of arguments such as "The data:" becomes a table, and a doctest a block of code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        text = re.sub(
            r"^(The \w+|Text and images):$(?=\n    \w+: )",
            r"Args: \1",
            obj.docstring.value,
            flags=re.M,
        )
        text = re.sub(r"^    (\w+), ([\w, ]+): (.*(?:\n {8}.*)*)", _one_each, text, flags=re.M)
        text = re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.M)
        obj.docstring.value = re.sub(r"docs/(\w+)\.md", r"[The manual](\1.md)", text)
