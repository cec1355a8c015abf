"""Which columns play the roles of a study, and which are left to be its covariates."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.columns.factors import crossed
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import Table, is_vector
from rcl_torch.tables.reading.cells import listing, locate, override, setting
from rcl_torch.tables.reading.values import Column

IS_CLUSTER = "is the cluster"

_MISSING_OUTCOMES = ("adjust", "drop")
_COLUMNS = ("weights", "cluster", "frequencies", "denominator", "imputation")


@dataclass(frozen=True)
class Roles:
    """The settings of `estimate_ate` that describe the table, as the user gave them.

    Each is documented there, and most are keys under `data.` on the command line. `contrasts`
    is here too, since it decides how several treatment columns are read.
    """

    treatment: Any
    outcome: Any
    covariates: Iterable[Any] | None = None
    control: Any = None
    weights: Any = None
    cluster: Any = None
    subgroup: Any = None
    categorical: Iterable[Any] | None = None
    exclude: Iterable[Any] | None = None
    frequencies: Any = None
    missing_outcomes: str = "adjust"
    propensity: Any = None
    outcome_pred: Any = None
    denominator: Any = None
    imputation: Any = None
    placebo: Any = None
    contrasts: str = "control"
    title: Any = None
    labels: Any = None
    units: Any = None

    def __post_init__(self) -> None:
        if not (isinstance(how := self.missing_outcomes, str) and how in _MISSING_OUTCOMES):
            raise unknown("value of missing_outcomes", how, _MISSING_OUTCOMES)
        if self.imputation is not None and self.frequencies is not None:
            raise InputError(
                "Rows that stand for several cannot be imputed as one. Repeat each row as often "
                "as it counts, impute that table, and leave out frequencies."
            )

    @property
    def columns(self) -> dict[str, Any]:
        """The roles that one column plays, each as a name or as one value for each row."""
        return {"treatment": self.treatment, "outcome": self.outcome} | self._given(_COLUMNS)

    @property
    def predictions(self) -> dict[str, Any]:
        """What the user has predicted elsewhere."""
        return self._given(("outcome_pred", "propensity"))

    def _given(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}


@dataclass(frozen=True)
class Selection:
    """A table's columns by their use.

    Attributes:
        roles: "treatment", "outcome" and the like → a value for each row.
        covariates: The candidates. Identifiers and constants are still among them.
        left_out: Column → why it is no candidate, where the user may not expect that.
        default: Whether the covariates are simply what the study's table also held.
        taken: Column → its role.
        placebos: The outcomes that the treatment cannot affect.
        factors: Of crossed treatments, each column's levels; `notes` are about those.
    """

    roles: dict[str, pd.Series]
    covariates: list[str]
    left_out: dict[str, str]
    default: bool
    taken: dict[str, str]
    placebos: list[pd.Series]
    factors: dict[str, list[Any]]
    notes: list[str]


def select(
    table: Table, given: Roles, exclude: list[Any], reserved: Any, limits: Limits
) -> Selection:
    """Find the `given` roles and the covariates. The `reserved` columns serve other purposes."""
    found = {role: table.vectors(value, role) for role, value in given.columns.items()}
    placebo = list(given.placebo) if isinstance(given.placebo, tuple | set) else given.placebo
    if placebo is not None and (not isinstance(placebo, list) or placebo):
        found["placebo"] = table.vectors(placebo, "placebo")
    taken, left_out = _taken(table, given, found)
    placebos = [
        part.rename(f"placebo {k + 1}") if part.name is None else part
        for k, part in enumerate(found.pop("placebo", []))
    ]
    roles: dict[str, pd.Series] = {}
    factors: dict[str, list[Any]] = {}
    notes: list[str] = []
    for role, parts in found.items():
        if role == "treatment" and given.contrasts == "factorial":
            roles[role], factors, notes = crossed(
                [*map(table.as_typed, parts)], given.control, limits
            )
        elif len(parts) == 1:
            roles[role] = table.vector(parts[0], role)
        elif role == "treatment":
            roles[role] = _from_one_hot(parts)
        else:
            raise _several(role, [str(part.name or i) for i, part in enumerate(parts)])

    covariates = given.covariates
    if covariates is None:
        aside = {*taken, *table.find_all(reserved, "column")}
        names = [name for name in table.names if name not in aside]
    else:
        names = _named_covariates(table, covariates, taken)
        # The estimator adjusts within clusters. A model could not: no fold sees another's.
        own = [name for name in names if taken.get(name) == "cluster" and name not in left_out]
        left_out = dict.fromkeys(own, IS_CLUSTER)
    excluded = {name for pattern in exclude for name in table.matching(pattern)}
    left_out |= {name: "excluded" for name in names if name in excluded}
    names = [name for name in names if name not in left_out]
    # A table that holds neither the treatment nor the outcome was put together as covariates.
    default = covariates is None and bool({"treatment", "outcome"} & set(taken.values()))
    return Selection(roles, names, left_out, default, taken, placebos, factors, notes)


def _taken(
    table: Table, given: Roles, found: dict[str, list[pd.Series]]
) -> tuple[dict[str, str], dict[str, str]]:
    """Column → the role that keeps it from being a default covariate; and those left out unasked.

    A Series takes the column whose name it bears, from which it was most likely made.
    """
    taken: dict[str, str] = {}
    left_out = {}
    for role, parts in found.items():
        by_name = isinstance(value := getattr(given, role), list) or not is_vector(value)
        for part in (part for part in parts if part.name in table.names):
            name = str(part.name)
            if taken.get(name) in ("treatment", "outcome") and by_name:
                raise InputError(
                    f"Column {name!r} is given as both the {taken[name]} and the {role}. Name a "
                    "different column for each."
                )
            if name not in taken:
                taken[name] = role
                if not by_name and not table.column(name).equals(part):
                    left_out[name] = f"shares its name with the {role}"
    return taken, left_out


def _named_covariates(table: Table, covariates: Any, taken: dict[str, str]) -> list[str]:
    names = table.find_all(covariates, "covariate")
    for name in names:
        if taken.get(name) in ("treatment", "outcome", "imputation"):
            raise InputError(
                f"Column {name!r} is the {taken[name]}, so it cannot also be a covariate. Take it "
                "out of the covariates."
            )
    return names


def _several(role: str, names: list[str]) -> InputError:
    start = f"A study takes one column as its {role}, and was given {len(names)}: {listing(names)}."
    if role != "outcome":
        return InputError(f"{start} Choose one, or combine them into one.")
    sweep = "data.outcome=" + ",".join(map(override, names))
    sweep = f'"{sweep}"' if "'" in sweep else sweep
    return InputError(
        f"{start} Run a study for each: loop over them in Python, or sweep with rcl-torch "
        f"--multirun {sweep}. Keep each out of the others' covariates with "
        f"{setting('exclude', names)}."
    )


def _from_one_hot(parts: list[pd.Series]) -> pd.Series:
    """The arm that 0/1 columns mark. Rows that none marks form the arm "none", or arm 0."""
    flags = np.empty((len(parts[0]), len(parts)))
    for i, part in enumerate(parts):
        column = Column(part.rename(i) if part.name is None else part)
        flags[:, i] = column.numbers("yes/no" if column.kind == "yes/no" else "number")
        if (other := ~np.isin(flags[:, i], (0, 1)) & ~np.isnan(flags[:, i])).any():
            raise InputError(
                f"{locate(column.series, other)}, but a treatment in several columns must be "
                "one-hot: 1 for the row's arm and 0 for the others. Give one column of arms or, "
                "to cross the columns, set contrasts='factorial'."
            )
    marked = np.nansum(flags, axis=1)
    if (marked > 1).any():
        raise InputError(
            f"The treatment's columns mark several arms in {int((marked > 1).sum()):,} of the "
            "rows, so they are not one-hot. For their main effects and interaction, set "
            "contrasts='factorial'. Or give one column with a label for each combination."
        )
    codes = np.where(marked == 1, np.nan_to_num(flags).argmax(1) + 1, 0)
    codes[(marked == 0) & np.isnan(flags).any(1)] = -1
    name, index = "treatment", parts[0].index
    if parts[0].name is None:
        return pd.Series(np.where(codes < 0, np.nan, codes - (codes != 0).all()), index, name=name)
    labels = [str(part.name) for part in parts]
    stem = labels[0].rpartition("_")[0]  # pandas.get_dummies names them drug_a, drug_b
    while stem and not all(label.startswith(f"{stem}_") for label in labels):
        stem = stem.rpartition("_")[0]
    if stem and f"{stem}_" not in labels:
        name, labels = stem, [label[len(stem) + 1 :] for label in labels]
    unmarked = "none of these" if "none" in map(str.casefold, labels) else "none"
    arms = pd.Categorical.from_codes(codes, pd.Index([unmarked, *labels]))
    return pd.Series(arms.remove_unused_categories(), index, name=name)
