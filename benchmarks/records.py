"""Results on disk, one line of JSON each, so that a run can be stopped and resumed."""

import json
import os
import platform
from pathlib import Path
from typing import Any

import pandas as pd


class Records:
    """The records in one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = path.read_text() if path.exists() else ""
        whole = text[: text.rfind("\n") + 1]  # a kill can cut the last line short
        if whole != text:
            os.truncate(path, len(whole))
        self.rows: list[dict[str, Any]] = [json.loads(line) for line in whole.splitlines()]

    def has(self, key: dict[str, Any]) -> bool:
        """Whether a record holds these values."""
        return any(key.items() <= row.items() for row in self.rows)

    def add(self, row: dict[str, Any]) -> None:
        """Append a record."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(json.dumps(row) + "\n")
        self.rows.append(row)

    def table(self, **values: Any) -> pd.DataFrame:
        """The records that hold these values."""
        return pd.DataFrame([row for row in self.rows if values.items() <= row.items()])


def machine() -> str:
    """The hardware, for the top of a table."""
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
