"""A table as cells of text, and as Markdown and LaTeX in which every cell stays text."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from rcl_torch.report.wording import visible
from rcl_torch.text import counted, printable

Column = tuple[str, list[str]]

_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&~$#^@{}]|^[-+:]|(?<=\d)[.)](?=\s)")
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # After the \\ that ends a row, LaTeX would take [ and * as its own.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r'\texttt{"}',
        "²": r"\textsuperscript{2}",
        "∞": r"\ensuremath{\infty}",
        "π": r"\ensuremath{\pi}",
        "≤": r"\ensuremath{\leq}",
        "≥": r"\ensuremath{\geq}",
        "−": r"\ensuremath{-}",
    }
)


@dataclass(frozen=True, eq=False, repr=False)
class TextTable:
    """One table of a report, rounded for a reader.

    Attributes:
        data: The unrounded numbers behind it.
        labels: How many of the first columns hold words. The others hold numbers, and never wrap.
        marked: The row of the chosen estimator.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    data: pd.DataFrame
    labels: int = 1
    marked: int | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        title: str,
        columns: Sequence[Column],
        data: pd.DataFrame,
        labels: int = 1,
        notes: Iterable[str] = (),
    ) -> "TextTable":
        """A table from the heading and cells of each column."""
        header, cells = zip(*columns, strict=True)
        rows = [list(row) for row in zip(*cells, strict=True)]
        return cls(title, list(header), rows, data, labels, notes=list(notes))

    def head(self, most: int) -> "TextTable":
        """The first `most` rows, with a count of the others."""
        if len(self.rows) <= most:
            return self
        note = f"Not shown: {counted(len(self.rows) - most, 'more row')}."
        return replace(self, rows=self.rows[:most], notes=[note, *self.notes])

    def to_markdown(self) -> str:
        """A pipe table, between its title and its notes."""
        header, *rows = ([escaped(cell) for cell in row] for row in [self.header, *self.rows])
        if self.marked is not None:
            rows[self.marked] = [cell and f"**{cell}**" for cell in rows[self.marked]]
        table = pipe_table(header, rows, self.labels)
        return "\n\n".join([escaped(self.title), table, *map(escaped, self.notes)]) + "\n"

    def to_latex(self) -> str:
        """A `table` environment with a caption and notes, for the booktabs package."""

        def line(row: list[str], bold: bool) -> str:
            cells = [_latex(cell, number=i >= self.labels) for i, cell in enumerate(row)]
            return " & ".join(rf"\textbf{{{cell}}}" if bold else cell for cell in cells) + r" \\"

        def heading(i: int) -> str:
            room = max([8, *(len(row[i]) for row in self.rows)])
            lines = textwrap.wrap(visible(self.header[i]), room, break_long_words=False)
            stack = r"\\".join(map(_latex, lines))
            return rf"\shortstack[{alignment[i]}]{{{stack}}}" if len(lines) > 1 else stack

        alignment = "l" * self.labels + "r" * (len(self.header) - self.labels)
        notes = rf"\par\smallskip{{\footnotesize {_latex(' '.join(self.notes))}\par}}"
        lines = [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{_latex(self.title)}}}",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\toprule", " & ".join(map(heading, range(len(alignment)))) + r" \\", r"\midrule"),
            *(line(row, i == self.marked) for i, row in enumerate(self.rows)),
            *(r"\bottomrule", r"\end{tabular}"),
            *[notes] * bool(self.notes),
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    _repr_markdown_ = to_markdown

    def __repr__(self) -> str:
        return printable(self.to_markdown())


def pipe_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], labels: int | None = None
) -> str:
    """Cells that are Markdown already, as a table that reads well as plain text too.

    The first `labels` columns align left, and the others right. With None, all align left.

    >>> print(pipe_table(["arm", "rows"], [["a", "12"]], labels=1))
    | arm | rows |
    | :-- | ---: |
    | a   |   12 |
    """
    widths = [max(3, *map(len, cells)) for cells in zip(header, *rows, strict=True)]
    pads = [str.ljust if labels is None or i < labels else str.rjust for i in range(len(header))]
    rule = [pad(":", width, "-") for pad, width in zip(pads, widths, strict=True)]

    def line(row: Sequence[str]) -> str:
        cells = (pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        return f"| {' | '.join(cells)} |"

    return "\n".join(map(line, [header, rule, *rows]))


def escaped(text: str) -> str:
    """Text as Markdown that shows just that text."""

    def guarded(match: re.Match[str]) -> str:
        is_sign = match[0] in "+-" and text[1:2].isdigit()
        return match[0] if is_sign else f"\\{match[0]}"

    return _MARKDOWN.sub(guarded, visible(text).strip())


def _latex(text: str, number: bool = False) -> str:
    """Two hyphens would join into a dash, and a number's hyphen is a minus."""
    text = visible(text)
    if number:
        text = re.sub(r"(?<![^ (])-(?=[\d∞])", "−", text)
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX))
