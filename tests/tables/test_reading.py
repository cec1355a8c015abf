import csv
import gzip
import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from rcl_torch.errors import InputError
from rcl_torch.tables.prepare import prepare
from rcl_torch.tables.reading.cells import FOLDER, NOTES, setting
from rcl_torch.tables.reading.reader import read_table

pytestmark = pytest.mark.filterwarnings("error")

CSV = """drug,bp,income,city,smoker,seen
placebo,120.5,52000,Zürich,yes,2024-01-31
aspirin,118.25,,Bern,no,2024-02-01
placebo,131,-1250,Bern,no,2024-03-15
aspirin,109.75,1234567,Zürich,yes,2023-12-24
"""
TABLE = pd.read_csv(io.StringIO(CSV), parse_dates=["seen"])
GERMAN = CSV.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CSV.splitlines(keepends=True)

DIALECTS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "windows-1252": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "windows line ends": CSV.replace("\n", "\r\n"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("52000", "52.000").replace("1234567", "1.234.567"),
    "thousands spaces": GERMAN.replace("52000", "52\u202f000"),
    "thousands commas": CSV.replace("52000", '"52,000"').replace("-1250", '"-1,250"'),
    "accounting": CSV.replace("52000", '"$52,000"').replace("-1250", '"($1,250)"'),
    "declared delimiter": "sep=|\n" + CSV.replace(",", "|"),
    "spaces": CSV.replace(",,", ",NA,").replace(",", " "),
    "aligned, with decimal commas": GERMAN.replace(";;", ";NA;")
    .replace(";", "   ")
    .replace("\n", "  \n "),
    "markdown fence": f"```csv\n{CSV}```\n",
    "colour codes": CSV.replace("drug", "\x1b[1mdrug\x1b[0m").replace("Bern", "\x1b[32mBern", 1),
    "title": "Trial 7, second wave\n\n" + CSV,
    "padded title": "Trial 7;;;;;\nExported;2024;;;;\n;;;;;\n" + GERMAN,
    "empty rows": "\n" + HEADER + ",,,,,\n" + "  \n".join(ROWS) + ",,,,,\n\n",
    "units and totals": HEADER + ",mmHg,CHF,,,\n" + "".join(ROWS) + ",Total,1285317,,,\n",
    "stray spaces": CSV.replace(",", " , "),
    "zero padding": CSV.replace("Bern", "Bern\0\0"),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "other letter case": CSV.replace("drug,bp", "Drug,BP").replace("no,2024-02", "NO,2024-02"),
    "decomposed accent": CSV.replace("ü", "u\u0308", 1),
    "american dates": CSV.replace("2024-01-31", "1/31/2024").replace("2024-02-01", "2/1/24"),
    "named months": CSV.replace("2024-01-31", "31 Jan 2024").replace("2024-02-01", "01feb2024"),
    **{
        f"missing as {word}": CSV.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NULL", ".", "-", "#N/A", "None")
    },
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def assert_is_the_table(frame):
    design = prepare(frame, "drug", "bp")
    assert design.arms == ["placebo", "aspirin"]
    assert design.sample.treatment.tolist() == [0, 1, 0, 1]
    assert design.sample.outcome.tolist() == [120.5, 118.25, 131, 109.75]
    expected = [
        [52000, 0, 1, 1, 19753],
        [np.nan, 1, 0, 0, 19754],
        [-1250, 0, 0, 0, 19797],
        [1234567, 0, 1, 1, 19715],
    ]
    np.testing.assert_array_equal(design.sample.x, expected)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_arrays(read, dialect):
    assert_is_the_table(read(DIALECTS[dialect]))


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet", "to_feather", "to_stata"])
def test_binary_formats_are_known_by_content(read, writer):
    buffer = io.BytesIO()
    options = {"to_stata": {"write_index": False}, "to_feather": {}}.get(writer, {"index": False})
    getattr(TABLE, writer)(buffer, **options)
    assert_is_the_table(read(buffer.getvalue()))
    with pytest.raises(InputError, match="cannot be read as"):
        read(buffer.getvalue()[:200])
    with pytest.raises(InputError, match="delimiter does not apply"):
        read(buffer.getvalue(), delimiter="tab")


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Data follow."]}).to_excel(book, sheet_name="notes", index=False)
        TABLE.to_excel(book, sheet_name="2020", index=False, startrow=2, startcol=1)
    assert_is_the_table(read_table(path))
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE.head(2).to_excel(book, sheet_name="pilot", index=False)
    with pytest.raises(InputError, match=r"2 sheets: '2020', 'pilot'.*data\.sheet"):
        read_table(path)
    assert [len(read_table(path, sheet=sheet)) for sheet in (2020, "PILOT", 3)] == [4, 2, 2]


def test_stata_labels_name_categories_and_leave_amounts_alone(tmp_path):
    path = tmp_path / "survey.dta"
    frame = pd.DataFrame({"arm": [1, 0, 1, 0], "y": [1.0, 2, 3, 4], "age": [30, 99, 41, 52]})
    labels = {"arm": {0: "waiting", 1: "coached"}, "age": {99: "refused"}}
    frame.to_stata(path, write_index=False, value_labels=labels)
    design = prepare(read_table(path), "arm", "y")
    assert design.arms == ["waiting", "coached"]
    assert design.sample.x[:, 0].tolist() == [30, 99, 41, 52]
    assert "99 = refused" in design.warnings[0]
    codes = read_table(path, value_labels=False, missing=[99])
    assert codes["arm"].tolist() == [1, 0, 1, 0]
    assert codes["age"].isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize("text", ["a;b\n1.234;1\n2.500;2\n", 'a,b\n"1,234",1\n"2,500",2\n'])
def test_a_mark_that_may_be_either_needs_the_option(read, text):
    with pytest.raises(InputError, match=r"Column 'a' has '1.234'.*data\.decimal=comma"):
        read(text)
    found = {read(text, decimal=word)["a"][0] for word in ("point", "comma")}
    assert found == {1.234, 1234}


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n2.500;2\n")["a"].tolist() == [1234, 2500]
    assert read("a;b\n1.234;0.5\n2.500;2\n")["a"].tolist() == [1.234, 2.5]
    assert read("a\tb\n1.234\t1\n2.500\t2\n")["a"].tolist() == [1.234, 2.5]


def test_percentages_are_fractions_and_units_are_not_mixed(read):
    frame = read("t,y,a,b,c\n0,1,7%,$1,5%\n1,2,12.5%,$2,6%\n1,3,0,€3,7\n")
    assert frame["a"].tolist() == [0.07, 0.125, 0]
    for name, value in {"b": "€3", "c": "7"}.items():
        with pytest.raises(InputError, match=f"'{name}' has '{value}' at row index 2"):
            prepare(frame, "t", "y", [name])


@pytest.mark.parametrize(
    ("cells", "options", "second", "note"),
    [
        (["$5.50", "$-", "$7"], {}, 0, None),
        (["$ 5.50", " $ -   ", "$ 7"], {}, 0, None),
        (["5,50 €", "- €", "7 €"], {}, 0, None),
        (["$5.50", "-", "$7"], {}, 0, "read as zero.*dashes=missing"),
        (["5.50", "–", "(7)"], {}, 0, "read as zero"),
        (["5.50", "-", "7"], {}, np.nan, "'-' at row index 1.*read as missing.*dashes=zero"),
        (["5.50", "-", "7"], {"dashes": "zero"}, 0, None),
        (["$5.50", "-", "$7"], {"dashes": "missing"}, np.nan, None),
        (["$5.50", "-", "$7"], {"missing": ["-"]}, np.nan, None),
        (["$5.50", "-", "$0.00"], {}, np.nan, None),
    ],
)
def test_a_dash_among_numbers_is_zero_in_accounts_and_a_guess_is_named(
    read, cells, options, second, note
):
    text = "t\ty\tx\n" + "".join(f"{i % 2}\t{i}\t{cell}\n" for i, cell in enumerate(cells))
    frame = read(text, **options)
    np.testing.assert_array_equal(frame["x"][:2], [5.5, second])
    assert re.search(note or "^$", " ".join(frame.attrs.get(NOTES, [])))
    if not options:
        design = prepare(frame.assign(x=cells), "t", "y")
        np.testing.assert_array_equal(design.sample.x[:2, 0], [5.5, second])


def test_plus_and_minus_are_yes_and_no(read):
    design = prepare(read("t,y,x\n0,+,-\n1,-,+\n0,-,\n1,+,+\n"), "t", "y")
    assert (design.sample.outcome.tolist(), design.event) == ([1, 0, 0, 1], "+")
    np.testing.assert_array_equal(design.sample.x[:, 0], [0, 1, np.nan, 1])


def test_notes_and_paths_can_be_kept_as_written(read, tmp_path):
    notes = ["Tired; pale, thin,\nslow,  weak", "None; 1,5", "Long; " + "word " * 30_000]
    frame = pd.DataFrame({"t": [0, 1, 0], "y": [1.5, 2, 3], "Note": notes, "scan_no": "007"})
    found = read(frame.to_csv(index=False), verbatim=["note", "scan no"])
    assert found.to_dict("list") == frame.to_dict("list")
    assert found.attrs == {FOLDER: str(tmp_path)} and csv.field_size_limit() == 131_072


def test_unclear_dates_matter_only_when_used(read):
    text = "t,y,seen\n0,1,01/02/2024\n1,2,03/04/2024\n"
    prepare(read(text), "t", "y", [])
    with pytest.raises(InputError, match=r"'01/02/2024'.*data\.dayfirst=true"):
        prepare(read(text), "t", "y")
    assert read(text, dayfirst=True)["seen"].dt.month.tolist() == [2, 4]
    assert read(text, dayfirst=False)["seen"].dt.month.tolist() == [1, 3]


@pytest.mark.parametrize(
    "dates", ["13/01/2024 14/01/2024 01/15/2024", "2024-01-05 1/13/24 2/30/24"]
)
def test_an_impossible_date_is_never_turned_round(read, dates):
    text = "t,y,seen\n" + "".join(f"{i % 2},{i},{d}\n" for i, d in enumerate(dates.split()))
    with pytest.raises(InputError, match="row index 2, which cannot be read as a date"):
        prepare(read(text), "t", "y")


def test_a_stray_word_far_down_is_named_and_can_be_declared_missing(read):
    rows = [f"{i % 2};{i},5;{i * 7},25\n" for i in range(1500)]
    rows[1400] = "0;1,5;refused\n"
    text = "t;y;income\n" + "".join(rows)
    with pytest.raises(InputError, match=r"'income' has 'refused' at row index 1400.*data\.miss"):
        prepare(read(text), "t", "y")
    income = read(text, missing=["Refused", 7.25])["income"]
    assert np.flatnonzero(income.isna()).tolist() == [1, 1400]
    assert income[2] == 14.25


def test_labels_are_read_as_written(read):
    frame = read("arm,y,site,big\nNone,1,007,9007199254740993\nNA,2,010,9007199254740992\n")
    assert frame["arm"].tolist() == ["None", "NA"]
    assert frame["site"].tolist() == ["007", "010"]
    assert frame["big"].nunique() == 2


def test_guesses_become_warnings_of_the_study(read):
    frame = read(("Title\n" + CSV.replace(",2023-12-24", "")).encode("cp1252"))
    encoding, title, short, _much_missing = prepare(frame, "drug", "bp").warnings
    assert "'Zürich' on line 3" in encoding
    assert "'Title'" in title
    assert "Line 6" in short
    assert NOTES not in read(CSV).attrs


def test_other_code_pages_need_the_option(read):
    data = CSV.replace("Zürich", "Москва").encode("cp1251")
    with pytest.raises(InputError, match=r"Line 2.*data\.encoding"):
        read(data)
    assert read(data, encoding="cp1251")["city"][0] == "Москва"


def test_a_header_may_hold_years_or_be_absent(read):
    assert list(read("t,2020,2021\n0,1.5,2\n1,3,4\n")) == ["t", "2020", "2021"]
    with pytest.raises(InputError, match="header_row=0"):
        read("0,1.5\n1,2.5\n")
    assert read("0,1.5\n1,2.5\n", header_row=0).to_dict("list") == {"x0": [0, 1], "x1": [1.5, 2.5]}
    assert list(read("a,b\n\nc,d\n1,2\n", header_row=3)) == ["c", "d"]


def test_quoted_cells_may_hold_delimiters_and_line_ends(read):
    frame = read('t,y,note\n0,1,"a, b; c\nd"\n1,2,5" nail\n')
    assert frame["note"].tolist() == ["a, b; c d", '5" nail']


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        ("a:b\n1:2\n", {}, "only one column.*data.delimiter"),
        ("id,b\n1,2,5\n2,3,25\n", {}, "Line 2 .* 3 cells, but the header has 2"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "Line 3 .* 3 cells, but the header has 2"),
        ('a,b\n1,"x\n2,y\n3,z"\n4,w\n', {}, "Line 2 .* quotation mark"),
        ('a,b\n1,y\n2,"x\n', {}, "quotation mark"),
        (bytes(range(256)), {}, "not a text table"),
        (gzip.compress(CSV.encode())[:-9], {}, "Cannot read"),
        (CSV.encode() + b"a,1,2,Gen\xe8ve,no,\n", {}, "line 6 has a character in another"),
        (CSV, {"encoding": "klingon"}, "Unknown encoding"),
        (CSV, {"delimiter": "semicolons"}, "Did you mean 'semicolon'"),
        (CSV, {"decimal": ";"}, "Unknown decimal"),
        (CSV, {"decimal": "comma"}, "'120.5' .* does not fit"),
        (CSV, {"header_row": 40}, "Row 40"),
        (CSV, {"dayfirst": "maybe"}, "true or false"),
        (CSV, {"sheet": 1}, "does not apply"),
    ],
)
def test_a_bad_file_or_option_is_explained(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_mistyped_path_suggests_the_nearest_file(tmp_path):
    (tmp_path / "study.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match=r"Did you mean 'study\.csv'"):
        read_table(tmp_path / "stduy.csv")
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    "value", ["drug", "drug B", "a,b", "é=1", "it's", '5"', "$5", "null", "1", 2, True, ["a b", -9]]
)
def test_suggested_arguments_survive_the_shell_and_hydra(value):
    argument = setting("control", value).partition("(command line: ")[2][:-1]
    (word,) = shlex.split(argument.replace("\\$", "$"))  # shlex keeps this escape; shells do not
    assert OverridesParser.create().parse_overrides([word])[0].value() == value


def test_public_files_give_their_known_differences(public_data):
    for name, treatment, outcome, rows, difference in [
        ("NHEFS.csv", "qsmk", "wt82_71", 1566, 2.54),
        ("sipp1991.dta", "e401", "net_tfa", 9915, 19559),
    ]:
        design = prepare(read_table(public_data / name), treatment, outcome)
        y, treated = design.sample.outcome, design.sample.treatment == 1
        assert len(y) == rows
        assert y[treated].mean() - y[~treated].mean() == pytest.approx(difference, rel=1e-3)
        assert set(design.columns_left_out) <= {"seqn"}


def test_a_text_of_several_lines_may_have_commas_like_a_row(tmp_path):
    notes = ["Title\nA plain abstract.", "Title\n1,078,620. A patent.", "Title\nAnother."]
    pd.DataFrame({"t": [0, 1, 1], "y": 0.5, "note": notes}).to_csv(tmp_path / "a.csv", index=False)
    assert read_table(tmp_path / "a.csv", verbatim=["note"])["note"].tolist() == notes
