"""The out-of-fold loss, against scikit-learn and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import log_loss

from rcl_torch.checks.score import out_of_fold_loss
from rcl_torch.tables.sample import Sample


def test_the_loss_is_the_negative_log_likelihood_of_arm_and_outcome():
    rng, rows = np.random.default_rng(0), np.arange(200)
    arm, y, w = rng.integers(0, 3, 200), rng.normal(size=200), rng.uniform(1, 3, 200)
    pi, g = rng.dirichlet([9, 9, 9], 200), rng.uniform(0.1, 0.9, (200, 3))
    sample, own = Sample(np.empty((200, 0)), arm, y, 3), g[rows, arm]
    z = (y - own) / y.std()
    density = norm.logpdf(z, scale=np.sqrt(np.mean(z**2))).mean() + np.log(2 * np.pi) / 2
    loss = out_of_fold_loss(sample, rows, g, pi)
    assert loss == pytest.approx(log_loss(arm, pi) - density)
    in_grams = replace(sample, outcome=1000 * y + 5)
    assert out_of_fold_loss(in_grams, rows, 1000 * g + 5, pi) == pytest.approx(loss)

    seen = rows % 4 > 0
    events = replace(sample, outcome=1.0 * (y > 0) * seen, binary=True, weights=w, observed=seen)
    expected = log_loss(arm, pi, sample_weight=w) + log_loss(y > 0, own, sample_weight=w * seen)
    assert out_of_fold_loss(events, rows, g, pi) == pytest.approx(expected)
