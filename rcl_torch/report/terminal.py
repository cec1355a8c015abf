"""The short summary that ends a run."""

import io

from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod, RenderableType
from rich.panel import Panel
from rich.segment import Segments
from rich.table import Table
from rich.text import Text

from rcl_torch.report import headline, prose, tables
from rcl_torch.report.grid import TextTable
from rcl_torch.report.result import Result
from rcl_torch.report.sections.catalog import sections
from rcl_torch.report.sensitivity import robustness_sentence
from rcl_torch.report.wording import describe, visible
from rcl_torch.text import output_encoding, printable

MOST_NAMES = 60
MOST_EXTRA_ROWS = 24
MOST_CONTRASTS = 6
LABEL_WIDTH = 22
"""A label up to this long is never folded to make room."""


def show(result: Result, console: Console | None = None, plain: bool = False) -> None:
    """Print the summary, by default to standard output. `plain` frames are ASCII."""
    out = Printer(console or Console(), plain)
    out.line(headline.title(result), "bold")
    out.pairs(list((prose.facts(result, MOST_NAMES) | prose.blends(result)).items()), "dim")
    for alarm in result.alarms:
        out.panel("DO NOT ACT ON THIS ESTIMATE", alarm, "red")
    note = result.design.control_note
    if note:
        out.panel("Check the control", note, "yellow")

    effects = tables.effects_table(result)
    out.line()
    out.line(effects.title, "bold")
    out.line(f"by {result.estimator}: {describe(result.estimator)}")
    out.table(effects, style="bold")
    out.line()
    out.line(" ".join(filter(None, [headline.finding(result), robustness_sentence(result)])))
    if note := prose.covariates_note(result):
        out.panel("Check the covariates", note, "yellow")
    if result.alarms or len(effects.rows) > 1:  # otherwise the finding has said it
        out.titled(tables.means_behind(result).head(MOST_EXTRA_ROWS))
    for section in sections(result, brief=True).values():
        if section.table:
            out.titled(section.table.head(MOST_EXTRA_ROWS))
        if section.finding:
            out.line(section.finding)
    out.titled(_comparison(result, out.console.width))

    if warnings := prose.lesser_warnings(result):
        out.line()
        out.pairs([("Warning:", warning) for warning in warnings], "bold yellow")


def as_text(result: Result) -> str:
    """The summary as plain text, 80 columns wide, that standard output can encode.

    Its frames are ASCII, since the text may as well be bound for a file in another encoding.
    """
    file = _Buffer()
    console = Console(file=file, width=80, color_system=None, force_jupyter=False)
    show(result, console, plain=True)
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


class _Buffer(io.StringIO):
    @property
    def encoding(self) -> str:  # type: ignore[override]
        return output_encoding()


def _comparison(result: Result, width: int) -> TextTable:
    """As much of the comparison as fits: the intervals go first, then the last arms."""
    table = tables.comparison_table(result, MOST_CONTRASTS)
    for most in range(MOST_CONTRASTS, 0, -1):
        if _widths(table)[1] <= width:
            break
        table = tables.comparison_table(result, most, intervals=False)
    return table


def _widths(table: TextTable) -> tuple[list[int], int]:
    """The least width of each column, in which no number breaks, and of the whole table."""
    widths = []
    for i, heading in enumerate(table.header):
        cells = max((cell_len(row[i]) for row in table.rows), default=1)
        words = max(cell_len(heading) // 3, 1, *map(cell_len, heading.split()))
        least = min(cells, LABEL_WIDTH) if i < table.labels else cells
        widths.append(max(least, min(words, LABEL_WIDTH)))
    return widths, sum(widths) + 2 * (len(widths) - 1)


class Printer:
    """Prints the user's words as they are: never as markup, and in any encoding."""

    def __init__(self, console: Console, plain: bool = False) -> None:
        self.console, self.plain = console, plain

    def text(self, words: str, style: str = "") -> Text:
        """Words that the console can encode, and that cannot steer it."""
        return Text(printable(visible(words), self.console.encoding), style, overflow="fold")

    def line(self, words: str = "", style: str = "") -> None:
        """A paragraph, or an empty line."""
        self.console.print(self.text(words, style))

    def panel(self, title: str, words: str, colour: str) -> None:
        """Words in a frame."""
        heading = self.text(title, f"bold {colour}")
        self.line()
        self.console.print(
            Panel(
                self.text(words),
                box.ASCII if self.plain else box.HEAVY if colour == "red" else box.SQUARE,
                title=heading,
                title_align="left",
                border_style=colour,
                width=min(self.console.width, 100),
            )
        )

    def pairs(self, pairs: list[tuple[str, str]], style: str) -> None:
        """Names beside their values."""
        grid = Table.grid(padding=(0, 2))
        grid.add_column(style=style, no_wrap=True)
        grid.add_column(overflow="fold", max_width=90)
        for name, words in pairs:
            grid.add_row(self.text(name), self.text(words))
        self.console.print(grid)

    def titled(self, table: TextTable) -> None:
        """A table under its title."""
        self.line()
        self.line(table.title, "bold")
        self.table(table)

    def table(self, table: TextTable, style: str = "") -> None:
        """Fold the headings and labels to fit; run past the edge rather than cut a number."""
        header = [self.text(cell) for cell in table.header]
        rows = [[self.text(cell) for cell in row] for row in table.rows]
        widths, width = _widths(table)
        wanted = [max(cell.cell_len for cell in cells) for cells in zip(header, *rows, strict=True)]
        for i in sorted(range(len(header)), key=lambda i: wanted[i] - widths[i]):
            more = max(min(wanted[i] - widths[i], self.console.width - width), 0)
            widths[i], width = widths[i] + more, width + more
        grid = Table(box=None, pad_edge=False, header_style="underline")
        for i, heading in enumerate(header):
            justify: JustifyMethod = "left" if i < table.labels else "right"
            grid.add_column(heading, width=widths[i], justify=justify)
        for i, row in enumerate(rows):
            grid.add_row(*row, style="bold" if i == table.marked else style)
        self._print_uncut(grid, width)
        for note in table.notes:
            self.line(note, "dim")

    def _print_uncut(self, renderable: RenderableType, width: int) -> None:
        options = self.console.options.update(width=width)
        self.console.print(Segments(self.console.render(renderable, options)), crop=False)
