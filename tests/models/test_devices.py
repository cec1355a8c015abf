"""What a GPU would be asked to do. No test here needs one."""

import sys
from functools import partial

import numpy as np
import pytest
import torch

from benchmarks.operations import STEPS, Subclass, Trace, lacking, per_step, single
from rcl_torch import Dragonnet, InputError, RCLHead, RCLMetric, estimate_ate
from rcl_torch.data.simulation import design_s
from rcl_torch.models.devices import job_device
from rcl_torch.models.runtime import Runtime
from tests.models.test_crossfit import Small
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


@pytest.mark.parametrize("model", [{"name": "auto"}, {"network": Small}], ids=str)
def test_torchs_default_device_and_dtype_do_not_reach_a_study(model):
    def run():
        brief = model | {"max_steps": 2}
        study = estimate_ate(
            frame, "treatment", "outcome", model=brief, estimator="rcl_2_1", folds=2
        )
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


def test_the_tables_tell_a_missing_kernel():
    names = {"add.Tensor", "take", "view"}
    assert lacking(names, "CUDA") == set() and lacking(names, "None") >= {"add.Tensor", "take"}


def test_the_default_study_asks_of_a_gpu_only_what_cuda_and_mps_have():
    frame = design_s(150).frame
    estimate_ate(frame, "treatment", "outcome", folds=2)  # imports what the trace patches
    with Trace().following() as trace:
        estimate_ate(frame, "treatment", "outcome", folds=2, trainer={"accelerator": "cpu"})
    assert trace.operations["baddbmm"] > 20
    assert lacking(trace.operations, "CUDA") == lacking(trace.operations, "MPS") == set()
    assert trace.doubles == set()  # MPS has no float64


def test_a_module_under_the_users_trainer_asks_the_same(monkeypatch):
    x, t, y = rows(200)
    data = [x.float(), t, y.float()]
    monkeypatch.setattr("rcl_torch.models.networks.modules.RCLMetric", None)  # no validation
    with Trace().following() as trace:
        train(Dragonnet(2, 3, seed=0), data, epochs=1)
    assert trace.operations["addmm"] > 10 and trace.doubles == set()
    assert lacking(trace.operations, "CUDA") == lacking(trace.operations, "MPS") == set()


def test_twenty_stacked_steps_and_their_check_read_the_device_once():
    found = per_step({"name": "dragonnet"}, folds=3)
    assert found["read"] == 1 / STEPS and found["sent"] <= 3 / STEPS and found["operations"] < 85


def test_your_own_network_waits_for_the_device_only_at_a_check():
    found = per_step({"network": Small}, folds=2)
    assert found["read"] == 1 / STEPS and found["operations"] > 10


@pytest.mark.parametrize("model", [{"network": Small}, {"network": Subclass}], ids=["own", "ours"])
def test_your_own_network_trains_and_predicts_on_the_device(model):
    frame, model = design_s(150).frame, model | {"max_steps": 2}
    run = partial(
        estimate_ate, frame, "treatment", "outcome", model=model, estimator="rcl_2_1", folds=2
    )
    study = run()
    with Trace().following() as training:
        run()
    with Trace().following() as predicting:
        study.predict(frame)
    assert predicting.operations["addmm"] > 0 and predicting.events["read"] >= 2
    for trace in (training, predicting):
        assert lacking(trace.operations, "CUDA") == lacking(trace.operations, "MPS") == set()
        assert trace.doubles == set()


@pytest.mark.parametrize("options", [{}, {"strata": 4}, {"r": 2, "k": 2, "resamples": 3}], ids=str)
def test_the_head_and_its_intervals_ask_the_same(options, monkeypatch):
    head, metric = RCLHead(**options), RCLMetric(3)
    for name, module in list(sys.modules.items()):
        if name.startswith("rcl_torch.estimators") and hasattr(module, "accurate_dtype"):
            monkeypatch.setattr(module, "accurate_dtype", single)
    given = torch.randn(90, 3), torch.randn(90, 3).softmax(1), torch.arange(90) % 3, torch.randn(90)
    with Trace().following() as trace:
        for tensor in given:
            trace.mark(tensor, "given")
        head(*given).joint_intervals([(1, 0), (2, 0)])
        metric.to("cpu").update(*given)
        metric.compute()
    assert trace.operations.total() > 50 and trace.doubles == set()
    assert lacking(trace.operations, "CUDA") == lacking(trace.operations, "MPS") == set()
