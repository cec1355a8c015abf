"""Seeded simulations of the estimators with known nuisances. Each claim has a negative control."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import studentized_range

from rcl_torch import Baseline, Estimate, RCLHead
from rcl_torch.checks.estimates import outcome_model_gap
from rcl_torch.checks.evidence import Evidence
from rcl_torch.estimators.model_error import model_error
from rcl_torch.estimators.predictions import Predictions
from rcl_torch.estimators.rows import make_rows
from rcl_torch.estimators.spec import RCLSpec
from tests.oracle import covered, design_s, tensors


@pytest.mark.parametrize("s", [1, 3])
def test_intervals_cover_in_design_s_and_the_obvious_error_does_not(s):
    g, pi, t, y = design_s(2000, 1000, s, seed=s)
    for head in (RCLHead(), RCLHead(k=2), RCLHead(resamples=2, seed=0)):
        assert 0.93 <= covered(head(g, pi, t, y).interval(1, 0), 1) <= 0.97

    member = torch.nn.functional.one_hot(t)
    square = (member - torch.stack([1 - pi, pi], -1)) ** 2
    residual = (y[..., None] - g) * member
    filled = residual + (1 - member) * (residual.sum(1, True) / member.sum(1, True))
    scores = (g + square / square.mean(1, True) * filled).diff()[..., 0]
    margin = 1.96 * scores.std(1) / 1000**0.5
    assert covered((scores.mean(1) - margin, scores.mean(1) + margin), 1) < 0.9


def test_stratified_intervals_cover_under_a_wrong_outcome_model_and_pooled_ones_do_not():
    g, pi, t, y = design_s(600, 2000, 1, seed=0)
    assert 0.92 <= covered(RCLHead(strata="auto")(0.7 * g, pi, t, y).interval(), 1) <= 0.97
    assert covered(RCLHead()(0.7 * g, pi, t, y).interval(), 1) < 0.8


def test_intervals_allow_for_a_fitted_outcome_model_and_the_heads_alone_do_not():
    _, pi, t, y = design_s(1000, 1000, 3, seed=0)
    basis = pi.logit()[..., None] ** torch.arange(3)  # each arm's model is a parabola in Z₁
    fits = [
        torch.linalg.lstsq(basis * (t == i)[..., None], (y * (t == i))[..., None]) for i in (0, 1)
    ]
    problem = torch.cat([basis @ fit.solution for fit in fits], -1), pi, t, y
    fixed = RCLHead()(*problem)
    influence = fixed.influence + model_error(make_rows(*problem, None, True), fixed.weights)
    assert 0.92 <= covered(Estimate(fixed.means, influence.mT @ influence).interval(), 1) <= 0.97
    assert covered(fixed.interval(), 1) < 0.85


def test_strata_remove_the_bias_of_a_missing_outcome_model():
    g, pi, t, y = design_s(20, 50_000, 1, seed=0)
    assert abs(RCLHead(strata="auto")(0 * g, pi, t, y).ate().mean() - 1) < 0.03
    assert float(RCLHead()(0 * g, pi, t, y).ate().mean() - 1) == pytest.approx(0.28, abs=0.02)


def test_strata_halve_the_error_of_trimming_under_noisy_propensities():
    problem = design_s(400, 2000, 3, seed=0, noisy=True)
    ours, trimmed = (
        float((estimator(*problem).ate() - 1).square().mean().sqrt())
        for estimator in (RCLHead(strata="auto"), Baseline("dml_trim"))
    )
    assert 0.05 < ours < trimmed / 2


def share_warned(problems, clusters=None):
    warned = []
    for g, pi, t, y in zip(*problems, strict=True):
        rows = Predictions(g, torch.stack([1 - pi, pi], 1), t, y, None, clusters, None)
        pooled, stratified = (
            rows.estimate(RCLSpec(strata=s), fitted=False)[0] for s in (1, "auto")
        )
        design = SimpleNamespace(arms=[0, 1])
        gap = rows.gap(pooled, stratified)
        warned += outcome_model_gap(
            Evidence(design, None, rows, pooled, RCLSpec(), pooled=pooled, gap=gap)
        )
    assert all("rcl_stratified" in finding.message for finding in warned)
    return len(warned) / len(problems[0])


def test_the_gap_warning_fires_on_a_shrunken_outcome_model_and_rarely_on_the_true_one():
    g, *rest = design_s(200, 2000, 1, seed=0)
    assert share_warned([g, *rest]) <= 0.03
    assert 0.55 < share_warned([0.7 * g, *rest]) < 0.9


def test_the_gap_warning_does_not_count_a_clusters_rows_as_independent():
    copied = [part.repeat_interleave(8, 1) for part in design_s(60, 500, 1, seed=0)]
    assert share_warned(copied, torch.arange(4000) // 8) <= 0.05
    assert share_warned(copied) > 0.2


def test_sample_weights_reach_the_population_that_they_describe():
    g, pi, t, y = design_s(1500, 800, 1, seed=0)
    z1 = g.diff()[..., 0] - 1
    weights = (0.5 * z1).exp()  # tilts Z₁ to N(0.5, 1), where the ATE is 1.5
    for head in (RCLHead(), RCLHead(strata="auto")):
        assert 0.925 <= covered(head(g, pi, t, y, weights=weights).interval(), 1.5) <= 0.97
    assert covered(RCLHead()(g, pi, t, y).interval(), 1.5) < 0.1


def test_cluster_errors_cover_and_ignoring_the_clusters_does_not():
    rng = np.random.default_rng(0)
    clusters = rng.permuted(np.tile(np.arange(600) % 100, (1500, 1)), axis=1)
    pi = rng.uniform(0.2, 0.8, (1500, 100))
    t = rng.random(pi.shape) < pi
    shared = t + rng.normal(size=pi.shape)
    pi, t, shared = (np.take_along_axis(part, clusters, 1) for part in (pi, t, shared))
    g = np.zeros((1500, 600, 1)) + np.arange(2)
    problem = tensors(g, pi, t, shared + rng.normal(size=t.shape))
    robust = RCLHead()(*problem, clusters=torch.tensor(clusters * 7 - 3))
    assert 0.93 <= covered(robust.interval(), 1) <= 0.97
    assert covered(RCLHead()(*problem).interval(), 1) < 0.8


def test_simultaneous_intervals_hold_together_and_separate_ones_do_not():
    rng = np.random.default_rng(0)
    t = rng.integers(0, 4, (1500, 600))
    g, pi = np.zeros((1500, 600, 1)) + np.arange(4), np.full((1500, 600, 4), 0.25)
    estimate = RCLHead()(*tensors(g, pi, t, t + rng.normal(size=t.shape)))
    pairs = [(i, j) for i in range(4) for j in range(i)]
    truth = torch.tensor([i - j for i, j in pairs])

    def together(low, high):
        return float(((low < truth) & (truth < high)).all(-1).double().mean())

    low, high = estimate.joint_intervals(pairs)
    assert 0.93 <= together(low, high) <= 0.97
    critical = (high - low)[:, 0] / 2 / estimate.std_error(1, 0)
    tukey = studentized_range.ppf(0.95, 4, 300) / 2**0.5  # two arms have about 300 rows
    assert float(critical.mean()) == pytest.approx(tukey, abs=0.02)
    separate = zip(*(estimate.interval(i, j) for i, j in pairs), strict=True)
    assert together(*(torch.stack(ends, -1) for ends in separate)) < 0.85


@pytest.mark.parametrize(("scale", "truth"), [("risk_ratio", 5 / 3), ("odds_ratio", 7 / 3)])
def test_ratio_intervals_cover_and_unadjusted_ones_do_not(scale, truth):
    rng = np.random.default_rng(0)
    z = rng.uniform(-0.25, 0.25, (1500, 1000))
    g, pi = z[..., None] + [0.3, 0.5], 0.5 + 1.4 * z
    t = rng.random(z.shape) < pi
    problem = tensors(g, pi, t, rng.random(z.shape) < np.where(t, g[..., 1], g[..., 0]))
    assert 0.93 <= covered(RCLHead()(*problem).interval(scale=scale), truth) <= 0.97
    assert covered(Baseline("unadjusted")(*problem).interval(scale=scale), truth) < 0.3
