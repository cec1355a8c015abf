"""A table together with the roles of its columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Dataset:
    """What a data source gives.

    Attributes:
        covariates: None stands for every other column.
        potential: Where the truth is known, each row's potential outcomes (their expectations,
            if those are known), (N, n). The treatment column then holds 0 … n − 1, and column i
            belongs to arm i. For scoring only: it is kept out of `frame`, so no model sees it.
    """

    name: str
    frame: pd.DataFrame
    treatment: str
    outcome: str
    covariates: list[str] | None = None
    potential: np.ndarray | None = None
