"""One further result, in all the forms that a report gives it."""

from dataclasses import dataclass, field

from rcl_torch.report.grid import TextTable
from rcl_torch.report.panels import Chart


@dataclass(frozen=True)
class Gallery:
    """A row of thumbnails: for each, its name and its PNG file in base 64."""

    caption: str
    images: list[tuple[str, str]]


@dataclass(frozen=True)
class Section:
    """What the terminal, the page, the files and the methods paragraph show of one table.

    Attributes:
        heading: Its heading on the page. Neighbours with the same heading share it.
        table: Shown everywhere. Its `data` is written as CSV.
        finding: What the table says, in a sentence or two.
        guide: How to read it, for the page alone.
        methods: Its sentences in the methods paragraph, with citations from `REFERENCES`.
        chart: Drawn on the page, written as PNG, and returned by `Study.plot`.
        galleries: Shown on the page.
    """

    heading: str
    table: TextTable | None = None
    finding: str = ""
    guide: str = ""
    methods: str = ""
    chart: Chart | None = None
    galleries: list[Gallery] = field(default_factory=list)
