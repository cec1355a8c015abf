"""Simulated designs from the literature, each with a known effect.

A design takes a generator and a number of rows. It gives covariates, the propensity, the untreated
mean and the effect. `TUNING` and `FURTHER` took part in choosing the defaults; `HELD_OUT` had none.
"""

import numpy as np
from scipy.special import expit
from scipy.stats import beta, norm

from benchmarks.problems import Problem


def correlated(r, cov, n):
    """Normal rows, by Cholesky's factor: NumPy's default, the SVD, differs between machines."""
    return r.multivariate_normal(np.zeros(len(cov)), cov, n, method="cholesky")


def kang_schafer(r, n=1000):
    """Kang and Schafer (2007): only distorted versions of the four confounders are recorded."""
    z = r.standard_normal((n, 4))
    a, b, c, e = z.T
    x = np.c_[np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + e + 20) ** 2]
    return x, expit(z @ [-1, 0.5, -0.25, -0.1]), 210 + z @ [27.4, 13.7, 13.7, 13.7], np.zeros(n)


def nie_wager(r, n=1000):
    """Nie and Wager (2021), setup A."""
    x = r.random((n, 12))
    wave, effect = np.sin(np.pi * x[:, 0] * x[:, 1]), (x[:, 0] + x[:, 1]) / 2
    return (
        x,
        wave.clip(0.1, 0.9),
        wave + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + 0.5 * x[:, 4] - effect / 2,
        effect,
    )


def hahn(r, n=500):
    """After Hahn, Murray and Carvalho (2020): treatment follows the untreated outcome."""
    x = np.c_[r.standard_normal((n, 3)), r.integers(0, 2, n), r.integers(0, 3, n)]
    base = -6 + np.array([2, -1, -4])[x[:, 4].astype(int)] + 6 * abs(x[:, 2] - 1)
    chance = 0.8 * norm.cdf(3 * base / base.std() - 0.5 * x[:, 0]) + 0.05 + r.random(n) / 10
    return x, chance, base, 1 + 2 * x[:, 1] * x[:, 3]


def belloni(r, n=500, p=100):
    """After Belloni, Chernozhukov and Hansen (2014): correlated covariates, decaying slopes."""
    cov = 0.5 ** abs(np.subtract.outer(range(p), range(p)))
    x, b = correlated(r, cov, n), 1 / np.arange(1, p + 1) ** 2
    index = x @ b / np.sqrt(b @ cov @ b)
    return x, expit(1.2 * index), index, np.full(n, 0.5)


def weak_dense(r, n=2000):
    x = r.standard_normal((n, 100))
    index = x[:, :50].sum(1) / np.sqrt(50)
    return x, expit(0.7 * index), 0.6 * index, np.ones(n)


def small(r, n=150):
    x = r.standard_normal((n, 8))
    return (
        x,
        expit(x[:, :4] @ [0.6, 0.5, -0.4, 0.3]),
        x[:, :6] @ [0.6, 0.4, -0.4, 0.3, 0.5, 0.2],
        np.ones(n),
    )


def interaction(r, n=1000):
    """Strong main effects beside a smooth interaction, all of which drive the treatment."""
    x = r.random((n, 8))
    base = (
        12 * np.exp(-5 * ((x[:, 0] - 0.6) ** 2 + (x[:, 1] - 0.6) ** 2))
        + 12 * abs(x[:, 2] - 0.5)
        + 8 * x[:, 3]
    )
    return x, expit((base - base.mean()) / 3.5), base, np.ones(n)


def softplus(r, n=1000):
    """After Nie and Wager (2021), setup C: an easy propensity and a strong, curved baseline."""
    x = r.standard_normal((n, 12))
    return x, expit(-x[:, 1] - x[:, 2]), 2 * np.logaddexp(0, x[:, :3].sum(1)), np.ones(n)


def unrelated_arms(r, n=1000):
    """After Nie and Wager (2021), setup D: the two arms' outcomes have nothing in common."""
    x = r.standard_normal((n, 12))
    treated, control = np.maximum(x[:, :3].sum(1), 0), np.maximum(x[:, 3:5].sum(1), 0)
    return x, 1 / (1 + np.exp(-x[:, 0]) + np.exp(-x[:, 1])), control, treated - control


def wager_athey(r, n=500):
    """After Wager and Athey (2018): no effect, and one confounder among 20 covariates."""
    x = r.random((n, 20))
    return x, (1 + beta.pdf(x[:, 0], 2, 4)) / 4, 2 * x[:, 0] - 1, np.zeros(n)


def friedman(r, n=1500):
    """Friedman's (1991) test function as the baseline, which also drives the treatment."""
    x = r.random((n, 10))
    base = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
    return x, expit((base - base.mean()) / 5), base, 1 + 2 * x[:, 5]


def hainmueller(r, n=1500):
    """After Hainmueller (2012): skewed and binary covariates, and a squared outcome."""
    cov = [[2, 1, -1], [1, 1, -0.5], [-1, -0.5, 1]]
    others = r.uniform(-3, 3, n), r.chisquare(1, n), r.integers(0, 2, n)
    x = np.column_stack([correlated(r, cov, n), *others])
    index = x @ [1, 2, -2, -1, -0.5, 1]
    return x, norm.cdf(index / 10), x[:, [0, 1, 4]].sum(1) ** 2, np.zeros(n)


def setoguchi(r, n=2000):
    """After Setoguchi and others (2008): squares and products of mixed covariates."""
    x = r.standard_normal((n, 10))
    x[:, 4:8] = 0.6 * x[:, :4] + 0.8 * x[:, 4:8]
    x[:, [0, 2, 4, 5, 7, 8]] = x[:, [0, 2, 4, 5, 7, 8]] > 0
    a, b, c, d, e, f, g = x[:, :7].T
    curved = -0.25 * b * b - 0.4 * d * d + 0.4 * a * c - 0.2 * b * d + 0.3 * c * e
    index = x[:, :7] @ [0.8, -0.25, 0.6, -0.4, -0.8, -0.5, 0.7] + curved + 0.3 * f * g
    base = x[:, [0, 1, 2, 3, 7, 8, 9]] @ [0.3, -0.36, -0.73, -0.2, 0.71, -0.19, 0.26] + 2 * curved
    return x, expit(index), base, np.full(n, -0.4)


def spending(r, n=3000):
    """Log-normal covariates, a multiplicative baseline, and an effect in proportion to it."""
    z = r.standard_normal((n, 15)) * 0.8 + 0.6 * r.standard_normal((n, 1))
    base = np.exp(z[:, :4] @ [0.4, 0.3, 0.2, -0.2])
    return np.exp(z), expit(z[:, :5] @ [0.5, 0.3, 0.2, -0.3, 0.3] - 1), 2 * base, 0.4 * base


def rules(r, n=3000):
    """Eligibility rules: cut-offs on whole numbers, three deep, set arm and outcome."""
    x = np.c_[r.integers(18, 80, n), r.poisson(2, n), r.integers(0, 2, (n, 6)), r.random((n, 12))]
    old, sick, poor = x[:, 0] >= 65, x[:, 1] >= 3, x[:, 8] < 0.3
    need = 1.0 * old + 1.5 * (sick & ~old) + 2 * (poor & sick & (x[:, 2] == 1)) + 0.5 * poor
    return x, expit(need - 1.3), 1.5 * need + x[:, 0] / 40 + x[:, 9], 1 + 0.5 * sick


def kunzel(r, n=1000):
    """After Künzel and others (2019): the arms mirror one sigmoid corner, and a beta confounder."""
    x = r.random((n, 10))
    corner = (2 * expit(12 * (x[:, :2] - 0.5))).prod(1)
    return x, (1 + beta.pdf(x[:, 0], 2, 4)) / 4, 2 * x[:, 0] - 1 - corner / 2, corner


def lunceford(r, n=1000):
    """After Lunceford and Davidian (2004): linear, in two groups of correlated covariates."""
    group = r.random(n) < 0.2
    cov = [[1, 0.5, -0.5, -0.5], [0.5, 1, -0.5, -0.5], [-0.5, -0.5, 1, 0.5], [-0.5, -0.5, 0.5, 1]]
    z = correlated(r, cov, n) + np.outer(2 * group - 1, [1, 1, -1, -1])
    x = np.c_[z[:, [0, 2]], group, z[:, [1, 3]], r.random(n) < 0.25 + 0.5 * group]
    return x, expit(x[:, :3] @ [0.6, -0.6, 0.6]), x @ [-1, 1, -1, -1, 1, 1], np.full(n, 2.0)


def luque(r, n=2000):
    """After Luque-Fernandez and others (2018): a yes/no outcome, stages, and an interaction."""
    x = np.c_[r.random((n, 2)) < [0.5, 0.65], r.integers(0, 5, n), r.integers(0, 6, n)]
    both = x[:, 1] * x[:, 3]
    odds = -2 + x @ [-0.1, 0.35, 0.25, 0.2] + 0.15 * both
    chance = expit(-2.5 + x @ [0, 0.05, 0.25, 0.4] + 0.3 * both)
    return x, chance, expit(odds), expit(odds + 1) - expit(odds)


def powers(r, n=2000):
    """After Powers and others (2018): squares in the baseline, and corners in the effect."""
    x = r.standard_normal((n, 40))
    x[:, 1::2] = x[:, 1::2] > 0
    mean = (np.square(x[:, :9]).sum(1) - 7) / 2
    effect = 2 * ((x[:, [0, 4]] > 1) & (x[:, [2, 6]] > 0)).sum(1) + x[:, 7] * x[:, 8]
    return x, expit((mean - effect / 2) / 2), mean - effect / 2, effect


def chernozhukov(r, n=500):
    """After Chernozhukov and others (2018): partly linear, in strongly correlated covariates."""
    x = correlated(r, 0.7 ** abs(np.subtract.outer(*[range(20)] * 2)), n)
    base = expit(x[:, 0]) + x[:, 2] / 4
    return x, expit(x[:, 0] + expit(x[:, 2]) / 4), base, np.full(n, 0.5)


def kennedy(r, n=1000):
    """After Kennedy (2023): no effect, a curve in pieces, and a propensity that jumps."""
    x = r.uniform(-1, 1, (n, 5))
    u = x[:, 0]
    pieces = [(u + 2) ** 2 / 2, u / 2 + 0.875, 1.075 - 5 * (u - 0.2) ** 2]
    base = np.select([u < -0.5, u < 0, u < 0.5], pieces, u + 0.125)
    return x, 0.1 + 0.8 * (u > 0), 3 * base, np.zeros(n)


def farrell(r, n=4000):
    """After Farrell, Liang and Misra (2021): every product of 20 covariates acts, weakly."""
    x = r.random((n, 20))
    fixed = np.random.default_rng(0)
    lines, products = fixed.normal(0.3, 0.7, 20), np.triu(fixed.normal(0.01, 0.3, (20, 20)))
    base = x @ lines + ((x @ products) * x).sum(1)
    effect = x @ fixed.uniform(0.1, 0.22, 20)
    return (
        x,
        expit((x - 0.5) @ fixed.uniform(-0.55, 0.55, 20) + (base - base.mean()) / 3),
        base,
        effect,
    )


def maxima(r, n=1000):
    """After Nie and Wager (2021), setup B, but with a treatment that follows the baseline."""
    x = r.standard_normal((n, 12))
    base = np.maximum(x[:, 0] + x[:, 1], x[:, 2]).clip(0) + (x[:, 3] + x[:, 4]).clip(0)
    return x, expit(0.7 * base - 1), base, x[:, 0] + np.logaddexp(0, x[:, 1])


def _by_name(*designs):
    return {design.__name__: design for design in designs}


TUNING = _by_name(kang_schafer, nie_wager, interaction, hahn, belloni, weak_dense, small)
FURTHER = _by_name(
    softplus, unrelated_arms, wager_athey, friedman, hainmueller, setoguchi, spending, rules
)
HELD_OUT = _by_name(kunzel, lunceford, luque, powers, chernozhukov, kennedy, farrell, maxima)
DESIGNS = TUNING | FURTHER | HELD_OUT
YES_OR_NO = ("luque",)


def draw(name: str, number: int, rows: int | None = None) -> Problem:
    """The truth is that of the rows drawn. A numeric outcome's noise has an SD of 1."""
    r = np.random.default_rng([17, number])
    x, chance, base, effect = DESIGNS[name](r, *[rows] if rows else [])
    treatment = (r.random(len(x)) < chance).astype(np.int64)
    mean = base + treatment * effect
    outcome = (
        1.0 * (r.random(len(x)) < mean) if name in YES_OR_NO else mean + r.standard_normal(len(x))
    )
    truths = effect.mean(keepdims=True), effect[treatment == 1].mean(keepdims=True)
    overlap = np.average(effect, 0, chance * (1 - chance), keepdims=True)
    return Problem(x, treatment, outcome, *truths, overlap=overlap)
