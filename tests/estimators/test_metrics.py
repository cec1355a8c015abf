import sys

import numpy as np
import pytest
import torch

from rcl_torch import EpsilonATE, InputError, RCLHead, RCLMetric, SigmaATE
from tests.oracle import random_problem, tensors


def assert_equals_head(found, expected):
    torch.testing.assert_close(found["means"], expected.means, rtol=0, atol=1e-9)
    torch.testing.assert_close(found["covariance"], expected.covariance, rtol=0, atol=1e-9)
    torch.testing.assert_close(found["ate"], expected.ate(1, 0), rtol=0, atol=1e-9)
    torch.testing.assert_close(found["std_error"], expected.std_error(1, 0), rtol=0, atol=1e-9)


@pytest.mark.parametrize("order", [{}, {"r": 4, "k": 3}, {"k": 2, "variant": "published"}])
@pytest.mark.parametrize("batch", [1, 37, 300])
def test_streaming_equals_one_call_of_the_head_in_constant_memory(order, batch):
    g, pi, t, y = tensors(*random_problem(300))
    g, y, w = g + 1e5, y + 1e5, torch.linspace(0, 2, 300)
    metric, sizes = RCLMetric(3, **order), set()
    with torch.inference_mode():
        for rows in t.argsort().split(batch):  # sorted, so most batches lack an arm
            metric.update(g[rows], pi[rows], t[rows], y[rows], w[rows])
            sizes.add(metric.state.numel())
        assert_equals_head(metric.compute(), RCLHead(**order)(g, pi, t, y, weights=w))
    assert len(sizes) == 1


def test_calling_the_metric_gives_the_batch_and_keeps_the_total_until_reset():
    problem, metric = tensors(*random_problem()), RCLMetric(3).float()
    for half in (slice(60), slice(60, None)):
        batch = [part[half] for part in problem]
        assert_equals_head(metric(*batch), RCLHead()(*batch))
    assert_equals_head(metric.compute(), RCLHead()(*problem))
    metric.reset()
    metric.update(*(part[:2] for part in problem))
    assert metric.compute()["means"].isnan().tolist() == [False, False, True]
    with pytest.raises(InputError, match="Set n_arms"):
        RCLMetric(2).update(*problem)


def share_of_a_process(rank, folder):
    store = torch.distributed.FileStore(str(folder / "store"), 2)
    torch.distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    metric = RCLMetric(3)
    metric.update(*(part[:25] if rank else part[25:] for part in tensors(*random_problem())))
    torch.save(metric.compute(), folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_two_processes_with_unequal_shares_both_get_the_whole_estimate(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(share_of_a_process, (tmp_path,), nprocs=2)
    for rank in (0, 1):
        found = torch.load(tmp_path / f"{rank}.pt")
        assert_equals_head(found, RCLHead()(*tensors(*random_problem())))


def test_the_papers_errors_follow_its_definition():
    true, estimated = np.random.default_rng(0).normal(size=(2, 9, 3))
    pairs = [(0, 1), (0, 2), (1, 2)]
    errors = [
        sum(abs((e[i] - e[j]) - (t[i] - t[j])) for i, j in pairs)
        / sum(abs(t[i] - t[j]) for i, j in pairs)
        for e, t in zip(estimated, true, strict=True)
    ]
    epsilon, sigma = EpsilonATE(), SigmaATE()
    for metric in (epsilon, sigma):
        metric.update(*tensors(estimated[0], true[0]))
        metric.update(*tensors(estimated[1:], true[1:]))
    assert float(epsilon.compute()) == pytest.approx(np.mean(errors))
    assert float(sigma.compute()) == pytest.approx(np.std(errors, ddof=1))
    for metric in (epsilon, sigma):
        metric.update(*tensors([0, np.nan, 1], true[0]))
    assert epsilon.compute() == np.inf and sigma.compute().isnan()
