"""The single-index model, and the line that a network starts from."""

import numpy as np
import pytest
import torch

from benchmarks import problems
from rcl_torch import estimate_ate, load_study
from rcl_torch.models.process.index import SingleIndex
from rcl_torch.models.process.regression import Observations

SLOPES = np.r_[0.4, -0.3, 0.3, 0.2, np.zeros(11)]


def rows_of(z, arm, y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    z, y, weights = (torch.from_numpy(part).float() for part in (z, y, weights))
    return Observations(z, torch.from_numpy(arm), y, weights, int(arm.max()) + 1)


def test_strong_slopes_are_those_of_weighted_least_squares_beside_the_arms_levels():
    rng = np.random.default_rng(0)
    z, weights = rng.normal(size=(2000, 3)), rng.uniform(0.2, 1.8, 2000)
    arm = (z[:, 0] + rng.normal(size=2000) > 0).astype(int)
    y = z @ [1, -1, 0.5] + 2 * arm + rng.normal(size=2000)
    design = np.c_[z, np.eye(2)[arm]]
    expected = np.linalg.solve(design.T * weights @ design, design.T * weights @ y)[:3]
    np.testing.assert_allclose(
        SingleIndex().slopes(rows_of(z, arm, y, weights), 3)[0], expected, atol=1e-3
    )


def test_each_arms_link_is_recovered_where_a_line_for_each_arm_fails():
    rng = np.random.default_rng(0)
    z, arm = rng.normal(size=(1500, 15)), np.arange(1500) % 3
    u = z @ SLOPES
    truth = np.c_[np.exp(u), u + 1, np.tanh(2 * u)]
    y = truth[np.arange(1500), arm] + 0.2 * rng.normal(size=1500)
    index = SingleIndex().index(rows_of(z[:900], arm[:900], y[:900]))
    errors = index(torch.from_numpy(z[900:]).float()).numpy() - truth[900:]
    line = np.polyval(np.polyfit(u, truth[:, 0], 1), u) - truth[:, 0]
    assert np.sqrt(np.square(errors).mean(0)).max() < 0.1 < line.std() / 3


def test_a_slight_misfit_does_not_part_the_curves_of_arms_that_barely_overlap():
    z = np.random.default_rng(0).normal(size=(1000, 15))
    u = z @ SLOPES
    arm = 1 * (u > 0.5)
    rows = rows_of(z, arm, u + 0.003 * u**2 * z[:, 0] + 0.2 * arm)
    now, without = (
        abs(SingleIndex(least_noise=least).index(rows)(rows.z).diff().mean() - 0.2)
        for least in (SingleIndex.least_noise, 1e-6)
    )
    assert now < 0.01 < without


@pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
def test_the_wide_start_removes_dragonnets_bias_from_thresholds_and_is_stored(tmp_path):
    p, errors = problems.thresholds(100, 2000), {}
    for wide in (False, True):
        model = {"name": "dragonnet", "wide": wide}
        study = estimate_ate(p.x[:, :12], p.treatment, p.outcome, model=model, estimator="rcl_2_1")
        errors[wide] = (study.effects["estimate"][0] - p.truth[0]) / study.effects["std_error"][0]
    assert abs(errors[True]) < 2 < errors[False]
    study.save(tmp_path / "study.rcl")
    again = load_study(tmp_path / "study.rcl")
    np.testing.assert_array_equal(again.predict(p.x[:9, :12]), study.predict(p.x[:9, :12]))


@pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")
def test_the_linear_start_removes_dragonnets_bias_from_many_weak_confounders(tmp_path):
    p, errors = problems.dense(100), {}
    for start in (False, True):
        model = {"name": "dragonnet", "linear_start": start, "wide": False}
        study = estimate_ate(p.x, p.treatment, p.outcome, model=model, estimator="rcl_2_1")
        errors[start] = (study.effects["estimate"][0] - p.truth[0]) / study.effects["std_error"][0]
    assert abs(errors[True]) < 2.5 < errors[False]
    study.save(tmp_path / "study.rcl")
    again = load_study(tmp_path / "study.rcl")
    np.testing.assert_array_equal(again.predict(p.x[:9]), study.predict(p.x[:9]))
