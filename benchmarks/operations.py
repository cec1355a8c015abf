"""What a GPU would be asked to do, counted on the CPU."""

import re
import sys
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self
from unittest.mock import patch

import pandas as pd
import torch
import torchgen
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rcl_torch import Dragonnet, RCLWarning, estimate_ate, load_dataset

STEPS = 20
"""The steps from one validation to the next."""


def lacking(operations: Iterable[str], backend: str) -> set[str]:
    """Those that torch's own table gives a kernel for the CPU and none for `backend`."""
    text = next(Path(torchgen.__file__).parent.rglob("native_functions.yaml")).read_text("utf-8")
    text = re.sub(r"#.*", "", text)
    entries = {entry.partition("(")[0]: entry for entry in text.split("\n- func: ")[1:]}

    def kernels(name: str) -> set[str]:
        entry = entries.get(name, "")
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        keys = re.findall(r"^    ([\w, ]+):", entry, re.M)
        keys += ["CPU, CUDA"] * ("ufunc_inner_loop" in entry)
        return set(re.findall(r"\w+", " ".join(keys))) | (
            kernels(delegate[1]) if delegate else set()
        )

    found = {name: kernels(name) for name in operations}
    generic = {"CompositeExplicitAutograd", "CompositeImplicitAutograd", backend}
    return {name for name, keys in found.items() if "CPU" in keys and not keys & generic}


def single(device: torch.device) -> torch.dtype:
    """`accurate_dtype` as it is on MPS."""
    return torch.float32


class Trace(TorchDispatchMode):
    """Follows what would be on a device: whatever is sent to one, or computed from such tensors.

    A tensor is sent by `.to(device)` in the package's models, and comes back by `.cpu()`.

    Attributes:
        operations: Those that would launch a kernel, by name. Views count 0.
        events: Copies to the device ("sent"), and waits for a value from it ("read").
        doubles: The operations that gave float64.
    """

    def __init__(self) -> None:
        super().__init__()
        self.storages: dict[int, Any] = {}
        self.operations: Counter[str] = Counter()
        self.events: Counter[str] = Counter()
        self.doubles: set[str] = set()

    @contextmanager
    def following(self) -> Iterator[Self]:
        """Trace the block. Modules that it imports for the first time keep their float64."""
        to, cpu = torch.Tensor.to, torch.Tensor.cpu

        def sent(tensor: Tensor, *args: Any, **keywords: Any) -> Tensor:
            places = [*args, *keywords.values()]
            if self.holds(tensor) and any(isinstance(p, str) and p == "cpu" for p in places):
                return fetched(tensor)
            result = to(tensor, *args, **keywords)
            caller = sys._getframe(1).f_globals["__name__"]
            moves = any(isinstance(p, torch.device) or self.holds(p) for p in places)
            ours = caller.startswith(("rcl_torch.models", "torch.nn", "lightning_fabric"))
            if moves and ours and not self.holds(tensor):
                self.events["sent"] += 1
                self.mark(result := result.clone(), f"to, in {caller}")
            return result

        def fetched(tensor: Tensor) -> Tensor:
            if not self.holds(tensor):
                return cpu(tensor)
            self.events["read"] += 1
            self.storages.pop((result := tensor.clone()).untyped_storage().data_ptr(), None)
            return result

        with ExitStack() as patches:
            patches.enter_context(patch.multiple(Tensor, to=sent, cpu=fetched))
            for name, module in list(sys.modules.items()):
                if name.startswith("rcl_torch.models") and hasattr(module, "accurate_dtype"):
                    patches.enter_context(patch.object(module, "accurate_dtype", single))
            with self:
                yield self

    def holds(self, value: Any) -> bool:
        return torch.is_tensor(value) and value.untyped_storage().data_ptr() in self.storages

    def mark(self, tensor: Tensor, source: str) -> None:
        if tensor.numel():  # it is kept alive, so that no other tensor takes its address
            self.storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        if tensor.dtype == torch.float64:
            self.doubles.add(source)

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with self:  # in inference mode, composite operations arrive whole
            result = function.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        result = function(*args, **(kwargs or {}))
        if any(map(self.holds, tree_leaves((args, kwargs)))):
            name = str(function).removeprefix("aten.").removesuffix(".default")
            self.operations[name] += not (function.is_view or name == "_unsafe_view")
            self.events["read"] += name in ("_local_scalar_dense", "item", "nonzero", "is_nonzero")
            for tensor in filter(torch.is_tensor, tree_leaves(result)):
                self.mark(tensor, name)
        return result


class Subclass(Dragonnet):
    """The same network, trained as the user's own."""


def per_step(model: dict[str, Any], folds: int) -> dict[str, float]:
    """What one more step costs, with its share of a validation: two studies' difference."""
    frame, counts = load_dataset("simulation", rows=600).frame, []
    for steps in (1, STEPS, 2 * STEPS):  # the first imports what the trace patches
        brief = model | {"max_steps": steps, "check_every": STEPS, "patience": 9}
        with Trace().following() as trace, warnings.catch_warnings():
            warnings.simplefilter("ignore", RCLWarning)
            estimate_ate(
                frame,
                "treatment",
                "outcome",
                model=brief,
                estimator="rcl_2_1",
                folds=folds,
                trainer={"accelerator": "cpu"},
            )
        counts.append(trace.events + Counter(operations=trace.operations.total()))
    fits = folds if "network" in model else 1
    return {
        key: (counts[2][key] - counts[1][key]) / STEPS / fits
        for key in ("operations", "sent", "read")
    }


def operations(args: Namespace) -> pd.DataFrame:
    """Operations, copies to the device and reads from it, in each training step."""
    stacked, own = per_step({"name": "dragonnet"}, 5), per_step({"network": Subclass}, 2)
    return pd.DataFrame({"five stacked folds": stacked, "one ordinary module": own}).T
