"""The search for products of lines and steps."""

import numpy as np
import pytest
import torch

from rcl_torch.models.process.fit import GaussianProcess
from rcl_torch.models.process.products import Factor, Products
from rcl_torch.models.process.regression import (
    Family,
    Layout,
    Observations,
    Posterior,
    Regression,
    Shrinkage,
    Sums,
)
from rcl_torch.models.process.search import Search, SearchSettings, Smoother
from rcl_torch.models.process.stepwise import Stepwise
from rcl_torch.tables.sample import Sample

ROWS = 2000


def test_products_are_their_factors_multiplied():
    z = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    products = [(Factor(1),), (Factor(0, 1, 0.5), Factor(2, -1, 0.25), Factor(1)), ()]
    expected = np.c_[z[:, 1], (z[:, 0] > 0.5) * (z[:, 2] < 0.25) * z[:, 1], np.ones(50)]
    np.testing.assert_array_equal(Products.of(products)(torch.from_numpy(z).T).T, expected)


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


def table(outcome, seed=0, n=2):
    rng = np.random.default_rng(seed)
    z, arm = rng.normal(size=(ROWS, 12)), np.arange(ROWS) % n
    y = outcome(z.T, arm, rng.normal(size=ROWS))
    z, y = (torch.from_numpy(part).float() for part in (z, y))
    rows = Observations(z, torch.from_numpy(arm), y, torch.ones(ROWS), n)
    return rows.take(np.argsort(arm, kind="stable"))


def lines(rows):
    """The smoother of a line and each arm's level."""
    features = rows._replace(z=torch.nn.functional.pad(rows.z, (1, 0), value=1.0))
    layout = Layout.of([Family(np.arange(12), 1e4, own=False)], Shrinkage())
    problem = Regression(Sums.of(features), layout)
    return Smoother(Posterior(problem, problem.learn(0)), features)


def search_of(rows):
    return Search(rows, lines(rows), torch.ones(12), SearchSettings())


def terms_of(outcome, seed=0, n=2):
    return search_of(table(outcome, seed, n)).run()


def test_a_fold_keeps_neither_a_term_nor_a_cut_that_only_its_held_out_rows_support():
    def outcome(z, _, noise):
        return (
            np.where(np.arange(ROWS) % 4 > 1, 8 * (z[3] > 0.2) + z[5] * z[6], 4 * (z[3] > 0.4))
            + noise
        )

    rows = table(outcome)
    search, own = search_of(rows), rows._replace(weights=1.0 - torch.arange(ROWS) % 2)
    terms = search.run()
    factors = [factor for term in terms for factor in term.product]
    assert Factor(5) in factors and any(abs(factor.cut - 0.2) < 0.02 for factor in factors)
    search.restart(own.weights, lines(own))
    (term,) = search.retry(terms)
    assert term.product == (Factor(3, 1, pytest.approx(0.4, abs=0.01)),)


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


@pytest.mark.parametrize(
    ("rounds", "least", "most"), [(SearchSettings.rounds, 0, 0.15), ((0, 0), 0.3, 1)]
)
def test_the_search_lets_the_process_fit_a_rule_on_held_out_rows(rounds, least, most):
    rng, every = np.random.default_rng(0), np.arange(6000)
    x, arm, noise = rng.normal(size=(6000, 6)).astype(np.float32), every % 2, rng.normal(size=6000)
    y = 4 * ((x[:, 0] > 0) & (x[:, 1] > 0.5) & (x[:, 2] < 1)) + arm + noise
    folds = [every[:1500][every[:1500] % 3 != k] for k in range(3)]
    process = GaussianProcess(search=SearchSettings(rounds=rounds))
    fitted = process.fit_folds(Sample(x, arm, y, 2), folds, rng)
    excess = (fitted.outcomes(x, 3)[every % 3, every, arm] - y) ** 2 - noise**2
    assert least < excess[:1500].mean() < most  # out of fold
    assert least < excess[1500:].mean() < most  # never seen
