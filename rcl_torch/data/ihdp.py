"""The 1,000 published IHDP replications, redrawn from the covariates with R's random stream."""

import numpy as np
from scipy.special import ndtri

from rcl_torch.data.dataset import Dataset
from rcl_torch.data.download import fetch
from rcl_torch.data.simulation import numbered, observed
from rcl_torch.errors import whole

REPLICATIONS = 1000


class RStream:
    """What R's `runif` and `rnorm` give after `set.seed(seed)`.

    >>> RStream(1).uniform(2).round(7).tolist()
    [0.2655087, 0.3721239]
    """

    def __init__(self, seed: int) -> None:
        key = []
        for _ in range(51 + 624):
            seed = (69069 * seed + 1) % 2**32
            key.append(seed)
        self._bits = np.random.MT19937(0)
        self._bits.state = {
            "bit_generator": "MT19937",
            "state": {"key": np.array(key[51:], dtype=np.uint32), "pos": 624},
        }

    def uniform(self, count: int) -> np.ndarray:
        return self._bits.random_raw(count) * 2.3283064365386963e-10

    def normal(self, count: int) -> np.ndarray:
        coarse, fine = self.uniform(2 * count).reshape(count, 2).T
        return ndtri((np.floor(2**27 * coarse) + fine) / 2**27)


def ihdp(replication: int = 1) -> Dataset:
    """747 infants with real covariates and treatment, and Hill's simulated outcomes."""
    replication = whole("replication", replication, 1, REPLICATIONS)
    table = np.loadtxt(fetch("ihdp_npci_1.csv"), delimiter=",")
    treated, x = table[:, 0] == 1, table[:, 5:]

    stream = RStream(5 * replication + (565 if replication <= 500 else 7565))
    intercept = -1 + 0.25 * np.floor(9 * stream.uniform(1))
    choice = np.searchsorted([0.6, 0.7, 0.8, 0.9], stream.uniform(x.shape[1]))
    slopes = np.array([0.0, 0.2, 0.3, 0.4, 0.1])[choice]
    mu0 = np.exp(intercept + (x + 0.5) @ slopes)
    mu1 = intercept + x @ slopes
    mu1 += 4 - (mu1 - mu0)[treated].mean()  # the effect on the treated is 4
    expected = np.column_stack([mu0, mu1])
    outcomes = expected + stream.normal(expected.size).reshape(2, -1).T
    return observed("ihdp", numbered(x, "x"), treated, outcomes, expected)
