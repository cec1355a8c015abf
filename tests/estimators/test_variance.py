"""The parts of a study's standard error, against NumPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.special import expit, logit

from rcl_torch import Baseline, RCLHead
from rcl_torch.estimators.model_error import model_error
from rcl_torch.estimators.rows import make_rows


def problem(rows=300):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    pi, g = expit(x), np.column_stack([x, 1 + x])
    t = (rng.random(rows) < pi).astype(int)
    return g, pi, t, x + t + rng.normal(size=rows), rng.exponential(size=rows)


def test_the_model_error_is_that_of_a_weighted_parabola():
    g, pi, t, y, w = arrays = problem()
    *tensors, weights = map(torch.tensor, arrays)
    estimate = RCLHead()(*tensors, weights=weights)
    found = model_error(make_rows(*tensors, weights, True), estimate.weights)[:, 1]
    h, share = np.vander(logit(pi), 3), w / w.sum()
    lacking = (share * (1 - estimate.weights[:, 1].numpy())) @ h
    slopes = np.linalg.solve(h.T @ (h * (share * t)[:, None]), lacking)
    np.testing.assert_allclose(found, share * t * (y - g[:, 1]) * (h @ slopes), atol=1e-9)


def test_cluster_errors_equal_those_of_statsmodels():
    g, pi, t, y, _ = problem()
    clusters = np.arange(len(t)) % 6
    found = Baseline("unadjusted")(
        *map(torch.tensor, (g, pi, t, y)), clusters=torch.tensor(clusters)
    )
    options = {"groups": clusters, "use_correction": False}
    peer = sm.OLS(y, sm.add_constant(t)).fit(cov_type="cluster", cov_kwds=options)
    assert float(found.std_error()) == pytest.approx(peer.bse[1] * (6 / 5) ** 0.5)
