"""What a study says of its text, images or other inputs while it still has them."""

from dataclasses import replace
from typing import Any

from rcl_torch.checks.findings import Finding, declare
from rcl_torch.checks.leaks import REVEALS_OUTCOME, REVEALS_TREATMENT, text_leaks, without_words
from rcl_torch.tables.design import Design

_UNCHECKED = declare(
    "inputs_unchecked",
    "warning",
    meaning="The study has text, images or other inputs, of which it can check only the views.",
    remedy="Measure the features that matter, and add them to the covariates.",
)

CODES = (REVEALS_TREATMENT.name, REVEALS_OUTCOME.name, _UNCHECKED.name)
"""These findings do not depend on the estimator, and cannot be made again without the inputs."""


def input_findings(design: Design, examples: bool) -> list[Finding]:
    """Leaks, and the limits of the checks. `examples` says whether words may be quoted."""
    sample = design.sample
    if not (sample.columns or sample.inputs):
        return []
    texts = [column for column in sample.columns if column.kind == "text"]
    seen = " and ".join(
        ["their views"] * bool(sample.columns) + ["what the network learnt"] * bool(sample.inputs)
    )
    limit = _UNCHECKED(
        f"The inputs are balanced and checked only through {seen}: a confounder that is not held "
        "there raises no alarm. If you can measure a feature of the inputs that matters, add it "
        "to the covariates.",
    )
    return [*text_leaks(texts, design, examples), limit]


def as_fields(findings: list[Finding]) -> dict[str, Any]:
    """Findings as the three fields of a `Result`, alarms first."""
    ordered = sorted(findings, key=lambda finding: finding.severity != "alarm")
    return {
        "findings": ordered,
        "alarms": [finding.message for finding in ordered if finding.severity == "alarm"],
        "warnings": [finding.message for finding in ordered],
    }


def without_examples(findings: list[Finding]) -> dict[str, Any]:
    """The fields of a `Result` that can hold raw content, with none."""
    bare = [
        replace(f, message=without_words(f.message)) if f.code in CODES else f for f in findings
    ]
    return as_fields(bare) | {"examples": {}}
