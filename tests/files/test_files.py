"""Tables as people save them, and outputs that appear whole or not at all."""

import math
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dssopf.errors import InputError
from dssopf.files.output import staged, write_csv
from dssopf.files.tables import read_table
from dssopf.files.text import read_text

CLEAN = "element,kw,states\npv.café,1250.5,\n650,-1.234,1 0\ncap,,1\n"
SEMICOLONS = CLEAN.replace(",", ";").replace("0.5", "0,5").replace("1.2", "1,2")
ROWS = [
    ["element", "kw", "states"],
    ["pv.café", 1250.5, None],
    [650, -1.234, "1 0"],
    ["cap", None, 1],
]


def read(source, tmp_path=None, required=("element",)):
    if isinstance(source, str | bytes):
        data = source if isinstance(source, bytes) else source.encode()
        source = tmp_path / "t.csv"
        source.write_bytes(data)
    return read_table(source, required=required, what="dispatch table")


def assert_clean(table):
    faults = []
    assert table.columns == ("element", "kw", "states")
    assert table.texts("element") == ["pv.café", "650", "cap"]
    assert table.texts("states") == ["", "1 0", "1"]
    np.testing.assert_array_equal(table.numbers("kw", faults), [1250.5, -1.234, math.nan])
    assert not faults


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


FORMS = {
    **{e: CLEAN.encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "semicolons": SEMICOLONS,
    "declared": "sep=;\n" + SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "header": CLEAN.replace("element,kw", " Element\xa0, kW "),
    "empty rows": "\n,,\n" + CLEAN.replace("\n", ",\n,,,\n\n"),
    "title": "Dispatch for March\n\n" + CLEAN,
    "title with a comma": "Dispatch, March;;\n" + SEMICOLONS,
    "quotes": CLEAN.replace("1250.5", ' "1,250.5"').replace("-1.234", "−1.2340"),
    "index": "," + CLEAN.rstrip().replace("\n", "\n7,"),
    "joined": CLEAN.replace("cap", "# more\nelement,kw,states\ncap"),
}


@pytest.mark.parametrize("required", [("element", "kw"), ("element",), ()])
@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_table(form, required, tmp_path):
    assert_clean(read(FORMS[form], tmp_path, required))


def test_workbook_frame_and_dict(tmp_path):
    table = read(workbook(tmp_path / "t.xlsx", [["notes"]], [["Title"], [], *ROWS]))
    assert_clean(table)
    assert table.where(0).endswith("t.xlsx, sheet 'Sheet2', row 4")
    frame = pd.DataFrame(ROWS[1:], columns=["Element", " kW", "states"])
    assert_clean(read(frame))
    assert_clean(read(frame.set_index("Element").astype({" kW": "Float64"})))
    assert_clean(read({name: column.to_numpy() for name, column in frame.items()}))


def test_workbook_faults(tmp_path):
    with pytest.raises(InputError, match="'Sheet1', 'Sheet2'; keep one"):
        read(workbook(tmp_path / "t.xlsx", ROWS, ROWS))
    faults = []
    read(workbook(tmp_path / "t.xlsx", [ROWS[0], ["a", "=1+1"]])).numbers("kw", faults)
    assert "formula with no result" in faults[0]


def test_aligned_text_and_one_column(tmp_path):
    assert read("element   kw\npv.a   1.5\n", tmp_path).numbers("kw", []) == [1.5]
    assert read("kw\n1,5\n2\n", tmp_path, ["kw"]).numbers("kw", []) == [1.5, 2]
    table = read("Model Volts\n1\n", tmp_path, ["model_volts"])
    assert table.columns == ("model_volts",)
    assert "kw" not in table


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (";", ["1,234", "0,5"], [1.234, 0.5]),
        (";", ["1.234", "0.5"], [1.234, 0.5]),
        (";", ["1.234", "2.000,5"], [1234, 2000.5]),
        (";", ["1 234,5", "1'234.5", "1,5E3", ",5"], [1234.5, 1234.5, 1500, 0.5]),
        (",", ["1.234", "2"], [1.234, 2]),
        (",", ['"1,234"', '"1,000,000"'], [1234, 1e6]),
        (",", ['"1,234"', "2"], [None, 2]),
        (",", ['"1,234"', "0.5"], [None, 0.5]),
        (";", ["1,234", "2"], [None, 2]),
        (";", ["1.234", "2"], [None, 2]),
        ("\t", ["1.234", "0,5"], [None, 0.5]),
        (";", ["1_0", "inf", "nan", "1e999", "5 kW", "50%", "1,2,3", "1.2.3"], [None] * 8),
    ],
)
def test_numbers(delimiter, cells, expected, tmp_path):
    lines = [f"element{delimiter}kw"] + [f"a{delimiter}{cell}" for cell in cells]
    faults = []
    numbers = read("\n".join(lines), tmp_path).numbers("kw", faults)
    assert [None if math.isnan(number) else number for number in numbers] == expected
    assert len(faults) == expected.count(None)


def test_a_fault_names_row_value_and_fix(tmp_path):
    faults = []
    read("Title\n\nelement;kw;states\n\na;1,234;1,0\n", tmp_path).numbers("kw", faults)
    assert faults == [f"{tmp_path / 't.csv'}, row 5: kw '1,234' is ambiguous; write 1234 or 1.2340"]
    assert read("element;kw;kvar\na;1,234;0,5\n", tmp_path).numbers("kw", []) == [1.234]


@pytest.mark.parametrize(
    ("source", "code", "words"),
    [
        ("\n\n", "empty_file", "is empty"),
        ("elemnt,kw\na,1\n", "missing_column", "did you mean 'elemnt'"),
        ("element,kw,KW\na,1,2\n", "duplicate_column", "'kw'"),
        ("element,kw\na,1,5\n", "bad_table", "row 2: '5' stands under no column"),
        ('element,kw\n"a,1\nb,2\n', "bad_table", "row 2: a quote"),
        (b"PK\x03\x04 broken", "bad_table", "workbook"),
        (b"\xd0\xcf\x11\xe0", "bad_table", "save it as xlsx"),
        (bytes(range(256)), "binary_file", "not a text file"),
        (Path("absent.csv"), "file_not_found", "absent.csv"),
        (Path(), "not_a_file", "folder"),
        ({"element": ["a"], "kw": [1, 2]}, "bad_table", "differ in length"),
        ({"element": "abc"}, "bad_table", "list of values"),
        ({"kw": [1]}, "missing_column", "'element'"),
        ([1], "bad_table", "not list"),
    ],
)
def test_bad_table(source, code, words, tmp_path):
    with pytest.raises(InputError, match=words) as caught:
        read(source, tmp_path)
    assert caught.value.code == code


def test_read_text(tmp_path):
    path = tmp_path / "study.toml"
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252"):
        path.write_bytes('name\xa0= "café €"\r\n'.encode(encoding))
        assert read_text(path) == 'name = "café €"\n'


def test_csv_round_trip(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "'=d", "'e", 'é,"f"', "g;=h", "two\nlines"]
    values = [0.1 + 0.2, -1e-300, 1.234, math.nan, 1 / 3, -5, 0, 1e22, 2]
    frame = pd.DataFrame(
        {"element": names, "kw": values, "n": range(9), "x": [-1.5, None, "a"] * 3}
    )
    write_csv(frame.set_index("element"), tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text(encoding="utf-8").split("\n")
    assert lines[:3] == ["element,kw,n,x", "'=1+1,0.30000000000000004,0,-1.5", "'+a,-1e-300,1,"]
    table = read(tmp_path / "t.csv")
    assert table.texts("element") == names
    np.testing.assert_array_equal(table.numbers("kw", []), values)


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.is_file() and p.read_text()
        for p in folder.rglob("[!.]*")
    }


def publish(out, *names, error=None):
    with staged(out) as scratch:
        for name in names:
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text("new")
        if error:
            raise error


def test_staged_replaces_its_own_files_only(tmp_path):
    publish(tmp_path, "a", "stale")
    (tmp_path / "mine").write_text("old")
    publish(tmp_path, "a", "sub/b")
    assert contents(tmp_path) == {"a": "new", "mine": "old", "sub": False, "sub/b": "new"}


def test_staged_leaves_nothing_after_a_failure(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path / "x" / "y", "a", error=KeyboardInterrupt())
    assert not contents(tmp_path)
    (tmp_path / "a").write_text("old")
    (tmp_path / "z").mkdir()
    with pytest.raises(InputError, match="a folder has that name"):
        publish(tmp_path, "a", "b", "sub/c", "z")
    assert contents(tmp_path) == {"a": "old", "z": False}


def test_staged_refuses_a_file(tmp_path):
    (tmp_path / "a").write_text("old")
    for out in ("a", "a/b"):
        with pytest.raises(InputError) as caught:
            publish(tmp_path / out)
        assert caught.value.code == "output_not_a_folder"


def test_staged_refuses_an_unwritable_folder(tmp_path):
    with pytest.raises(InputError) as caught:
        publish(tmp_path / ("x" * 300))
    assert caught.value.code == "output_unwritable"
    tmp_path.chmod(0o555)
    try:
        if not os.access(tmp_path, os.W_OK):  # root can write anywhere
            with pytest.raises(InputError, match="cannot write to"):
                publish(tmp_path)
    finally:
        tmp_path.chmod(0o755)
