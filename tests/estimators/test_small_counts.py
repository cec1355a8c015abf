"""Intervals with few rows, clusters or events, against SciPy, statsmodels and simulation."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from statsmodels.stats.proportion import confint_proportions_2indep

from rcl_torch import Baseline, RCLHead
from rcl_torch.estimators.student import student_quantile, student_tail
from tests.oracle import covered, tensors

SCALES = "difference", "risk_ratio", "odds_ratio"


def trial(t, y, n=2, **more):
    """The plain means of a randomised trial; `y` may hold many draws."""
    t, y = tensors(np.broadcast_to(t, y.shape).copy(), y.astype(float))
    g = y.new_zeros(()).expand(*y.shape, n)
    return Baseline("unadjusted", validate=False)(g, g + 1 / n, t, y, **more)


def table(events, rows):
    y = np.concatenate([np.arange(size) < count for count, size in zip(events, rows, strict=True)])
    return trial(np.repeat(range(len(rows)), rows), y, len(rows))


@pytest.mark.parametrize("df", [1, 1.5, 2, 4.5, 30, 1e3, 1e7])
def test_students_distribution_equals_scipys(df):
    tails = np.array([0.9, 0.5, 0.05, 1e-3, 1e-6])
    t = stats.t.isf(tails / 2, df)
    freedom = torch.tensor(float(df)).double()
    np.testing.assert_allclose(student_tail(torch.tensor(t), freedom), tails, rtol=1e-6)
    np.testing.assert_allclose(student_quantile(torch.tensor(tails), freedom), t, rtol=1e-5)


def test_equal_arms_get_students_test_and_interval():
    y = np.random.default_rng(0).normal(size=12)
    found, peer = trial(np.arange(12) // 6, y), stats.ttest_ind(y[6:], y[:6])
    assert float(found.p_value()) == pytest.approx(peer.pvalue)
    np.testing.assert_allclose(found.interval(), peer.confidence_interval(), rtol=1e-6)
    own = stats.ttest_1samp(y[:6], 0).confidence_interval()
    np.testing.assert_allclose([end[0] for end in found.mean_intervals()], own, rtol=1e-6)


def test_equal_clusters_get_students_test_of_their_means():
    y = np.random.default_rng(0).normal(size=(8, 5))
    found = trial(np.arange(40) // 20, y.ravel(), clusters=torch.arange(40) // 5)
    assert float(found.p_value()) == pytest.approx(stats.ttest_ind(*y.mean(1).reshape(2, 4))[1])
    crossed = trial(np.arange(40) % 2, y.ravel(), clusters=torch.arange(40) // 10)
    means = y.reshape(4, 5, 2).mean(1)
    assert float(crossed.p_value()) == pytest.approx(stats.ttest_rel(*means.T).pvalue)


def test_an_arm_in_one_cluster_has_no_interval():
    y, clusters = np.random.default_rng(0).normal(size=40), torch.arange(40) // 5
    found = trial(np.arange(40) < 5, y, clusters=clusters)
    assert found.ate().isfinite() and found.p_value().isnan() and found.interval()[0].isnan()


@pytest.mark.parametrize("events", [0, 1, 2, 5, 40, 199])
def test_a_risks_limits_are_near_the_exact_mid_p_ones(events):
    def limit(tail):
        def gap(p):
            return stats.binom.cdf(events, 200, p) - stats.binom.pmf(events, 200, p) / 2 - tail

        return optimize.brentq(gap, 0, 1) if gap(0) > 0 else 0

    low, high = (float(end[0]) for end in table([events, 9], [200, 200]).mean_intervals())
    exact = limit(0.975), limit(0.025)
    assert (low, high) == pytest.approx(exact, abs=0.06 * (exact[1] - exact[0]))


@pytest.mark.parametrize("scale", SCALES)
def test_large_counts_give_the_wald_interval_and_middling_ones_the_score_interval(scale):
    large = table([6000, 7000], [20_000, 20_000])
    low, high = replace(large, counts=None).interval(scale=scale)
    np.testing.assert_allclose(large.interval(scale=scale), (low, high), atol=(high - low) / 500)
    compare = dict(zip(SCALES, ("diff", "ratio", "odds-ratio"), strict=True))[scale]
    peer = confint_proportions_2indep(45, 300, 20, 250, method="score", compare=compare)
    np.testing.assert_allclose(table([20, 45], [250, 300]).interval(scale=scale), peer, rtol=0.04)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("events", [(0, 9), (9, 1), (3, 30), (50, 70)])
def test_the_interval_just_reaches_no_effect_at_the_p_value(scale, events):
    found = table(events, [50, 80])
    ends = found.interval(level=1 - float(found.p_value(scale=scale)), scale=scale)
    assert min(abs(float(end) - (scale != "difference")) for end in ends) < 1e-4


def test_a_ratio_without_events_is_undefined_and_has_an_open_interval():
    found = table([0, 50, 0], [100, 5000, 100])
    assert found.ate(scale="risk_ratio").isnan() and found.p_value() > 0.2
    low, high = found.joint_intervals([(1, 0), (2, 1), (2, 0)], scale="risk_ratio")
    assert 0.1 < low[0] < 1 < high[1] < 10 and low[1:].tolist() == [0, 0]
    assert high[0] == high[2] == torch.inf
    assert replace(found, counts=None).p_value() < 1e-7


@pytest.mark.parametrize("spend", [False, True], ids=["yes/no", "amounts"])
def test_a_small_holdout_with_rare_events_is_rarely_significant_and_wald_often_is(spend):
    rng = np.random.default_rng(0)
    y = rng.random((600, 1500)) < 0.015
    found = trial(np.arange(1500) >= 100, y * rng.exponential(30, y.shape) if spend else y)
    assert 0.01 <= (found.p_value() < 0.05).double().mean() <= 0.07
    assert (replace(found, counts=None).p_value() < 0.05).double().mean() > 0.15
    assert (
        0.93
        <= covered([end[:, 0] for end in found.mean_intervals()], 0.45 if spend else 0.015)
        < 0.995
    )


def test_joint_intervals_of_ratios_hold_with_few_events_and_walds_do_not():
    risks, t = np.array([0.03, 0.03, 0.09]), np.arange(300) % 3
    found = trial(t, np.random.default_rng(0).random((500, 300)) < risks[t], 3)

    def together(estimate):
        low, high = estimate.joint_intervals([(1, 0), (2, 0)], scale="risk_ratio")
        return ((low < torch.tensor([1, 3])) & (torch.tensor([1, 3]) < high)).all(1).double().mean()

    assert 0.94 <= together(found) <= 0.985 and together(replace(found, counts=None)) < 0.92


def test_five_treated_clusters_cover_and_the_normal_interval_does_not():
    rng, cluster = np.random.default_rng(0), np.repeat(range(15), np.arange(15) % 3 * 2 + 4)
    y = rng.normal(size=(2000, 15))[:, cluster] + rng.normal(size=(2000, len(cluster)))
    found = trial(cluster < 5, y, clusters=torch.tensor(cluster).expand(y.shape))
    assert 0.935 <= covered(found.interval(), 0) <= 0.98
    assert covered(replace(found, counts=None).interval(), 0) < 0.92


@pytest.mark.parametrize("scale", SCALES[:2])
def test_intervals_and_p_values_have_gradients(scale):
    rng = np.random.default_rng(0)
    g, pi = tensors(rng.uniform(0.2, 0.5, (24, 2)), rng.uniform(0.3, 0.7, 24))
    t, y = torch.arange(24) % 2, (torch.arange(24) % 3 == 0).double()

    def inference(g, pi):
        found = RCLHead()(g, pi, t, y)
        return torch.stack([*found.interval(scale=scale), found.p_value(scale=scale)])

    inputs = g.requires_grad_(), pi.requires_grad_()
    assert torch.autograd.gradcheck(inference, inputs, atol=1e-4, rtol=5e-3, fast_mode=True)
    y = y * t  # an arm without events
    assert all(part.isfinite().all() for part in torch.autograd.grad(inference(g, pi)[0], inputs))
