"""Parquet, Feather and JSON files."""

import io
import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.archives import check_expansion
from rcl_torch.tables.reading.formats import FEATHER, PARQUET, opening

_BYTES_FOR_A_CELL = 4  # the least that it takes once it is encoded


def _check_folder(folder: Path) -> None:
    """Raise unless the folder's first visible file is a Parquet file, whatever its name."""
    for file in sorted(folder.rglob("*")):
        hidden = any(part.startswith((".", "_")) for part in file.relative_to(folder).parts)
        if file.is_file() and not hidden:
            with file.open("rb") as stream:
                if stream.read(4) == b"PAR1":
                    return
            break
    raise InputError(
        f"Cannot read {folder}: it is a folder, and not one of Parquet files alone. Give the path "
        "of a file in it."
    )


def read_parquet(source: Path | bytes, allowed: float) -> pd.DataFrame:
    """A Parquet file, or a folder of them, that expands to at most `allowed` bytes."""
    if isinstance(source, Path):
        _check_folder(source)
    with opening(PARQUET, "pyarrow"):
        from pyarrow import dataset

        if isinstance(source, Path):
            parts = list(dataset.dataset(source, format="parquet").get_fragments())
        else:
            parts = [dataset.ParquetFileFormat().make_fragment(io.BytesIO(source))]
        size = sum(
            max(group.total_byte_size, _BYTES_FOR_A_CELL * group.num_rows * group.num_columns)
            for part in parts
            for group in map(part.metadata.row_group, range(part.metadata.num_row_groups))
        )
        check_expansion(size, allowed)
        return _with_index(
            pd.read_parquet(source if isinstance(source, Path) else io.BytesIO(source))
        )


def read_feather(data: bytes, allowed: float) -> pd.DataFrame:
    """A Feather or Arrow file, or an Arrow stream, that expands to at most `allowed` bytes."""
    with opening(FEATHER, "pyarrow"):
        import pyarrow as pa

        if data.startswith(b"FEA1"):  # the first version has no compression
            return pd.read_feather(io.BytesIO(data))
        if data.startswith(b"ARROW1"):
            reader = pa.ipc.open_file(data)
            source = map(reader.get_batch, range(reader.num_record_batches))
        else:
            source = reader = pa.ipc.open_stream(data)
        batches, size = [], 0
        for batch in source:
            batches.append(batch)
            check_expansion(size := size + batch.nbytes, allowed)
        return _with_index(pa.Table.from_batches(batches, reader.schema).to_pandas())


def read_json(data: bytes) -> pd.DataFrame:
    """UTF-8 with one object on each line, or one list of objects. Nested keys are joined by "."."""
    data = re.sub(rb"(?m)^[ \t]*(#|//).*", b"", data)  # lines of comment
    if data.lstrip().startswith(b"["):
        rows = _parsed(data, 1)
    else:
        lines = enumerate(data.split(b"\n"), 1)
        rows = [_parsed(line, number) for number, line in lines if line.strip()]
    if len(rows) < 2 or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"The JSON file is no list of rows. {_JSON_FORM}")
    nested = any(isinstance(value, dict) for row in rows for value in row.values())
    return pd.json_normalize(rows) if nested else pd.DataFrame(rows)


_JSON_FORM = (
    "It must have an object for each row, each on its own line or all in one list, as pandas "
    "writes with to_json(orient='records')."
)


def _parsed(text: bytes, line: int) -> Any:
    try:
        return json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        line += getattr(error, "lineno", 1) - 1
        cause = getattr(error, "msg", "nested too deeply")
        raise InputError(f"Line {line} of the file is not JSON ({cause}). {_JSON_FORM}") from error


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with the named levels of its saved index as columns. A unique index also stays."""
    index = frame.index
    named = [name for name in index.names if name is not None and name not in frame.columns]
    if not named:
        return frame
    labels = index.set_names([None] * index.nlevels)
    return frame.reset_index(named).set_axis(labels if index.is_unique else range(len(frame)))
