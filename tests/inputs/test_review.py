"""What a study says of its text and images: leaks, and what separates the arms."""

import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.special import expit

from rcl_torch.checks.examples import examples_of, unadjusted
from rcl_torch.checks.leaks import text_leaks, without_words
from rcl_torch.inputs.images import Images
from rcl_torch.inputs.texts import Texts
from rcl_torch.tables.prepare import prepare

N = 1200
RNG = np.random.default_rng(0)
FILLER = [" ".join(f"w{k}" for k in RNG.integers(0, 150, 6)) for _ in range(N)]
CHANCE, NOISE = RNG.random(N), RNG.standard_normal(N)
ILL = RNG.random(N) < 0.4
PROPENSITY = expit(2.4 * ILL - 1.2)
T = (RNG.random(N) < PROPENSITY).astype(int)
Y = 2 * ILL + T + NOISE


def notes(passages):
    return Texts([f"{a} {b}" for a, b in zip(FILLER, passages, strict=True)], "note")


def design(t=T, y=Y, **roles):
    return prepare(np.empty((N, 0)), t, y, **roles)


@pytest.mark.parametrize(
    ("passages", "y", "what", "word"),
    [
        (np.where(T, "Started statins", ""), Y, "treatment", "statins"),
        (np.where(T * (CHANCE < 0.4), "薬", ""), Y, "treatment", "薬"),
        (np.where(T, [f"drug{i % 8}" for i in range(N)], ""), Y, "treatment", "drug"),
        (np.where(Y > 2.5, "Relapse", ""), Y, "outcome", "relapse"),
        (np.where((Y < 1) & (CHANCE < 0.7), "better", ""), Y, "outcome", "better"),
        (np.where((Y > 1) ^ (CHANCE < 0.03), "died", ""), Y > 1, "outcome", "died"),
        ([f"now {1e5 + 1e4 * y:.0f}" for y in Y], Y, "outcome", "now <number>"),
    ],
)
def test_a_leak_alarms_and_shows_its_words(passages, y, what, word):
    (alarm,) = text_leaks([notes(passages)], design(y=y))
    assert (alarm.code, alarm.severity) == (f"text_reveals_{what}", "alarm")
    (silent,) = text_leaks([notes(passages)], design(y=y), examples=False)
    assert word in alarm.message and word not in silent.message
    assert without_words(alarm.message) == silent.message


def test_notes_that_only_the_treated_have_alarm():
    (alarm,) = text_leaks([Texts(np.where(T, FILLER, ""))], design())
    assert "(no text)" in alarm.message


@pytest.mark.parametrize(
    ("passages", "y"),
    [
        (np.where(ILL, "diabetes", ""), Y),
        (np.where(ILL, "diabetes", ""), Y > 1),
        (np.where(ILL, "diabetes", ""), 2 * ILL + T + 0.3 * NOISE),
        ([f"before {y:.1f}" for y in 3 * NOISE + 20], 3 * NOISE + T),
    ],
)
def test_strong_confounders_and_earlier_measurements_do_not(passages, y):
    assert text_leaks([notes(passages)], design(y=y)) == []


def test_the_names_of_assigned_clusters_are_no_leak():
    clinic = np.arange(N) % 12
    texts, t = [notes([f"clinic{k}" for k in clinic])], clinic % 2
    assert text_leaks(texts, design(t)) and not text_leaks(texts, design(t, cluster=clinic))


def test_examples_show_the_confounder_and_that_weights_remove_it():
    pixels = RNG.integers(0, 60, (N, 12, 12), np.uint8)
    pixels[ILL, :6] += 150
    columns = [notes(np.where(ILL, "Diabetes", "")), Images(pixels, "scan")]
    share = np.where(ILL, T[ILL].mean(), T[~ILL].mean())
    weights = np.column_stack([(1 - T) / (1 - share), T / share])
    views = {"scan: pixels": pixels.reshape(N, -1).astype(np.float32)}
    viewed = replace(design(), sample=replace(design().sample, columns=columns, views=views))
    examples = examples_of(viewed, np.arange(N), weights)

    top, a, b = examples["words"].iloc[0], ILL[T == 1].mean(), ILL[T == 0].mean()
    assert top["word"] == "diabetes" and [top.treated, top.untreated] == pytest.approx([a, b])
    assert top.before == pytest.approx((a - b) / np.sqrt((a - a * a + b - b * b) / 2))
    assert top.after == pytest.approx(0, abs=1e-9)

    before, after = (examples["images"].query(f"when == '{w}'") for w in ("before", "after"))
    assert ILL[before.row.astype(int)].tolist() == [False] * 6 + [True] * 6
    assert before.difference.min() > 10 * after.difference.max()
    png = Image.open(io.BytesIO(base64.b64decode(before.png.iloc[0])))
    assert np.array_equal(png, pixels[int(before.row.iloc[0])])

    for other in (unadjusted(examples), examples_of(viewed, np.arange(N), 0 * weights)):
        assert other["words"].after.isna().all() and set(other["images"].when) == {"before"}
