import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rcl_torch import Baseline, InputError, RCLHead, RCLWarning
from rcl_torch.estimators import polynomial, resampling
from rcl_torch.estimators.catalog import make_estimator
from rcl_torch.estimators.spec import RCLSpec
from tests import oracle
from tests.oracle import random_problem, tensors

REFERENCE = json.loads((Path(__file__).parent / "reference" / "estimators.json").read_text())
SAMPLE = [np.array(REFERENCE[k]) for k in ("outcome_pred", "propensity", "treatment", "outcome")]
VARIETY = [
    {},
    {"r": 2, "k": 2},
    {"r": 4, "k": 3},
    {"r": 4, "k": 2, "variant": "published"},
    {"strata": 3},
    {"strata": 5, "k": 2},
]
odd_orders = pytest.mark.filterwarnings("ignore:RCL with r=3")


@odd_orders
@pytest.mark.parametrize("name", REFERENCE["means"])
def test_arm_means_equal_the_reference(name):
    means = make_estimator(name)(*tensors(*SAMPLE)).means
    np.testing.assert_allclose(means, REFERENCE["means"][name], rtol=0, atol=1e-9)


@pytest.mark.parametrize("k", [1, 2])
def test_resampling_the_published_variant_gives_the_authors_numbers(k):
    head = RCLHead(2, k, resamples=20_000, variant="published", seed=0)
    expected = REFERENCE["authors_code"][f"rcl_2_{k}"]
    np.testing.assert_allclose(head(*tensors(*SAMPLE)).means, expected, atol=0.004)


def test_dml_equals_doubleml_on_the_same_predictions():
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    g, pi, t, y = random_problem(400, arms=2)
    data = doubleml.DoubleMLData.from_arrays(g, y, t)
    peer = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression())
    given = {"ml_g0": g[:, :1], "ml_g1": g[:, 1:], "ml_m": pi[:, 1:].clip(0.011, 0.989)}
    peer.fit(external_predictions={"d": given})
    for name in ("dml", "aipw"):
        ours = Baseline(name)(*tensors(g, given["ml_m"][:, 0], t, y))
        assert float(ours.ate(1, 0)) == pytest.approx(peer.coef[0], abs=1e-12)
        assert float(ours.std_error(1, 0)) == pytest.approx(peer.se[0], abs=1e-12)
        assert float(replace(ours, counts=None).p_value()) == pytest.approx(peer.pval[0], abs=1e-12)


def test_trimming_clips_and_drops_no_row():
    g, pi, t, y = random_problem(arms=2)
    pi[0], pi[1] = (1e-6, 1 - 1e-6), (1, 0)
    weights = (t[:, None] == [0, 1]) / pi.clip(0.01, 0.99)
    expected = (g + weights * (y[:, None] - g)).mean(0)
    np.testing.assert_allclose(Baseline("dml_trim")(*tensors(g, pi, t, y)).means, expected)


def test_the_unadjusted_difference_has_welchs_error_and_direct_regression_has_none():
    g, pi, t, y = random_problem(arms=2)
    plain = Baseline("unadjusted")(*tensors(g, pi, t, y))
    assert float(plain.ate()) == pytest.approx(y[t == 1].mean() - y[t == 0].mean())
    variance = sum(y[t == arm].var() / (t == arm).sum() for arm in (0, 1))
    assert float(plain.std_error()) == pytest.approx(variance**0.5)
    assert Baseline("dr")(*tensors(g, pi, t, y)).std_error().isnan()


@given(
    rows=st.integers(30, 200),
    arms=st.integers(2, 5),
    seed=st.integers(0, 999),
    options=st.sampled_from(VARIETY),
    decimals=st.sampled_from([1, 12]),
)
def test_the_head_equals_plain_loops_whatever_the_ties_and_the_row_order(
    rows, arms, seed, options, decimals
):
    g, pi, t, y = random_problem(rows, arms, seed)
    pi = pi.round(decimals)
    pi /= pi.sum(1, keepdims=True)
    order = np.random.default_rng(seed).permutation(rows)
    estimate = RCLHead(**options)(*tensors(g[order], pi[order], t[order], y[order]))
    np.testing.assert_allclose(estimate.means, oracle.rcl(g, pi, t, y, **options), atol=1e-9)
    from_weights = (g[order] + estimate.weights.numpy() * (y[:, None] - g)[order]).mean(0)
    np.testing.assert_allclose(estimate.means, from_weights, atol=1e-9)
    if "variant" not in options:
        np.testing.assert_allclose(estimate.weights.mean(0), 1, atol=1e-9)


def test_a_long_weighted_sample_equals_plain_loops_too():
    problem, w = random_problem(5000), np.linspace(0, 2, 5000)
    estimate = RCLHead(4, 3)(*tensors(*problem), weights=torch.tensor(w))
    np.testing.assert_allclose(estimate.means, oracle.rcl(*problem, w, 4, 3), atol=1e-9)


@odd_orders
@pytest.mark.parametrize("options", [*VARIETY, {"r": 3, "k": 3}])
def test_the_covariance_is_that_of_the_derivative_in_each_rows_weight(options):
    g, pi, t, y = random_problem(100)
    w = np.ones(100) if "strata" in options else np.random.default_rng(1).uniform(0.5, 3, 100)
    terms = oracle.influence(lambda w: oracle.rcl(g, pi, t, y, w, **options), w)
    estimate = RCLHead(**options)(*tensors(g, pi, t, y), weights=torch.tensor(w))
    np.testing.assert_allclose(estimate.influence, terms, atol=1e-7)
    np.testing.assert_allclose(estimate.covariance, terms.T @ terms, rtol=1e-5)


@pytest.mark.parametrize("name", ["rcl_2_1", "rcl_4_2", "dml", "ipw", "unadjusted"])
def test_whole_weights_count_like_repeated_rows(name):
    problem = random_problem()
    w = np.random.default_rng(0).integers(0, 4, 120)
    weighted = make_estimator(name)(*tensors(*problem), weights=torch.tensor(w * 1e-3))
    repeated = make_estimator(name)(*tensors(*(part.repeat(w, 0) for part in problem)))
    torch.testing.assert_close(weighted.means, repeated.means)


@pytest.mark.parametrize("options", [*VARIETY, {"resamples": 7, "seed": 0, "strata": 2}])
def test_gradcheck(options):
    g, pi, t, y = tensors(*random_problem(70, arms=2))
    head = RCLHead(**options)

    def outputs(g, pi, y):
        estimate = head(g, pi, t, y)
        error = () if "resamples" in options else (estimate.std_error(),)
        return estimate.means, *error, head.penalty(g, fixed, t, y)

    fixed = pi.clone()
    inputs = [part.requires_grad_() for part in (g, pi, y)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize(("r", "k"), [(2, 1), (2, 2), (3, 2), (3, 3), (4, 2), (4, 4)])
@pytest.mark.parametrize("variant", ["theorem", "published"])
def test_the_theorems_score_is_orthogonal_to_order_k_and_the_published_one_is_not(r, k, variant):
    """E[score | Z] at one Z with π = 0.3, differentiated in the errors of g and π."""
    chance, indicator = torch.tensor([[0.7, 0.3], [0.0, 1.0]], dtype=torch.float64)
    moments = [(chance * (indicator - 0.3) ** q).sum() for q in range(r + 1)]
    a = polynomial.coefficients(moments, RCLSpec(r, k, variant=variant))
    g_error, pi_error = (torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in "gπ")
    multiplier = sum(c * (indicator - 0.3 - pi_error) ** q for q, c in a.items())
    bias = g_error - (chance * multiplier).sum() * g_error
    derivatives = list(torch.autograd.grad(bias, g_error, create_graph=True))
    for _ in range(k):
        derivatives += torch.autograd.grad(derivatives[-1], pi_error, create_graph=True)
    *vanishing, beyond = (abs(d.item()) for d in derivatives)
    if variant == "published" and k > 1:
        assert vanishing[0] > 0.9
    else:
        assert max(vanishing) < 1e-9
        assert beyond > 0.1 or k == r - 1  # there, m_1 = 0 gives one more order for free


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("strata", [1, 3])
def test_resampling_converges_to_the_exact_term_with_the_variance_it_reports(strata, weighted):
    problem = tensors(*random_problem())
    w = torch.linspace(0.2, 3, 120) if weighted else None
    exact = RCLHead(strata=strata)(*problem, weights=w)
    copies = [part.expand(500, *part.shape) for part in problem]
    spreads = []
    for resamples in (1, 25):
        head = RCLHead(resamples=resamples, strata=strata, seed=0)
        drawn = head(*copies, weights=None if w is None else w.expand(500, -1))
        claimed = (drawn.covariance[0] - exact.covariance).diagonal().sqrt()
        z = (drawn.means - exact.means) / claimed
        assert z.mean(0).abs().max() < 3.5 / 500**0.5
        assert ((z.std(0) - 1).abs() < 0.12).all()
        spreads.append(claimed)
    torch.testing.assert_close(spreads[0] / spreads[1], torch.full((3,), 5.0).double())


def test_resampling_is_seeded_and_holds_one_chunk_at_a_time(monkeypatch):
    problem, sizes, rand = tensors(*random_problem()), [], torch.rand
    monkeypatch.setattr(resampling, "CHUNK", 1000)
    monkeypatch.setattr(torch, "rand", lambda size, **kw: sizes.append(size) or rand(size, **kw))
    state = torch.get_rng_state()
    first, again, other = (RCLHead(resamples=51, seed=s)(*problem).means for s in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert max(map(np.prod, sizes)) <= 1000 and sum(size[-1] for size in sizes) == 3 * 51


@pytest.mark.parametrize("options", VARIETY[:3] + VARIETY[4:])
@pytest.mark.parametrize("propensity", ["constant", "zero", "perfect"])
def test_degenerate_propensities_give_the_arms_mean_residual(options, propensity):
    g, pi, t, y = random_problem(arms=2)
    pi = {"constant": np.full(120, 0.3), "zero": np.zeros(120), "perfect": t * 1.0}[propensity]
    estimate = RCLHead(**options)(*tensors(g, pi, t, y))
    expected = [g[:, i].mean() + (y - g[:, i])[t == i].mean() for i in (0, 1)]
    np.testing.assert_allclose(estimate.means, expected)
    assert estimate.std_error() > 0


def test_a_zero_propensity_breaks_dml_only_for_the_arm_that_a_row_got():
    g, pi, t, y = random_problem()
    pi[0] = (0, 0, 1)  # row 0 is in arm 0
    assert Baseline("dml")(*tensors(g, pi, t, y)).means.isfinite().tolist() == [False, True, True]
    assert RCLHead()(*tensors(g, pi, t, y)).covariance.isfinite().all()


def test_an_odd_order_is_flagged_where_its_moment_cancels():
    g, pi, t, y = random_problem(2000, arms=2)
    with pytest.warns(RCLWarning, match=r"m_3 = -?0\.0"):
        RCLHead(3)(*tensors(g, pi, t, y))
    with pytest.raises(InputError, match="Use an even r"):
        RCLHead(3)(*tensors(g, np.full(2000, 0.5), np.arange(2000) % 2, y))
    with pytest.warns(RCLWarning) as caught:
        RCLHead(3)(*tensors(g, np.full(2000, 0.1), np.arange(2000) % 10 == 0, y))
        RCLHead(3)(*tensors(g, pi, t, y))
    assert len(caught) == 1


def spoil(values, value):
    values = values.double().clone()
    values.view(-1)[3] = value
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g, p, t, y: (g, p, t, y[:, None]), r"outcome has shape \(120, 1\).*squeeze"),
        (lambda g, p, t, y: (g, p, t[:, None], y), r"treatment has shape \(120, 1\)"),
        (lambda g, p, t, y: (g, p[:, :1], t, y), "propensity has shape"),
        (lambda g, p, t, y: (g, p[:, 0], t, y), "propensity has shape"),
        (lambda g, p, t, y: (g[:, 0], p, t, y), "outcome_pred must have shape"),
        (lambda g, p, t, y: (g[None], p[None], t, y), "treatment has shape"),
        (lambda g, p, t, y: (g, p, t, y.numpy()), "must be a tensor"),
        (lambda g, p, t, y: (g, p, t, y.to("meta")), "one device"),
        (lambda g, p, t, y: (spoil(g, torch.inf), p, t, y), "outcome_pred holds NaN"),
        (lambda g, p, t, y: (g, spoil(p, torch.nan), t, y), "propensity holds NaN"),
        (lambda g, p, t, y: (g, p, t, spoil(y, torch.nan)), "outcome holds NaN"),
        (lambda g, p, t, y: (g, p.log(), t, y), "logits"),
        (lambda g, p, t, y: (g, p, t + 1, y), "whole numbers from 0 to 2"),
        (lambda g, p, t, y: (g, p, spoil(t, 0.5), y), "whole numbers"),
        (lambda g, p, t, y: (g, p, t.clamp(max=1), y), "Arm 2 has no rows"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        RCLHead()(*change(*tensors(*random_problem())))


@pytest.mark.parametrize(
    "options",
    [{"r": 1}, {"k": 0}, {"k": 3}, {"r": 2.5}, {"resamples": 0}, {"strata": 0}, {"variant": "x"}],
)
def test_invalid_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        RCLHead(**options)


def test_bad_weights_levels_and_arms_are_refused():
    problem = tensors(*random_problem())
    with pytest.raises(InputError, match="not negative"):
        RCLHead()(*problem, weights=spoil(torch.ones(120), -1))
    with pytest.raises(InputError, match=r"such as 0\.95"):
        RCLHead()(*problem).interval(1, 0, level=95)
    with pytest.raises(InputError, match="numbered 0 to 2"):
        RCLHead()(*problem).ate(3, 0)
