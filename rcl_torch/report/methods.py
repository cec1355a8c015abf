"""A methods paragraph that is true of one run, and the works that it cites."""

import re

import numpy as np

from rcl_torch.estimators.spec import uses_outcome_model
from rcl_torch.report import headline, labels, prose
from rcl_torch.report.baseline import trimmed_rows
from rcl_torch.report.references import references
from rcl_torch.report.result import Result
from rcl_torch.report.sections.catalog import sections
from rcl_torch.report.sensitivity import robustness_sentence
from rcl_torch.report.tables import arm_labels
from rcl_torch.report.wording import describe, joined
from rcl_torch.text import counted, listed

MOST_NAMES = 40

_DRAGONNET = "a Dragonnet neural network (Shi et al., 2019)"
_NETWORKS = {
    "dragonnet": _DRAGONNET,
    "tarnet": "a TARNet neural network",
    "mlp": "a multilayer perceptron",
}
_HALVES = {
    "lasso": "the lasso",
    "lr": "logistic regression",
    "rf": "a random forest",
    "mlp": "a multilayer perceptron",
}
_PARTS = {
    "network": _DRAGONNET,
    "kernel": "a Gaussian process",
    "index": "a single-index model",
    "linear": "ridge logistic regression",
    "trees": "gradient-boosted trees",
}
_SHORT = {
    "network": "the network",
    "kernel": "the process alone",
    "index": "the single-index model",
    "linear": "the regression",
    "trees": "the trees",
}


def paragraph(result: Result) -> str:
    """How the study was done, in the past tense, to be pasted into a paper."""
    parts = _question, _rows, _covariates, _inputs, _models, _estimator, _missing, _intervals
    further = [section.methods for section in sections(result).values()]
    return " ".join(filter(None, [*(part(result) for part in parts), *further, _closing(result)]))


def methods_text(result: Result) -> str:
    """The paragraph, and below it a line for each reference."""
    text = paragraph(result)
    return "\n\n".join(filter(None, [text, "\n".join(references(text))]))


def _question(result: Result) -> str:
    design, estimand = result.design, result.estimand
    control, *arms = arm_labels(result, design.arms)
    compared = joined(arms) if len(arms) <= prose.MOST_ARMS else f"each of {len(arms)} arms"
    source = " (Li and Li, 2019)" * (estimand.name == "overlap")
    what = f"effect of {labels.treatment(result)} ({compared} against {control})"
    if design.factors:
        names = joined([labels.label(result, name) for name in design.factors])
        what = f"main effects and interactions of {names}"
    text = (
        f"We estimated the {what} on "
        f"{headline.quantity(result)}{labels.in_effect_unit(result)}, averaged over "
        f"{headline.population(result)}{source}."
    )
    if design.factors:
        text += (
            f" Each of the {len(design.arms)} combinations was an arm. A main effect averages "
            "equally over the other treatments' levels, and an interaction is a difference of "
            "differences."
        )
    if design.denominator:
        text += (
            " Each arm's ratio is that of its two adjusted means, with a variance from the delta "
            "method (Deng et al., 2018)."
        )
    return text


def _rows(result: Result) -> str:
    design, sample = result.design, result.design.sample
    used, read = (round(n / design.imputations) for n in (len(result.rows), design.rows_read))
    text = f"The analysis used {counted(used, 'row')}"
    text += f" of the {read:,} read" * (used != read)
    text += f", as counted by {design.frequencies}" * bool(design.frequencies)
    text += ", with sample weights" * (sample.weights is not None)
    if reasons := [f"{count:,} ({why})" for why, count in design.rows_left_out.items() if count]:
        text += f"; we left out {joined(reasons)}" + " over all imputations" * (
            used != len(result.rows)
        )
    if result.estimand.trim:
        trimmed = round(trimmed_rows(result) / design.imputations)
        text += f". Trimming (Crump et al., 2009) removed {trimmed:,} of those used"
    if design.imputations > 1:
        text += (
            f". Missing values had been imputed {design.imputations} times. A row's copies shared "
            "their fold, and the copies' estimates were combined by Rubin's rules (Rubin, 1987)"
        )
    return text + "."


def _covariates(result: Result) -> str:
    design = result.design
    names = [labels.label(result, name) for name in design.encoder.covariates]
    if result.estimator == "unadjusted":
        return ""
    held = labels.inputs(result)
    if names:
        held.insert(0, f"{counted(len(names), 'covariate')} ({listed(names, MOST_NAMES)})")
    text = f"We adjusted for {joined(held)}" if held else "No covariate was used"
    if design.default_covariates and names:
        text += ", taking every other usable column" + " that was not excluded" * bool(
            design.exclude
        )
    if within := prose.compared_within(result):
        text += f", and {'' if held else 'we '}compared the arms within {within}"
    if _fitted(result) and any(coding.indicator for coding in design.encoder.codings):
        text += ". Rows with a missing covariate were kept, and marked by an indicator"
    return text + "."


def _inputs(result: Result) -> str:
    """How text and images became numbers."""
    encoders = result.settings.get("encoder", {})
    if result.estimator == "unadjusted":
        return ""
    how = "fine-tuned in each fold" if result.settings.get("fine_tune") else "kept frozen"
    sentences = [
        f"The pretrained model {model}, {how}, encoded {labels.label(result, column)}."
        for column, model in encoders.items()
    ]
    if result.design.sample.components is not None and _fitted(result):
        sentences.append("The models read the inputs' leading principal components.")
    return " ".join(sentences)


def _needed(result: Result) -> dict[str, bool]:
    """Each prediction that the estimate rests on, and whether the user supplied it."""
    name, settings, elsewhere = result.estimator, result.settings, result.fold.max() < 0
    needed = {}
    if uses_outcome_model(name):
        needed["outcome"] = elsewhere or bool(settings.get("known_outcome_pred"))
    by_propensity = result.estimand.name == "overlap" and name != "unadjusted"
    if name not in ("unadjusted", "dr") or by_propensity or result.estimand.trim:
        needed["propensity"] = elsewhere or bool(settings.get("known_propensity"))
    return needed


def _fitted(result: Result) -> list[str]:
    return [what for what, given in _needed(result).items() if not given]


def _models(result: Result) -> str:
    nouns = {"outcome": "outcome predictions", "propensity": "propensities"}
    given = [nouns[what] for what, given in _needed(result).items() if given]
    sentences = [f"The {joined(given)} were supplied, not fitted."] if given else []
    models = {what: _model(result, what) for what in _fitted(result)}
    if len(set(models.values())) == 1:
        verb = "were" if len(models) > 1 else "was"
        sentences.append(
            f"The {' and the '.join(models)} {verb} modelled by {next(iter(models.values()))}."
        )
    else:
        sentences += [f"The {what} was modelled by {model}." for what, model in models.items()]
    if models:
        sentences.append(_splitting(result))
    if models and not result.parts.empty:
        sentences.append(
            "The blend's shares and some of its tuning were chosen from the rows of all folds."
            if result.fold.max() > 0
            else "The blend's shares were chosen on validation rows among those."
        )
    return " ".join(sentences)


def _model(result: Result, what: str) -> str:
    model, parts = result.settings.get("model", {}), result.parts
    name = str(model.get("name", "unnamed"))
    if own := list(parts.loc[parts["predicts"] == what, "part"]):
        words = dict(_PARTS)
        if "kernel" in own:
            words["trees"] += " on that process's residuals"
        if what == "propensity" and "outcome" in _fitted(result):
            words["network"] = "a Dragonnet network"
        names = [words.get(part, part) for part in own]
        idle = parts.loc[(parts["predicts"] == what) & (parts["share"] == 0), "part"]
        unused = joined([_SHORT.get(part, part) for part in idle])
        blend = f"a blend of {joined(names)}" if len(own) > 1 else names[0]
        return blend + f", in which {unused} got no share" * bool(unused)
    if network := _NETWORKS.get(name.removesuffix("_paper")):
        return network
    if len(halves := name.split("_")) == 2 and set(halves) <= _HALVES.keys():
        return _HALVES[halves[what == "propensity"]]
    if "factory" in model:
        return f"our own neural network, {model['factory']}"
    return re.sub(r"\s+", " ", str(model.get(what) or f"the learner {model.get('learner', name)}"))


def _splitting(result: Result) -> str:
    design, folds = result.design, int(result.fold.max()) + 1
    whole = ", with clusters kept whole" * (design.sample.clusters is not None and not design.sites)
    if own := result.settings.get("own_folds"):
        whole = f", as given by {own}"
    if folds == 1:
        others = counted(len(design.index) - len(result.rows), "row")
        return f"Fitting used the other {others} of a single random split{whole}."
    repeats = result.settings.get("repeats", 1)
    again = f", and averaged over {repeats} such splits" * (repeats > 1)
    return (
        f"Predictions were cross-fitted in {folds} folds (Chernozhukov et al., 2018){whole}{again}."
    )


def _estimator(result: Result) -> str:
    name = result.estimator
    if name == "unadjusted":
        return "The effect is the plain difference between the arms' means, with no adjustment."
    if not name.startswith("rcl"):
        source = {"aipw": " (Robins et al., 1994)", "dml": " (Chernozhukov et al., 2018)"}
        words = describe(name).removesuffix(", not doubly robust")
        return f"Effects were estimated by {words}{source.get(name.removesuffix('_trim'), '')}."
    order = re.search(r"\(\d+,\d+\)", describe(name))
    assert order is not None
    additions = {
        "stratified": "It was applied within strata of the propensity.",
        "published": "Its leading coefficient was that of the authors' code.",
        "resampled": "The residuals that are not seen were filled in by resampling.",
        "balanced": (
            "Its weights were then given the smallest change that nearly balances all covariates "
            "and the propensity's trend between the arms."
        ),
    }
    if "views" in result.extras:
        views = joined(list(dict.fromkeys(result.extras["views"]["view"])))
        additions["balanced"] = (
            "Its weights were then changed so as to balance the arms on a mixture of kernels over "
            f"these views: {views}."
        )
    first = (
        f"Effects were estimated by Robust Causal Learning, RCL, of order {order[0]} (Huang et "
        "al., 2021), which corrects the predicted outcomes by weighted residuals without dividing "
        "by the propensity."
    )
    return " ".join([first, *(words for flag, words in additions.items() if flag in name)])


def _missing(result: Result) -> str:
    if not (shares := prose.missing_shares(result)):
        return ""
    text = f"The outcome was missing in {shares}"
    if result.estimator == "unadjusted":
        return f"{text}; each arm's mean is that of its other rows."
    text += "; those rows stayed in the average"
    if result.estimator != "dr" and result.response is not None:
        modelled = np.ptp(result.response, axis=0).any()
        chance = "modelled chance of" if modelled else "arm's share of rows"
        text += f", and each propensity was multiplied by the row's {chance} having an outcome"
    return (
        text + ", which assumes that outcomes are missing at random given the covariates and arm."
    )


def _intervals(result: Result) -> str:
    if result.effects["ci_low"].isna().all():
        return "No valid confidence interval is available."
    clusters, name = result.design.sample.clusters, result.estimator
    kind = "Simultaneous" if result.settings.get("simultaneous") else "Two-sided"
    text = (
        f"{kind} {100 * result.level:.10g}% confidence intervals come from the influence function"
    )
    allowed = []
    if clusters is not None:
        count = len(np.unique(clusters[result.rows]))
        allowed.append(f"dependence within {counted(count, 'cluster')}")
    if "balanced" in name:
        allowed.append("the imbalance that the weights leave")
    elif name.startswith("rcl") and result.settings.get("model_error", True):
        allowed.append("the outcome model having been fitted")
    text += f", and allow for {joined(allowed)}." if allowed else "."
    if result.settings.get("small_sample"):
        text += " They are corrected for small numbers of rows, clusters or events."
    if sites := result.design.sites:
        text += (
            f" The clusters of {labels.label(result, sites)} were too few to hold any out, so they "
            "were a covariate and the folds were drawn by row. So few say little about how the "
            "effect varies between clusters."
        )
    if not result.lifts.empty:
        how = (
            "is the risk ratio less one"
            if result.design.sample.binary
            else "has Fieller's interval (Fieller, 1954)"
        )
        text += f" The relative change {how}."
    return text


def _closing(result: Result) -> str:
    holds = (
        "that the arms were randomised"
        if result.estimator == "unadjusted"
        else f"that {prose.adjusted_for(result)} hold all confounders and precede the treatment, "
        "that the arms overlap"
    )
    text = f"A causal reading assumes {holds}, and that rows do not affect one another."
    if robustness_sentence(result):
        text += (
            " We measured sensitivity to hidden confounding by the robustness value "
            "(Chernozhukov et al., 2022)."
        )
    if result.alarms:
        text += f" The diagnostic checks raised {counted(len(result.alarms), 'alarm')}."
    when = f" on {result.date}" if result.date else ""
    version = f" {result.versions['rcl-torch']}" if "rcl-torch" in result.versions else ""
    return f"{text} The analysis was run{when} with rcl-torch{version}."
