"""Totals, comments, Windows paths and very large tables."""

import tracemalloc
import warnings
import zipfile

import numpy as np
import openpyxl
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dssopf
from dssopf.files import limits, text
from dssopf.files.numbers import read_number, read_simple_column
from dssopf.files.tables import read_table
from dssopf.problem.clock import Clock
from dssopf.problem.profiles import make_profiles
from dssopf.problem.study import Study, read_study
from dssopf.studies.scenarios import read_scenarios

FEEDER = """
new load.l bus1=far kv=12.47 kw=2000 kvar=600
new generator.g bus1=mid kv=12.47 kw=500 kva=600
"""


@pytest.fixture
def network(small):
    return dssopf.load(small(FEEDER))


@pytest.fixture
def saved(tmp_path):
    def write(content, name="t.csv"):
        (tmp_path / name).write_text(content, "utf-8")
        return tmp_path / name

    return write


def load_mults(network, table, hours):
    study = Study(hours=hours, profiles=table)
    return list(make_profiles(network._grid, study, Clock.of(study)).by_class["load"])


@pytest.mark.parametrize(
    ("rows", "names", "warning"),
    [
        ("a,0.5\nb,0.75\nTotal,1.25", ["a", "b"], "row 4: 'Total' is skipped as the total"),
        ("a,0.51\nb,0.75\nTOTAL:,0.63", ["a", "b"], "skipped as the total"),
        ("a,1\nb,2\nx Total,3\nc,4\ny Total,4\nGrand Total,7", ["a", "b", "c"], "Total"),
        ("total,0.5\nb,0.75", ["total", "b"], ""),
        ("a,0.5\nb,0.75\nTotal outage,0", ["a", "b", "Total outage"], ""),
        ("# 1 peak,1\n# 2 base,\n#3,1", ["# 1 peak", "# 2 base", "#3"], ""),
        ("# a comment\na,1", ["a"], ""),
        ("# 2026 cases\na,1", ["a"], "'# 2026 cases' is skipped as a comment"),
        ("# noon,0.6\na,1", ["a"], "row 2: '# noon' is skipped as a comment"),
    ],
)
def test_no_scenario_is_lost_or_made_up_silently(network, saved, rows, names, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dssopf.DssopfWarning)
        assert read_scenarios(saved(f"name,load_mult\n{rows}"), network).names == names
    assert bool(caught) == bool(warning) and all(warning in str(w.message) for w in caught)


def test_a_total_that_does_not_add_up_is_refused(network):
    with pytest.raises(dssopf.InputError, match="row 3: 'Total' looks like a row of totals"):
        read_scenarios({"name": ["a", "b", "Total"], "load_mult": [1, 2, 9]}, network)


def test_a_table_in_memory_has_no_comments(network):
    assert read_scenarios({"name": ["# noon"], "load_mult": [1]}, network).names == ["# noon"]


def test_totals_in_a_dispatch_and_in_predictions(network, saved):
    validation = dssopf.validate(
        network,
        saved("notes,element,kw\ntotal guess,g,100\n,Total,100"),
        voltages=saved("bus,node,pu\nfar,1,1\nTotal,,1", "v.csv"),
        currents=saved("element,conductor,amps\ntail,1,90\nSum,,90", "i.csv"),
    )
    assert list(validation.dispatch["kw"]) == [100]
    assert validation.voltages["model_pu"].count() == validation.currents["model_amps"].count() == 1
    day = saved("time_h,element,kw\n1,g,100\n1,Total,100\n2,g,200\nGrand Total,,300")
    assert list(dssopf.validate(network, day, hours=2).dispatch["kw"]) == [100, 200]


def test_an_element_or_a_bus_may_be_named_total(small):
    more = "new line.x bus1=far bus2=total\nnew generator.total bus1=total kv=12.47 kw=500"
    voltages = {"bus": ["Total"], "node": [1], "pu": [1]}
    validation = dssopf.validate(small(more), {"Total": {"kw": 100}}, voltages=voltages)
    assert list(validation.dispatch["kw"]) == [100]
    assert validation.voltages["model_pu"].count() == 1


@pytest.mark.parametrize("first", ["hour", ""])
def test_totals_in_a_profile(network, saved, first):
    table = saved(f"{first},load_mult\n0,0.5\n1,0.7\nTotal,1.2")
    assert load_mults(network, table, 2) == [0.5, 0.7]


def test_invisible_characters_in_a_workbooks_header(network, tmp_path):
    book = openpyxl.Workbook()
    for row in (["\ufeffhour\xa0", "Load\xa0Mult\u200b"], [0, "0.5\xa0"], [1, 0.7]):
        book.active.append(row)
    book.create_sheet().append(["About this export"])
    book.save(tmp_path / "t.xlsx")
    assert load_mults(network, tmp_path / "t.xlsx", 2) == [0.5, 0.7]


@pytest.mark.parametrize(
    "written",
    [
        r'"data\new.csv"',
        r'"data\\new.csv"',
        r"'data\new.csv'",
        r'".\data\new.csv" # as "exported"',
        r'"d\u0061ta/new.csv"',
    ],
)
def test_a_study_may_have_backslashes(tmp_path, saved, written):
    (tmp_path / "data").mkdir()
    profile = saved("load_mult\n1", "data/new.csv")
    assert profile.samefile(read_study(saved(f"profiles = {written}", "s.toml"))["profiles"])


def test_a_fault_in_a_study_shows_its_line(saved):
    with pytest.raises(dssopf.InputError, match=r"line 2.*in: vmax = 1,05$"):
        read_study(saved("vmin = 0.9\nvmax = 1,05\n", "s.toml"))


def test_a_path_from_another_computer(network, saved):
    study = saved('hours = 1\nprofiles = "Q:\\Users\\me\\day.csv"', "s.toml")
    with pytest.raises(dssopf.InputError, match=r"cannot find Q:\\Users\\me\\day.csv"):
        dssopf.solve(network, study=study)
    profile = saved("load_mult\n1", "day.csv")
    with pytest.warns(dssopf.DssopfWarning, match="is not on this computer"):
        assert read_study(study)["profiles"] == str(profile)


@pytest.mark.parametrize(
    ("columns", "rows", "words"),
    [
        (1, limits.MAX_ROWS + 1, "10,000,000 rows"),
        (limits.MAX_COLUMNS + 1, 1, "100,000 columns"),
        (1000, 100_001, "100,000,000 cells"),
    ],
)
def test_a_table_past_a_limit_is_refused_before_its_rows_are_read(saved, columns, rows, words):
    """Read first, the rows would be refused for their open quote."""
    header = ",".join(["name", *(f"c{i}" for i in range(1, columns))])
    with pytest.raises(dssopf.InputError, match=words) as caught:
        body = "a\n" * rows + ('"' if rows > 1 else "")
        read_table(saved(f"{header}\n{body}"), required=["name"], what="scenarios")
    assert caught.value.code == "file_too_large"


def test_a_file_past_the_limit_is_refused(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2**21)
    for path in (tmp_path / "t.xlsx", saved("a\n" * 2**20)):
        with pytest.raises(dssopf.InputError, match="the limit of 1 MB"):
            read_table(path, required=["a"], what="scenarios")


def test_a_refused_file_is_not_left_open(saved):
    path = saved("name,kw\na,1,5\n" + "b,1\n" * 200)
    with pytest.raises(dssopf.InputError, match="under no column name") as caught:
        read_table(path, required=["name"], what="scenarios")
    assert caught.tb and str(path) not in [file.path for file in psutil.Process().open_files()]


def test_too_many_scenarios_are_not_drawn():
    with pytest.raises(dssopf.InputError, match="limit of 10,000,000 rows"):
        dssopf.sample_scenarios(10**10, load_mult=(0, 1))


@pytest.mark.slow
def test_a_table_takes_about_the_memory_of_its_file(saved):
    """Ten days here. A year has the same size for each cell, and is within the limits."""
    assert not limits.size_fault(366 * 96, 1001)
    row = ",".join(f"{x:.4f}" for x in np.linspace(0, 1, 1000))
    path = saved(",".join(f"c{i}" for i in range(1000)) + f"\n{row}" * 960)
    tracemalloc.start()
    try:
        table = read_table(path, required=["c0"], what="the profiles")
        held_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held_bytes < 1.3 * path.stat().st_size
    assert table.numbers("c999", []) == [1] * 960


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_in_pieces_is_the_whole_text(tmp_path, monkeypatch, encoding):
    path = tmp_path / "t.csv"
    path.write_bytes("é,€\r\nb,1\rcafé\xa0,2\n\r\nend".encode(encoding))
    for size in range(4, 12):
        monkeypatch.setattr(text, "_PIECE_BYTES", size)
        assert "".join(text.read_pieces(path, 100)) == "é,€\nb,1\ncafé ,2\n\nend"


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.lists(st.text("0112.,-e", min_size=1, max_size=6) | st.just("1.234"), max_size=2))
@pytest.mark.slow
def test_a_column_at_once_reads_as_cell_by_cell(cells):
    if column := read_simple_column(cells):
        readings = [read_number(cell) for cell in cells]
        assert column.values == [reading.value for reading in readings]
        assert column.proven == any(reading.decimal for reading in readings)
