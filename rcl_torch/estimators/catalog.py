"""Build an estimator from its name."""

from typing import Any

from rcl_torch.estimators.base import Estimator
from rcl_torch.estimators.baselines import Baseline
from rcl_torch.estimators.head import RCLHead
from rcl_torch.estimators.spec import parse_estimator


def make_estimator(name: str, seed: int | None = None, **options: Any) -> Estimator:
    """A baseline, or the `RCLHead` that `name` stands for with `options` changed.

    >>> make_estimator("rcl_stratified", k=2)
    RCLHead(r=2, k=2, resamples=None, strata='auto', variant='theorem', balance=False)
    """
    spec = parse_estimator(name, **options)
    return Baseline(spec) if isinstance(spec, str) else RCLHead(**vars(spec), seed=seed)
