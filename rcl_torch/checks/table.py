"""What reading and encoding the table brought up."""

from collections.abc import Iterator

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare

_CONTROL_GUESSED = declare(
    "control_guessed",
    "warning",
    meaning="No label is plainly the control.",
    remedy="Set `control`.",
)
_TABLE = declare(
    "table",
    "warning",
    meaning="Something in the file or its columns looks wrong.",
    remedy="The message says what to do.",
)


def table_notes(evidence: Evidence) -> Iterator[Finding]:
    """A guessed control arm, and the warnings about rows and columns."""
    design = evidence.design
    if design.control_note:
        yield _CONTROL_GUESSED(design.control_note)
    for note in design.warnings:
        yield _TABLE(note)
