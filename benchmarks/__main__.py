"""The benchmarks' command line. docs/benchmarks.md gives the commands behind each figure."""

import argparse
import os
from importlib import import_module
from pathlib import Path

from benchmarks.methods import METHODS
from benchmarks.problems import PROBLEMS
from benchmarks.records import machine

RUNS = {
    "suite": "suite",
    "alarms": "suite",
    "constants": "constants",
    "leakage": "leakage",
    "optimism": "leakage",
    "compare": "compare",
    "studies": "studies",
    "nsw": "studies",
    "scale": "scale",
    "release": "release",
    "kernels": "kernels",
    "stacking": "speed",
    "head": "speed",
    "commands": "speed",
    "operations": "operations",
    "files": "files",
    "encoders": "files",
    "file_memory": "files",
    "choice": "choice",
    "cases": "cases",
}


def main(arguments: list[str] | None = None) -> None:
    """Run one benchmark and print its table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("run", choices=RUNS)
    add("--data", nargs="+", choices=PROBLEMS, default=["ihdp"], help="for compare")
    add("--methods", nargs="+", choices=METHODS, default=["rcl", "doubleml_lightgbm"])
    add("--draws", type=int, help="the sets to take of each design or suite")
    add("--suites", nargs="+", default=["tuning"], help="a group, design, or folder of suites")
    add("--estimand", choices=["ate", "att", "overlap"], default="ate", help="for suite")
    add("--designs", nargs="+", help="for studies and release; all of them if left out")
    add("--changes", nargs="+", help="for constants, each as Class.field=value")
    add("--release", type=Path, help="for release: a checkout of the earlier version")
    add("--model", help="for studies and nsw: a model's name, or linear")
    add("--estimator", help="for studies and nsw")
    add("--records", default="accuracy", help="the name that results are kept under")
    add("--rows", nargs="+", type=int, default=[100_000, 1_000_000], help="for scale")
    add("--threads", type=int, default=os.cpu_count(), help="the most that a method may use")
    add("--device", choices=["cpu", "cuda", "mps"], default="cpu", help="for rcl-torch")
    add("--folder", type=Path, default=Path("outputs/benchmarks"), help="results there are reused")
    args = parser.parse_args(arguments)
    table = getattr(import_module(f"benchmarks.{RUNS[args.run]}"), args.run)(args)
    print(f"{machine()}; {args.threads} threads; {args.device}")
    print(table.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
