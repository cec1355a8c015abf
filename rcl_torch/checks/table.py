"""What reading and encoding the table brought up."""

from collections.abc import Iterator

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding


def table_notes(evidence: Evidence) -> Iterator[Finding]:
    """A guessed control arm, and the warnings about rows and columns."""
    design = evidence.design
    if design.control_note:
        yield Finding("control_guessed", "warning", design.control_note)
    for note in design.warnings:
        yield Finding("table", "warning", note)
