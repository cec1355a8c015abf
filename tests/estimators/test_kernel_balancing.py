"""Balancing on features, on a confounder that is spread over more columns than a fit can learn."""

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax

from rcl_torch import Baseline, InputError, RCLHead
from rcl_torch.estimators.kernel import learn_kernel
from rcl_torch.linalg.eigen import leading

T = torch.as_tensor


def spread_out(seed, rows=300, arms=2, copies=1, binary=False, variation=0.0):
    """The features, the head's arguments with empty predictions, and each row's mean outcomes."""
    r = np.random.default_rng(seed)
    x = r.normal(size=(rows, 150)) * np.arange(1, 151) ** -0.5
    u = x @ r.normal(size=150)
    u, step = (u / u.std())[:, None], np.arange(arms)
    t = (r.random((rows, 1)) > softmax(1.3 * u * step / step[-1], 1).cumsum(1)).sum(1)
    means = u + step * (1 + variation * u)
    means = expit(1.5 * means - 1) if binary else means
    own, noise = means[np.arange(rows), t], r.normal(size=rows)
    y = 1.0 * (r.random(rows) < own) if binary else own + noise
    x, t, y, means = (part.repeat(copies, 0) for part in (x, t, y, means))
    flat = torch.zeros(len(y), arms)
    return T(x).float(), (flat, flat + 1 / arms, T(t), T(y)), means


@pytest.mark.parametrize(
    ("design", "estimand"),
    [({}, "ate"), ({"variation": 1}, "att"), ({"arms": 3}, "ate"), ({"binary": True}, "ate")],
    ids=str,
)
def test_intervals_hold_where_those_of_flat_weights_do_not(design, estimand):
    z, flat, head = [], [], RCLHead(estimand=estimand)
    for seed in range(16):
        x, given, means = spread_out(seed, **design)
        among = given[2].numpy() == 1 if estimand == "att" else slice(None)
        arm, truth = means.shape[1] - 1, (means[among, -1] - means[among, 0]).mean()
        for scores, found in ((z, head(*given, features=x)), (flat, head(*given))):
            scores.append(float((found.ate(arm, 0) - truth) / found.std_error(arm, 0)))
    assert abs(np.mean(z)) < 0.75 and 0.3 < np.std(z) < 1.4 and np.mean(flat) > 3


def test_a_clusters_copies_give_what_one_row_does():
    x, given, _ = spread_out(0, 200)
    alone = RCLHead()(*given, features=x)
    x, given, _ = spread_out(0, 200, copies=3)
    clustered = RCLHead()(*given, features=x, clusters=torch.arange(600) // 3)
    assert abs(clustered.ate() - alone.ate()) < 0.5 * alone.std_error()
    assert 0.75 < clustered.std_error() / alone.std_error() < 1.35


def test_sample_weights_move_the_estimate_to_their_population():
    x, given, means = spread_out(1, 700, variation=1)
    effect = means[:, 1] - means[:, 0]
    weights = 0.1 + (effect > 1)
    found = RCLHead()(*given, features=x, weights=T(weights))
    assert abs(found.ate() - np.average(effect, weights=weights)) < 2 * found.std_error()
    assert abs(found.ate() - effect.mean()) > 2 * found.std_error()


def test_the_view_that_confounds_gets_the_kernel_and_a_rare_word_is_singled_out():
    x, (g, pi, t, y), _ = spread_out(2, 500)
    r = np.random.default_rng(0)
    shares = learn_kernel({"idle": T(r.normal(size=(500, 20))), "own": x}, t, y).shares
    assert shares["own"] > 0.9 and sum(shares.values()) == pytest.approx(1)
    words = r.random((500, 3000)) < 0.04
    t = T(1 * (r.random(500) < np.where(words[:, 7], 0.95, 0.45)))
    y = T(8 * words[:, 7] + r.normal(size=500)) + t
    kernel = learn_kernel(T(words).float().to_sparse(), t, y)
    assert (words[:, 7] == kernel.singled.numpy().T).all(1).any() and kernel.singled.shape[1] < 4
    oracle = np.linalg.lstsq(np.c_[t, words[:, 7], np.ones(500)], y)[0][0]
    assert abs(RCLHead()(g, pi, t, y, features=kernel).ate() - oracle) < 0.25
    assert RCLHead()(g, pi, t, y).ate() > oracle + 0.4


def test_the_features_repeat_a_numpy_kernel_of_sparse_rows_beyond_the_anchors():
    r = np.random.default_rng(3)
    x = (r.random((2600, 30)) < 0.2) * r.random((2600, 30))
    kernel = learn_kernel(T(x).float().to_sparse(), T(r.integers(0, 2, 2600)), T(x[:, 0]))
    exact = (x - x.mean(0))[::9] @ (x - x.mean(0))[::9].T / x.var(0).sum()
    np.testing.assert_allclose(kernel.features[::9] @ kernel.features[::9].T, exact, atol=0.03)


def test_the_gradient_in_the_features_and_the_outcome_is_the_true_one():
    x, (g, pi, t, y), _ = spread_out(4, 40)

    def inference(x, y):
        found = RCLHead()(g, pi, t, y, features=x)
        return torch.stack([found.ate(), found.std_error()])

    inputs = x[:, :4].double().requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(inference, inputs, fast_mode=True, atol=1e-4)


def test_equal_eigenvalues_have_a_finite_and_right_gradient():
    matrix = torch.eye(3, dtype=torch.float64, requires_grad=True)
    values, vectors = leading(matrix, 3)
    ((vectors * values) @ vectors.T).trace().backward()
    torch.testing.assert_close(matrix.grad, matrix.detach())


def test_a_batch_is_its_problems_and_the_weights_give_the_means():
    problems = [spread_out(seed, 80)[:2] for seed in range(2)]
    x = torch.stack([x for x, _ in problems])
    g, pi, t, y = map(torch.stack, zip(*(given for _, given in problems), strict=True))
    g = g + x[..., :1]
    together = RCLHead(balance=True)(g, pi, t, y, features=x, covariates=x[..., :2])
    alone = RCLHead(balance=True)(g[1], pi[1], t[1], y[1], features=x[1], covariates=x[1, :, :2])
    torch.testing.assert_close(together.interval(1, 0)[0][1], alone.interval(1, 0)[0])
    used = alone.outcome_pred
    torch.testing.assert_close((used + alone.weights * (y[1, :, None] - used)).mean(0), alone.means)


def test_an_outcome_model_counts_where_it_knows_more_than_the_features():
    x, (g, pi, t, y), _ = spread_out(5, 600)
    r = np.random.default_rng(0)
    hidden = T(r.normal(size=600))
    new = T(1 * (r.random(600) < expit(hidden.numpy())))
    y = y - t + new + 3 * hidden
    without, known = (
        RCLHead()(own, pi, new, y, features=x) for own in (g, g + 3 * hidden[:, None])
    )
    assert without.ate() > 2.5 and abs(known.ate() - 1) < 2 * known.std_error() < 0.7


@pytest.mark.parametrize(
    "change",
    [torch.zeros_like, lambda x: x[:, :0], lambda x: 1e12 * x, lambda x: x[:, [0] * 9], torch.sign],
)
@pytest.mark.parametrize("rows", [12, 90])
def test_degenerate_features_give_a_result_and_a_gradient(change, rows):
    x, given, _ = spread_out(6, rows)
    x, y = change(x).requires_grad_(), given[3].requires_grad_()
    with torch.autocast("cpu"):
        found = RCLHead()(*given, features=x)
    gradients = torch.autograd.grad(found.ate(), [x, y], materialize_grads=True)
    assert all(part.isfinite().all() for part in (found.means, found.covariance, *gradients))


def test_wrong_features_are_explained():
    x, given, _ = spread_out(7, 30)
    for bad, text in ((x[1:], "a row for each"), (x / 0, "NaN or infinity"), ([], "is empty")):
        with pytest.raises(InputError, match=text):
            RCLHead()(*given, features=bad)
    with pytest.raises(InputError, match="for an RCLHead"):
        Baseline("aipw")(*given, features=x)


@pytest.mark.parametrize(
    "options", [{"balance": True}, {"estimand": "att"}, {"trim": 0.3}], ids=str
)
def test_the_penalty_is_the_square_of_forwards_own_correction(options):
    x, (_, _, t, y), _ = spread_out(8, 120)
    g, pi, head = x[:, :2].double(), x[:, 0].sigmoid(), RCLHead(**options)
    correction = (head(g, pi, t, y).weights * (y[:, None] - g)).mean(0)
    torch.testing.assert_close(head.penalty(g, pi, t, y), correction.square().sum())
    assert not torch.isclose(head.penalty(g, pi, t, y), RCLHead().penalty(g, pi, t, y))


def test_the_objective_takes_the_confounding_out_of_a_shrunk_models_own_effect():
    x, (_, _, t, y), _ = spread_out(9, 900)
    objective, effects = RCLHead().objective(t, y, x), []
    for strength in (0, 1):
        weights = torch.zeros(152, requires_grad=True)
        adam = torch.optim.Adam([weights], 0.03)
        for _ in range(300):
            g = (x @ weights[2:])[:, None] + weights[:2]
            loss = (g[range(900), t] - y).square().mean() + 0.5 * weights[2:].square().sum()
            adam.zero_grad()
            (loss + strength * objective(g)).backward()
            adam.step()
        effects.append(float((g[:, 1] - g[:, 0]).detach().mean()))
    assert effects[0] > 1.35 and abs(effects[1] - 1) < 0.2


def test_the_objective_does_not_penalise_effects_that_vary():
    x, (_, pi, t, y), _ = spread_out(10, 100)
    objective = RCLHead().objective(t, y, x)
    noise = torch.randn(2000, 8, generator=torch.Generator().manual_seed(0))
    batches = torch.stack([0 * noise, objective.effects + noise], -1)
    assert abs(torch.stack([*map(objective, batches)]).mean()) < 0.06  # the plain square has 0.5
    on_treated = RCLHead(estimand="att").objective(t, y, x)
    g = torch.stack([0 * y, torch.where(t == 1, on_treated.effects, 9)], 1)
    assert on_treated(g, pi, t) == 0
    with pytest.raises(InputError, match=r"objective\(g, pi, t\)"):
        on_treated(g)
