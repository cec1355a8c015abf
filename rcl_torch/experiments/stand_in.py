"""A stand-in for the paper's private loan data. It is simulated: no row is a real borrower."""

import numpy as np
import pandas as pd
from scipy import stats

from rcl_torch.data.dataset import Dataset

# The "real" columns of the paper's table: (mean, SD) of the controls, then of the treated.
# Credit line and the three amounts are in hundreds.
MOMENTS = {
    "age": ((30.99, 6.68), (30.00, 6.92)),
    "using_days": ((921.28, 310.12), (875.62, 292.99)),
    "status": ((0.05, 0.22), (0.04, 0.20)),
    "credit_line": ((91.24, 39.10), (93.56, 38.52)),
    "order_amount": ((10.64, 18.48), (10.77, 15.86)),
    "borrow_amount": ((9.01, 15.51), (13.69, 21.88)),
    "repayment_amount": ((6.95, 12.44), (11.37, 19.20)),
    "orders": ((3.87, 3.37), (4.55, 4.46)),
    "borrowings": ((1.99, 2.22), (3.00, 4.33)),
    "repayments": ((0.94, 0.58), (1.11, 0.68)),
    "handling_fee": ((16.47, 67.60), (16.29, 59.90)),
    "loan_term": ((2.58, 3.61), (2.20, 2.98)),
    "consumption": ((3.63, 2.65), (3.98, 2.73)),
}
# The paper gives none of what follows. One common factor, activity, correlates the columns.
ROWS = (15_000, 5_000)
LOADINGS = {"age": 0.1, "using_days": 0.2, "status": -0.1, "credit_line": 0.3, "loan_term": 0.3}
OTHER_LOADINGS = 0.6


def stand_in() -> Dataset:
    """20,000 rows with the paper's means and SDs by arm: gamma columns, and a binary status."""
    rng = np.random.default_rng(0)
    arms = []
    for arm, rows in enumerate(ROWS):
        activity = rng.standard_normal(rows)
        columns = {}
        for name, moments in MOMENTS.items():
            mean, sd = moments[arm]
            loading = LOADINGS.get(name, OTHER_LOADINGS)
            latent = loading * activity + np.sqrt(1 - loading**2) * rng.standard_normal(rows)
            gamma = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
            law = stats.bernoulli(mean) if name == "status" else gamma
            # Evenly spaced quantiles, so that heavy tails too have the moments asked for.
            columns[name] = law.ppf((stats.rankdata(latent) - 0.5) / rows).round(2)
        arms.append(pd.DataFrame(columns).assign(limit_raised=arm))
    frame = pd.concat(arms, ignore_index=True)
    return Dataset("stand-in", frame, "limit_raised", "consumption", list(MOMENTS)[:-1])
