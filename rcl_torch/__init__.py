"""Average treatment effects by Robust Causal Learning.

Each name is imported when it is first used, so `RCLHead` loads nothing but torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rcl_torch.checks.findings import Finding
    from rcl_torch.data.sources import load_dataset
    from rcl_torch.errors import InputError, RCLError, RCLWarning
    from rcl_torch.estimators.baselines import Baseline
    from rcl_torch.estimators.effect_metric import EffectMetric
    from rcl_torch.estimators.estimate import Estimate
    from rcl_torch.estimators.head import RCLHead
    from rcl_torch.estimators.metrics import EpsilonATE, RCLMetric, SigmaATE
    from rcl_torch.models.learner import Fitted, Learner
    from rcl_torch.models.networks.modules import MLP, Dragonnet, TARNet
    from rcl_torch.study.api import estimate_ate
    from rcl_torch.study.study import Study, load_study
    from rcl_torch.tables.columns.limits import Limits
    from rcl_torch.tables.reading.reader import read_table

__version__ = "0.2.0"

__all__ = [
    "MLP",
    "Baseline",
    "Dragonnet",
    "EffectMetric",
    "EpsilonATE",
    "Estimate",
    "Finding",
    "Fitted",
    "InputError",
    "Learner",
    "Limits",
    "RCLError",
    "RCLHead",
    "RCLMetric",
    "RCLWarning",
    "SigmaATE",
    "Study",
    "TARNet",
    "estimate_ate",
    "load_dataset",
    "load_study",
    "read_table",
]

_HOMES = {
    "checks.findings": ("Finding",),
    "models.learner": ("Fitted", "Learner"),
    "study.api": ("estimate_ate",),
    "tables.columns.limits": ("Limits",),
    "tables.reading.reader": ("read_table",),
    "data.sources": ("load_dataset",),
    "errors": ("InputError", "RCLError", "RCLWarning"),
    "estimators.baselines": ("Baseline",),
    "estimators.effect_metric": ("EffectMetric",),
    "estimators.estimate": ("Estimate",),
    "estimators.head": ("RCLHead",),
    "estimators.metrics": ("EpsilonATE", "RCLMetric", "SigmaATE"),
    "models.networks.modules": ("MLP", "Dragonnet", "TARNet"),
    "study.study": ("Study", "load_study"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
