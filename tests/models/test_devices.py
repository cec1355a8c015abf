"""What a GPU would be asked to do. No test here needs one."""

import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
import torchgen
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from rcl_torch import Dragonnet, InputError, estimate_ate
from rcl_torch.data.simulation import design_s
from rcl_torch.models.devices import job_device
from rcl_torch.models.folds import make_folds
from rcl_torch.models.learner import Runtime
from rcl_torch.models.networks.recipe import PRESETS
from rcl_torch.models.training.stack import StackedFit
from tests.models.test_crossfit import Small, linear
from tests.models.test_modules import rows, train

pytestmark = pytest.mark.filterwarnings(
    "ignore::rcl_torch.RCLWarning", "ignore:::pytorch_lightning"
)


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)


@pytest.mark.parametrize(
    ("options", "work", "device"),
    [
        ({}, 1e6, "cpu"),
        ({}, 1e9, "cuda:0"),
        ({"accelerator": "cpu"}, 1e9, "cpu"),
        ({"accelerator": "gpu"}, 1, "cuda:0"),
        ({"devices": [1]}, 1, "cuda:1"),
        ({"devices": "1,"}, 1, "cuda:1"),
    ],
)
def test_a_job_goes_to_a_gpu_if_it_is_large_or_told_to(two_gpus, options, work, device):
    assert str(job_device(Runtime(**options), work)) == device and not Runtime(**options).several


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": [2]}, "torch finds 2"),
        ({"accelerator": "mps"}, "no MPS device"),
        ({"accelerator": "cpu", "devices": [1]}, "names GPUs"),
        ({"devices": 0}, "must be a count"),
    ],
)
def test_a_device_that_is_not_there_is_refused(two_gpus, options, message):
    with pytest.raises(InputError, match=message):
        job_device(Runtime(**options), 1)


@pytest.mark.parametrize("model", [{"name": "dragonnet"}, {"network": Small}], ids=str)
def test_torchs_default_device_and_dtype_do_not_reach_a_study(model):
    def run():
        brief = model | {"max_steps": 2}
        study = estimate_ate(frame, "treatment", "outcome", model=brief, folds=2)
        return study.with_estimator("dml").effects, study.predict(frame)

    frame = design_s(200).frame
    plain = run()
    try:
        torch.set_default_device("meta")
        assert all(a.equals(b) for a, b in zip(run(), plain, strict=True))
        torch.set_default_dtype(torch.float64)
        assert np.isfinite(run()[0]["estimate"][0])
    finally:
        torch.set_default_device(None)
        torch.set_default_dtype(torch.float32)


def lacking(operations, backend):
    """Those that torch's own table gives a kernel for the CPU and none for `backend`."""
    text = next(Path(torchgen.__file__).parent.rglob("native_functions.yaml")).read_text("utf-8")
    text = re.sub(r"#.*", "", text)
    entries = {entry.partition("(")[0]: entry for entry in text.split("\n- func: ")[1:]}

    def kernels(name):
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


class Trace(TorchDispatchMode):
    """Follows what would be on a device: whatever is sent to one, or computed from such tensors.

    A tensor is sent by `.to(device)` in the package's models, and comes back by `.cpu()`.
    """

    def __init__(self, monkeypatch):
        super().__init__()
        self.storages, self.operations, self.events = {}, Counter(), Counter()
        self.doubles = set()
        to, cpu = torch.Tensor.to, torch.Tensor.cpu

        def sent(tensor, *args, **keywords):
            result, places = to(tensor, *args, **keywords), [*args, *keywords.values()]
            caller = sys._getframe(1).f_globals["__name__"]
            moves = any(isinstance(p, torch.device) or self.holds(p) for p in places)
            ours = caller.startswith(("rcl_torch.models", "torch.nn", "lightning_fabric"))
            if moves and ours and not self.holds(tensor):
                self.events["sent"] += 1
                self.mark(result := result.clone(), f"to, in {caller}")
            return result

        def fetched(tensor):
            if not self.holds(tensor):
                return cpu(tensor)
            self.events["read"] += 1
            self.storages.pop((result := tensor.clone()).untyped_storage().data_ptr(), None)
            return result

        monkeypatch.setattr(torch.Tensor, "to", sent)
        monkeypatch.setattr(torch.Tensor, "cpu", fetched)
        for name, module in list(sys.modules.items()):
            if name.startswith("rcl_torch.models") and hasattr(module, "accurate_dtype"):
                monkeypatch.setattr(module, "accurate_dtype", lambda device: torch.float32)

    def holds(self, value):
        return torch.is_tensor(value) and value.untyped_storage().data_ptr() in self.storages

    def mark(self, tensor, source):
        if tensor.numel():  # it is kept alive, so that no other tensor takes its address
            self.storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        if tensor.dtype == torch.float64:
            self.doubles.add(source)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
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


def test_the_tables_tell_a_missing_kernel():
    names = {"add.Tensor", "take", "view"}
    assert lacking(names, "CUDA") == set() and lacking(names, "None") >= {"add.Tensor", "take"}


def test_the_default_study_asks_of_a_gpu_only_what_cuda_and_mps_have(monkeypatch):
    frame = design_s(150).frame
    estimate_ate(frame, "treatment", "outcome", folds=2)  # imports what the trace patches
    with Trace(monkeypatch) as trace:
        estimate_ate(frame, "treatment", "outcome", folds=2, trainer={"accelerator": "cpu"})
    assert trace.operations["baddbmm"] > 100
    assert lacking(trace.operations, "CUDA") == lacking(trace.operations, "MPS") == set()
    assert trace.doubles == set()  # MPS has no float64


def test_a_module_under_the_users_trainer_asks_the_same(monkeypatch):
    x, t, y = rows(200)
    data = [x.float(), t, y.float()]
    monkeypatch.setattr("rcl_torch.models.networks.modules.RCLMetric", None)  # no validation
    with Trace(monkeypatch) as trace:
        train(Dragonnet(2, 3, seed=0), data, epochs=1)
    assert trace.operations["addmm"] > 10 and trace.doubles == set()
    assert lacking(trace.operations, "CUDA") == lacking(trace.operations, "MPS") == set()


def test_twenty_steps_and_their_check_read_the_device_once(monkeypatch):
    sample = linear()
    with Trace(monkeypatch) as trace:
        fit = StackedFit(PRESETS["dragonnet"], sample, make_folds(sample), 0, Runtime())
        fit.to(torch.device("cpu")).start(torch.device("cpu"))
        trace.events.clear()
        trace.operations.clear()
        fit.check(fit.run(20))
    assert trace.events == {"read": 1, "sent": 2}
    assert trace.operations.total() / 20 < 85
