"""What a sheet shows is what is read: merged cells, formulas and stray values."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rcl_torch.errors import InputError
from rcl_torch.tables.prepare import prepare
from rcl_torch.tables.reading.cells import NOTES
from rcl_torch.tables.reading.reader import read_table

pytestmark = pytest.mark.filterwarnings("error")
FRAME = pd.DataFrame(
    {
        "site": list("aaabbc"),
        "id": [1, 2, 3, 1, 2, 1],
        "t": [0, 1, 0, 1, 0, 1],
        "y": [1.5, 2, 3, 4, 5, 7],
    }
)


@pytest.fixture
def book(tmp_path):
    def book(rows, merged=(), **cells):
        workbook = openpyxl.Workbook()
        for row in rows:
            workbook.active.append(list(row))
        for name, value in cells.items():
            workbook.active[name] = value
        for span in merged:
            workbook.active.merge_cells(span)
        workbook.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return book


def rewrite(path, pattern, replacement):
    """Change a workbook's XML, to what other programs write."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(re.search(pattern, part) for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, part))


@pytest.mark.parametrize(("suffix", "package"), [("xlsx", "openpyxl"), ("ods", "odf")])
def test_merged_cells_give_each_row_their_value(tmp_path, suffix, package):
    pytest.importorskip(package, reason=f"needs {package}")
    FRAME.set_index(["site", "id"]).to_excel(tmp_path / f"a.{suffix}")
    assert read_table(tmp_path / f"a.{suffix}").to_dict("list") == FRAME.to_dict("list")


def test_merged_cells_of_the_old_format_do_too(tmp_path):
    workbook = pytest.importorskip("xlwt", reason="needs xlwt").Workbook()
    sheet = workbook.add_sheet("a")
    for row, column, value in [(0, 0, "site"), (0, 1, "y"), (1, 1, 5), (2, 1, 6), (3, 1, 7)]:
        sheet.write(row, column, value)
    sheet.write_merge(1, 3, 0, 0, "north")
    workbook.save(tmp_path / "a.xls")
    assert read_table(tmp_path / "a.xls").to_dict("list") == {"site": ["north"] * 3, "y": [5, 6, 7]}


def test_merged_headings_tell_equal_names_apart_and_a_title_stays_a_title(book):
    rows = [["Trial 7"], ["id", "bp", None, "pulse"], [None, *["before", "after"] * 2]]
    rows += [[1, 120, None, 60, 61], [2, 130, 125, 70, 71], [3, 140, 135, 80, 81], ["Source: me"]]
    frame = read_table(book(rows, ["A1:E1", "A2:A3", "B2:C2", "D2:E2", "B4:C4", "A7:E7"]))
    assert list(frame) == ["id", "bp before", "bp after", "pulse before", "pulse after"]
    np.testing.assert_array_equal(frame["bp after"], [120, 125, 135, np.nan])


def test_a_frame_with_two_levels_of_rows_and_of_columns_comes_back(tmp_path):
    wide = FRAME.assign(u=5, v=6).set_index(["site", "id"])
    wide.columns = pd.MultiIndex.from_product([["first", "second"], ["t", "y"]])
    wide.to_excel(tmp_path / "a.xlsx")
    frame = read_table(tmp_path / "a.xlsx")
    assert list(frame) == ["site", "id", "first t", "first y", "second t", "second y"]
    assert frame.to_numpy().tolist() == wide.reset_index().to_numpy().tolist()


@pytest.mark.parametrize("saved", [None, "<v>0</v>"], ids=["openpyxl", "XlsxWriter"])
def test_formulas_without_values_are_named_if_their_column_is_used(book, saved):
    path = book([[*FRAME, "bmi"], *([*row, "=D2*2"] for row in FRAME.to_numpy())])
    if saved:
        rewrite(path, r"<v ?/>|<v></v>", saved)
    frame = read_table(path)
    for roles in [("t", "y", ["bmi"]), ("t", "y"), ("t", "bmi", []), ("bmi", "y", [])]:
        with pytest.raises(InputError, match="'bmi' holds formulas whose values are not saved"):
            prepare(frame, *roles)
    assert prepare(frame, "t", "y", ["site"]).sample.outcome.tolist() == FRAME["y"].tolist()


def test_formulas_give_their_saved_values_and_empty_text_is_missing(book):
    path = book([["t", "x"], [0, "=1+1"], [1, '=""'], [1, "=1+1"]])
    rewrite(path, r"(1\+1</f>)(<v ?/>|<v></v>)", r"\1<v>2</v>")
    rewrite(path, r'<c r="B3"', '<c r="B3" t="str"')
    np.testing.assert_array_equal(read_table(path)["x"], [2, np.nan, 2])


def test_a_stray_value_in_the_last_cell_is_skipped_and_named(book):
    path = book([list(FRAME), *FRAME.to_numpy()], XFD1048576="oops")
    frame = read_table(path, max_memory_gb=0.001)
    assert frame.to_dict("list") == FRAME.to_dict("list")
    assert "Row 1048576 of the sheet has 'oops'" in frame.attrs[NOTES][0]


def test_a_merge_over_the_whole_sheet_costs_nothing(book):
    path = book([list(FRAME), *FRAME.to_numpy()], ["D7:D8"])
    rewrite(path, "D7:D8", "D7:XFD1048576")
    assert read_table(path, max_memory_gb=0.001).to_dict("list") == FRAME.to_dict("list")


def test_scattered_values_are_refused_before_a_grid_is_made(book):
    path = book([None] * i + [i] for i in range(200))
    with pytest.raises(InputError, match="spread over 200 rows and 200 columns"):
        read_table(path, max_memory_gb=0.001)
