"""The engine builds the same circuit with and without the preprocessor."""

import tempfile
from pathlib import Path

import pytest
from feeders.plain import folder_hash
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from test_preprocessor_engine import ROOT, run_captured, run_plain, write

from dssopf.opendss.preprocessor import read_script
from dssopf.opendss.preprocessor.names import PROPERTIES, property_index

SHARED = ROOT.parent / "shared"
FOLDERS = ("", "sub", "sub/deep")
HEAD = """Clear
New Circuit.c bus1=src basekv=12.47
var @size=40
New Line.l bus1=src bus2=b
New Load.x bus1=b kw=10
New Generator.x bus1=b kw=5
New PVSystem.x bus1=b pmpp=5
New Storage.x bus1=b
New Loadshape.x npts=3 mult=[1 2 3]
"""
SIZES = st.sampled_from(
    ["12", "7.5", "1e1", "(3 4 *)", '"8"', "[9]", "{2 3 +}", "@size", "(@size 2 /)"]
)
BUSES = st.sampled_from(["b", "B.1.2.3", '"src"', "'b'"])
ARRAYS = st.sampled_from(
    ["[1, 2, 3]", "(4,5,6)", '"7 8 9"', "(file=v.csv)", "[File='v.csv', col=2]", "(sng=v.sng)"]
)
VALUES = {
    "load": {"kw": SIZES, "kvar": SIZES, "bus1": BUSES, "conn": st.sampled_from(["wye", "delta"])},
    "generator": {"kw": SIZES, "kva": SIZES, "bus1": BUSES, "debugtrace": st.just("no")},
    "pvsystem": {"pmpp": SIZES, "kva": SIZES, "dutystart": SIZES, "bus1": BUSES},
    "storage": {"kwrated": SIZES, "kwhrated": SIZES, "bus1": BUSES},
    "loadshape": {
        "mult": ARRAYS,
        "qmult": ARRAYS,
        "csvfile": st.just("v.csv"),
        "sngfile": st.just('"v.sng"'),
        "action": st.sampled_from(["normalize", "N"]),
    },
}
NOISE = st.sampled_from(
    [
        "",
        "  ! Redirect nowhere.dss",
        "// New Load.ghost bus1=b",
        "/* a block\nEdit Load.x kw=999\n*/",
        "/* Edit Load.x kw=999 */",
        "var @size=25",
        "Set loadm=1.1, tol=1e-6 markcap=y",
        "Solve loadmult=0.9",
        "calcv",
        "Summary",
        "Disable Load.x",
        "enable load.X",
        "BatchEdit Load..* pf=0.95",
        "Edit Load.absent kw=3",
        "Edit Load.x\nSet class=Generator\n~ k=12\nx.kvar=2",
    ]
)


@st.composite
def settings_of(draw, kind):
    words, position = [], -1
    for name in draw(st.lists(st.sampled_from(sorted(VALUES[kind])), min_size=1, max_size=3)):
        index = PROPERTIES[kind].index(name)
        spelling = draw(st.sampled_from([s for s, i in property_index(kind).items() if i == index]))
        label = draw(st.sampled_from([name, name.upper(), spelling]))
        label += draw(st.sampled_from(["=", "=", " = ", "= "]))
        if words and index == position + 1 and draw(st.booleans()):
            label = ""
        words += [label + draw(VALUES[kind][name]), draw(st.sampled_from([" ", "\t", ", ", " , "]))]
        position = index
    return "".join(words[:-1]) + draw(st.sampled_from(["", " ! kw=1,5", "// u=x", "!"]))


@st.composite
def script_files(draw):
    files, count = {}, iter(range(1000))

    def body(folder, depth):
        """The lines of one file, and the folder in which they leave the engine."""
        lines = []
        for _ in range(draw(st.integers(1, 5))):
            choice = draw(st.integers(0, 5))
            if choice == 0:
                lines.append(draw(NOISE))
            elif choice == 1 and depth < 2:
                there = draw(st.sampled_from(FOLDERS))
                path = f"{there}/f{next(count)}.dss".lstrip("/")
                files[path] = body(there, depth + 1)
                verb = draw(st.sampled_from(["Redirect", "red", "Compile", "c"]))
                up = "../" * len(Path(folder).parts)
                lines.append(
                    verb + draw(st.sampled_from([" {}", ' "{}"', " ({})"])).format(up + path)
                )
                folder = there if verb[0] in "Cc" else folder
            else:
                kind = draw(st.sampled_from(sorted(VALUES)))
                first = "npts=3 mult=[3 2 1]" if kind == "loadshape" else "bus1=b"
                starts = [f"New {kind}.n{next(count)} {first} ", f"Edit {kind}.x ", f"{kind}.x."]
                starts += [f'ne object="{kind}.m{next(count)}" {first} ', f"select {kind}.x\n~ "]
                lines.append(draw(st.sampled_from(starts)) + draw(settings_of(kind)))
                if draw(st.booleans()):
                    lines.append(
                        draw(st.sampled_from(["~ ", "more ", ""])) + draw(settings_of(kind))
                    )
        return draw(st.sampled_from(["\n", "\r\n"])).join(lines)

    master = HEAD + body("", 0)
    for i, folder in enumerate(FOLDERS):  # the same names, with other numbers in each folder
        files[f"{folder}/v.csv".lstrip("/")] = f"{i + 1},5\n{i + 2},6\n{i + 3},7\n"
        files[f"{folder}/v.sng".lstrip("/")] = bytes([0, 0, 32 * i, 64]) * 3
    return {"master.dss": master, **files}


@seed(3)
@settings(max_examples=120, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(script_files())
@pytest.mark.slow
def test_generated_scripts(files):
    with tempfile.TemporaryDirectory() as folder:
        master = write(Path(folder), files)
        before = folder_hash(folder)
        captured = run_captured(read_script(master))
        assert folder_hash(folder) == before
        assert captured == run_plain(master)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public feeders in ../shared are absent")
@pytest.mark.slow
def test_public_feeders_cases_and_traps():
    feeders = SHARED / "feeders"
    masters = [feeders / line for line in (feeders / "masters.txt").read_text().split()]
    runs = ["123Bus/Run_IEEE123Bus.DSS", "8500-Node/Run_8500Node.dss"]
    others = [feeders / "IEEETestCases" / run for run in runs] + sorted(SHARED.glob("traps/*.dss"))
    before = folder_hash(feeders)
    for path in masters + others + sorted(SHARED.glob("cases/*.dss")):
        script = read_script(path)
        assert not script.warnings, path
        if path in masters + others:
            circuit = run_captured(script, properties=False)
            assert circuit["nodes"], path
            # The bare engine would write reports beside some scripts, or fail on letter case.
            if path in masters and path.parent.name in ("13Bus", "34Bus", "123Bus", "ckt5"):
                assert not script.notes
                assert circuit == run_plain(path, properties=False), path
    assert folder_hash(feeders) == before
