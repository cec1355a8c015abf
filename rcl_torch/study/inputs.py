"""A study's text and images: where they are, and how they are to be read. Imports no torch."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, flag, unknown
from rcl_torch.inputs.column import InputColumn, as_series
from rcl_torch.inputs.hub import hub_frame, is_hub_table, lazy_column
from rcl_torch.inputs.images import Images, PixelScale
from rcl_torch.inputs.parts import Numbers, Tokens, parts_of
from rcl_torch.inputs.recognise import kind_of
from rcl_torch.inputs.texts import Texts
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.study.plan import Plan
from rcl_torch.tables.columns.lookup import Table, as_labels, is_vector
from rcl_torch.tables.columns.selection import Roles
from rcl_torch.tables.design import Design
from rcl_torch.tables.inputs import Inputs, are_inputs
from rcl_torch.tables.reading.cells import FOLDER, listing, setting

_KINDS: dict[str, Any] = {"text": Texts, "tokens": Tokens, "numbers": Numbers}


@dataclass(frozen=True)
class InputSettings:
    """The settings of `estimate_ate` that are about text and images. Each is documented there."""

    text: Any = None
    images: Any = None
    encoder: Any = None
    fine_tune: bool = False
    report_examples: bool = True

    def __post_init__(self) -> None:
        for name in ("fine_tune", "report_examples"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))

    @property
    def named(self) -> list[tuple[Any, str]]:
        """Each column's label, and its kind."""
        given = {"text": self.text, "images": self.images}
        return [
            (label, kind) for kind in given for label in as_labels(given[kind], f"{kind} column")
        ]


@dataclass(frozen=True)
class Source:
    """What the user gave, as a table and the inputs beside it. No image has been read yet.

    Attributes:
        parts: The name, the kind and the rows of each column of inputs.
        own: The inputs as they were given, if the user's own network is to read them.
        folder: Where the paths of images start.
        in_table: Whether the inputs are columns of the table.
    """

    table: Any
    parts: list[tuple[str, str, Any]] = field(default_factory=list)
    own: Inputs | None = None
    folder: str | None = None
    in_table: bool = True

    @classmethod
    def of(
        cls,
        data: Any,
        named: list[tuple[Any, str]],
        own_network: bool,
        beside: Any,
        predicted: bool = False,
    ) -> "Source":
        """Tell a table from bare inputs.

        Args:
            named: The label and the kind of the table's columns of inputs.
            beside: The table that goes with bare inputs.
            predicted: Whether all predictions were made elsewhere, so that no model reads them.
        """
        data = hub_frame(data) if is_hub_table(data) else data
        folder = getattr(data, "attrs", {}).get(FOLDER)
        if named:
            table = Table(data)
            if len(named) >= len(table.frame) > len(table.frame.columns):
                raise InputError(
                    "text and images take the names of columns, and not their cells. Add the "
                    "cells to the table as a column, and give its name."
                )
            kinds = {table.find(label, f"{kind} column"): kind for label, kind in named}
            if len(kinds) < len(named):
                raise InputError("A column is named twice in text and images. Name each once.")
            parts = [(name, kind, table.column(name)) for name, kind in kinds.items()]
            return cls(data, parts, None, folder)
        if (own_network or predicted) and are_inputs(data, own_network):
            own, parts = Inputs.of(data), []
            with _on_the_side():
                parts = parts_of(data)
            return cls(table_beside(len(own.positions), beside), parts, own, in_table=False)
        if kind := kind_of(data := lazy_column(data)):
            name = getattr(data, "name", None)
            parts = [(kind if name is None else str(name), kind, data)]
        elif are_inputs(data, own_network):
            parts = _readable(Inputs.of(data))
        else:
            return cls(data)
        return cls(table_beside(len(parts[0][2]), beside), parts, None, folder, in_table=False)

    @property
    def names(self) -> list[str]:
        """The table's columns of inputs."""
        return [name for name, _, _ in self.parts if self.in_table]

    def roles(self, given: Roles) -> Roles:
        """The roles within the table. A column of inputs is no ordinary covariate."""
        given = replace(given, **{role: lazy_column(own) for role, own in vars(given).items()})
        if not self.in_table:
            for role in ("treatment", "outcome") if given.covariates is None else ():
                if not is_vector(given.columns[role]):
                    raise InputError(
                        f"Inputs have no column {given.columns[role]!r}. Give the {role} as one "
                        "value for each input, or its table as covariates=."
                    )
            return replace(given, covariates=None)
        if not self.parts or given.covariates is None:
            return given
        named = Table(self.table).find_all(given.covariates, "covariate")
        return replace(given, covariates=[name for name in named if name not in self.names])

    def attach(self, design: Design) -> Design:
        """The design with the inputs of its rows. A file that cannot be read is refused here."""
        if not (self.parts or self.own):
            return design
        columns = []
        for name, kind, rows in self.parts:
            if name in self.names and name in (design.treatment, design.outcome):
                raise InputError(
                    f"Column {name!r} is the treatment or the outcome, so it cannot be adjusted "
                    f"for. Take it out of {kind}."
                )
            if self.own is None:
                columns.append(read_column(name, kind, rows, design.kept, self.folder))
                continue
            with _on_the_side():
                columns.append(read_column(name, kind, rows, design.kept))
        sample = replace(
            design.sample,
            inputs=self.own and replace(self.own, positions=design.kept),
            columns=columns,
            duplicates=np.column_stack([*map(_duplicates, columns)]) if columns else None,
        )
        notes = [note for note in design.warnings if not note.startswith("No covariate is")]
        for column in columns:
            notes += column.notes
            if (column.keys == column.keys[0]).all():
                notes.append(
                    f"Column {column.name!r} is the same in every row, so it adjusts for nothing. "
                    "Check that it is the column you meant."
                )
        return replace(
            design,
            sample=sample,
            warnings=notes,
            default_covariates=design.default_covariates and self.in_table,
        )

    def record(self, settings: InputSettings, plan: Plan) -> dict[str, Any]:
        """What the study's settings say of its inputs, after checking that they fit together."""
        encoders = self._encoders(settings.encoder)
        if settings.fine_tune and not encoders:
            raise InputError(
                "fine_tune trains a pretrained model. Name one as the encoder, such as "
                "'sentence-transformers/all-MiniLM-L6-v2' or 'facebook/dinov2-small'."
            )
        if settings.fine_tune and plan.model["name"] not in ("auto", *PRESETS):
            raise InputError(
                "fine_tune trains the encoder under the heads of a built-in network. Leave out "
                "model, or choose 'dragonnet', 'tarnet' or 'mlp'."
            )
        if not (self.parts or self.own):
            return {}
        what = [name if name == kind else f"{kind} of {name}" for name, kind, _ in self.parts]
        what = what if self.in_table else [kind for _, kind, _ in self.parts]
        record: dict[str, Any] = {"inputs": self.own.describe() if self.own else ", ".join(what)}
        record |= {kind: names for kind in ("text", "images") if (names := self._named(kind))}
        record |= {"encoder": encoders, "fine_tune": settings.fine_tune} if encoders else {}
        return record | ({} if settings.report_examples else {"report_examples": False})

    def _named(self, kind: str) -> list[str]:
        return [name for name, own, _ in self.parts if own == kind and self.in_table]

    def _encoders(self, given: Any) -> dict[str, str]:
        kinds = {name: kind for name, kind, _ in self.parts if kind in ("text", "images")}
        if given is None:
            return {}
        if not kinds:
            raise InputError(
                "An encoder reads text or images, and the study has neither. Name their columns, "
                f"as with {setting('text', 'note')}."
            )
        if not isinstance(given, Mapping):
            if len(set(kinds.values())) > 1:
                raise InputError(
                    "One encoder cannot read both text and images. Give a dict from column to "
                    f"encoder, for any of {listing(kinds)}."
                )
            given = dict.fromkeys(kinds, given)
        encoders = {str(name): model for name, model in given.items() if model is not None}
        for name, model in encoders.items():
            if name not in kinds:
                raise unknown("column of text or images", name, kinds)
            if not isinstance(model, str | os.PathLike):
                raise InputError(f"An encoder is a model's name or folder; got {model!r}.")
        return {name: os.fspath(model) for name, model in encoders.items()}


def read_column(
    name: str,
    kind: str,
    rows: Any,
    kept: np.ndarray,
    folder: str | Path | None = None,
    scale: PixelScale | None = None,
) -> Any:
    """The rows at the positions `kept` as a column. A row that is kept twice is read once."""
    if isinstance(rows, InputColumn) and scale in (None, getattr(rows, "scale", None)):
        return rows.take(kept)
    once, place = np.unique(kept, return_inverse=True)
    values = as_series(rows, name).iloc[once]
    column = Images(values, name, folder, scale) if kind == "images" else _KINDS[kind](values, name)
    return column.take(place)


def _readable(inputs: Inputs) -> list[tuple[str, str, Any]]:
    """The parts of inputs that no network of the user's reads. They must be text or images."""
    parts = parts_of(inputs.source)
    if not parts or any(kind not in ("text", "images") for _, kind, _ in parts):
        raise InputError(
            f"The inputs are a {inputs.describe()}, and a built-in model reads only tables, text "
            "and images. Give your own network as model=Net, or a function that builds "
            "Dragonnet(trunk=encoder, features=...). If they are a table, pass a DataFrame or a "
            "2-D array of floats."
        )
    return parts


def table_beside(count: int, covariates: Any) -> Any:
    """The covariates that go with the inputs; without any, a table of no columns."""
    if covariates is None:
        return np.empty((count, 0))
    shape: Any = getattr(covariates, "shape", ())
    if len(shape) != 2 or shape[0] != count:
        raise InputError(
            f"Beside inputs, covariates must be a DataFrame or a 2-D array with a row for each of "
            f"the {count:,} inputs; got {f'shape {tuple(shape)}' if shape else repr(covariates)}."
        )
    return covariates


def _duplicates(column: Any) -> np.ndarray:
    codes = pd.factorize(column.keys)[0]
    return np.where(getattr(column, "empty", False), -1 - np.arange(len(codes)), codes)


@contextmanager
def _on_the_side() -> Iterator[None]:
    """A look at what only the user's network need understand, which may come to nothing.

    The study then says that it has no views. A `Dataset` may draw random numbers as it is read.
    """
    torch = sys.modules.get("torch")
    seed_kept = torch.random.fork_rng([]) if torch else nullcontext()
    with suppress(ValueError, TypeError, LookupError, NotImplementedError), seed_kept:
        if torch:
            torch.default_generator.manual_seed(0)
        yield
