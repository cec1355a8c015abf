"""Time and memory of studies on a CSV file with a column of text, or of paths to PNG files.

Each run has a process of its own, and includes reading the files and writing the report.
"""

import os
import resource
import sys
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, process_time
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image
from scipy.special import expit

from benchmarks.sources.images import digits
from benchmarks.sources.texts import topic

ROWS = 2000
ENCODERS = {"text": "sentence-transformers/all-MiniLM-L6-v2", "images": "facebook/dinov2-small"}


def write_table(folder: Path, kind: str, rows: int, side: int = 28) -> Path:
    """Abstracts, or digits enlarged to `side` pixels, that confound an effect of 1."""
    rng = np.random.default_rng(0)
    cells, confounder = (topic if kind == "text" else digits)(rng, rows)
    if kind == "images":
        pixels, cells = cells, [f"{row}.png" for row in range(rows)]
        for name, digit in zip(cells, pixels, strict=True):
            image = Image.fromarray(np.rint(255 * digit[0]).astype(np.uint8))
            image.resize((side, side), Image.Resampling.NEAREST).save(
                folder / name, compress_level=1
            )
    confounder = (confounder - confounder.mean()) / confounder.std()
    rows = len(cells)
    drug = (rng.random(rows) < expit(confounder)).astype(int)
    columns = {"drug": drug, "bp": confounder + drug + rng.standard_normal(rows), kind: cells}
    pd.DataFrame(columns).to_csv(folder / "visits.csv", index=False)
    return folder / "visits.csv"


def files(args: Namespace) -> pd.DataFrame:
    """2,000 rows with no encoder, which should take under a minute."""
    return pd.DataFrame([_timed(kind, None, args) for kind in ENCODERS])


def encoders(args: Namespace) -> pd.DataFrame:
    """2,000 rows with an encoder, as a multiple of the library's own pass. The aim is 3 at most."""
    return pd.DataFrame([_timed(kind, name, args) for kind, name in ENCODERS.items()])


def file_memory(args: Namespace) -> pd.DataFrame:
    """The peak memory of studies on 50,000 files, whose pixels differ 25-fold in number."""
    records = []
    for side in (56, 280):
        with TemporaryDirectory() as folder:
            table = write_table(Path(folder), "images", 50_000, side)
            measured = _apart(_study, table, "images", None, args)
        records.append({"side": side, "pixels_mb": 50_000 * side**2 / 1e6} | measured)
    return pd.DataFrame(records)


def _timed(kind: str, encoder: str | None, args: Namespace) -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        table = write_table(Path(folder), kind, ROWS)
        record = {"kind": kind} | _apart(_study, table, kind, encoder, args)
        if encoder:
            record["own_pass"] = _apart(_own_pass, table, kind, encoder, args)
            record["times_own_pass"] = record["seconds"] / record["own_pass"]
    return record


def _study(table: Path, kind: str, encoder: str | None, args: Namespace) -> dict[str, float]:
    start, used = perf_counter(), process_time()
    from rcl_torch import RCLWarning, estimate_ate

    warnings.simplefilter("ignore", RCLWarning)
    settings = {kind: kind, "encoder": encoder, "trainer": {"accelerator": args.device}}
    study = estimate_ate(table, "drug", "bp", model=args.model or "auto", **settings)
    study.write(table.parent / "report")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": perf_counter() - start,
        "cpu_seconds": process_time() - used,
        "peak_mb": peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
        **study.effects.loc[0, ["estimate", "std_error"]],
    }


def _own_pass(table: Path, kind: str, encoder: str, args: Namespace) -> float:
    """Seconds that the library alone takes to encode the column, once the model is loaded."""
    import torch
    from sentence_transformers import SentenceTransformer
    from transformers import AutoImageProcessor, AutoModel

    cells = pd.read_csv(table)[kind].tolist()
    if kind == "text":
        model, start = SentenceTransformer(encoder, device=args.device), perf_counter()
        model.encode(cells)
        return perf_counter() - start
    processor = AutoImageProcessor.from_pretrained(encoder)
    model, start = AutoModel.from_pretrained(encoder).to(args.device), perf_counter()
    with torch.no_grad():
        for at in range(0, len(cells), 32):
            images = [
                Image.open(table.parent / name).convert("RGB") for name in cells[at : at + 32]
            ]
            model(**processor(images, return_tensors="pt").to(args.device)).pooler_output.cpu()
    return perf_counter() - start


def _apart(function: Any, *arguments: Any) -> Any:
    """In a process that is forked from a fresh one: a child inherits its parent's peak memory."""
    with ProcessPoolExecutor(1, get_context("forkserver"), _start, [arguments[-1].threads]) as pool:
        return pool.submit(function, *arguments).result()


def _start(threads: int) -> None:
    os.environ.update(RCL_TORCH_CACHE="off", OMP_NUM_THREADS=str(threads))
