"""Each way of saving a script gives the clean script's circuit, or an error that says why not."""

import codecs
import os
import struct
import subprocess
import sys
import unicodedata

import pytest
from feeders.plain import folder_hash
from test_preprocessor_engine import ROOT, run_captured, run_plain, write

from dssopf.errors import InputError, UnsupportedError
from dssopf.files import text as text_files
from dssopf.opendss.preprocessor import read_script, script_from_text, state

HEAD = "Clear\nNew Circuit.c bus1=src basekv=12.47\nNew Line.l bus1=src bus2=b\n"
LOAD = "New Load.café bus1=b kw=150 kvar=20\n"
SHAPE = "New Loadshape.s npts=3 "
CLEAN = HEAD + LOAD + SHAPE + "mult=[0.5 1 1.5]\n"
BASE = HEAD + LOAD
VALUES = "0.5\n1\n1.5\n"


def read(folder, files):
    master = write(folder, {"m.dss": files} if isinstance(files, str | bytes) else files)
    before = folder_hash(folder)
    try:
        return read_script(master)
    finally:
        assert folder_hash(folder) == before


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run_plain(write(tmp_path_factory.mktemp("clean"), {"m.dss": CLEAN}))


def including(line, name="Sub/Rest.dss"):
    return {"m.dss": f"{HEAD}{line}\n", name: CLEAN.removeprefix(HEAD)}


def shape(words, data=VALUES, name="Data/V.csv"):
    return {"m.dss": f"{BASE}{SHAPE}{words}\n", name: data}


def folders(lines):
    """v.csv is right only in sub."""
    text = f"{BASE}{lines}\n{SHAPE}mult=(file=v.csv)\n"
    return {"m.dss": text, "v.csv": "9\n9\n9", "sub/v.csv": VALUES, "sub/e.dss": "", "e.dss": ""}


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "utf-16-be with mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "two encodings": b"! 20 \xb0C \x81\n" + CLEAN.encode(),
    "joined files": HEAD + "\ufeff" + CLEAN.removeprefix(HEAD),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "zero at a line end": CLEAN.replace("kvar=20", "kvar=20\0\r"),
    "no last line end": CLEAN.rstrip(),
    "non-breaking spaces": CLEAN.replace(" ", "\xa0"),
    "cp1252 non-breaking spaces": CLEAN.replace(" ", "\xa0").encode("cp1252"),
    "commas": CLEAN.replace(" kw=150 kvar", ",kw=150,kvar").replace("0.5 1 1.5", "0.5,1,1.5"),
    "unnamed values": CLEAN.replace("bus1=b kw=150", "3,b,12.47,150"),
    "block comments": CLEAN + "/* DOScmd x\nClear\n*/\n  /* Clear */\n",
    "wrong case": including("Redirect sub/REST.DSS"),
    "backslashes": including(r"Compile (.\SUB\rest.dss)"),
    "no extension": including("redir sub.d/rest", "sub.d/Rest.DSS"),
    "no extension beside a folder": {**including("Redirect rest", "rest.dss"), "rest/x": ""},
    "spaces and accents": including('Redirect "RÉSEAU 1\\é.dss"', "Réseau 1/É.dss"),
    "accents from macOS": including("Redirect é.dss", unicodedata.normalize("NFD", "é.dss")),
    "file in a variable": including("var @f=sub/rest @do=redirect\n@do @f.dss"),
    "file array": shape(r"mult=(File=data\v.CSV)"),
    "column": shape("mu=[file='data/v.csv', col=2, header=yes]", "t,p\n1,0.5\n2,1\n3,1.5\n"),
    "array in a variable": shape("\nvar @a=(file=data/v.csv)\n~ mult=@a"),
    "assignment": shape("\nLoadshape.s.mult=(file=data/v.csv)"),
    "data with a mark": shape("csvfile=data/v.csv", VALUES.encode("utf-8-sig")),
    "utf-16 data": shape("\n~ cs=data/v.csv", VALUES.encode("utf-16")),
    "semicolon data": shape("mult=(file=data/v.csv col=2)", "1;0,5\r\n2;1\r\n3;1,5\r\n"),
    "sngfile": shape("sng=data/v.csv", struct.pack("<3f", 0.5, 1, 1.5)),
    "dblfile": shape("mult=(dbl=data/v.csv)", struct.pack("<3d", 0.5, 1, 1.5)),
    "compile stays": folders("Compile sub/e.dss"),
    "redirect returns": folders("CD sub\nRedirect ../e.dss"),
    "redirect undoes compile": {
        **folders("CD sub\nRedirect ../e.dss"),
        "e.dss": "Compile f",
        "f": "",
    },
    "datapath": folders("Set DataPath=SUB\\"),
    "one circuit's parallel commands": "ClearAll\nSet parallel=no\n" + CLEAN + "SolveAll\nWait\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_circuit(form, tmp_path, clean):
    script = read(tmp_path, FORMS[form])
    assert not script.warnings
    assert run_captured(script) == clean
    assert script.encoding == ("cp1252" if "cp1252" in form else "utf-8")


def test_pq_file_and_coordinates(tmp_path):
    files = shape("pq=DATA/v.csv\nMakeBusList\nBusCoords XY.csv\nLatLong ll.csv", "1,4\n2,5\n3,6")
    files |= {"xy.csv": "src,1,2\n".encode("utf-16"), "LL.csv": "\ufeffb;3,5;4\n"}
    circuit = run_captured(read(tmp_path, files))
    assert circuit["loadshape.s.qmult"] == "[ 4 5 6]"
    assert circuit["coordinates"] == [(1, 2), (4, 3.5)]


WRITERS = [
    "Show voltages\nsh currents\nExp powers {out}/p.csv\nPlot profile\nDump\nFileEdit {out}/x",
    "Save circuit dir={out}\nsa\nAlignFile {out}/x\nVdiff\nCvrtLoadshapes",
    '"Show" taps\nvar @c=export\n@c voltages {out}/v.csv',
    "Set datapath={out} casename=../../x demand=y diverbose=y overloadreport=y voltexcept=y",
    "Solve trace=y log=y recorder=y querylog=y showexport=y\n? Line.l.length",
    "Set cfactors=4 yes\nSet pricesignal=25 controlmode=static yes",
    "Edit Loadshape.s action=sngsave\n~ a=d\nLoadshape.s.act=Dbl\nBatchEdit Loadshape..* a=s",
    "New Tshape.t npts=1 temp=[20] action=d\nNew Priceshape.p npts=1 price=[2] action=s",
    "New Generator.../../g bus1=b kw=0 debugtrace=yes\n~ de=y\n~ dutystart=0 yes",
    "New EnergyMeter.../m Line.l 1 save\nSolve\n~ action=zonedump",
    "Set demandinterval=y\nNew EnergyMeter.m Line.l\nSolve mode=daily number=2\nCloseDI",
]


@pytest.mark.parametrize("lines", WRITERS)
def test_nothing_is_written(lines, tmp_path, clean):
    script = read(tmp_path, f"{CLEAN}Solve\n{lines.format(out=tmp_path)}\n")
    before = folder_hash(tmp_path)
    circuit = run_captured(script)
    assert folder_hash(tmp_path) == before
    assert circuit["loadshape.s.mult"] == clean["loadshape.s.mult"]
    assert len(script.notes) == 1


def test_skipped_commands_are_counted_and_the_rest_of_set_is_kept(tmp_path):
    script = read(tmp_path, BASE + "Show a\nsh b\nSet log=y loadmult=2\nEstimate\n")
    assert script.notes == ("Skipped, as they do not change the circuit: Show (2), Set log (1)",)
    assert script.text.endswith("\n\n\nset loadmult=2\nallocateloads\n")


def test_a_circuit_name_cannot_lead_out_of_the_folder(tmp_path):
    script = read(tmp_path, BASE.replace("Circuit.c", "Circuit.../c") + "Solve\nSolve mode=harm")
    run_captured(script, scratch_files=[".._c_SavedVoltages.dbl"])


GENERATOR = "New Generator.g bus1=b "
REFUSED = [
    ("DOScmd echo", "refused_command"),
    ("do echo", "refused_command"),
    ("var @x=dos\n@x echo", "refused_command"),
    ("NewActor", "refused_command"),
    (GENERATOR + "UserModel=lib", "user_library"),
    (GENERATOR + "u = lib", "user_library"),
    (GENERATOR + "d=1 lib", "user_library"),
    (GENERATOR + "\n! why\n~ sh=lib", "user_library"),
    (GENERATOR + '\n~ "usermodel"=lib', "user_library"),
    (GENERATOR + "\nNew Load.z bus1=b\nSelect Generator.g\nmore u=lib", "user_library"),
    (GENERATOR + "\nGenerator.g.us=lib", "user_library"),
    (GENERATOR + "\nBatchEdit Generator..* us=lib", "user_library"),
    ("New Storage.s bus1=b dy=lib", "user_library"),
    ("Dump Line.l\n\n~ length=2", "continues_skipped_command"),
    ("Export voltages\nRedirect @lastexportfile", "runtime_variable"),
    ("Losses\nEdit Line.l length=(@result 2 *)", "runtime_variable"),
    ("Save circuit\nCompile c/master.dss", "reads_own_output"),
    ("Save circuit dir=old\nCompile old/master.dss", "reads_own_output"),
]
WRONG = [
    ("Redirect lods.dss", "file_not_found", "did you mean 'Loads.dss'"),
    (SHAPE + "mult=(file=none.csv)", "file_not_found", "none.csv"),
    ("CD nowhere", "file_not_found", "nowhere"),
    ("Redirect", "file_not_found", "names no file"),
    ("Redirect M", "redirect_cycle", "m.dss > m.dss"),
    ("Redirect zeros.dss", "binary_file", "zeros.dss"),
    (SHAPE + "csvfile=Loads.dss", "empty_file", "Loads.dss"),
    ("Slove", "unknown_command", "'solve'"),
    ("New Lod.x bus1=b", "unknown_class", "'load'"),
    ("Edit l length=2", "unknown_class", "Class.name"),
    ("Edit Line.l lenght=2", "unknown_property", "'length'"),
    ("Set lodmult=2", "unknown_option", "'loadmult'"),
    ("New", "missing_element", "Class.name"),
    (SHAPE + "action=x", "unknown_action", "normalize"),
    ('Line.l.length=[1" x]', "stray_quote", "Edit"),
    ("New Load.x bus1=b kw=1,5", "decimal_comma", "kw=1,5"),
    ("New Load.x bus1=b kv=12,47,kw=3", "decimal_comma", "kv=12,47"),
    ("New Load.x bus1=b\n~ kw=1,500.5 pf=1", "decimal_comma", "kw=1,500.5"),
    ("New Load.x bus1=b kw=1.500,5", "decimal_comma", "kw=1.500,5"),
    ('New Load.x bus1=b kw="1,5"', "decimal_comma", "kw=1,5"),
    ("Line.l.length=0,5", "decimal_comma", "length=0,5"),
    ("Set loadmult=1,1", "decimal_comma", "loadmult=1,1"),
]


@pytest.mark.parametrize(("lines", "code", "words"), [(*r, "") for r in REFUSED] + WRONG)
def test_fault_names_its_line(lines, code, words, tmp_path):
    files = {"m.dss": BASE + lines, "Loads.dss": "", "zeros.dss": b"a\0\0\0b", "old/Master.dss": ""}
    files["c/Master.dss"] = ""
    with pytest.raises(InputError) as caught:
        read(tmp_path, files)
    error = caught.value
    assert error.code == code
    assert isinstance(error, UnsupportedError) == (not words)
    assert error.message.startswith(f"m.dss, line {5 + lines.count(chr(10))}: ")
    assert words in error.message
    assert "\n" not in error.message


@pytest.mark.parametrize(
    "line",
    [
        "New Line.x bus1=1,2",
        "New Line.x 1,2,,",
        "New Load.x phases=3,671 kw=100,0.9",
        "New Load.x bus1=b kv=12,100,0.9",
        "New Load.x bus1=b kw=100, 1",
        "New Transformer.t buses=[1,2] kvs=[115,12] kvas=(500,500)",
        "New XYcurve.c npts=2 points=[0,1 1,2]",
        "New Linecode.c nphases=2 rmatrix=[1|0,1]",
        "Set voltagebases=[115,12]",
        "Edit Vsource.source pu=1\nEdit LOAD.Café kw=1\nDisable Load.*",
        GENERATOR + "usermodel=none",
    ],
)
def test_valid_line_passes_without_a_warning(line, tmp_path):
    script = read(tmp_path, BASE + line)
    assert not script.warnings


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("BusCoords none.csv", "cannot find 'none.csv'"),
        ("Edit Load.cafe kw=1", "does not exist (did you mean 'café'?)"),
        ("Disable Line.k", "does not exist"),
        ("Edit Circuit.c pu=1.1", "does nothing"),
        ('Edit Load.café daily="" kw=5', "ignores 'kw=5'"),
        ("New Load.x bus1=[b] , kw=5", "ignores 'kw=5'"),
        ("/* c */ Clear", "ignores 'Clear'"),
        ("/* Clear", "never closed"),
        ("Set voltagebases=[12,47 0,48]", "decimals with a point"),
        ("New Transformer.t buses=[b c] kvs=[12,47,0,48]", "decimals with a point"),
        ("Set mode=M2", "random load multiplier"),
        (SHAPE + "mult=(file=comma.csv)", "decimal commas"),
        (r"Redirect C:\Users\me\sub\e.dss", f"read sub{os.sep}e.dss instead"),
        (r"Set DataPath=C:\Users\me", "does not exist"),
    ],
)
def test_warning_names_its_line(line, words, tmp_path):
    script = read(tmp_path, {"m.dss": BASE + line, "sub/e.dss": "", "comma.csv": "0,5\n0,7\n0,9"})
    (warning,) = script.warnings
    assert warning.startswith("m.dss, line 5: ")
    assert words in warning
    assert run_captured(script, properties=False)["nodes"]


def test_origins_and_digests(tmp_path):
    files = {
        "m.dss": HEAD + "/*\n*/\nRedirect e\nRedirect sub/a.dss\nShow x\nNew Load.last bus1=b",
        "sub/a.dss": "\r\nRedirect ../e.dss\r\n" + LOAD,
        "e.dss": "",
    }
    script = read(tmp_path, files)
    assert script.locate("line.l") == "m.dss, line 3"
    assert script.locate("load.café") == f"sub{os.sep}a.dss, line 3"
    assert script.locate("load.last") == "m.dss, line 9"
    assert not script.changed()
    (tmp_path / "e.dss").write_text("!")
    assert [path.name for path in script.changed()] == ["e.dss"]


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (b"", "empty_file"),
        (b"\xef\xbb\xbf \r\n! nothing\r\n", "empty_file"),
        (bytes(range(256)), "binary_file"),
        (CLEAN.encode() + bytes(64), "binary_file"),
        (CLEAN.encode("utf-16")[:-1], "binary_file"),
    ],
)
def test_not_a_script(content, code, tmp_path):
    with pytest.raises(InputError) as caught:
        read(tmp_path, content)
    assert caught.value.code == code


def test_limits(tmp_path, monkeypatch):
    def code(path):
        with pytest.raises(InputError) as caught:
            read_script(path)
        return caught.value.code

    write(tmp_path, {f"{i}.dss": f"Redirect {i + 1}.dss" for i in range(65)} | {"65.dss": CLEAN})
    assert read_script(tmp_path / "1.dss").locate("line.l") == "65.dss, line 3"
    assert code(tmp_path / "0.dss") == "include_too_deep"
    assert code(tmp_path / "none.dss") == "file_not_found"
    monkeypatch.setattr(state, "MAX_READS", 10)
    assert code(tmp_path / "1.dss") == "script_too_large"
    monkeypatch.setattr(text_files, "MAX_FILE_BYTES", 100)
    assert code(tmp_path / "65.dss") == "file_too_large"


def test_two_files_that_differ_only_in_case(tmp_path):
    write(tmp_path, {"a.dss": "", "A.DSS": ""})
    if len(list(tmp_path.iterdir())) == 1:
        pytest.skip("this file system ignores case")
    with pytest.raises(InputError, match=r"A\.DSS or a\.dss"):
        read(tmp_path, HEAD + "Redirect A.dss")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"a.dss": CLEAN, "run.dss": "Compile a.dss", "loads.dss": LOAD}, "a.dss"),
        ({"Master.DSS": "Redirect a\n" + LOAD, "a.dss": HEAD}, "Master.DSS"),
        ({"all.dss": "Redirect a.dss\n" + LOAD, "a.dss": HEAD}, "one of a.dss, all.dss"),
        ({"master1.dss": CLEAN, "master2.dss": CLEAN}, "one of master1.dss, master2.dss"),
        ({"loads.dss": LOAD, "sub/master.dss": CLEAN}, r"one of sub[/\\]master.dss"),
    ],
)
def test_folder(files, expected, tmp_path):
    write(tmp_path, files)
    if expected.startswith("one of"):
        with pytest.raises(InputError, match=expected):
            read_script(tmp_path)
    else:
        assert read_script(tmp_path).path.name == expected


def test_accents_in_a_read_only_folder_under_the_c_locale(tmp_path):
    folder = tmp_path / "Réseau nord"
    master = write(folder, including('Redirect "été\\REST"', "Été/rest.dss"))
    code = "import sys; from dssopf.opendss.preprocessor import read_script as r\n"
    code += "print(r(sys.argv[1]).fingerprint)"
    env = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    folder.chmod(0o555)
    try:
        out = subprocess.check_output([sys.executable, "-c", code, master], env=env, cwd=ROOT)
    finally:
        folder.chmod(0o755)
    assert out.decode().strip() == read_script(master).fingerprint


def test_text_gets_the_same_filter(tmp_path):
    script = script_from_text("\ufeffEdit Load.x kw=1\r\nShow taps\r\n", "dispatch.dss")
    assert (script.text, script.warnings) == ("edit load.x kw=1\n\n", ())
    write(tmp_path, {"a.dss": LOAD})
    assert LOAD in script_from_text("Redirect A", "dispatch.dss", tmp_path).text
    with pytest.raises(InputError, match=r"dispatch\.dss, line 1: cannot find 'a\.dss'"):
        script_from_text("Redirect a.dss", "dispatch.dss")
