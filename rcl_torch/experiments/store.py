"""An experiment's folder. Every file appears whole or not at all, so a killed run can resume."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rcl_torch.errors import OutputExistsError
from rcl_torch.experiments.settings import Case
from rcl_torch.files import atomic

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]

_OUTPUTS = ("results.json", "table.*", "replications.csv", "generated.csv", "figures", "work")


@dataclass(frozen=True)
class Store:
    """`work/` holds, for each case, every fit's test predictions and every model's scores."""

    folder: Path

    def claim(self, settings: Mapping[str, Any]) -> None:
        """Mark the folder as belonging to `settings`; refuse it if it belongs to anything else."""
        path = self.folder / "settings.json"
        remedy = "Choose another output_dir, or delete that folder to start again."
        found = [p.name for pattern in _OUTPUTS for p in self.folder.glob(pattern)]
        if not path.exists():
            if found:
                raise OutputExistsError(f"{self.folder} holds another run's {found[0]}. {remedy}")
            with suppress(OutputExistsError), atomic(path) as scratch:  # another shard may win
                scratch.write_text(json.dumps(settings, indent=2), "utf-8")
        try:
            stored = dict(json.loads(path.read_text("utf-8")))
        except (ValueError, TypeError) as error:
            raise OutputExistsError(f"{path} is not an experiment's settings. {remedy}") from error
        wanted = json.loads(json.dumps(settings))
        for key in wanted | stored:
            if stored.get(key) != wanted.get(key):
                raise OutputExistsError(
                    f"{self.folder} holds a run with {key}={stored.get(key)!r}, which cannot be "
                    f"mixed with {key}={wanted.get(key)!r}. {remedy}"
                )

    def refuse_less(self, replications: int, models: list[str]) -> None:
        """The tables may grow, but a run that asks for less would take rows out of them."""
        path = self.folder / "results.json"
        if not path.exists():
            return
        held = json.loads(path.read_text("utf-8"))["settings"]
        if held["replications"] > replications or set(held["models"]) - set(models):
            raise OutputExistsError(
                f"The tables in {self.folder} have {held['replications']} replications of "
                f"[{','.join(held['models'])}], and this run would leave some out. Ask for those "
                "too, which trains nothing again, or choose another output_dir."
            )

    def arrays(self, case: Case | None, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """The stored arrays called `name`, computed first if need be."""
        path = self._path(case, f"{name}.npz")
        if not path.exists():
            computed: dict[str, Any] = compute()
            with atomic(path, overwrite=True) as scratch:
                np.savez(scratch, **computed)
        with np.load(path) as stored:
            return dict(stored)

    def scores(self, case: Case, model: str) -> list[Record] | None:
        """A record for each estimator, or None if the model has not been run on this case."""
        path = self._path(case, f"{model}.json")
        return json.loads(path.read_text("utf-8")) if path.exists() else None

    def save_scores(self, case: Case, model: str, records: list[Record]) -> None:
        with atomic(self._path(case, f"{model}.json"), overwrite=True) as scratch:
            scratch.write_text(json.dumps(records), "utf-8")

    def write(self, name: str, text: str) -> None:
        """Write one of the outputs, all of which can be made again from `work/`."""
        with atomic(self.folder / name, overwrite=True) as scratch:
            scratch.write_text(text, "utf-8", newline="")

    def _path(self, case: Case | None, name: str) -> Path:
        if case is None:
            return self.folder / "work" / name
        point = "" if case.point is None else f"{float(case.point)!r}-"
        return self.folder / "work" / f"{point}{case.replication}" / name
