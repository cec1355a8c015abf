"""Further outcomes, a denominator or placebos, fitted as the outcome is and on the same splits."""

from dataclasses import replace

import numpy as np

from rcl_torch.models.crossfit import OutOfFold
from rcl_torch.study.plan import Plan
from rcl_torch.study.predictor import Predictor
from rcl_torch.tables.design import Design
from rcl_torch.tables.sample import Sample


def companion_sample(design: Design, name: str) -> Sample:
    """The study's sample with that column as its outcome. A placebo is not its own covariate."""
    values, covariates = design.companions[name], design.encoder.covariates
    sample = design.sample
    if name in design.placebo and name in covariates:
        sample = design.without([covariates.index(name)])
    seen, outcome = ~np.isnan(values), np.nan_to_num(values)
    binary = bool(np.isin(outcome, (0, 1)).all())
    return replace(sample, outcome=outcome, binary=binary, observed=None if seen.all() else seen)


def with_companions(
    predicted: OutOfFold, design: Design, plan: Plan, predictor: Predictor
) -> OutOfFold:
    """`predicted`, with each companion's "outcome_pred", and its "response" if some are missing.

    Each costs one more fit. A study of given predictions has no model to fit, so there each arm's
    mean stands in, and the estimator's weights do the adjusting.
    """
    found = {}
    for name in design.companions:
        sample = companion_sample(design, name)
        own = predictor.refit(sample, plan) if predictor.splits else _by_arm(sample, predicted)
        found[name] = {"outcome_pred": own.outcome_pred}
        if own.response is not None:
            found[name]["response"] = own.response
    return replace(predicted, companions=found)


def _by_arm(sample: Sample, like: OutOfFold) -> OutOfFold:
    """Each arm's mean, and its share of rows with a value, as predictions for `like`'s rows."""
    arm, shape = sample.treatment, (len(like.rows), 1)
    seen = np.bincount(arm, sample.observed)
    response = None if sample.observed is None else np.tile(seen / np.bincount(arm), shape)
    means = np.tile(np.bincount(arm, sample.outcome) / seen, shape)
    return replace(like, outcome_pred=means, response=response)
