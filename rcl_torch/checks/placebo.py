"""Effects on outcomes that the treatment cannot affect."""

from collections.abc import Iterator

from rcl_torch.checks.evidence import Evidence
from rcl_torch.checks.findings import Finding, declare
from rcl_torch.tables.reading.cells import listing

LEVEL = 0.01
"""The chance of an alarm, over all placebos and arms, where nothing is wrong."""

_PLACEBO_EFFECT = declare(
    "placebo_effect",
    "alarm or warning",
    meaning="The study finds an effect on an outcome that the treatment cannot affect. It is an "
    "alarm at p < 0.01 over all placebos and arms, and a warning if only an interval excludes 0.",
    remedy="Add what makes the arms differ to the covariates. Check that the treatment came after "
    "the placebo.",
)


def placebo_effects(evidence: Evidence) -> Iterator[Finding]:
    """An effect on a placebo is bias, which the real outcome is likely to share."""
    if (table := evidence.placebo) is None:
        return
    sure = table["p_value"] < LEVEL / len(table)
    found = table[sure if sure.any() else (table["ci_low"] > 0) | (table["ci_high"] < 0)]
    if found.empty:
        return
    worst = found.sort_values("p_value").iloc[0]
    arm, control = (found.loc[[worst.name], key].tolist()[0] for key in ("treatment", "control"))
    others = [name for name in found["outcome"].unique() if name != worst["outcome"]]
    also = f" So it does for {listing(others)}." if others else ""
    consequence = (
        "The arms differ in something that was not adjusted for, which can bias the effect on "
        f"{evidence.design.outcome!r} too. Add it to the covariates."
        if sure.any()
        else "Chance may explain that, or the arms differ in something that was not adjusted for."
    )
    yield _PLACEBO_EFFECT(
        f"The treatment cannot affect {worst['outcome']!r}, yet the study finds an effect on it: "
        f"{worst['estimate']:,.3g} ({worst['ci_low']:,.3g} to {worst['ci_high']:,.3g}) for "
        f"{arm!r} against {control!r}.{also} {consequence}",
        alarm=bool(sure.any()),
    )
