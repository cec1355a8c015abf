"""A network's shape and how it is trained. Imports no torch."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import inf, isfinite, log2
from numbers import Real
from typing import Any

from rcl_torch.errors import InputError, flag, unknown
from rcl_torch.estimators.spec import is_count
from rcl_torch.tables.sample import Split

_CHOICES = {
    "activation": ("elu", "relu", "silu", "hardswish"),
    "propensity_input": ("trunk", "covariates"),
    "regulariser": ("none", "targeted", "rcl", "effect"),
    "keep": ("best", "last"),
}
_LAYERS = ("trunk", "head", "propensity_layers")


@dataclass(frozen=True)
class Recipe:
    """The settings of a network. The defaults, `dragonnet`'s, were chosen on the tuning suite.

    Attributes:
        trunk, head, propensity_layers: Hidden widths. Wider ones gain nothing on tables.
        propensity_input: What π reads, the "trunk" or the "covariates".
        activation: The default is as smooth as SiLU, and needs no exponential.
        thresholds: Steps in each covariate's step function.
        gain, input_gain: The scale of the starting weights, and of those on the covariates, which
            start small so that an idle covariate has little to unlearn.
        outcome_weight, propensity_weight: Of the two losses. At more, π overfits before g is done.
        regulariser, regulariser_weight: A causal term in the loss: "effect" is `RCLHead.objective`,
            "rcl" is `RCLHead.penalty`, and "targeted" is Dragonnet's own.
        input_penalty, head_penalty: Pruning, and a ridge on the heads; see `weight_penalty`.
        tying: How strongly the arms' heads are pulled together; see `tying_rate`.
        learning_rate, rate_decay, weight_decay: AdamW's. The rate falls as 1 / (1 + decay · step).
        batch_size: None is about 2√rows, from 128 to 2,048.
        averaging: The memory of the running average of the weights, which is what is validated
            and kept. It removes the noise of a high rate without waiting for a schedule.
        check_every: Steps between validations. None is an epoch.
        patience, plateau: Checks without progress before stopping, and before halving the rate.
        tolerance: The relative gain that counts as progress. None is one validation row's worth.
        keep: The "best" weights on the validation rows, or the "last".
        linear_start: Whether, in a study, the network learns what a linear fit leaves.
        wide: Whether that fit has curves and products of the covariates too; see wide.py.
    """

    trunk: tuple[int, ...] = (32, 32)
    head: tuple[int, ...] = (16,)
    propensity_layers: tuple[int, ...] = ()
    propensity_input: str = "trunk"
    activation: str = "hardswish"
    thresholds: int | None = 32
    gain: float = 1.4
    input_gain: float = 0.2

    outcome_weight: float = 1.0
    propensity_weight: float = 0.1
    regulariser: str = "none"
    regulariser_weight: float = 1.0
    input_penalty: float = 1.6
    head_penalty: float = 0.0
    tying: float = 1.0

    learning_rate: float = 0.01
    rate_decay: float = 0.0
    weight_decay: float = 0.01
    batch_size: int | None = None
    averaging: float = 0.95

    check_every: int | None = 20
    patience: int = 6
    plateau: int | None = None
    tolerance: float | None = None
    max_epochs: int | None = None
    max_steps: int | None = 20_000
    keep: str = "best"
    linear_start: bool = True
    wide: bool = True

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _checked(field.name, getattr(self, field.name), field.type)
            object.__setattr__(self, field.name, value)

    def but(self, **options: Any) -> "Recipe":
        """A copy with some settings changed."""
        for key in options.keys() - vars(self).keys():
            raise unknown("model option", key, vars(self))
        return replace(self, **options)


def _checked(name: str, value: Any, kind: object) -> Any:
    """The value as a plain Python one, which checkpoints and JSON can hold."""
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise unknown(name, value, _CHOICES[name])
        return str(value)
    if name in _LAYERS:
        if isinstance(value, str | Real | None) or not all(map(is_count, value)):
            raise InputError(f"{name} must list layer widths, such as [64,64]; got {value!r}.")
        return tuple(map(int, value))
    if kind is bool:
        return flag(name, value)
    if kind in (int, int | None):
        if not (is_count(value) or (value is None and kind is not int)):
            raise InputError(f"{name} must be a positive whole number; got {value!r}.")
        return None if value is None else int(value)
    if value is None and kind == float | None:
        return None
    if not (isinstance(value, Real) and isfinite(value) and float(value) >= 0):
        raise InputError(f"{name} must be a finite number, not negative; got {value!r}.")
    if name == "learning_rate" and value == 0:
        raise InputError("learning_rate must be above 0, or the network learns nothing.")
    if name in ("averaging", "tolerance") and float(value) >= 1:
        raise InputError(f"{name} must be below 1; got {value!r}.")
    return float(value)


@dataclass(frozen=True)
class Schedule:
    """The recipe's open choices, settled for a study's splits. A step is one update."""

    rows: int
    batch_size: int
    check_every: int
    max_steps: float
    tolerance: float

    @classmethod
    def of(cls, recipe: Recipe, splits: Sequence[Split], accumulated: int = 1) -> "Schedule":
        """`accumulated` batches make one step."""
        rows = max(len(split.train) for split in splits)
        usual = min(max(2 ** round(log2(2 * rows**0.5)), 128), 2048)
        batch_size = min(recipe.batch_size, rows) if recipe.batch_size else usual
        epoch = -(-rows // (batch_size * accumulated))
        limit = min(recipe.max_steps or inf, (recipe.max_epochs or inf) * epoch)
        one_row = min(max(1 / max(len(split.validation) for split in splits), 0.001), 0.01)
        tolerance = one_row if recipe.tolerance is None else recipe.tolerance
        return cls(rows, batch_size, recipe.check_every or epoch, limit, tolerance)


_OURS = Recipe()
_PAPER = Recipe(
    trunk=(200, 200, 200),
    head=(100, 100),
    activation="elu",
    thresholds=None,
    # The authors' trunk starts at an SD of 0.05. From Glorot's larger weights, π overfits badly.
    gain=0.7,
    input_gain=0.53,
    propensity_weight=1.0,
    input_penalty=0.0,
    head_penalty=0.01,
    tying=0.0,
    learning_rate=1e-3,
    rate_decay=0.005,
    weight_decay=0.0,
    batch_size=64,
    averaging=0.0,
    check_every=None,
    patience=20,
    plateau=5,
    tolerance=0.0,
    max_epochs=300,
    max_steps=None,
    keep="last",
    linear_start=False,
    wide=False,
)

PRESETS = {
    "dragonnet": _OURS,
    "tarnet": _OURS.but(propensity_input="covariates"),
    "mlp": _OURS.but(
        trunk=(), head=(64, 32, 32), propensity_layers=(64, 32), propensity_input="covariates"
    ),
    "dragonnet_paper": _PAPER,
    "tarnet_paper": _PAPER.but(propensity_input="covariates"),
    "mlp_paper": _PAPER.but(
        trunk=(),
        head=(200, 200, 200, 100, 100),
        propensity_layers=(200, 200, 100, 100),
        propensity_input="covariates",
        activation="relu",
        gain=1.0,
        input_gain=1.0,
        head_penalty=0.0,
        keep="best",
    ),
}

IN_BLEND = _OURS.but(input_penalty=2.6, patience=4, max_epochs=6, thresholds=None, wide=False)
"""The network of `auto` prunes more and stops sooner, as the other parts fit the fine detail."""

ON_TABLES = _OURS.but(
    learning_rate=3e-3, patience=10, plateau=4, averaging=0, linear_start=False, wide=False
)
"""For the user's own network: a gentler rate, as nothing is known about its architecture."""

ON_INPUTS = ON_TABLES.but(
    learning_rate=1e-3, batch_size=32, check_every=None, patience=5, plateau=2
)
"""For any network on images or text, where a step and a validation are costly."""
