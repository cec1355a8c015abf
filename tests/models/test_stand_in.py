"""Studies on a stand-in for a GPU, which raises where devices mix and takes the CUDA branches."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from rcl_torch import Dragonnet
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training.learner import ModuleLearner
from rcl_torch.models.training.stack import room_on
from rcl_torch.tables.inputs import Inputs
from tests.models.stand_in import DEVICE, stand_in_gpu
from tests.models.test_crossfit import fit, linear

BRIEF = {"max_steps": 4, "check_every": 2}


def test_the_stand_in_raises_where_devices_mix():
    with stand_in_gpu():
        there = torch.ones(2, device=DEVICE)
        assert (there * torch.tensor(2.0))[torch.tensor([1])].cpu().tolist() == [2]
        with pytest.raises(RuntimeError, match="mixes"):
            there + torch.ones(2)
        with pytest.raises(RuntimeError, match="mixes"):
            torch.ones(2)[there.long()]


@pytest.mark.parametrize("case", ["auto", "streamed", "encoder"])
def test_a_fit_on_the_device_mixes_nothing_and_agrees_with_the_host(case):
    sample, runtime = linear(120, weights=np.linspace(1, 2, 120)), Runtime("cpu")
    if case == "auto":
        learner = make_learner("auto", **BRIEF)
    elif case == "streamed":
        learner = make_learner("tarnet", **BRIEF, regulariser="rcl", tolerance=0.5, plateau=1)
        runtime = replace(runtime, resident=False)
    else:
        sample = replace(sample, inputs=Inputs.of(torch.tensor(sample.x)))
        network = partial(Dragonnet, trunk=nn.Flatten(), features=3)
        learner = ModuleLearner(network, BRIEF | {"averaging": 0.5})
    here = fit(sample, learner, folds=2, runtime=runtime)
    with stand_in_gpu() as operations:
        there = fit(sample, learner, folds=2, runtime=runtime)
    assert operations.names & {"index_put_", "_index_put_impl_", "index_put"}  # a CUDA branch
    np.testing.assert_allclose(there.outcome_pred, here.outcome_pred, atol=0.02)
    np.testing.assert_allclose(there.propensity, here.propensity, atol=0.02)


def test_a_network_that_works_only_on_the_device_is_never_run_on_the_host():
    class Picky(nn.Linear):
        def forward(self, x):
            assert x.is_cuda
            return super().forward(x).chunk(2, 1)

    with stand_in_gpu():
        found = fit(linear(100), ModuleLearner(lambda: Picky(3, 4), BRIEF), folds=2)
    assert not found.fitted.members[0].module.weight.is_cuda
    assert np.isfinite(found.outcome_pred).all()


def test_a_table_stays_on_cuda_if_it_fits_in_half_of_the_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (8000, 10**9))
    assert room_on(torch.device("cuda", 0)) == 1000
