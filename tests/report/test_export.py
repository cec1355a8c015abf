import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rcl_torch.errors import InputError, OutputExistsError
from rcl_torch.report import page
from rcl_torch.report.export import (
    FILES,
    TABLE_FILES,
    check_free,
    predictions_frame,
    results_json,
    write_csv,
    write_outputs,
)
from tests.report.cases import HOSTILE, make_result

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def quick_page(monkeypatch):
    monkeypatch.setattr(page, "render_page", page.render_summary)


@pytest.fixture(scope="module")
def result():
    return make_result(rows=60)


@pytest.fixture(scope="module")
def other():
    return make_result(rows=70, scale=5)


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def saying(words):
    return {"study.bin": lambda path: path.write_text(words)}


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["twin"] * 60),
        pd.date_range("2020-01-01", periods=60, tz="UTC", name="day"),
        pd.MultiIndex.from_product([list("ab"), range(30)], names=["site", None]),
    ],
)
def test_predictions_keep_the_users_index_and_labels(index, tmp_path):
    result = make_result(rows=60, index=index)
    frame = predictions_frame(result)
    assert frame.index.equals(index[3:])
    own = np.where(frame["treatment"] == "drug", frame.propensity_drug, frame.propensity_placebo)
    assert np.allclose(frame["weight"], 1 / own)
    assert np.allclose(frame["predicted_drug"] - frame["predicted_placebo"], 1.2345)
    write_outputs(result, tmp_path)
    written = pd.read_csv(tmp_path / "predictions.csv", index_col=list(range(index.nlevels)))
    pd.testing.assert_frame_equal(written.reset_index(drop=True), frame.reset_index(drop=True))


def test_changing_the_predictions_leaves_the_result_alone(result):
    before, frame = predictions_frame(result).copy(deep=True), predictions_frame(result)
    frame.iloc[0, 2:] = 99.0
    pd.testing.assert_frame_equal(predictions_frame(result), before)


@pytest.mark.parametrize("arms", [[False, True], [0, 2], [0.0, 0.5], ["no", "=1+1"]])
def test_results_are_strict_json_with_the_labels_own_types(arms):
    result = make_result(arms, rows=60)
    odd = {"path": Path("a"), "limit": float("inf"), "seed": np.int64(3), "shares": (1, 2)}
    found = results_json(replace(result, settings=odd))
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    (effect,) = found["effects"]
    assert repr([effect["control"], effect["treatment"]]) == repr(result.design.arms)
    assert (found["format"], effect["estimate"]) == (1, 1.2345)
    assert found["comparison"]["dr"][0]["ci_low"] is None
    assert (
        found["comparison"]["ipw_normalised"][0]["estimate"] is None
        and "ipw_normalised" in found["undefined"]
    )
    assert found["rows_left_out"] == {"missing outcome": 3} and found["warnings"] == result.warnings
    assert found["settings"] == {"path": "a", "limit": None, "seed": 3, "shares": [1, 2]}


def test_the_docs_name_every_key_and_column_that_is_written(result):
    docs = (Path(__file__).parents[2] / "docs/report.md").read_text(encoding="utf-8")
    found = results_json(result)
    tables = [found["diagnostics"][name][0] for name in ("arms", "balance", "calibration")]
    for keys in [
        found,
        found["diagnostics"],
        found["effects"][0],
        *tables,
        FILES,
        found["baseline"][0],
        TABLE_FILES,
    ]:
        assert [key for key in keys if f"`{key}`" not in docs] == []


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " =1", "-inf"])
def test_a_formula_is_text_in_cells_headers_and_the_index(text, tmp_path):
    frame = pd.DataFrame(
        {text: [text], "category": pd.Categorical([text]), "mixed": pd.Series([text], dtype=object)}
    ).set_axis(pd.MultiIndex.from_tuples([(text, 1)], names=[text, "n"]))
    before = frame.copy(deep=True)
    write_csv(frame, tmp_path / "t.csv")
    safe = f"'{text}"
    header, row = cells(tmp_path / "t.csv")
    assert (header, row) == ([safe, "n", safe, "category", "mixed"], [safe, "1", *[safe] * 3])
    pd.testing.assert_frame_equal(frame, before)


def test_negative_numbers_and_harmless_text_are_written_as_they_are(tmp_path):
    values = [-1.5, -2, "-3e-4", "a=b", "x\r=1", *HOSTILE[:4], HOSTILE[5]]
    write_csv(pd.DataFrame([[*values, None]], columns=["same"] * 11), tmp_path / "t.csv")
    assert cells(tmp_path / "t.csv") == [["same"] * 11, [*map(str, values), ""]]


def test_a_run_writes_its_files_and_nothing_else(result, tmp_path):
    folder = tmp_path / "new" / "out"
    paths = write_outputs(result, str(folder), extra=saying("saved"))
    written = {path.relative_to(folder).as_posix() for path in paths}
    assert written == set(contents(folder)) - {"tables"}
    assert written - set(TABLE_FILES.values()) == {*FILES, "study.bin"}
    assert json.loads(paths[-1].read_text()) == results_json(result)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "effects.csv"), result.effects)
    assert pd.read_csv(folder / "predictions.csv")["row"].tolist() == list(range(3, 60))


@pytest.mark.parametrize("name", [*FILES, "study.bin"])
def test_any_earlier_file_stops_the_run_unless_it_may_be_overwritten(name, result, tmp_path):
    for kept in (name, "notes.txt"):
        (tmp_path / kept).write_text("mine")
    with pytest.raises(OutputExistsError, match=name):
        write_outputs(result, tmp_path, extra=saying("saved"))
    assert contents(tmp_path) == {name: b"mine", "notes.txt": b"mine"}
    write_outputs(result, tmp_path, overwrite=True, extra=saying("saved"))
    assert [key for key, value in contents(tmp_path).items() if value == b"mine"] == ["notes.txt"]


def test_tables_are_written_unrounded_and_none_is_left_from_an_earlier_run(result, tmp_path):
    write_outputs(replace(result, extras={"pairs": result.effects}), tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "tables/pairs.csv"), result.effects)
    (tmp_path / "tables/mine.csv").touch()
    write_outputs(result, tmp_path, overwrite=True)
    assert not (tmp_path / "tables/pairs.csv").exists() and (tmp_path / "tables/mine.csv").exists()
    compared = pd.read_csv(tmp_path / "tables/comparison.csv", index_col="estimator")
    assert list(compared.index) == list(result.comparison)
    assert compared.estimate["rcl_2_1"] == 1.2345
    with pytest.raises(OutputExistsError, match=r"means\.csv"):
        check_free(tmp_path, ["tables/means.csv"], overwrite=False)


def test_an_earlier_runs_answers_go_with_it_and_the_users_own_stay(result, tmp_path):
    write_outputs(result, tmp_path, extra=dict.fromkeys(["sensitivity.csv", "a.txt"], Path.touch))
    (tmp_path / "heterogeneity.csv").write_text("mine")
    write_outputs(result, tmp_path, overwrite=True)
    assert not (tmp_path / "sensitivity.csv").exists() and (tmp_path / "a.txt").exists()
    assert (tmp_path / "heterogeneity.csv").read_text() == "mine"


def test_a_label_in_a_table_file_opens_as_no_formula(tmp_path):
    write_outputs(make_result(["=a", "@b"], rows=60, names=["t", "y", "+x"]), tmp_path)
    found = {cell for path in tmp_path.glob("tables/*") for row in cells(path) for cell in row}
    assert {"'=a", "'@b", "'+x"} <= found and not found & {"=a", "@b", "+x"}


def test_a_run_that_finishes_first_is_not_overwritten(result, tmp_path):
    rival = {"study.bin": lambda path: (tmp_path / "results.json").write_text("first")}
    with pytest.raises(OutputExistsError):
        write_outputs(result, tmp_path, extra=rival)
    assert contents(tmp_path) == {"results.json": b"first"}


def test_an_interrupt_while_writing_leaves_the_earlier_run(result, other, tmp_path):
    def interrupted(path):
        path.write_text("half")
        raise KeyboardInterrupt

    write_outputs(result, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write_outputs(other, tmp_path, overwrite=True, extra={"study.bin": interrupted})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moves", [1, 2, 5, 11, 12, 13, 16, 22, 23])
def test_an_interrupt_after_any_move_restores_the_earlier_run(
    moves, result, other, tmp_path, monkeypatch
):
    write_outputs(result, tmp_path)
    before, move, done = contents(tmp_path), Path.replace, []

    def interrupted(source, target):
        done.append(move(source, target))
        if len(done) == moves:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_outputs(other, tmp_path, overwrite=True, extra=saying("new"))
    assert contents(tmp_path) == before


@pytest.mark.parametrize("no", ["no", "off", "False", 0])
def test_no_means_no(no, result, tmp_path):
    (tmp_path / "effects.csv").write_text("mine")
    with pytest.raises(OutputExistsError):
        write_outputs(result, tmp_path, overwrite=no)
    with pytest.raises(InputError, match="true or false"):
        write_outputs(result, tmp_path, overwrite="never")


def test_the_studys_own_table_is_never_replaced(result, tmp_path):
    (table := tmp_path / "predictions.csv").write_text("mine")
    read = replace(result, settings={"data": {"path": f"{tmp_path}/./predictions.csv"}})
    with pytest.raises(InputError, match="is an input of this study"):
        write_outputs(read, tmp_path, overwrite=True)
    assert table.read_text() == "mine"


def test_places_that_cannot_take_the_files_are_refused(result, tmp_path):
    (tmp_path / "effects.csv").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(OutputExistsError, match="is a folder"):
        write_outputs(result, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="is a file"):
        write_outputs(result, tmp_path / "file")
    for name in ("results.json", "sub/study.bin"):
        with pytest.raises(InputError, match="plain name"):
            write_outputs(result, tmp_path / "out", extra={name: Path.touch})
