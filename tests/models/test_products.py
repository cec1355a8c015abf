"""The search for products of lines and steps."""

import numpy as np
import pytest
import torch

from rcl_torch.models.kernel.process import fit_process
from rcl_torch.models.kernel.products import Factor, Products
from rcl_torch.models.kernel.regression import Rows
from rcl_torch.models.kernel.search import ROUNDS, Search
from rcl_torch.models.kernel.stepwise import Stepwise
from rcl_torch.tables.sample import Sample

ROWS = 2000


def test_products_are_their_factors_multiplied():
    z = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    products = [(Factor(1),), (Factor(0, 1, 0.5), Factor(2, -1, 0.25), Factor(1)), ()]
    expected = np.c_[z[:, 1], (z[:, 0] > 0.5) * (z[:, 2] < 0.25) * z[:, 1], np.ones(50)]
    np.testing.assert_array_equal(Products.of(products)(torch.from_numpy(z)), expected)


def test_stepwise_drops_a_stand_in_and_gives_the_slopes_of_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 6))
    x[:, 0] = x[:, 2] + x[:, 4] + 0.5 * x[:, 0]  # the best alone, and needless beside those two
    y = x[:, 2] + x[:, 4] + 0.5 * rng.normal(size=500)
    both = np.c_[x, y]
    found = Stepwise(both.T @ both, 500, np.full(6, 10.0), np.zeros(6), [])
    found.add(6)
    assert found.inside[0]
    found.drop()
    assert found.chosen == [2, 4]
    np.testing.assert_allclose(found.slopes, np.linalg.lstsq(x[:, [2, 4]], y, rcond=None)[0])
    np.testing.assert_allclose(found.inverse, np.linalg.inv(x[:, [2, 4]].T @ x[:, [2, 4]]))


def terms_of(outcome, seed=0, n=2):
    """What the search finds beside a line and each arm's level."""
    rng = np.random.default_rng(seed)
    z, arm = rng.normal(size=(ROWS, 12)), np.arange(ROWS) % n
    y = outcome(z.T, arm, rng.normal(size=ROWS))
    basis = torch.linalg.qr(torch.from_numpy(np.c_[z, np.eye(n)[arm]]).float()).Q
    z, y = (torch.from_numpy(part).float() for part in (z, y))
    rows = Rows(z, torch.from_numpy(arm), y, torch.ones(ROWS), n)
    search = Search(rows, lambda v: v - basis @ (basis.T @ v), torch.ones(12))
    search.run()
    return search.terms


def test_a_corner_is_found_with_its_cuts_between_the_right_rows():
    (term,) = terms_of(lambda z, _, noise: 4.0 * ((z[3] > 0.37) & (z[7] < -0.21)) + noise)
    assert [factor[:2] for factor in term.product] == [(3, 1), (7, -1)]
    assert [factor.cut for factor in term.product] == pytest.approx([0.37, -0.21], abs=0.01)


@pytest.mark.parametrize("n", [2, 6])
def test_a_step_in_one_arm_and_a_product_in_all_are_told_apart(n):
    found = terms_of(lambda z, arm, e: 3 * (arm == 1) * (z[0] > 1) + z[4] * z[9] / 3 + e, n=n)
    outlines = {(term.arm, *(factor.column for factor in term.product)) for term in found}
    assert outlines == {(1, 0), (-1, 4, 9)}


@pytest.mark.parametrize(
    "noise",
    [lambda z, _, e: e, lambda z, _, e: e * np.exp(z[0]), lambda z, _, e: 1.0 * (e > 2.3)],
    ids=["normal", "uneven", "rare"],
)
def test_noise_yields_less_than_one_term_in_two_tables(noise):
    assert sum(len(terms_of(noise, seed)) for seed in range(20)) < 10


@pytest.mark.parametrize(("rounds", "least", "most"), [(ROUNDS, 0, 0.15), ((0, 0), 0.3, 1)])
def test_the_search_lets_the_process_fit_a_rule_on_held_out_rows(rounds, least, most, monkeypatch):
    monkeypatch.setattr("rcl_torch.models.kernel.search.ROUNDS", rounds)
    rng, every = np.random.default_rng(0), np.arange(6000)
    x, arm, noise = rng.normal(size=(6000, 6)).astype(np.float32), every % 2, rng.normal(size=6000)
    y = 4 * ((x[:, 0] > 0) & (x[:, 1] > 0.5) & (x[:, 2] < 1)) + arm + noise
    folds = [every[:1500][every[:1500] % 3 != k] for k in range(3)]
    fitted = fit_process(Sample(x, arm, y, 2), folds, rng, torch.device("cpu"))
    excess = (fitted.predict_all(x)[every % 3, every, arm] - y) ** 2 - noise**2
    assert least < excess[:1500].mean() < most  # out of fold
    assert least < excess[1500:].mean() < most  # never seen
