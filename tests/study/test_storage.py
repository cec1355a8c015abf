import datetime
import json
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from safetensors.numpy import load, load_file, save, save_file
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

from rcl_torch import InputError, estimate_ate, load_study
from rcl_torch.data.simulation import design_s
from rcl_torch.errors import RCLWarning
from rcl_torch.report.export import results_json
from rcl_torch.study import storage as studies
from rcl_torch.study.codec import pack, unpack


def table(rows=600, seed=0):
    frame = design_s(rows, seed=seed).frame
    return frame.assign(
        treatment=frame["treatment"].map({0: "placebo", 1: "=drug"}),
        site=np.resize(["north", "süd", "<b>"], rows),
        z2=frame["z2"].mask(np.arange(rows) % 50 == 0),
    ).set_axis(pd.Index([f"p{i}" for i in range(rows)], name="patient"))


@pytest.fixture(scope="module")
def study():
    return estimate_ate(table(), "treatment", "outcome", subgroup="site", folds=3)


def test_a_loaded_study_is_the_saved_one(study, tmp_path):
    study.save(tmp_path / "a.rcl")
    loaded = load_study(tmp_path / "a.rcl")
    assert results_json(loaded) == results_json(study) and repr(loaded) == repr(study)
    for name in ("effects", "predictions", "history"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(study, name))
    assert results_json(loaded.with_estimator("dml")) == results_json(study.with_estimator("dml"))
    assert loaded.with_estimator("dml").effects.equals(study.comparison["dml"])

    new = table(200, seed=1).drop(columns=["treatment", "outcome"]).dropna()
    predicted = loaded.predict(new[new.columns[::-1]])
    pd.testing.assert_frame_equal(predicted, study.predict(new))
    assert (predicted["=drug"] - (1 + 2 * new["z1"] + new["z2"])).abs().mean() < 0.3


def test_a_study_with_your_own_model_predicts_once_it_is_given_the_model_again(tmp_path):
    pair = LinearRegression(), LogisticRegression()
    study = estimate_ate(table(), "treatment", "outcome", model=pair)
    study.save(tmp_path / "a.rcl")
    with pytest.raises(InputError, match=r"load_study\(path, model="):
        load_study(tmp_path / "a.rcl").predict(table(9))
    with pytest.warns(RCLWarning, match="misses the study's own predictions"):
        load_study(tmp_path / "a.rcl", model=(Lasso(10), pair[1])).predict(table(9))
    with warnings.catch_warnings(action="error", category=RCLWarning):
        predicted = load_study(tmp_path / "a.rcl", model=pair).predict(table(9))
    pd.testing.assert_frame_equal(predicted, study.predict(table(9)))


def test_saving_replaces_nothing_unasked_and_an_interrupt_leaves_nothing(
    study, tmp_path, monkeypatch
):
    def interrupted(arrays, path, metadata):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    path = tmp_path / "a.rcl"
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite"):
        study.save(path)
    monkeypatch.setattr(studies, "save_file", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_foreign_cut_and_newer_files_are_named_as_such(study, tmp_path):
    study.save(path := tmp_path / "a.rcl")
    save_file(load_file(path), tmp_path / "new", {"kind": "rcl-torch study", "format": "99"})
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-100])
    for name, message in [("new", "format 99.*Upgrade"), ("cut", "cut short"), ("no", "no file")]:
        with pytest.raises(InputError, match=message):
            load_study(tmp_path / name)


def test_damage_anywhere_in_the_file_is_noticed(study, tmp_path):
    study.save(path := tmp_path / "a.rcl")
    whole = path.read_bytes()
    flipped = [(at, bytes([whole[at] ^ 1])) for at in range(0, len(whole), len(whole) // 40)]
    older = whole.index(b'"format":"3"'), b'"format":"2"'
    for changes in [*([change] for change in flipped), [older, (len(whole) // 2, bytes(4096))]]:
        damaged = bytearray(whole)
        for at, part in changes:
            damaged[at : at + len(part)] = part
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load_study(path)


def test_a_full_disk_is_one_line_and_keeps_the_earlier_file(study, tmp_path):
    resource = pytest.importorskip("resource", reason="limits a file's size as POSIX does")
    (tmp_path / "a.rcl").write_text("earlier")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, before[1]))
    try:
        with pytest.raises(OSError, match=r"^Cannot write .*a\.rcl: .*Free some space"):
            study.save(tmp_path / "a.rcl", overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def again(value):
    arrays = {}
    text = json.dumps(pack(value, arrays))
    return unpack(json.loads(text), load(save(arrays)))


@pytest.mark.parametrize(
    "zone",
    [
        tz.gettz("Europe/Paris"),
        tz.tzutc(),
        tz.tzoffset("IST", 19800),
        tz.tzlocal(),
        datetime.timezone(datetime.timedelta(hours=-3), "Clinic time"),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),  # the real one has summer time
    ],
    ids=str,
)
def test_times_keep_their_instant_and_their_clock_in_any_zone(zone):
    index = pd.DatetimeIndex(["2020-01-01 12:00", None, "2020-07-01 12:00"]).tz_localize(zone)
    assert [t.isoformat() for t in again(index)] == [t.isoformat() for t in index]


def test_a_zone_that_an_earlier_version_saved_by_an_unknown_name_opens_in_utc():
    index, arrays = pd.date_range("2020", periods=2, tz="Europe/Paris"), {}
    text = json.dumps(pack(index, arrays)).replace("Europe/Paris", "Clinic time")
    assert unpack(json.loads(text), arrays).equals(index.tz_convert("UTC"))


class Label:
    def __str__(self):
        return "same"


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([Decimal("1.50")], dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.Index([1 + 2j, 3j]),
        pd.Index(np.ones(2, np.longdouble)),
        pd.Index([np.timedelta64(1, "D"), np.datetime64("2020-01-01"), "a"], dtype=object),
        pd.Index([pd.Period("2020-01"), pd.Interval(0, 1), frozenset("a")]),
        pd.CategoricalIndex([Label(), Label()]),
        pd.MultiIndex.from_arrays([[Label(), Label()], [1, 2]], names=["a", "b"]),
        pd.period_range("2020", periods=2, freq="2W-MON"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_whatever_index_saves_opens_with_the_same_labels_or_their_text(index):
    def texts(label):
        return tuple(map(str, label)) if isinstance(label, tuple) else str(label)

    assert list(map(texts, again(index))) == list(map(texts, index))


@pytest.mark.parametrize("array", [np.arange(3, dtype=">f8"), np.array([["a", "é"]])])
def test_arrays_that_safetensors_lacks_survive(array):
    np.testing.assert_array_equal(again(array), array)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 3, -2, name=2020),
        pd.Index([1.5, np.nan, 1.5]),
        pd.Index(["a", None, "é"]),
        pd.Index([1, "a", (2, 3), datetime.date(2020, 1, 2), b"x"]),
        pd.Index([1, None], dtype="Int64"),
        pd.date_range("2020", periods=3, tz="Europe/Paris"),
        pd.to_datetime(["2020-01-01", None]),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.to_timedelta([1, 2], unit="D"),
        pd.CategoricalIndex(pd.cut([1, 5, 9], 2)),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["site", None]),
    ],
    ids=lambda index: f"{type(index).__name__}-{index.dtype}",
)
def test_any_index_survives_the_format(index):
    pd.testing.assert_index_equal(again(index), index, exact=True, check_freq=False)
