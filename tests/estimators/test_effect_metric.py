"""The effect as a metric that Lightning logs."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from rcl_torch import EffectMetric, InputError, RCLHead, estimate_ate
from tests.models.test_modules import quiet_trainer
from tests.oracle import random_problem, tensors

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


@pytest.mark.parametrize("options", [{}, {"strata": 3, "estimand": "att"}, {"balance": True}])
def test_batches_give_the_heads_interval_for_rare_events_too(options):
    g, pi, t, _ = tensors(*random_problem(300))
    g, y, head = g.sigmoid() / 20, (torch.arange(300) % 43 == 0).double(), RCLHead(**options)
    extras = {"weights": torch.linspace(1, 2, 300), "clusters": torch.arange(300) // 2}
    extras |= {"covariates": g} if options.get("balance") else {}
    metric = EffectMetric(head, treated=2, interval=True, level=0.9)
    for rows in t.argsort().split(60):  # sorted, so every batch lacks an arm
        batch = metric(
            g[rows], pi[rows], t[rows], y[rows], **{k: v[rows] for k, v in extras.items()}
        )
        assert batch["ate"].isnan()
    expected = head(g, pi, t, y, **extras)
    found = list(metric.compute().values())
    torch.testing.assert_close(
        found, [expected.ate(2, 0), expected.std_error(2, 0), *expected.interval(2, 0, 0.9)]
    )
    assert abs(found[3] - (found[0] + 1.645 * found[1])) > 0.05 * found[1]  # no normal interval
    with pytest.raises(InputError, match="as many rows"):
        metric.update(g, pi, t[:5], y)


class Model(pl.LightningModule):
    def __init__(self, n_covariates, n_arms):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(n_covariates, 16), nn.SiLU(), nn.Linear(16, 2 * n_arms))
        self.ate = EffectMetric()
        self.balanced = EffectMetric(RCLHead(balance=True), interval=True)

    def forward(self, x):
        g, logits = self.body(x).chunk(2, dim=1)
        return g, logits.softmax(1)

    def training_step(self, batch):
        x, t, y = batch
        g, pi = self(x)
        loss = nn.functional.huber_loss(g.gather(1, t[:, None])[:, 0], y)
        return loss + nn.functional.nll_loss(pi.log(), t)

    def validation_step(self, batch):
        x, t, y = batch
        g, pi = self(x)
        self.ate.update(g, pi, t, y)
        self.balanced.update(g, pi, t, y, covariates=x)
        self.log("val_ate", self.ate)

    def on_validation_epoch_end(self):
        self.log_dict(self.balanced.compute())
        self.balanced.reset()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


def test_a_lightning_module_logs_its_effect_and_is_cross_fitted_by_its_own_step():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        x = torch.randn(800, 3)
        t = torch.bernoulli(x[:, 0].sigmoid()).long()
        y, model = 2 * t + x[:, 0] + 0.5 * torch.randn(800), Model(3, 2)
    loaders = [DataLoader(TensorDataset(x[r], t[r], y[r]), 100) for r in torch.arange(800).chunk(2)]
    (trainer := quiet_trainer(10)).fit(model, *loaders)
    logged, held_out = trainer.callback_metrics, (*model(x[400:]), t[400:], y[400:])
    assert logged["val_ate"].item() == pytest.approx(RCLHead()(*held_out).ate().item(), rel=1e-5)
    interval = [
        end.item() for end in RCLHead(balance=True)(*held_out, covariates=x[400:]).interval()
    ]
    assert [logged["ci_low"].item(), logged["ci_high"].item()] == pytest.approx(interval, rel=1e-5)

    own = {"network": Model, "own_step": True, "max_steps": 40}
    study = estimate_ate(x.numpy(), t, y, model=own, folds=2)
    assert study.effects["estimate"][0] == pytest.approx(2, abs=0.15)
