"""What went into a result, and on which assumptions it is an effect."""

import math

from rcl_torch.estimators.spec import has_interval, uses_outcome_model
from rcl_torch.report import labels
from rcl_torch.report.baseline import observed_outcomes, outcomes_by_arm, trimmed_rows
from rcl_torch.report.headline import population
from rcl_torch.report.result import Result
from rcl_torch.report.rounding import rounded
from rcl_torch.report.tables import arm_labels, parts_table
from rcl_torch.report.wording import is_pooled_rcl, joined
from rcl_torch.text import counted, listed, percent

MOST_ARMS = 8


def covariates_note(result: Result) -> str | None:
    """The warning that nobody chose the covariates, which belongs beside the result."""
    return next((f.message for f in result.findings if f.code == "default_covariates"), None)


def lesser_warnings(result: Result) -> list[str]:
    """The warnings that are not shown more prominently."""
    shown = [*result.alarms, result.design.control_note, covariates_note(result)]
    return [warning for warning in result.warnings if warning not in shown]


def compared_within(result: Result) -> str:
    """The groups within which the chosen estimator compared the arms, if any."""
    name = result.estimator
    if not (uses_outcome_model(name) and has_interval(name)) or "published" in name:
        return ""
    levels = [
        f"the levels of {labels.label(result, covariate)}" for covariate in result.design.grouped
    ]
    return joined(["clusters"] * result.within_clusters + levels)


def missing_shares(result: Result) -> str:
    """The share of each arm that has no outcome. Empty if every row has one."""
    arms = outcomes_by_arm(result)
    shares = zip(arm_labels(result, arms["arm"]), arms["missing"] / arms["rows"], strict=True)
    words = [f"{percent(share)} of arm {arm}" for arm, share in shares]
    return listed(words, MOST_ARMS) if arms["missing"].any() else ""


def facts(result: Result, most: int | None = None) -> dict[str, str]:
    """What went into the estimate and what did not, with at most `most` names in a list."""
    design, arms = result.design, outcomes_by_arm(result)
    reasons = [f"{count:,} ({why})" for why, count in design.rows_left_out.items() if count]
    columns = [f"{name} ({why})" for name, why in design.columns_left_out.items()]
    covariates = [labels.with_name(result, name) for name in design.encoder.covariates]
    treatments = [labels.with_name(result, name) for name in design.factors or [design.treatment]]
    roles = {"Treatment": joined(treatments), "Outcome": labels.with_name(result, design.outcome)}
    renamed = [(arm, labels.arm(result, arm)) for arm in design.arms if not design.factors]
    roles["Arms"] = listed((f"{arm} is {name}" for arm, name in renamed if name != str(arm)), most)
    codings = design.encoder.codings
    named = design.title or design.labels  # otherwise the title holds both columns' names
    seen = zip(
        arm_labels(result, arms["arm"]),
        arms.get("events", []),
        arms["rows"] - arms["missing"],
        strict=False,
    )
    missing, within = missing_shares(result), compared_within(result)
    entries = {
        **{role: name for role, name in roles.items() if named},
        "Denominator": labels.with_name(result, design.denominator) if design.denominator else "",
        "Rows used": _rows(result),
        "Rows left out": listed(reasons),
        "Events": listed((f"{k:,} of {rows:,} in arm {arm}" for arm, k, rows in seen), MOST_ARMS),
        "Observed mean": _observed(result),
        "No outcome": missing and f"{missing}; assumed missing at random",
        "Inputs": _inputs(result),
        "Encoder": _encoders(result),
        f"Covariates ({len(covariates):,})": listed(covariates, most) or "none",
        "As categories": listed((c.name for c in codings if c.kind == "category"), most),
        "With missing cells": listed((c.name for c in codings if c.indicator), most),
        "Columns left out": listed(columns, most),
        "Arms compared": within and f"within {within}",
        "Score": _score(result),
        "Model": _model(result),  # last, as a blend's parts are listed beneath it
    }
    return {name: text for name, text in entries.items() if text}


def blends(result: Result) -> dict[str, str]:
    """The parts of a blended model, in a line for each thing that it predicts."""
    parts: dict[str, list[str]] = {}
    for predicts, part, share, r2 in parts_table(result).rows:
        parts.setdefault(f"  {predicts}", []).append(f"{part} {share} (R² {r2})")
    return {predicts: listed(words) for predicts, words in parts.items()}


def _rows(result: Result) -> str:
    design, sample = result.design, result.design.sample
    counts = len(result.rows), design.rows_read, len(design.index) - len(result.rows)
    used, read, trained = (round(count / design.imputations) for count in counts)
    rows = f"{used:,}" + f" of {read:,}" * (used != read)
    rows += f" (the test rows; {trained:,} went to training)" * bool(trained)
    if design.imputations > 1:
        rows += f" in each of {design.imputations} imputations, combined by Rubin's rules"
    if design.frequencies:
        rows += f", as counted by {design.frequencies}"
    if sample.weights is not None:
        rows += ", with sample weights"
    if sample.clusters is not None:
        rows += f", in {counted(int(sample.clusters.max()) + 1, 'cluster')}"
    if result.estimand.trim:
        rows += (
            f"; {trimmed_rows(result):,} trimmed for a propensity below {result.estimand.trim:g}"
        )
    return rows


def _observed(result: Result) -> str:
    """Each arm's plain mean and spread. Of a yes/no outcome, the count of events says as much."""
    design = result.design
    if design.sample.binary or design.denominator or design.factors:
        return ""
    table = observed_outcomes(result)
    rows = zip(arm_labels(result, design.arms), table["mean"], table["sd"], strict=True)
    words = (
        f"{rounded(mean, sd / 10)} (SD {rounded(sd, sd / 10)}) in arm {arm}"
        for arm, mean, sd in rows
        if math.isfinite(sd)
    )
    return listed(words, MOST_ARMS)


def _inputs(result: Result) -> str:
    in_table = result.settings.keys() & {"text", "images"}
    return listed(labels.inputs(result)) if in_table else result.settings.get("inputs", "")


def _encoders(result: Result) -> str:
    names = listed(dict.fromkeys(result.settings.get("encoder", {}).values()))
    return names + ", fine-tuned" * bool(result.settings.get("fine_tune"))


def _score(result: Result) -> str:
    if result.score is None or not math.isfinite(result.score):
        return ""
    return f"{result.score:.4f} (the out-of-fold loss; lower is better)"


def _model(result: Result) -> str:
    folds, settings = int(result.fold.max()) + 1, result.settings
    if folds == 0:
        return "predictions made elsewhere"
    name = settings.get("model", {}).get("name", "unnamed")
    words = f"{name}, " + (f"cross-fitted in {folds} folds" if folds > 1 else "on a single split")
    if own := settings.get("own_folds"):
        words += f" from {own}"
    if (repeats := settings.get("repeats", 1)) > 1:
        words += f", {repeats} times over"
    if "device" in settings:
        words += f", on {settings['device']}"
    words += "; outcome predictions given" * bool(settings.get("known_outcome_pred"))
    return words + "; propensities given" * bool(settings.get("known_propensity"))


def adjusted_for(result: Result) -> str:
    """All that may hold the confounders."""
    within = compared_within(result)
    held = ["the covariates", *["the inputs"] * ("inputs" in result.settings)]
    return joined(held + ["the clusters"] * (result.within_clusters and bool(within)))


def assumptions(result: Result) -> dict[str, str]:
    """What must hold for the estimate to be an effect, and how far the study could check it."""
    design, missing = result.design, missing_shares(result)
    treatment, outcome = labels.treatment(result), labels.outcome(result)
    units = "rows" if design.sample.clusters is None else "clusters"
    checked = "checked below" if result.diagnostics.identified else "checked below, and it fails"
    other = labels.arm_name(result, 0) if result.estimand.name == "att" else "any arm"
    entries = {
        "No hidden confounding": (
            f"We assume that {adjusted_for(result)} hold everything that affects both {treatment} "
            f"and {outcome}. Randomisation ensures this; data cannot show it."
        ),
        "Covariates come first": (
            f"We assume that none of them is a result of {treatment} or of {outcome}."
        ),
        "Overlap": (
            f"We assume that among {population(result)}, every kind of row could have had "
            f"{other}. This is {checked}."
        ),
        "Independence": (
            f"We assume that {units} are independent, that one row's {treatment} does not affect "
            f"another's {outcome}, and that each arm stands for one well-defined treatment."
        ),
        "Missing at random": missing
        and (
            f"The outcome is missing in {missing}. We assume that, given the covariates and the "
            "arm, whether it is missing does not depend on what it would have been."
        ),
        "Imputations": (
            "We assume that the values are missing at random, and that they were imputed from a "
            "model that holds the treatment and the outcome."
        )
        * (design.imputations > 1),
        "Rows left out": "The estimate is for the rows kept; the others may differ from them."
        * any(design.rows_left_out.values()),
        "Readable inputs": (
            "We assume that what confounds in the inputs shows in the views of them that were "
            "balanced. The balancing path below checks this in part."
        )
        * ("views" in result.extras),
        "Adequate models": _reliance(result.estimator),
    }
    return {name: text for name, text in entries.items() if text}


def _reliance(estimator: str) -> str:
    if estimator == "unadjusted":
        return "None is used, so we assume that the arms were randomised."
    if not uses_outcome_model(estimator):
        return "We assume that the propensity model is close to the truth."
    close = "We assume that the outcome model is close to the truth"
    if estimator == "dr" or "published" in estimator:
        return f"{close}; little or nothing corrects its errors."
    if "balanced" in estimator:
        return (
            "We assume that the outcome model's errors are small, or else follow the covariates "
            "and the propensity simply enough for the balanced weights to cancel them."
        )
    if is_pooled_rcl(estimator):
        return f"{close}. Pooled RCL corrects only part of its errors, and is not doubly robust."
    return (
        "We assume that the outcome and propensity models are not both far off; the interval "
        "needs both to be close."
    )
