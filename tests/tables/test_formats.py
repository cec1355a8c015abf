"""Compressed files, other programs' formats, and formats that are not read."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sys
import tarfile
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata

from rcl_torch.errors import InputError
from rcl_torch.tables.reading.cells import NOTES
from rcl_torch.tables.reading.reader import read_table
from tests.tables.test_reading import CSV, TABLE, assert_is_the_table

pytestmark = pytest.mark.filterwarnings("error")
SMALL = pd.DataFrame({"t": [1, 0, 1], "y": [0.5, 2.25, -1], "note": ["a b", "c, d", "e"]})


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def written(writer, **options):
    writer(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def arrow_stream(buffer):
    table = pa.Table.from_pandas(TABLE)
    with pa.ipc.new_stream(buffer, table.schema) as stream:
        stream.write_table(table)


def tar(buffer):
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content)
        return read_table(tmp_path / "table", **options)

    return read


RECORDS = TABLE.assign(seen=TABLE.seen.astype(str)).to_json(orient="records", lines=True)
FILES = {
    "xz": lambda: lzma.compress(CSV.encode()),
    "bz2": lambda: bz2.compress(CSV.encode()),
    "zip": lambda: zipped(**{"a/t.csv": CSV, "README.txt": "Hi", "__MACOSX/a/._t.csv": "x"}),
    "zipped workbook": lambda: zipped(book=written(TABLE.to_excel, index=False)),
    "JSON lines": lambda: RECORDS.encode(),
    "JSON lines from Windows": lambda: RECORDS.replace("\n", "\r\n").encode("utf-16"),
    "JSON lines with comments": lambda: f"```\n// Trial 7\n{RECORDS}# end\n```".encode(),
    "JSON list": lambda: json.dumps([*map(json.loads, RECORDS.splitlines())], indent=1).encode(),
    "Arrow stream": lambda: written(arrow_stream),
    "Parquet with an index": lambda: written(TABLE.set_index("drug").to_parquet),
    "Feather with an index": lambda: written(TABLE.set_index(["drug", "bp"]).to_feather),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_arrays(read, name):
    assert_is_the_table(read(FILES[name]()))


def test_any_parquet_folder_is_read_with_its_partitions_and_its_index(tmp_path):
    SMALL.rename_axis("unit").rename(lambda i: f"u{i}").to_parquet(tmp_path, partition_cols=["t"])
    (tmp_path / "_SUCCESS").touch()
    frame = read_table(tmp_path).sort_index()
    assert (frame.t.tolist(), frame.y.tolist()) == (SMALL.t.tolist(), SMALL.y.tolist())
    assert frame.unit.tolist() == frame.index.tolist() == ["u0", "u1", "u2"]


@pytest.mark.parametrize(
    "text",
    [
        '"t" "y" "note"\n"1" 1 0.5 "a b"\n"2" 0 2.25 "c, d"\n"7" 1 -1 "e"\n',
        "t\ty\tnote\n4\t1\t0.5\ta b\n2\t0\t2.25\tc, d\n3\t1\t-1\te\n",
        '"t","y","note"\n"1",1,0.5,"a b"\n"2",0,2.25,"c, d"\n"3",1,-1,"e"\n',
        't y note  \n1 0.5 "a b"\n0 2.25 "c, d" \n1 -1 e\n',
    ],
)
def test_r_tables_and_spaces_need_no_option(read, text):
    frame = read(text.encode())
    assert frame.to_dict("list") == SMALL.to_dict("list") and NOTES not in frame.attrs


def test_spss_labels_and_declared_missing_values_carry_over(tmp_path):
    frame = pd.DataFrame({"arm": [2, 1, 9, 1], "age": [30, 97, 41, -5]})
    pyreadstat.write_sav(
        frame,
        tmp_path / "a.sav",
        variable_value_labels={"arm": {1: "waiting", 2: "coached", 9: "lost"}, "age": {97: "97+"}},
        missing_ranges={"arm": [9], "age": [{"lo": -9, "hi": -1}]},
    )
    found = read_table(tmp_path / "a.sav")
    assert list(found.arm.cat.categories) == ["waiting", "coached"]
    assert found.arm.cat.codes.tolist() == [1, 0, -1, 0]
    np.testing.assert_array_equal(found.age, [30, 97, 41, np.nan])
    assert "97 = 97+" in found.attrs[NOTES][0]
    assert read_table(tmp_path / "a.sav", value_labels=False).arm[0] == 2
    assert read_table(tmp_path / "a.sav", missing=[2]).arm.count() == 2


def test_stata_codes_may_share_a_label(tmp_path):
    labels = {"arm": {1: "none", 2: "some", 3: "some"}}
    frame = pd.DataFrame({"arm": [3, 1, 2]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_value_labels=labels)
    assert read_table(tmp_path / "a.dta").arm.tolist() == ["some", "none", "some"]


def test_a_sas_transport_file_is_read(tmp_path):
    pyreadstat.write_xport(SMALL, tmp_path / "a.xpt")
    assert read_table(tmp_path / "a.xpt").to_dict("list") == SMALL.to_dict("list")


@pytest.mark.parametrize("suffix", ["sas7bdat", "xpt", "sav", "zsav", "dta"])
def test_files_that_the_programs_themselves_wrote(public_data, suffix):
    path = public_data / "formats" / f"sample.{suffix}"
    if not path.exists():
        pytest.skip("needs pyreadstat's sample files in formats/")
    frame = read_table(path).rename(columns=str.lower)
    assert frame.mynum.tolist() == pytest.approx([1.1, 1.2, -1000.3, -1.4, 1000.3])
    assert frame.mylabl[1] == (2 if suffix in ("sas7bdat", "xpt") else "Female")
    assert frame.dtime[0] == pd.Timestamp("2018-05-06 10:10:10")


def test_sas_labels_come_from_the_catalog_beside_the_file(tmp_path, monkeypatch):
    about = SimpleNamespace(number_rows=3, number_columns=3, variable_to_label={"t": "ARM"})
    catalog = SimpleNamespace(value_labels={"ARM": {0: "placebo", 1: "drug"}})
    about.variable_value_labels = about.column_names_to_labels = {}
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (SMALL.copy(), about))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    (tmp_path / "a.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    assert read_table(tmp_path / "a.sas7bdat").t.tolist() == [1, 0, 1]
    (tmp_path / "formats.sas7bcat").touch()
    assert read_table(tmp_path / "a.sas7bdat").t.tolist() == ["drug", "placebo", "drug"]


def test_an_r_file_with_several_data_frames_needs_a_choice(tmp_path):
    frame = pd.DataFrame({"arm": pd.Categorical(["b", "a"], ["b", "a"]), "y": [1.5, np.nan]})
    rdata.write_rds(tmp_path / "a.rds", frame)
    assert read_table(tmp_path / "a.rds").arm.cat.codes.tolist() == [0, 1]
    rdata.write_rda(tmp_path / "a.rda", {"main": frame, "pilot": frame[:1], "seed": 1})
    with pytest.raises(InputError, match=r"2 data frames: 'main', 'pilot'.*data\.sheet=main"):
        read_table(tmp_path / "a.rda")
    assert [len(read_table(tmp_path / "a.rda", sheet=s)) for s in ("Main", 2)] == [2, 1]
    rdata.write_rds(tmp_path / "a.rds", np.ones(3))
    with pytest.raises(InputError, match="no data frame"):
        read_table(tmp_path / "a.rds")


def r_object(kind, items, attributes=None):
    """A vector in R's ASCII serialisation: 13 has integers, 14 reals, 16 texts and 19 objects."""
    attributes = attributes or {}
    words = [kind + 512 * bool(attributes) + 256 * ("class" in attributes), len(items)]
    for item in items:
        words += [262153, len(item), item] if kind == 16 else [item]
    for name, value in attributes.items():
        text = isinstance(value, list)
        words += [1026, 1, 262153, len(name), name, r_object(16, value) if text else value]
    return "\n".join(map(str, words + [254] * bool(attributes)))


def test_r_dates_labels_and_declared_missing_values_carry_over(read):
    labelled = {"labels": r_object(14, [1, 2], {"names": ["low", "high"]})}
    labelled |= {"na_values": r_object(14, [9]), "class": ["haven_labelled_spss", "haven_labelled"]}
    columns = {
        "day": r_object(14, [1, "NA"], {"class": ["Date"], "label": ["Enrolment"]}),
        "time": r_object(14, [0, 60], {"class": ["POSIXct", "POSIXt"], "tzone": ["Asia/Tokyo"]}),
        "wait": r_object(14, [2, 1], {"class": ["difftime"], "units": ["weeks"]}),
        "big": r_object(14, ["1.5e-323", "-0.0"], {"class": ["integer64"]}),
        "dose": r_object(14, [2, 9], labelled),
    }
    about = {"names": list(columns), "row.names": r_object(13, ["NA", -2])}
    tibble = r_object(19, list(columns.values()), about | {"class": ["tbl_df", "data.frame"]})
    frame = read(f"A\n2\n262658\n131840\n{tibble}\n".encode())
    times = [pd.Timestamp("1970-01-02"), pd.Timestamp("1970-01-01 09:00", tz="Asia/Tokyo")]
    assert frame.loc[0].tolist() == [*times, pd.Timedelta(days=14), 3, "high"]
    assert frame.loc[1].isna().tolist() == [True, False, False, True, True]
    assert frame.attrs["labels"] == {"day": "Enrolment"}


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_variable_labels_carry_over(tmp_path, kind):
    labels = {"t": "Quit <b>smoking</b>", "y": "y"}
    getattr(pyreadstat, f"write_{kind}")(SMALL, tmp_path / "a", column_labels=labels)
    assert read_table(tmp_path / "a").attrs["labels"] == {"t": "Quit <b>smoking</b>"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps([1]), "is a Python pickle.*not read"),
        (written(np.save, arr=np.ones(3)), "is a NumPy array"),
        (written(tar), "is a tar archive.*Unpack it"),
        (b"SQLite format 3\0" + bytes(50), "is an SQLite database"),
        (b"<!DOCTYPE html>\n<p>Sign in, please", "is a web page"),
        (zipped(a=CSV, b=CSV), "must hold one table, and holds 'a', 'b'"),
        (zipped(a=CSV)[:60], "cannot be read as a zip archive"),
        (lzma.compress(CSV.encode())[:-30], "Cannot read"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"a")))), "within archives"),
        (b'{"a": 1}\n\n{"a": }\n', "Line 3 of the file is not JSON"),
        (SMALL.to_json().encode(), "no list of rows.*orient='records'"),
        (b"$FL2@(#) SPSS", "cannot be read as SPSS"),
        (b"RDX3\nX\n", "cannot be read as R"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_not_read_is_named_for_what_it_is(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_missing_package_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"SPSS file needs .*: pip install pyreadstat\.$"):
        read(b"$FL2@(#) SPSS")


@pytest.mark.parametrize("packing", ["gzip", "bz2", "xz", "zip", "parquet", "feather", "excel"])
def test_the_memory_limit_holds_for_what_a_file_expands_to(read, packing):
    frame = pd.DataFrame(np.zeros((400 if packing == "excel" else 5000, 2)), columns=["a", "b"])
    if hasattr(frame, f"to_{packing}"):
        content = written(getattr(frame, f"to_{packing}"))
    else:
        content = written(frame.to_csv, compression=packing)
    assert len(content) < 20_000
    with pytest.raises(InputError, match=r"expands to more.*limits\.max_memory_gb=1\)"):
        read(content, max_memory_gb=2e-5)
    assert len(read(content, max_memory_gb=1)) == len(frame)


@pytest.mark.parametrize("gap", ["\xa0", " \xa0 ", "\u202f\xa0"])
@pytest.mark.parametrize("delimiter", [None, "space"])
def test_no_break_spaces_separate_columns(tmp_path, gap, delimiter):
    (tmp_path / "a.txt").write_text("t y\n1 0,5\n0 2,25\n".replace(" ", gap), "utf-8")
    frame = read_table(tmp_path / "a.txt", delimiter=delimiter)
    assert frame.to_dict("list") == {"t": [1, 0], "y": [0.5, 2.25]}


@pytest.mark.parametrize("gap", [" ", ";"])
def test_no_break_spaces_inside_numbers_separate_nothing(tmp_path, gap):
    (tmp_path / "a.txt").write_text(f"t{gap}y\n1{gap}1\xa0200,5\n0{gap}3\xa0400,5\n", "utf-8")
    assert read_table(tmp_path / "a.txt").to_dict("list") == {"t": [1, 0], "y": [1200.5, 3400.5]}


def test_no_break_spaces_that_cut_rows_unevenly_are_named(tmp_path):
    (tmp_path / "a.txt").write_text("t\xa0y\nnew\xa0drug\xa01\nold\xa02\n", "utf-8")
    with pytest.raises(InputError, match="no-break spaces"):
        read_table(tmp_path / "a.txt")
