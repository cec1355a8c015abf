"""The numerical primitives, against NumPy, SciPy and scikit-learn."""

import numpy as np
import pytest
import torch
from scipy.stats import mstats
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import Ridge as PeerRidge

from rcl_torch.linalg import kernels, lowrank, scaling
from rcl_torch.linalg.precision import full_precision
from rcl_torch.linalg.solve import Ridge, cholesky, gram


def normal(*shape):
    return torch.from_numpy(np.random.default_rng(0).normal(size=shape))


def test_ridge_is_scikit_learns_for_each_penalty_of_a_batch():
    z, y = normal(50, 6).split([4, 2], 1)
    fit = Ridge(gram(z), torch.tensor([[0.5], [30.0]]))
    for found, penalty in zip(fit.solve(z.T @ y), (0.5, 30), strict=True):
        np.testing.assert_allclose(found.T, PeerRidge(penalty, fit_intercept=False).fit(z, y).coef_)
    np.testing.assert_allclose(fit.inverse()[0], np.linalg.inv(gram(z).numpy() + np.eye(4) / 2))


@pytest.mark.parametrize("size", [1, 128, 300])
def test_the_whitening_matrix_is_the_inverse_of_the_factor(size):
    z = normal(2, 20, size)
    expected = np.linalg.inv(np.linalg.cholesky((z.mT @ z).numpy() + np.eye(size)))
    np.testing.assert_allclose(Ridge(z.mT @ z, 1.0).whitening(), expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_system_in_any_units_gives_the_fit_of_least_squares(dtype):
    a, b, y = normal(3, 200)
    z = torch.stack([a * 1e12, a, b * 1e-12, a + b, 0 * a, a], 1).to(dtype)
    assert torch.linalg.cholesky_ex(z.T @ z).info > 0
    plain = np.c_[a.numpy(), b.numpy()]
    found = z @ Ridge(z.T @ z).solve(z.T @ y[:, None].to(dtype))
    np.testing.assert_allclose(found[:, 0], plain @ np.linalg.lstsq(plain, y.numpy())[0], atol=1e-4)


def test_only_the_matrices_that_fail_are_changed_and_gradients_flow():
    rows = [[[2, 1], [1, 2]], [[1, 1], [1, 1]], [[-1, 9], [9, 0]], [[np.nan, 0], [0, 1]]]
    matrices = torch.tensor(rows, dtype=torch.float64, requires_grad=True)
    roots = cholesky(matrices)
    assert torch.equal(roots[0], torch.linalg.cholesky(matrices[0]))
    torch.testing.assert_close(roots[1] @ roots[1].T, matrices[1])
    assert roots[2].isfinite().all() and roots[3].isnan().all()
    assert torch.autograd.grad(roots[:3].sum(), matrices)[0][:3].isfinite().all()


def test_a_long_float32_sum_keeps_its_digits():
    z = torch.full((200_000, 8), 0.1)
    np.testing.assert_allclose(gram(z), z.double().T @ z.double(), rtol=2e-5)


@pytest.mark.parametrize("unit", [1e-25, 1, 1e25])
def test_standardising_ignores_units_gaps_and_constants(unit):
    x = normal(99, 3).numpy()
    x[:9, 0], x[:, 1], x[:, 2] = np.nan, 0.1, np.nan
    expected = np.zeros((99, 3))
    expected[9:, 0] = (x[9:, 0] - x[9:, 0].mean()) / x[9:, 0].std()
    np.testing.assert_allclose(
        scaling.standardise(torch.tensor(x * unit).float()), expected, 0, 1e-5
    )


def test_winsorising_is_scipys_but_spares_a_rare_dummy():
    x = torch.cat([normal(100, 1), torch.eye(100, 1)], 1)
    found = scaling.winsorise(x, 0.03125)
    np.testing.assert_array_equal(found[:, 0], mstats.winsorize(x[:, 0].numpy(), (0.04, 0.04)))
    assert torch.equal(found[:, 1], x[:, 1])


def test_the_kernel_and_its_features_are_scikit_learns_matern():
    z = normal(300, 2).float() * torch.tensor([0.5, 0.2])
    expected = Matern(nu=2.5)(z.numpy())
    np.testing.assert_allclose(kernels.matern(z, z), expected, atol=1e-5)
    points = z[:150]
    features = kernels.matern(z, points) @ lowrank.nystrom(kernels.matern(points, points), 100)
    assert np.abs((features @ features.T).numpy() - expected).mean() < 1e-4


def test_principal_axes_span_the_leading_singular_vectors():
    z = normal(200, 30) * torch.tensor([20.0] * 3 + [1] * 27)
    axes, leading = lowrank.principal_axes(z, 3, np.random.default_rng(0)), np.linalg.svd(z)[2][:3]
    np.testing.assert_allclose(axes @ axes.T, leading.T @ leading, atol=1e-4)


def test_full_precision_overrides_the_caller_and_gives_the_settings_back():
    z = normal(64, 64).float()
    exact = z @ z
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            with full_precision():
                assert torch.equal(z @ z, exact)
                assert torch.backends.cuda.matmul.fp32_precision == "ieee"
                assert not torch.backends.cuda.matmul.allow_tf32
            assert (z @ z).dtype == torch.bfloat16
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
