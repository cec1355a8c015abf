"""The head as a citizen of PyTorch: modes, dtypes, devices, compilation and training."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from rcl_torch import Baseline, InputError, RCLHead
from tests import oracle
from tests.oracle import random_problem, tensors

KINDS = [{}, {"r": 4, "k": 2}, {"strata": "auto"}, {"resamples": 3, "seed": 0}]
every_kind = pytest.mark.parametrize("options", KINDS, ids=str)


def same(a, b, **tolerance):
    torch.testing.assert_close((a.means, a.covariance), (b.means, b.covariance), **tolerance)


def test_importing_the_head_loads_torch_alone():
    code = "import sys; from rcl_torch import RCLHead; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"pytorch_lightning", "torchmetrics", "hydra", "pandas", "matplotlib"}


@every_kind
def test_modes_and_copies_change_nothing_and_the_inputs_are_left_alone(options):
    head, problem = RCLHead(**options), tensors(*random_problem())
    expected = head(*problem)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            same(head(*tensors(*random_problem())), expected, rtol=0, atol=0)
    for clone in (copy.deepcopy(head), pickle.loads(pickle.dumps(head)), head.half()):
        same(clone(*problem), expected, rtol=0, atol=0)
    assert all(map(torch.equal, problem, tensors(*random_problem())))


def test_bfloat16_inputs_are_summed_accurately_under_autocast():
    g, pi, t, y = tensors(*random_problem(20_000))
    g, pi, y = (g + 100).bfloat16(), pi.bfloat16(), (y + 100).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        estimate, penalty = RCLHead()(g, pi, t, y), RCLHead().penalty(g, pi, t, y)
    exact = [part.double() for part in (g, pi, t, y)]
    same(estimate, RCLHead()(*exact), rtol=0, atol=1e-12)
    assert float(penalty) == pytest.approx(float(RCLHead().penalty(*exact)), rel=1e-6)


@pytest.mark.parametrize("options", KINDS[:3], ids=str)
def test_leading_dimensions_are_independent_problems(options):
    problems = [tensors(*random_problem(seed=seed)) for seed in range(6)]
    stacked = [torch.stack(parts).unflatten(0, (2, 3)) for parts in zip(*problems, strict=True)]
    head = RCLHead(**options)
    together, alone = head(*stacked), head(*problems[5])
    assert together.covariance.shape == (2, 3, 3, 3)
    torch.testing.assert_close(together.interval(2, 1)[0][1, 2], alone.interval(2, 1)[0])
    torch.testing.assert_close(head.penalty(*stacked)[1, 2], head.penalty(*problems[5]))


def test_two_arms_take_one_propensity_and_any_treatment_dtype():
    g, pi, t, y = tensors(*random_problem(arms=2))
    for treatment in (t.bool(), t.float(), t.int()):
        same(RCLHead()(g, pi[:, 1], treatment, y), RCLHead()(g, pi, t, y))


@pytest.mark.parametrize("options", [{}, {"strata": 3}], ids=str)
def test_the_head_compiles_as_one_graph_and_bad_values_then_give_nan(options):
    g, pi, t, y = tensors(*random_problem())
    head = RCLHead(**options)

    def step(g, pi):
        estimate = head(g, pi, t, y)
        return estimate.ate() + estimate.std_error() + head.penalty(g, pi, t, y)

    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    g.requires_grad_()
    values = compiled(g, pi), step(g, pi)
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(value, g) for value in values))
    assert compiled(g, pi.log()).isnan()


def run_everything(options, device, **more):
    g = torch.zeros(4, 50, 3, device=device, requires_grad=True)
    t = torch.zeros(4, 50, dtype=torch.long, device=device)
    head = RCLHead(**options, **more)
    estimate = head(g, g, t, g[..., 0], weights=g[..., 0], clusters=t)
    baseline = Baseline("dml_trim", **more)(g, g, t, g[..., 0])
    return [*estimate.interval(2, 1), head.penalty(g, g, t, g[..., 0]), baseline.ate()]


@every_kind
def test_results_stay_on_the_inputs_device(options):
    assert {(x.device.type, x.shape) for x in run_everything(options, "meta")} == {("meta", (4,))}


@pytest.mark.parametrize("options", KINDS[:3], ids=str)
def test_without_value_checks_no_value_is_ever_read(options):
    with FakeTensorMode():  # a fake tensor raises when Python asks for its value
        assert len(run_everything(options, "cpu", validate=False)) == 4
        with pytest.raises(Exception, match=r"local_scalar_dense|data-dependent|tolist"):
            run_everything(options, "cpu", validate=True)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("options", KINDS[:3], ids=str)
def test_cuda_gives_the_cpus_numbers_without_synchronising(options):
    problem, head = tensors(*random_problem()), RCLHead(**options, validate=False)
    on_gpu = [part.cuda() for part in problem]
    torch.cuda.set_sync_debug_mode("error")
    try:
        estimate, penalty = head(*on_gpu), head.penalty(*on_gpu)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    same(estimate, head(*problem), check_device=False)
    torch.testing.assert_close(penalty.cpu(), head.penalty(*problem))


@pytest.mark.parametrize("options", [{}, {"k": 2}, {"strata": 3}], ids=str)
def test_the_penalty_is_the_squared_correction_and_cannot_bend_the_propensity(options):
    problem = random_problem()
    g, pi, t, y = tensors(*problem)
    penalty = RCLHead(**options).penalty(g.requires_grad_(), pi.requires_grad_(), t, y)
    correction = oracle.rcl(*problem, **options) - problem[0].mean(0)
    assert penalty.item() == pytest.approx(np.square(correction).sum())
    penalty.backward()
    assert pi.grad is None and g.grad.abs().sum() > 0


@every_kind
@pytest.mark.parametrize("treatment", [[0], [1, 1, 1], [0, 1, 0]])
@pytest.mark.parametrize("logit", [0.0, 40.0, 1e4])
def test_the_penalty_survives_missing_arms_single_rows_and_saturation(options, treatment, logit):
    t = torch.tensor(treatment)
    g = torch.zeros(len(t), 3, requires_grad=True)
    pi = (logit * torch.nn.functional.one_hot(t, 3)).softmax(1)
    penalty = RCLHead(**options).penalty(g, pi, t, torch.ones(len(t)))
    penalty.backward()
    assert penalty.item() == pytest.approx(len(set(treatment)))  # each arm present is off by 1
    assert g.grad.isfinite().all() and not g.grad[:, 2].any()


def test_without_value_checks_an_empty_arm_is_nan_and_spares_the_others():
    g, pi, t, y = tensors(*random_problem())
    estimate = RCLHead(validate=False)(g, pi, t.clamp(max=1), y)
    assert estimate.ate(2, 0).isnan() and estimate.std_error(1, 0) > 0


def test_propensities_that_do_not_add_up_are_refused():
    logits = torch.linspace(0, 2, 60).view(20, 3)
    g, t, y = torch.zeros(20, 3), torch.arange(20) % 3, torch.ones(20)
    RCLHead()(g, logits.bfloat16().softmax(1), t, y)
    with pytest.raises(InputError, match="add up to 1"):
        RCLHead()(g, logits.sigmoid(), t, y)
