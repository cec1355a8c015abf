"""The Lightning modules on their own, under a user's Trainer."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from rcl_torch import MLP, Dragonnet, InputError, RCLHead, TARNet
from rcl_torch.errors import TrainingError
from rcl_torch.models.networks import step_functions
from rcl_torch.models.networks.losses import Batch, data_loss, targeted_regulariser
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import PRESETS, Recipe
from rcl_torch.models.training import gradients
from rcl_torch.models.training.optimiser import StackedAdam

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def rows(count=1500, arms=3, seed=0):
    """Covariates and an outcome in raw units; each arm adds 1,000."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(count, 2))
    t = (z[:, :1] * np.arange(arms) / 2 + rng.gumbel(size=(count, arms))).argmax(1)
    y = 5e4 + 1000 * (t + z[:, 0] + 0.5 * rng.normal(size=count))
    return [torch.tensor(part) for part in (z * [1e4, 1e-3] + [3e4, 0], t, y)]


def train(module, data, epochs=12, validation=None, **options):
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        check_val_every_n_epoch=epochs,
    )
    loaders = [DataLoader(TensorDataset(*part), 128) for part in (data, validation) if part]
    trainer.fit(module, *loaders, **options)
    return trainer


@pytest.mark.parametrize(
    ("kind", "regulariser"), [(MLP, "none"), (TARNet, "targeted"), (Dragonnet, "rcl")]
)
def test_a_module_learns_raw_data_logs_the_ate_and_reloads(kind, regulariser, tmp_path):
    module = kind(np.int64(2), 3, seed=0, regulariser=regulariser, head=[np.int64(24)])
    x, t, y = held_out = rows(seed=1)
    trainer = train(module, rows(), validation=held_out)
    with torch.no_grad():
        estimate = RCLHead()(*module(x), t, y)
    logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
    assert logged["val_ate"] == pytest.approx(float(estimate.ate(1, 0)), rel=1e-4)
    assert logged["val_std_error"] == pytest.approx(float(estimate.std_error(1, 0)), rel=1e-4)
    assert [logged["val_ate"], logged["val_ate_2"]] == pytest.approx([1000, 2000], abs=120)
    assert y[t == 2].mean() - y[t == 0].mean() > 2600

    trainer.save_checkpoint(tmp_path / "a.ckpt")
    torch.load(tmp_path / "a.ckpt", weights_only=True)
    loaded = kind.load_from_checkpoint(tmp_path / "a.ckpt", map_location="cpu")
    torch.testing.assert_close(loaded(x), module(x), rtol=0, atol=0)
    train(loaded, held_out, epochs=13, ckpt_path=tmp_path / "a.ckpt")
    assert torch.equal(loaded.scaler.centre, module.scaler.centre)


def test_testing_logs_what_validation_does_and_both_check_the_arms():
    module, (x, t, y) = Dragonnet(2, 3, seed=0), rows(seed=1)
    trainer = train(module, rows(), epochs=2, validation=[x, t, y])
    validated = float(trainer.callback_metrics["val_ate_2"])
    (tested,) = trainer.test(module, DataLoader(TensorDataset(x, t, y), 500), verbose=False)
    assert tested["test_ate_2"] == pytest.approx(validated, rel=1e-4)
    with pytest.raises(InputError, match="treatment must hold 0 to 2"):
        train(Dragonnet(2, 3), [x, t + 1, y], validation=[x, t + 1, y])


def test_predictions_are_differentiable_in_the_covariates_far_out_too():
    x = torch.tensor([[0.3, -7.0], [9.0, 1.2]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(Dragonnet(2, seed=0).double(), x)


def test_a_binary_outcome_is_predicted_as_a_probability():
    x, t, y = rows(arms=2)
    module = Dragonnet(2, binary=True, seed=0)
    train(module, [x, t, y > 50_500])
    g, pi = module(x)
    own = g.gather(1, t[:, None])[:, 0]
    assert g.min() >= 0 and g.max() <= 1 and ((own > 0.5) == (y > 50_500)).float().mean() > 0.85
    torch.testing.assert_close(pi.sum(1), torch.ones(len(x)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, t, y: (x, t, y[:, None]), "outcome has shape"),
        (lambda x, t, y: (x[:, :1], t, y), r"takes \(rows, 2\)"),
        (lambda x, t, y: (x, t + 1, y), "treatment must hold 0 to 2"),
        (lambda x, t, y: (x, t, y / 0), "NaN or infinity"),
        (lambda x, t, y: (x, y), "A batch must be"),
    ],
)
def test_bad_batches_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        train(Dragonnet(2, 3), change(*rows(200)))


def test_wrong_options_and_divergence_are_named():
    with pytest.raises(InputError, match="Did you mean 'learning_rate'"):
        TARNet(2, learning_rat=0.1)
    with pytest.raises(TrainingError, match="diverged"):
        train(TARNet(2, 3, seed=0, learning_rate=1e4), rows(500))


def test_the_stack_computes_what_plain_layers_do():
    recipe = PRESETS["dragonnet_paper"].but(trunk=(5,), head=(4,))
    network = Network(3, 2, recipe)
    flat = torch.randn(2, network.size, generator=torch.Generator().manual_seed(0))
    weights, x = network.unpack(flat), torch.linspace(-2, 2, 42).view(2, 7, 3)
    outcome, logits = network(weights, x)

    def layer(part, index, h, arm=0, arms=1):
        matrix, bias = (tensor[1].chunk(arms)[arm] for tensor in weights[part][index])
        return nn.functional.linear(h, matrix, bias[:, 0])

    shared = nn.functional.elu(layer("trunk", 0, x[1]))
    torch.testing.assert_close(logits[1].T, layer("propensity", 0, shared))
    for arm in (0, 1):
        hidden = nn.functional.elu(layer("heads", 0, shared, arm, 2))
        torch.testing.assert_close(outcome[1, arm], layer("heads", 1, hidden, arm, 2)[:, 0])


def test_a_jump_lifts_the_rows_beyond_its_threshold():
    jumps = torch.zeros(1, 1, 20)
    jumps[..., 10 + 7] = 5  # the second covariate's step 7 of 10 starts at 1 SD
    x = torch.tensor([[[9.0, -9.0], [0.0, 0.99], [0.0, 1.01], [-9.0, 9.0]]])
    assert step_functions.heights(jumps, step_functions.places(x, jumps)).flatten().tolist() == [
        0,
        0,
        1,
        1,
    ]


@pytest.mark.parametrize("preset", ["dragonnet", "tarnet", "mlp"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("options", [{}, {"head": (), "thresholds": 5, "outcome_weight": 0.3}])
def test_the_gradient_written_by_hand_is_autograds(preset, binary, options):
    recipe, rng = PRESETS[preset].but(**options), np.random.default_rng(0)
    network = Network(4, 3, recipe)
    flat = torch.tensor(rng.normal(0, 0.3, (2, network.size)))
    x, t, y, w = rng.normal(size=(2, 50, 4)), rng.integers(0, 3, (2, 50)), *rng.random((2, 2, 50))
    batch = Batch(*map(torch.tensor, (x, t, y)), torch.tensor(w) if binary else None)
    assert gradients.covers(recipe) and not gradients.covers(recipe.but(regulariser="rcl"))
    torch.testing.assert_close(
        gradients.by_hand(network, network.unpack(flat), batch, binary, 300, 90),
        gradients.by_autograd(network, network.leaves(flat), batch, binary, 300, 90),
    )


def test_the_stacked_optimiser_is_adamw():
    start = torch.linspace(-1, 1, 8).view(2, 4)
    ours, theirs = (
        StackedAdam(start, Recipe(learning_rate=0.1, weight_decay=0.05)),
        nn.Parameter(start.clone()),
    )
    adam = torch.optim.AdamW([theirs], 0.1, weight_decay=0.05)
    for _ in range(20):
        ours.step(ours.weights - 3)
        theirs.grad = theirs.detach() - 3
        adam.step()
    torch.testing.assert_close(ours.weights, theirs.detach())


def test_targeted_regularisation_is_the_error_left_by_each_arms_best_fluctuation():
    rng = np.random.default_rng(0)
    g, pi = rng.normal(size=(3, 60)), rng.dirichlet([2, 2, 2], 60).T
    t, y = rng.integers(0, 3, 60), rng.normal(size=60)
    clever = (t[:, None] == np.arange(3)) * 1.03 / (pi.T + 0.01)
    left = np.linalg.lstsq(clever, y - g[t, np.arange(60)], rcond=None)[1][0] / 60
    g, pi, t, y = (torch.tensor(part)[None] for part in (g, pi, t, y))
    assert float(targeted_regulariser(g, pi, Batch(y, t, y))) == pytest.approx(left)


@pytest.mark.parametrize("regulariser", ["none", "targeted", "rcl"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("treatment", [[0], [1, 1], [0, 2]])
def test_losses_survive_missing_arms_single_rows_and_saturation(regulariser, binary, treatment):
    t = torch.tensor([treatment])
    outcome = torch.zeros(1, 3, t.shape[1], requires_grad=True)
    logits = torch.tensor([1e3, -1e3, 0])[None, :, None].repeat(1, 1, t.shape[1]).requires_grad_()
    batch = Batch(t, t, torch.ones(t.shape))
    loss = data_loss(outcome, logits, batch, binary, Recipe(regulariser=regulariser))
    loss.backward()
    assert loss.isfinite() and logits.grad.isfinite().all()
    assert outcome.grad.isfinite().all() and outcome.grad.any()


def test_a_module_learns_from_the_rows_that_weigh():
    x, t, y = rows(arms=2)
    counts = torch.arange(len(t)) % 2 == 0
    y = torch.where(counts, y, y - 2000 * t)  # the other rows have the opposite effect

    def effect(*weights):
        module = Dragonnet(2, seed=0)
        train(module, [x, t, y, *weights], epochs=8)
        return float(module(x)[0].diff().mean().detach())

    assert effect(counts.double()) == pytest.approx(1000, abs=200)
    assert abs(effect()) < 300
