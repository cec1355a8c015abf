"""Fitted models that cost a millisecond, and one estimator alone, for tests with many draws."""

import numpy as np
from scipy.special import softmax

from rcl_torch import Fitted, Learner
from rcl_torch.estimators.spec import parse_estimator
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.study.analysis import predictions_of
from rcl_torch.study.api import request_for


class FittedLines(Fitted):
    def __init__(self, centre, gain, members):
        self.centre, self.gain, self.members = centre, gain, members

    def terms(self, x):
        return np.column_stack([np.ones(len(x)), np.nan_to_num((x - self.centre) * self.gain)])

    def predict(self, x, member):
        z, (slopes, logits) = self.terms(x), self.members[member]
        return z @ slopes, softmax(z @ logits, 1)


class Lines(Learner):
    """Ridge regression in each arm, and logistic regression of each arm against the control."""

    def fit(self, sample, splits, seed, runtime, progress=None):
        spread = np.nanstd(sample.x, 0)
        fitted = FittedLines(np.nanmean(sample.x, 0), 1 / np.where(spread > 0, spread, 1), [])
        z = fitted.terms(sample.x)
        penalty = np.diag([0.0] + [1.0] * (z.shape[1] - 1))
        for split in splits:
            rows = np.concatenate([split.train, split.validation])
            slopes, logits = np.zeros((2, z.shape[1], sample.n_arms))
            for arm in range(sample.n_arms):
                own = rows[sample.treatment[rows] == arm]
                gram = z[own].T @ z[own] + penalty
                slopes[:, arm] = np.linalg.solve(gram, sample.outcome[own] @ z[own])
                if arm:
                    both = rows[np.isin(sample.treatment[rows], [0, arm])]
                    logits[:, arm] = _logistic(z[both], sample.treatment[both] == arm, penalty)
            fitted.members.append((slopes, logits))
        return fitted


def _logistic(z, event, penalty):
    found = np.zeros(z.shape[1])
    for _ in range(7):
        p = 1 / (1 + np.exp(-z @ found))
        found += np.linalg.solve(
            z.T * (p * (1 - p)) @ z + penalty, (event - p) @ z - penalty @ found
        )
    return found


QUICK = {"model": Lines(), "estimator": "rcl_balanced"}


class Fit:
    """The out-of-fold predictions of a table with the columns t and y."""

    def __init__(self, frame, **roles):
        request = request_for(frame, "t", "y", **QUICK, folds=3, **roles)
        self.plan, self.design = request.plan, request.design
        self.predicted = cross_fit(QUICK["model"], self.design.sample, request.splits)

    def rows(self, **inference):
        plan = self.plan.with_estimator("rcl_balanced", **inference)
        return predictions_of(self.design.sample, self.predicted, None, plan)

    def estimate(self, estimator="rcl_balanced", **inference):
        return self.rows(**inference).estimate(parse_estimator(estimator))[0]


def holds(estimate, truth, arm=1, scale="difference"):
    low, high = estimate.interval(arm, 0, scale=scale)
    return bool(low <= truth <= high)
