"""The terms of a report, for a reader who has not met them."""

from rcl_torch.report.result import Result
from rcl_torch.report.tables import shortlist
from rcl_torch.report.wording import RCL, capital, describe

TERMS = {
    "arm": "One value of the treatment. The control is the arm that the others are compared with.",
    "confounder": "Something that affects both a row's arm and its outcome.",
    "covariate": "A column that the study adjusts for, because it may be a confounder.",
    "propensity": "A row's chance of being in an arm, judging by its covariates.",
    "cross-fitting": (
        "The rows are split into folds, and each fold is predicted by models fitted to the "
        "others. Such predictions are called out-of-fold."
    ),
    "interval": "The effects that are compatible with the data, if the assumptions hold.",
    "relative change": "The effect as a share of the mean under the control; also called lift.",
    "hidden confounder": (
        "A confounder that is not among the covariates. The strength that one would need to "
        "bring the estimate to zero is called the robustness value."
    ),
    "standardised difference": (
        "The gap between two arms' means of a covariate, in standard deviations."
    ),
    "RCL": (
        f"{RCL}. It predicts each row's outcome under every arm, then corrects the averages by "
        "weighted prediction errors. Its weights never divide by a propensity, so rare rows "
        "cannot dominate. RCL(2,1) is its usual order."
    ),
}
INPUT_TERMS = {
    "view": "One way to turn text or images into numbers, such as counts of words or the pixels.",
    "balancing": "Weighting the rows so that the arms look alike in the covariates and the views.",
    "ridge": "A penalty on uneven weights. Less of it balances harder, and adds noise.",
}
POINTS = "The difference of two percentages: from 10% to 12% is 2 points, and a change of 20%."


def glossary(result: Result) -> dict[str, str]:
    """The terms, then the estimators that this report compares."""
    points = {"percentage points": POINTS} if result.design.sample.binary else {}
    terms = TERMS | points | (INPUT_TERMS if "views" in result.extras else {})
    return terms | {name: f"{capital(describe(name))}." for name in shortlist(result)}
