"""An experiment's options, checked. Imports no torch, so that a mistake is answered at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from rcl_torch.data.simulation import ASSIGNMENTS, population
from rcl_torch.errors import InputError, unknown, whole
from rcl_torch.models.classical import PAIRS
from rcl_torch.models.classical.pairs import named_nuisance
from rcl_torch.models.networks.recipe import PRESETS

ESTIMATORS = (
    *("dr", "rcl_2_2_published", "rcl_2_2"),
    *("ipw", "aipw", "dml", "dml_trim", "rcl_2_1", "rcl_stratified"),
)
HIGHER_ORDERS = tuple(f"rcl_{r}_{k}" for r in (3, 4) for k in range(1, r + 1))

FREE = ("replications", "models", "shard", "shards")
"""The options that choose which results are wanted, and change none of them."""
FITTING = ("trees", "learning_rates", "batch_size", "max_epochs")
SIMULATION = ("rows", "dimension", "confounding_ratio", "assignment")


@dataclass(frozen=True)
class Protocol:
    """What the paper fixes about an experiment.

    Attributes:
        shares: Of the rows, for training, validation and test.
        data_options: The options that describe its data.
        varied: The one among them that is a list, with a point of the experiment for each value.
        scaled: False gives the paper's TARNet and Dragonnet raw data, as the authors' code does.
    """

    shares: tuple[float, float, float]
    data_options: tuple[str, ...] = ()
    varied: str | None = None
    estimators: tuple[str, ...] = ESTIMATORS
    max_replications: int | None = None
    scaled: bool = True


PROTOCOLS = {
    "consistency": Protocol((0.56, 0.14, 0.3), SIMULATION, "rows", ESTIMATORS + HIGHER_ORDERS),
    "confounding": Protocol((0.56, 0.14, 0.3), SIMULATION, "confounding_ratio"),
    "dimension": Protocol((0.56, 0.14, 0.3), SIMULATION, "dimension"),
    "ihdp": Protocol((0.63, 0.27, 0.1), max_replications=1000, scaled=False),
    "twins": Protocol((0.64, 0.16, 0.2)),
    "credit": Protocol((0.64, 0.16, 0.2), ("rows", "steps")),
}


@dataclass(frozen=True)
class Case:
    """One data set: a replication, counted from 1, at one value of the varied option."""

    replication: int
    point: float | None = None


@dataclass(frozen=True)
class Settings:
    """`data` holds the protocol's `data_options`, and `fitting` the options in `FITTING`."""

    name: str
    seed: int
    replications: int
    models: list[str]
    shard: int
    shards: int
    data: dict[str, Any]
    fitting: dict[str, Any]

    @property
    def protocol(self) -> Protocol:
        return PROTOCOLS[self.name]

    @property
    def cases(self) -> list[Case]:
        """All of them, in the order of the results."""
        points = self.data[self.protocol.varied] if self.protocol.varied else [None]
        return [Case(i + 1, point) for point in points for i in range(self.replications)]

    def data_at(self, case: Case) -> dict[str, Any]:
        return self.data | ({self.protocol.varied: case.point} if self.protocol.varied else {})


def check_options(options: Mapping[str, Any], seed: int = 0) -> Settings:
    """The settings that `options`, the contents of a file in conf/experiment, stand for."""
    name = str(options.get("name"))
    if name not in PROTOCOLS:
        raise unknown("experiment", name, PROTOCOLS)
    protocol = PROTOCOLS[name]
    known = ("name", *FREE, *FITTING, *protocol.data_options)
    for key in options.keys() - known:
        raise unknown(f"option of the {name} experiment", key, known)
    if missing := [key for key in known if key not in options]:
        raise InputError(f"The options lack {', '.join(missing)}: see conf/experiment/{name}.yaml.")

    models = _distinct("models", options["models"])
    for model in models:
        if model not in (*PAIRS, *PRESETS):
            raise unknown("model", model, (*PAIRS, *PRESETS))
    data = {key: options[key] for key in protocol.data_options}
    if protocol.varied:
        data[protocol.varied] = _distinct(protocol.varied, data[protocol.varied])
    shards = whole("experiment.shards", options["shards"], 1)
    settings = Settings(
        name,
        whole("seed", seed, 0),
        whole("experiment.replications", options["replications"], 1, protocol.max_replications),
        models,
        whole("experiment.shard", options["shard"], 0, shards - 1),
        shards,
        data,
        {key: options[key] for key in FITTING},
    )
    for half in ("rf", "mlp"):
        named_nuisance("outcome", half, **settings.fitting)
    for case in replace(settings, replications=1).cases:
        _check_data(settings.data_at(case))
    return settings


def _distinct(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values or any(values.count(item) > 1 for item in values):
        raise InputError(f"experiment.{name} must list one value or more, each once: {value!r}.")
    return values


def _check_data(data: dict[str, Any]) -> None:
    if "rows" in data:
        whole("experiment.rows", data["rows"], 100)
    if "dimension" in data:
        population(data["dimension"], data["confounding_ratio"])
        if data["assignment"] not in ASSIGNMENTS:
            raise unknown("experiment.assignment", data["assignment"], ASSIGNMENTS)
    if "steps" in data:
        whole("experiment.steps", data["steps"], 1)
