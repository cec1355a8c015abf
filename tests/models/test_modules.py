"""The Lightning modules on their own, under a user's Trainer."""

from copy import deepcopy

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from rcl_torch import MLP, Dragonnet, InputError, RCLHead, TARNet
from rcl_torch.errors import TrainingError
from rcl_torch.models.networks import step_functions
from rcl_torch.models.networks.losses import Targets, data_loss, targeted_regulariser
from rcl_torch.models.networks.network import Network
from rcl_torch.models.networks.recipe import PRESETS, Recipe
from rcl_torch.models.networks.scaling import Scaler
from rcl_torch.models.training.stacked_network import StackedNetwork

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def rows(count=1500, arms=3, seed=0):
    """Covariates and an outcome in raw units; each arm adds 1,000."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(count, 2))
    t = (z[:, :1] * np.arange(arms) / 2 + rng.gumbel(size=(count, arms))).argmax(1)
    y = 5e4 + 1000 * (t + z[:, 0] + 0.5 * rng.normal(size=count))
    return [torch.tensor(part) for part in (z * [1e4, 1e-3] + [3e4, 0], t, y)]


def quiet_trainer(epochs):
    return pl.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        check_val_every_n_epoch=epochs,
    )


def train(module, data, epochs=12, validation=None, **options):
    loaders = [DataLoader(TensorDataset(*part), 128) for part in (data, validation) if part]
    (trainer := quiet_trainer(epochs)).fit(module, *loaders, **options)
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


def test_a_jump_lifts_the_rows_beyond_its_threshold():
    jumps = torch.zeros(1, 1, 20)
    jumps[..., 10 + 7] = 5  # the second covariate's step 7 of 10 starts at 1 SD
    x = torch.tensor([[[9.0, -9.0], [0.0, 0.99], [0.0, 1.01], [-9.0, 9.0]]])
    assert step_functions.heights(
        jumps, step_functions.places(x, jumps.shape[-1])
    ).flatten().tolist() == [
        0,
        0,
        1,
        1,
    ]


@pytest.mark.parametrize("preset", ["dragonnet", "tarnet", "mlp"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"head": (), "thresholds": 5, "outcome_weight": 0.3, "activation": "silu"},
        {"activation": "elu", "head_penalty": 0.1, "regulariser": "targeted"},
        {"activation": "relu", "thresholds": None, "regulariser": "rcl"},
    ],
)
def test_the_stacks_outputs_and_gradient_are_those_of_plain_layers(preset, binary, options):
    recipe, rng = PRESETS[preset].but(**options), np.random.default_rng(0)
    stack = StackedNetwork(module := Network(4, 3, binary, recipe).double())
    flat = torch.tensor(rng.normal(0, 0.2, (2, sum(stack.sizes))))
    x, t, y, w = rng.normal(size=(2, 50, 4)), rng.integers(0, 3, (2, 50)), *rng.random((2, 2, 50))
    x, *targets = map(torch.tensor, (x, t, y, w)[: 3 + binary])
    layers, noise = stack.unpack(flat), torch.tensor([0.3, 0.9]).view(2, 1, 1)
    gradient, *outputs = stack.gradient(
        layers, x, stack.places(x), Targets(*targets), 300, 90, noise
    )

    module.load_state_dict(module.unflatten(flat[1]))
    g, pi = module(x[1])
    torch.testing.assert_close(g, (outputs[0].sigmoid() if binary else outputs[0])[1].T)
    torch.testing.assert_close(pi, outputs[1][1].T.softmax(1))
    torch.testing.assert_close(module.penalty(300, 90), stack.penalty(layers, 300, 90)[1])
    own = Targets(*(part[1] for part in targets))
    loss = data_loss((g.logit() if binary else g).T, pi.log().T, own, binary, recipe)
    (loss + module.penalty(300, 90, 0.9)).backward()
    found = {name: parameter.grad for name, parameter in module.named_parameters()}
    torch.testing.assert_close(found, module.unflatten(gradient[1]), atol=1e-6, rtol=1e-5)


def test_targeted_regularisation_is_the_error_left_by_each_arms_best_fluctuation():
    rng = np.random.default_rng(0)
    g, pi = rng.normal(size=(3, 60)), rng.dirichlet([2, 2, 2], 60).T
    t, y = rng.integers(0, 3, 60), rng.normal(size=60)
    clever = (t[:, None] == np.arange(3)) * 1.03 / (pi.T + 0.01)
    left = np.linalg.lstsq(clever, y - g[t, np.arange(60)], rcond=None)[1][0] / 60
    g, pi, t, y = (torch.tensor(part)[None] for part in (g, pi, t, y))
    assert float(targeted_regulariser(g, pi, Targets(t, y))) == pytest.approx(left)


@pytest.mark.parametrize("regulariser", ["none", "targeted", "rcl"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("treatment", [[0], [1, 1], [0, 2]])
def test_losses_survive_missing_arms_single_rows_and_saturation(regulariser, binary, treatment):
    t = torch.tensor([treatment])
    outcome = torch.zeros(1, 3, t.shape[1], requires_grad=True)
    logits = torch.tensor([1e3, -1e3, 0])[None, :, None].repeat(1, 1, t.shape[1]).requires_grad_()
    batch = Targets(t, torch.ones(t.shape))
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


def test_parts_can_be_frozen_and_swapped():
    module = Dragonnet(2, 3, seed=0)
    module.trunk.requires_grad_(False)
    module.heads[1], module.propensity = nn.Linear(32, 1), nn.Linear(32, 3)
    before = deepcopy(module)
    train(module, rows(200), epochs=1)
    pairs = zip(module.named_parameters(), before.parameters(), strict=True)
    assert all(torch.equal(new, old) == name.startswith("trunk") for (name, new), old in pairs)


def test_an_encoder_is_the_trunk_beside_a_table_and_is_given_again_on_loading(tmp_path):
    x, t, y = rows(600)
    ids = ((x[:, :1] - 3e4) / 2500 + 10).clamp(0, 19).long()  # the confounder, as a token
    inputs = [{"input": i, "covariates": c} for i, c in zip(ids, x[:, 1:], strict=True)]
    encoder = nn.Embedding.from_pretrained(torch.zeros(20, 6), freeze=False)
    module = Dragonnet(1, 3, seed=0, trunk=encoder, features=6)
    trainer = quiet_trainer(12)
    trainer.fit(module, DataLoader(list(zip(inputs, t, y, strict=True)), 100))
    g = module(ids, covariates=x[:, 1:])[0]
    assert (g.gather(1, t[:, None])[:, 0] - y).std() < 0.5 * y.std()
    trainer.save_checkpoint(path := tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="the trunk again"):
        Dragonnet.load_from_checkpoint(path)
    loaded = Dragonnet.load_from_checkpoint(path, trunk=nn.Embedding(20, 6))
    assert torch.equal(loaded(ids, covariates=x[:, 1:])[0], g)


def test_training_resumes_from_a_checkpoint_of_flat_weights(tmp_path):
    module, data = Dragonnet(2, 3, seed=0), rows(200)
    train(module, data, epochs=1).save_checkpoint(tmp_path / "new.ckpt")
    saved = torch.load(tmp_path / "new.ckpt")
    size = sum(parameter.numel() for parameter in module.parameters())
    places = module.unflatten(torch.arange(size))
    names = [name for name, _ in module.named_parameters()]

    def flat(tensors):
        whole = torch.zeros(1, size + 7)
        for name, tensor in zip(names, tensors, strict=True):
            whole[0, places[name]] = tensor
        return whole

    saved["state_dict"]["weights"] = flat([saved["state_dict"].pop(name) for name in names])
    (adam,) = saved["optimizer_states"]
    moments = {k: flat(s[k] for s in adam["state"].values()) for k in ("exp_avg", "exp_avg_sq")}
    adam["state"], adam["param_groups"][0]["params"] = {0: adam["state"][0] | moments}, [0]
    torch.save(saved, tmp_path / "old.ckpt")
    train(old := Dragonnet(2, 3), data, epochs=2, ckpt_path=tmp_path / "old.ckpt")
    train(new := Dragonnet(2, 3), data, epochs=2, ckpt_path=tmp_path / "new.ckpt")
    torch.testing.assert_close(old.state_dict(), new.state_dict(), rtol=0, atol=0)


def test_persistent_workers_lose_no_step():
    loader = DataLoader(TensorDataset(*rows(200)), 50, num_workers=1, persistent_workers=True)
    (trainer := quiet_trainer(2)).fit(Dragonnet(2, 3), loader)
    assert trainer.global_step == 8


class Stream(IterableDataset):
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


@pytest.mark.parametrize("wrap", [list, Stream])
def test_scaling_sees_all_of_a_sorted_loader_and_a_covariate_of_one_row(wrap):
    count = torch.arange(100_000)
    x = torch.stack([count >= 50_000, count == 77_777], 1).float()
    batches = zip(*(part.split(25_000) for part in (x, count % 2, count.float())), strict=True)
    quiet_trainer(1).fit(module := Dragonnet(2), DataLoader(wrap(list(batches)), None))
    centre, gain = module.scaler.centre.flatten(), module.scaler.gain.flatten()
    assert [centre[0], gain[0]] == pytest.approx([0.5, 2], abs=0.02) and gain[1] > 0
    assert module.scaler.outcome_centre.item() == pytest.approx(50_000, rel=0.02)


def test_a_studys_scaling_sees_a_covariate_that_varies_only_between_the_sampled_rows():
    x, scaler = (np.arange(40_000) % 2.0)[:, None], Scaler(1)
    scaler.fit(x, x[:, 0], np.arange(40_000), False)
    assert (scaler.centre.item(), scaler.gain.item()) == (0.5, 2)


def test_each_validation_loader_has_its_own_effect():
    module, parts, trainer = (
        Dragonnet(2, 3, seed=0),
        [rows(200, seed=s) for s in (1, 2)],
        quiet_trainer(1),
    )
    loaders = [DataLoader(TensorDataset(*part), 128) for part in parts]
    trainer.fit(module, loaders[0], loaders)
    for index, (x, t, y) in enumerate(parts):
        expected = RCLHead()(*module(x), t, y).ate(1, 0).item()
        logged = trainer.callback_metrics[f"val_ate/dataloader_idx_{index}"].item()
        assert logged == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("tying", [0, 15])
def test_tied_heads_differ_little_but_for_their_level(tying):
    module = Dragonnet(2, seed=0, tying=tying)
    train(module, list(rows(arms=2)), epochs=2)
    first, second = (head[0].weight.detach() for head in module.heads)
    assert ((first - second).std() < 0.1 * first.std()) == bool(tying)
    assert module.heads[1][-1].bias > module.heads[0][-1].bias + 0.1
