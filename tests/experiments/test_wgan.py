import numpy as np
import pytest

from rcl_torch.data.simulation import design_s
from rcl_torch.experiments.stand_in import MOMENTS, stand_in
from rcl_torch.experiments.synthetic import imitate
from rcl_torch.tables.prepare import prepare


def generate(frame, rows, steps, seed=0):
    design = prepare(frame, "treatment", "outcome")
    return design, *imitate(design.sample, design.encoder.slices, rows, steps, seed)


def test_the_wgans_learn_the_confounding_and_the_effect():
    frame = design_s(4000).frame
    _, sample, expected = generate(frame, 4000, 250)
    treated = sample.treatment == 1
    gap = sample.x[treated].mean(axis=0) - sample.x[~treated].mean(axis=0)
    real_gap = frame.groupby("treatment")[["z1", "z2"]].mean().diff().iloc[1]
    np.testing.assert_allclose(gap, real_gap, atol=0.2)
    # The unadjusted difference is about 2.3, and an untrained generator's effect about 0.
    assert np.mean(expected[:, 1] - expected[:, 0]) == pytest.approx(1, abs=0.35)
    noise = sample.outcome - expected[np.arange(4000), sample.treatment]
    assert max(abs(noise[treated].mean()), abs(noise[~treated].mean())) < 0.1


def test_generated_columns_keep_their_support_and_one_seed_gives_one_table():
    rng, frame = np.random.default_rng(0), design_s(400).frame
    frame = frame.assign(
        z1=frame["z1"].clip(0, 1),
        z2=frame["z2"].where(rng.random(400) < 0.8),
        flag=rng.integers(2, size=400),
        town=rng.choice(["a", "b", "c"], 400),
        outcome=(frame["outcome"] > 0) * 1,
    )
    design, sample, expected = generate(frame, 500, 2)
    x = dict(zip(design.encoder.features, sample.x.T, strict=True))
    assert (x["z1"].min(), x["z1"].max()) == (0, 1)
    assert set(x["flag"]) == set(sample.outcome) == {0, 1}
    assert (x["town = a"] + x["town = b"] + x["town = c"] == 1).all()
    assert (np.isnan(x["z2"]) == x["z2 (missing)"]).all()
    assert 0.1 < x["z2 (missing)"].mean() < 0.3
    np.testing.assert_array_equal(expected, generate(frame, 500, 2)[2])
    assert not np.array_equal(expected, generate(frame, 500, 2, seed=1)[2])


def test_the_stand_in_has_the_papers_means_and_deviations():
    data = stand_in()
    drawn = data.frame.groupby(data.treatment).agg(["mean", "std"])
    for name, moments in MOMENTS.items():
        np.testing.assert_allclose(drawn[name], moments, rtol=0.025)
