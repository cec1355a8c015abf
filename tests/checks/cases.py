"""Evidence made by hand, so that the checks' tests train nothing."""

import dataclasses

import numpy as np
import torch

from rcl_torch import Estimate
from rcl_torch.checks import diagnostics
from rcl_torch.checks.catalog import run_checks
from rcl_torch.checks.evidence import Evidence
from rcl_torch.models.crossfit import OutOfFold
from rcl_torch.study.analysis import predictions_of


def diagnose(design, rows, g, pi, weights, spec="ipw", **options):
    design = dataclasses.replace(design, default_covariates=False)
    predicted = predictions_of(design.sample, OutOfFold(rows, rows, g, np.asarray(pi)), None)
    n = len(design.arms)
    chosen = Estimate(torch.zeros(n), torch.eye(n), torch.from_numpy(weights))
    evidence = Evidence(design, rows, predicted, chosen, spec, **options)
    return diagnostics.diagnose(evidence, run_checks(evidence))
