from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from benchmarks import designs
from rcl_torch.errors import InputError, TrainingError
from rcl_torch.models.catalog import make_learner
from rcl_torch.models.crossfit import cross_fit
from rcl_torch.models.folds import check_splits, make_folds, single_split
from rcl_torch.models.runtime import Runtime
from rcl_torch.models.training import stack
from rcl_torch.models.training.learner import ModuleLearner
from rcl_torch.tables.sample import Sample

CPU = Runtime("cpu")


def linear(rows=400, arms=2, seed=0, **more):
    rng = np.random.default_rng(seed)
    x, t = rng.normal(size=(rows, 3)).astype(np.float32), rng.integers(0, arms, rows)
    return Sample(x, t, x[:, 0] + t + 0.5 * rng.normal(size=rows), arms, **more)


def fit(sample, learner=None, folds=3, repeats=1, runtime=CPU):
    learner = learner or make_learner("dragonnet")
    return cross_fit(learner, sample, make_folds(sample, folds, repeats), 0, runtime)


@given(st.integers(60, 300), st.integers(2, 4), st.integers(2, 6), st.integers(0, 99))
def test_folds_partition_the_rows_and_share_each_arm_evenly(rows, arms, folds, seed):
    sample = linear(rows, arms, seed)
    splits = make_folds(sample, folds, 2, seed)
    for split in splits:
        assert sorted([*split.train, *split.validation, *split.test]) == list(range(rows))
    for repeat in (splits[:folds], splits[folds:]):
        assert sorted(np.concatenate([split.test for split in repeat])) == list(range(rows))
        counts = [np.bincount(sample.treatment[split.test], minlength=arms) for split in repeat]
        assert np.ptp(counts, axis=0).max() <= 1
    assert set(splits[0].test) != set(splits[folds].test)


def test_a_single_split_has_the_shares_asked_for():
    (split,) = single_split(linear(1000), (0.63, 0.27, 0.1))
    assert [len(rows) for rows in vars(split).values()] == [630, 270, 100]


def test_clusters_stay_whole_in_test_and_in_validation_rows():
    clusters = np.random.default_rng(0).permutation(np.arange(400) % 37)
    sample = linear(clusters=clusters)
    for split in make_folds(sample) + single_split(sample):
        assert sum(len(set(clusters[rows])) for rows in vars(split).values()) == 37


def test_an_arm_inside_one_cluster_is_refused_by_its_label():
    sample = linear()
    sample = replace(sample, clusters=np.where(sample.treatment == 1, 0, 1 + np.arange(400) % 20))
    with pytest.raises(InputError, match="Arm 'drug' has too few clusters"):
        check_splits(sample, make_folds(sample), ["placebo", "drug"])


class Small(nn.Module):
    def __init__(self, n_covariates, n_arms):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(n_covariates, 8), nn.BatchNorm1d(8), nn.Dropout(0.1))
        self.out = nn.Linear(8, 2 * n_arms)

    def forward(self, x):
        return self.out(self.body(x)).chunk(2, 1)


@pytest.mark.parametrize("model", ["dragonnet", "tarnet", "mlp", "own"])
def test_no_outcome_in_a_fold_reaches_that_folds_predictions(model):
    learner = ModuleLearner(Small, {"max_steps": 20}) if model == "own" else make_learner(model)
    sample = linear(300)
    before = fit(sample, learner)
    held_out = before.fold == 1
    after = fit(replace(sample, outcome=np.where(held_out, 1e4, sample.outcome)), learner)
    np.testing.assert_array_equal(after.outcome_pred[held_out], before.outcome_pred[held_out])
    np.testing.assert_array_equal(after.propensity[held_out], before.propensity[held_out])
    assert np.abs(after.outcome_pred - before.outcome_pred)[~held_out].mean() > 100


def test_with_repeats_a_rows_outcome_still_cannot_reach_its_own_prediction():
    sample = linear(200)
    changed = replace(sample, outcome=np.where(np.arange(200) == 7, 50, sample.outcome))
    before, after = (fit(s, repeats=2).outcome_pred for s in (sample, changed))
    assert np.flatnonzero((before == after).all(1)).tolist().count(7) == 1
    assert (before == after).all(1).mean() < 0.25  # those that share both its folds


def test_a_member_learns_the_same_in_a_stack_of_any_size():
    sample, learner = linear(), make_learner("dragonnet")
    splits = make_folds(sample, 4)
    stacked, alone = (
        learner.fit(sample, s, 0, CPU).predict(sample.x, 0) for s in (splits, splits[:2])
    )
    np.testing.assert_allclose(stacked, alone, atol=1e-3)


def test_members_stop_on_their_own_and_harder_data_trains_longer():
    def last_steps(outcome):
        learner = make_learner("dragonnet", wide=False)
        history = fit(replace(sample, outcome=outcome), learner, folds=5).fitted.history
        return list({record["member"]: record["step"] for record in history}.values())

    sample = linear(1000)
    noise = last_steps(np.random.default_rng(1).normal(size=1000))
    signal = last_steps(np.sin(2 * sample.x[:, 0]) * sample.x[:, 1].astype(float))
    assert len(set(signal)) > 1 and np.mean(signal) > 2 * np.mean(noise)


def test_scaling_batches_as_they_come_equals_scaling_the_table_once(monkeypatch):
    sample = linear()
    sample.x[::7, 1] = np.nan
    once = fit(sample).outcome_pred
    monkeypatch.setattr(stack, "BLOCK", 5000)
    streamed = fit(sample, runtime=Runtime("cpu", resident=False)).outcome_pred
    np.testing.assert_allclose(streamed, once, atol=1e-3)


def test_rows_of_zero_weight_teach_nothing():
    sample = linear(800)
    junk = np.arange(800) % 4 == 0
    sample = replace(sample, outcome=np.where(junk, 5, sample.outcome))
    truth = sample.x[:, :1] + np.arange(2)
    weighted, plain = (fit(replace(sample, weights=w)) for w in (1.0 - junk, None))
    assert (
        abs((weighted.outcome_pred - truth).mean())
        < 0.1
        < 0.8
        < (plain.outcome_pred - truth).mean()
    )


@pytest.mark.parametrize(
    "runtime",
    [
        Runtime("cpu", precision="bf16-mixed"),
        *(
            pytest.param(
                Runtime("gpu", resident=resident),
                marks=pytest.mark.skipif(
                    not torch.cuda.is_available(), reason="needs a CUDA device"
                ),
            )
            for resident in (True, False)
        ),
    ],
)
def test_other_precisions_and_devices_learn_the_outcome(runtime):
    sample = linear()
    error = fit(sample, folds=2, runtime=runtime).outcome_pred - (sample.x[:, :1] + np.arange(2))
    assert np.sqrt(np.square(error).mean()) < 0.3


def test_a_diverging_loss_names_the_remedy():
    with pytest.raises(TrainingError, match=r"diverged.*learning_rate, which is 1000"):
        fit(linear(), make_learner("dragonnet", learning_rate=1000))


def test_dragonnet_learns_a_smooth_interaction_that_a_fixed_penalty_prunes(monkeypatch):
    p = designs.draw("interaction", 100)
    sample = Sample(p.x.astype(np.float32), p.treatment, p.outcome, 2)

    def bias(**options):
        learner = make_learner("dragonnet", wide=False, **options)
        found = cross_fit(learner, sample, make_folds(sample))
        return np.diff(found.outcome_pred).mean() - p.truth[0]

    now = bias()
    monkeypatch.setattr("rcl_torch.models.training.fit.noise_level", lambda loss, _: loss**0)
    assert abs(now) < 0.5 * bias(tying=0)
