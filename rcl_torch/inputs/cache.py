"""An encoder's features on disk, by the content that they were computed from."""

import os
import sqlite3
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
import pooch

from rcl_torch.errors import RCLWarning


class FeatureCache:
    """One model's features, in an SQLite file that several processes may share.

    The file is in the folder that RCL_TORCH_CACHE names, or else in the user's cache; the value
    "off" keeps nothing. It holds hashes and numbers, and no text or pixels.
    """

    def __init__(self, model: str) -> None:
        folder = os.environ.get("RCL_TORCH_CACHE") or pooch.os_cache("rcl-torch")
        self.path = None if folder == "off" else Path(folder).expanduser() / f"features/{model}.db"

    def fill(self, keys: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Write the known rows of `features`, (N, width) float32, and say which those were."""
        known = np.zeros(len(keys), bool)

        def read(database: sqlite3.Connection) -> None:
            for row, key in enumerate(keys.astype(np.int64).tolist()):
                for (stored,) in database.execute("SELECT features FROM rows WHERE key=?", [key]):
                    features[row], known[row] = np.frombuffer(stored, "<f4"), True

        self._transact(read)
        return known

    def add(self, keys: np.ndarray, features: np.ndarray) -> None:
        """Keep these rows."""
        rows = zip(keys.astype(np.int64).tolist(), map(bytes, features.astype("<f4")), strict=True)
        self._transact(
            lambda database: database.executemany("REPLACE INTO rows VALUES (?,?)", rows)
        )

    def _transact(self, action: Callable[[sqlite3.Connection], object]) -> None:
        """A cache that fails costs only time, so it warns once and is used no more."""
        if self.path is None:
            return
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.path, timeout=30)) as database, database:
                database.execute(
                    "CREATE TABLE IF NOT EXISTS rows (key INTEGER PRIMARY KEY, features BLOB)"
                )
                action(database)
        except (OSError, sqlite3.Error, ValueError) as error:
            warnings.warn(
                f"The encoder's cache {self.path} cannot be used ({error}), so the next run will "
                "encode again. Delete that file, or set RCL_TORCH_CACHE to another folder.",
                RCLWarning,
                stacklevel=2,
            )
            self.path = None
