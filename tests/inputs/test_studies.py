"""Text and images through `estimate_ate`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rcl_torch import InputError, estimate_ate, load_study
from rcl_torch.inputs import words
from rcl_torch.inputs.images import Images
from rcl_torch.inputs.parts import parts_of
from rcl_torch.inputs.texts import Texts
from rcl_torch.inputs.views import components_of, principal_axes_of, varying, views_of
from rcl_torch.study.api import request_for
from tests.test_docs import ROOT, run_python

pytestmark = pytest.mark.filterwarnings("ignore::rcl_torch.RCLWarning")

N = 300
RNG = np.random.default_rng(0)
ILL, BRIGHT = RNG.random((2, N)) < 0.5
T = (RNG.random(N) < expit(1.2 * ILL + 1.2 * BRIGHT - 1.2)).astype(int)
Y = 3 * ILL + 3 * BRIGHT + T + 0.5 * RNG.standard_normal(N)
NOTES = [
    " ".join([*(f"w{k}" for k in RNG.integers(0, 40, 4)), "diabetes" if ill else "healthy"])
    for ill in ILL
]
SCANS = (RNG.integers(0, 100, (N, 8, 8)) + 120 * BRIGHT[:, None, None]).astype(np.uint8)
LINEAR = (
    make_pipeline(StandardScaler(), Ridge()),
    make_pipeline(StandardScaler(), LogisticRegression(C=0.03)),
)
QUICK = {"model": LINEAR, "folds": 2}


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("visits")
    (folder / "scans").mkdir()
    for row, pixels in enumerate(SCANS):
        Image.fromarray(pixels).save(folder / "scans" / f"{row}.png")
    columns = {"drug": T, "bp": Y, "age": RNG.normal(50, 9, N), "note": NOTES}
    frame = pd.DataFrame(columns | {"scan": [f"scans\\{row}.png" for row in range(N)]})
    frame.loc[0, ["drug", "scan"]] = None, "gone.png"  # a row that is left out needs no image
    frame.to_csv(folder / "visits.csv", index=False)
    return folder / "visits.csv"


@pytest.mark.parametrize("model", [LINEAR, {"name": "dragonnet", "max_epochs": 12}])
def test_both_kinds_of_column_are_adjusted_for_and_predict_after_saving(visits, tmp_path, model):
    study = estimate_ate(visits, "drug", "bp", text="note", images="scan", model=model, folds=2)
    assert study.comparison["unadjusted"].estimate[0] > 2.2
    assert study.effects.estimate[0] == pytest.approx(1, abs=0.3)
    assert study.design.encoder.covariates == ["age"] and not study.design.columns_left_out
    assert not any("holds" in warning for warning in study.design.warnings)
    assert {"diabetes", "healthy"} & set(study.examples["words"].word[:2])

    study.save(tmp_path / "study.rcl")
    assert b"diabetes" not in (tmp_path / "study.rcl").read_bytes()
    loaded, new = load_study(tmp_path / "study.rcl", model), pd.read_csv(visits)[1:41]
    predicted = loaded.predict(new)
    assert loaded.examples == {} and np.allclose(predicted, study.predict(new), atol=1e-4)
    assert np.allclose(loaded.predict(new[:1]), predicted[:1], atol=1e-4)
    assert np.corrcoef(predicted[0], (1 * ILL + BRIGHT)[1:41])[0, 1] > 0.9


@pytest.mark.parametrize(
    ("inputs", "other"),
    [
        (NOTES, BRIGHT),
        (torch.tensor(SCANS[:, None] / 50 - 2).repeat(1, 2, 1, 1), ILL),
        ([Image.fromarray(pixels) for pixels in SCANS], ILL),
        ([pixels[: 6 + row % 3] for row, pixels in enumerate(SCANS)], ILL),
    ],
    ids=["strings", "tensor", "pil", "arrays"],
)
def test_bare_inputs_need_no_network(inputs, other):
    beside = pd.DataFrame({"other": other})
    study = estimate_ate(inputs, T, Y, beside, **QUICK)
    assert study.effects.estimate[0] == pytest.approx(1, abs=0.25)
    assert np.corrcoef(study.predict(inputs[:40], beside[:40])[0], Y[:40])[0, 1] > 0.9
    with pytest.raises(InputError, match="as the study's were given"):
        study.predict(beside)


def test_the_manuals_example_recovers_its_effect(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_python(ROOT / "docs" / "inputs.md")
    study = names["study"]
    assert study.comparison["unadjusted"].estimate[0] > 1.6 and not study.alarms
    assert study.effects.estimate[0] == pytest.approx(1, abs=0.25)
    assert names["outcomes"].shape == (5, 2)


def test_new_rows_find_their_images(visits, monkeypatch):
    study = estimate_ate(visits, "drug", "bp", images="scan", **QUICK)
    new = pd.read_csv(visits)[1:9]
    expected = study.predict(new).to_numpy()
    new.to_csv(visits.parent / "new.csv", index=False)
    assert np.allclose(study.predict(visits.parent / "new.csv"), expected)
    monkeypatch.chdir(visits.parent / "scans")
    new["scan"] = [Path(f"{row}.png") for row in new.index]
    assert np.allclose(study.predict(new), expected)
    new.loc[1, "scan"] = "gone.png"
    with pytest.raises(InputError, match=r"'gone\.png' at row index 1, which is no file"):
        study.predict(new)


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        ({"text": "file"}, "only their names are read"),
        ({"text": "stock"}, "'stock' is the same in every row"),
        ({"images": "blank"}, "'blank' is the same in every row"),
    ],
)
def test_a_column_that_cannot_serve_as_it_was_named_is_noted(settings, note):
    frame = pd.DataFrame({"t": T, "y": Y, "file": [f"{row}.png" for row in range(N)]})
    frame = frame.assign(stock="No remarks", blank=[Image.new("L", (4, 4))] * N)
    assert note in str(request_for(frame, "t", "y", covariates=[], **settings).design.warnings)


def test_raw_content_is_shown_only_where_it_is_wanted(tmp_path):
    notes = [note + " <b>zocor</b>" * t for note, t in zip(NOTES, T, strict=True)]
    shown = estimate_ate(notes, T, Y, **QUICK)
    hidden = estimate_ate(notes, T, Y, report_examples=False, **QUICK)
    shown.save(tmp_path / "plain.rcl")
    shown.save(tmp_path / "asked.rcl", examples=True)
    plain, asked = (load_study(tmp_path / f"{name}.rcl") for name in ("plain", "asked"))
    other = shown.with_estimator("aipw")
    for study in (shown, hidden, plain, asked, other):
        assert "text_reveals_treatment" in [finding.code for finding in study.findings]
        raw = study not in (hidden, plain)
        assert ("zocor" in str(study.alarms)) == bool(study.examples) == raw
    assert b"zocor" not in (tmp_path / "plain.rcl").read_bytes()
    assert other.examples["words"].after.isna().all()
    assert plain.with_estimator().effects.equals(shown.effects)
    written = [path for path in hidden.write(tmp_path / "report") if path.is_file()]
    assert written and not any(b"zocor" in path.read_bytes() for path in written)


def test_a_study_splits_each_text_into_words_once(monkeypatch):
    split = []
    monkeypatch.setattr(words, "words", lambda text: split.append(text) or text.split())
    assert len(estimate_ate(NOTES, T, Y, **QUICK).examples["words"]) and split == NOTES


def test_duplicates_share_a_fold_but_blanks_and_stock_phrases_do_not():
    notes = [f"visit {row // 2}" for row in range(200)] + [""] * 10 + ["no remarks"] * 90
    frame = pd.DataFrame({"t": T, "y": Y, "note": notes, "home": (np.arange(N) + 1) // 2})
    frame.loc[20:, "home"] = np.arange(20, N)
    for cluster in (None, "home"):
        request = request_for(frame, "t", "y", covariates=[], text="note", cluster=cluster)
        fold = np.empty(N, int)
        for k, split in enumerate(request.splits):
            fold[split.test] = k
        assert (fold[0:200:2] == fold[1:200:2]).all()
        assert len(set(fold[200:210])) > 1 and len(set(fold[210:])) == 5
        assert (len(set(fold[:20])) == 1) == bool(cluster)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"text": "notes"}, "Did you mean 'note'"),
        ({"images": "note"}, "at row index 1 .*is no file"),
        ({"text": "note", "images": "note"}, "named twice"),
        ({"text": NOTES}, "not their cells"),
        ({"text": "bp"}, "treatment or the outcome"),
        ({"encoder": "m"}, "has neither"),
        ({"text": "note", "images": "scan", "encoder": "m"}, "dict from column"),
        ({"text": "note", "encoder": {"nte": "m"}}, "Did you mean 'note'"),
        ({"text": "note", "fine_tune": True}, "Name one as the encoder"),
        ({"text": "note", "encoder": "m", "fine_tune": True, "model": "lasso_lr"}, "built-in"),
    ],
)
def test_settings_that_do_not_fit_are_refused_before_training(visits, settings, message):
    with pytest.raises(InputError, match=message.replace("1 .*", r"\d.*")):
        request_for(visits, "drug", "bp", **settings)


def test_the_parts_of_a_networks_inputs_are_told_apart():
    ids = torch.ones(4, 6, dtype=torch.long)
    items = [(torch.ones(3, 8, 8), "a note", torch.ones(5), object())] * 4
    assert [kind for _, kind, _ in parts_of(items)] == ["images", "text", "numbers"]
    assert [part[:2] for part in parts_of({"ids": ids, "attention_mask": ids})] == [
        ("ids", "tokens")
    ]
    assert parts_of(torch.ones(4, 100, 2))[0][1] == "numbers"


@pytest.mark.parametrize(
    ("column", "informative"),
    [
        (Texts([""] * 6), False),
        (Texts(["!", "?", "a", "b", "c", "眠"]), True),
        (Images(np.full((6, 9, 9), 7, np.uint8)), False),
        (Images(np.arange(6, dtype=np.uint8).reshape(6, 1, 1)), True),
        (Images([np.ones((2, 1 + 30 * k)) for k in range(6)]), True),
    ],
)
def test_degenerate_columns_have_finite_views_that_new_rows_share(column, informative):
    views, recipe = views_of(column)
    axes = principal_axes_of(varying(views))
    components = components_of(views, axes, 6)
    assert np.isfinite(components).all() and bool(components.shape[1]) == informative
    again = components_of(views_of(column[[4]], recipe)[0], axes, 1)
    assert np.allclose(again, components[[4]], atol=1e-3)


@pytest.mark.pretrained
def test_a_hugging_face_table_is_a_studys_table():
    import datasets

    columns = {"t": T, "y": Y, "note": NOTES, "scan": [Image.fromarray(p) for p in SCANS]}
    table = datasets.Dataset.from_dict(columns)
    study = estimate_ate(table, "t", "y", text="note", images="scan", **QUICK)
    assert study.effects.estimate[0] == pytest.approx(1, abs=0.25)
    assert np.corrcoef(study.predict(table.select(range(40)))[0], Y[:40])[0, 1] > 0.9
    alone = estimate_ate(table["scan"], table["t"], table["y"], **QUICK)
    assert np.corrcoef(alone.predict(table["scan"])[0], BRIGHT)[0, 1] > 0.6


@pytest.mark.pretrained
@pytest.mark.parametrize("fine_tune", [False, True])
def test_a_study_with_an_encoder_predicts_after_saving(tmp_path, monkeypatch, fine_tune):
    monkeypatch.setenv("RCL_TORCH_CACHE", str(tmp_path))
    model = {"name": "dragonnet", "max_epochs": 3} if fine_tune else LINEAR
    settings = {"encoder": "all-MiniLM-L6-v2", "fine_tune": fine_tune, "model": model, "folds": 2}
    study = estimate_ate(NOTES, T, Y - 3 * BRIGHT, **settings)
    study.save(tmp_path / "study.rcl")
    predicted = load_study(tmp_path / "study.rcl", model).predict(NOTES[:30])
    assert np.allclose(predicted, study.predict(NOTES[:30]), atol=1e-4)
    assert np.corrcoef(predicted[0], ILL[:30])[0, 1] > 0.8
