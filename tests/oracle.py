"""RCL in plain NumPy loops, written from the paper, sharing no code with the library."""

from math import comb

import numpy as np
import torch


def score_multiplier(nu, w, r, k, published=False):
    """A for each row."""
    m = [np.average(nu**q, weights=w) for q in range(r + 1)]
    b = {}
    for q in range(k - 1, 0, -1):
        b[q] = -comb(r, q) * m[r - q] / m[r]
        for u in range(1, k - q):
            b[q] -= b[q + u] * comb(q + u, q) * m[u]
    a = nu**r * m[r] if published and k > 1 else nu**r / m[r]
    return a + sum(b[q] * (nu**q - m[q]) for q in b)


def arm_mean(g, pi, member, y, w, r, k, published):
    a = score_multiplier(member - pi, w, r, k, published)
    residual = np.where(member, y - g, np.average((y - g)[member], weights=w[member]))
    return np.average(g + a * residual, weights=w)


def strata_of(pi, member, count):
    """Equal bins that keep ties together, merged upwards until each has ten of the arm's rows."""
    bins = np.array([(pi < value).sum() * count // len(pi) for value in pi])
    strata, current = [], np.zeros(len(pi), bool)
    for b in range(count):
        current = current | (bins == b)
        if member[current].sum() >= 10:
            strata.append(current)
            current = np.zeros(len(pi), bool)
    return [*strata[:-1], strata[-1] | current] if strata else [current]


def rcl(g, pi, t, y, w=None, r=2, k=1, strata=1, variant="theorem"):
    """Arm means. The strata ignore the weights, so that they stay fixed under a derivative."""
    w = np.ones(len(y)) if w is None else w
    means = np.zeros(g.shape[1])
    for i in range(g.shape[1]):
        for s in strata_of(pi[:, i], t == i, strata):
            own = arm_mean(g[s, i], pi[s, i], t[s] == i, y[s], w[s], r, k, variant == "published")
            means[i] += own * w[s].sum() / w.sum()
    return means


def influence(estimator, w, step=1e-5):
    """The numerical derivative of the arm means in the logarithm of each row's weight."""
    nudges = np.eye(len(w)) * step
    return np.array([(estimator(w * (1 + e)) - estimator(w * (1 - e))) / 2 / step for e in nudges])


def random_problem(rows=120, arms=3, seed=0):
    """g, π, treatment and outcome as arrays, with a g that is somewhat wrong."""
    rng = np.random.default_rng(seed)
    pi = rng.dirichlet(np.full(arms, 2.0), rows)
    t = (rng.random((rows, 1)) > pi.cumsum(1)[:, :-1]).sum(1)
    t[:arms] = np.arange(arms)
    g = rng.normal(size=(rows, arms))
    return g, pi, t, g[np.arange(rows), t] + 2 * pi[:, 0] + rng.normal(size=rows)


def tensors(*arrays):
    return [torch.tensor(array) for array in arrays]


def design_s(draws, rows, s, seed, noisy=False):
    """Independent draws of design S, whose ATE is 1, as tensors: true g, π, treatment, outcome."""
    rng = np.random.default_rng(seed)
    z1, z2, noise, blur = rng.normal(size=(4, draws, rows))
    logit = s * z1 - 0.5
    t = (rng.random((draws, rows)) < 1 / (1 + np.exp(-logit))).astype(np.int64)
    g = np.stack([z1 + z2, 1 + 2 * z1 + z2], -1)
    pi = 1 / (1 + np.exp(-logit - 1.5 * blur * noisy))
    return tensors(g, pi, t, np.where(t, g[..., 1], g[..., 0]) + noise)


def covered(interval, truth):
    """The share of draws whose interval holds the truth."""
    low, high = interval
    return float(((low < truth) & (truth < high)).double().mean())
