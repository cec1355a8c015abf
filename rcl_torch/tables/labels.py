"""What a report is told beside the numbers: a title, labels, units and subgroups.

None of it reaches a model, so all of it can be given to a finished study as well.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcl_torch.errors import InputError, unknown
from rcl_torch.tables.columns.limits import Limits
from rcl_torch.tables.columns.lookup import Table, as_labels, column_name, is_vector
from rcl_torch.tables.columns.roles import read_subgroups
from rcl_torch.tables.design import Design
from rcl_torch.tables.reading.cells import LABELS, key
from rcl_torch.tables.reading.values import Column
from rcl_torch.text import listed


def annotated(
    design: Design,
    frame: Any = None,
    limits: Limits | None = None,
    *,
    subgroup: Any = None,
    title: Any = None,
    labels: Any = None,
    units: Any = None,
    columns: Iterable[str] = (),
) -> Design:
    """The design with these added. `estimate_ate` describes them.

    Args:
        frame: The table that the design was made from. None for a finished study, whose
            subgroups then come from what it holds, or are given as values.
        columns: A finished study's further columns that may have labels: its text and images.
    """
    limits = limits or Limits()
    if from_file := getattr(frame, "attrs", {}).get(LABELS):
        design = replace(design, labels=_distinct(from_file) | design.labels)
    if title is not None:
        design = replace(design, title=_text(title, "title") or None)
    if subgroup is None and labels is None and units is None:
        return design
    table = None if frame is None else Table(frame, [subgroup], limits.max_memory_gb)
    if subgroup is not None:
        found = _held(design, subgroup) if table is None else _read(design, table, subgroup)
        design = replace(design, subgroups=_grouped(found, limits))
    known = _named(_columns(design, table.names if table else columns))
    if units is not None and not isinstance(units, Mapping):
        units = {design.outcome: units}
    return replace(
        design,
        labels=design.labels | _by_column(labels, known, "label", _levels(design)),
        units=design.units | _by_column(units, known, "unit", None),
    )


def subgroup_columns(design: Design) -> list[pd.Series]:
    """Each column of subgroups, as a categorical with a value for every kept row."""
    if design.subgroups is None:
        return []
    return [column for _, column in pd.DataFrame(design.subgroups).items()]


def value_key(column: str, value: Any) -> str:
    """The key in `Design.labels` of one value of a column, which is how features are named too."""
    return f"{column} = {value}"


def _columns(design: Design, columns: Iterable[str]) -> list[str]:
    """Every column that a design knows of, and these."""
    names = [design.treatment, design.outcome, *design.encoder.covariates]
    names += [str(column.name) for column in subgroup_columns(design)]
    names += [*design.factors, *design.companions, *columns]
    return [*names, *design.columns_left_out, *design.labels]


def _named(names: list[str]) -> Table:
    """A table without rows, to find these names as loosely as any column's."""
    return Table(pd.DataFrame(columns=list(dict.fromkeys(names))))


def _text(value: Any, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(
            f"A {what} must be text; got {value!r}. On the command line, quote it twice, as in "
            "'title=\"Gain, by sex\"'."
        )
    return " ".join(str(value).split())


def _distinct(labels: Mapping[str, str]) -> dict[str, str]:
    """A file's labels. One that several columns share is followed by each column's name."""
    counts = Counter(labels.values())
    return {
        name: _text(text if counts[text] == 1 else f"{text} ({name})", "label")
        for name, text in labels.items()
    }


def _levels(design: Design) -> dict[str, list[Any]]:
    """The values of the columns for which a design holds a list of them."""
    found = {coding.name: coding.levels for coding in design.encoder.codings if coding.levels}
    found |= {str(own.name): list(own.cat.categories) for own in subgroup_columns(design)}
    return found | {design.treatment: design.arms} | design.factors


def _by_column(
    given: Any, known: Table, what: str, levels: dict[str, list[Any]] | None
) -> dict[str, str]:
    """The user's texts under the table's own spellings. With `levels`, a key may name a value."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"{what}s must map columns to text, as in {{'wt82_71': 'weight gain'}}; got {given!r}."
        )
    found = {}
    for asked, text in given.items():
        name, role = column_name(asked), f"column in {what}s"
        # A command line escapes the = in a key.
        column, equals, value = map(str.strip, name.replace("\\=", "=").partition("="))
        if levels is not None and equals and known.has(column):
            column = known.find(column, role)
            spelt = {key(level): level for level in levels.get(column, [value])}
            if key(value) not in spelt:
                raise unknown(
                    f"value of {column!r} in labels", value, list(map(str, spelt.values()))
                )
            name = value_key(column, spelt[key(value)])
        else:
            name = known.find(name, role)
        found[name] = _text(text, what)
    return found


def _read(design: Design, table: Table, subgroup: Any) -> list[pd.Series]:
    """The kept rows of the table's columns that `subgroup` names, or of the values it holds."""
    subgroup = list(subgroup) if isinstance(subgroup, tuple) and _all_names(subgroup) else subgroup
    if isinstance(subgroup, list) and not subgroup:
        return []
    columns = table.vectors(subgroup, "subgroup")
    if isinstance(subgroup, list) or not is_vector(subgroup):
        for column in columns:
            for role in ("treatment", "outcome"):
                if column.name == getattr(design, role):
                    raise InputError(
                        f"Column {column.name!r} is given as both the {role} and the subgroup. "
                        "Name a different column for each."
                    )
    return _with_names([table.as_typed(column).iloc[design.kept] for column in columns])


def _all_names(given: Any) -> bool:
    return all(isinstance(item, str) for item in given)


def _with_names(columns: list[pd.Series]) -> list[pd.Series]:
    return [
        column.rename(column.name or ("subgroup" if len(columns) == 1 else f"subgroup {i}"))
        for i, column in enumerate(columns, 1)
    ]


def _held(design: Design, subgroup: Any) -> list[pd.Series]:
    """The same for a finished study: each of `subgroup` is a column that it holds, or values."""
    if isinstance(subgroup, pd.DataFrame):
        subgroup = [column for _, column in subgroup.items()]
    elif isinstance(subgroup, list) and len(subgroup) >= len(np.unique(design.kept)):
        subgroup = [np.array(subgroup, dtype=object)]
    elif not isinstance(subgroup, list | tuple):
        subgroup = [subgroup]
    items = as_labels(subgroup, "subgroup")
    return _with_names([(_paired if is_vector(i) else _decoded)(design, i) for i in items])


def _paired(design: Design, values: Any) -> pd.Series:
    """Values for the rows of the study's table: a Series by its index, and any other in order."""
    if isinstance(values, pd.Series):
        values = values.rename(None if values.name is None else column_name(values.name))
        if len(values) > design.kept.max() and values.index[design.kept].equals(design.index):
            return values.iloc[design.kept]
        if values.index.is_unique and design.index.isin(values.index).all():
            return values.reindex(design.index)
        raise InputError(
            "The index of the subgroup lacks some of the study's rows, or repeats them. Take it "
            "from the table that the study was run on."
        )
    if np.shape(values) != (design.rows_read,) or design.frequencies:
        raise InputError(
            f"The subgroup has shape {np.shape(values)}, which cannot be paired with the study's "
            f"{design.rows_read:,} rows. Give it as a Series with the index of the study's table."
        )
    return pd.Series(values).infer_objects().iloc[design.kept].set_axis(design.index)


def _decoded(design: Design, name: Any) -> pd.Series:
    """One of the study's subgroup columns, or a covariate as it was before it was encoded."""
    earlier = {str(column.name): column for column in subgroup_columns(design)}
    places = zip(design.encoder.codings, design.encoder.slices, strict=True)
    coded = {coding.name: (coding, place) for coding, place in places if coding.kind != "date"}
    known = _named([*earlier, *coded])
    if not known.has(column_name(name)):
        raise InputError(
            f"The study holds no column {name!r} to form subgroups from. Choose from "
            f"{listed(map(repr, known.names), 20) or 'none'}, or give its values, as in "
            f"subgroup=frame[{name!r}]."
        )
    if (name := known.find(name)) in earlier:
        return earlier[name]
    coding, place = coded[name]
    block = design.sample.x[:, place.start : place.stop - coding.indicator]
    missing = np.isnan(block[:, 0]) | (coding.indicator & (design.sample.x[:, place][:, -1] == 1))
    levels = ["no", "yes"] if coding.kind == "yes/no" else coding.levels
    if coding.counts:
        assert design.sample.groups is not None
        codes = design.sample.groups[:, design.grouped.index(name)]
        missing = codes == len(levels)
    elif levels:
        codes = np.nan_to_num(block[:, 0]) if len(levels) == 2 else block.argmax(1)
    else:
        numbers, codes = np.unique(block[:, 0], return_inverse=True)
        decimals = numbers.astype(str).astype(float)  # 0.1 again, not float32's nearest to it
        return pd.Series(decimals[codes] + coding.offset, design.index, name=name)
    codes = np.where(missing, -1, codes).astype(int)
    values = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))
    return pd.Series(values, design.index, name=name)


def _grouped(columns: list[pd.Series], limits: Limits) -> pd.Series | pd.DataFrame | None:
    found = {column.name: read_subgroups(Column(column), limits) for column in columns}
    if len(found) < len(columns):
        raise InputError("Two subgroup columns have the same name. Give each its own.")
    if len(found) < 2:
        return next(iter(found.values()), None)
    return pd.DataFrame({name: column.array for name, column in found.items()}, columns[0].index)
