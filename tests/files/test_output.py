"""Output replaces only what dssopf wrote, leaves nothing stale, and is never half written."""

import json
import os
import shutil
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import dssopf
from dssopf.cli.app import run_command
from dssopf.files import output, swap
from dssopf.files.manifest import MANIFEST
from dssopf.files.output import check_writable, staged
from dssopf.validation.result import RESULT_FILES

STORED = Path(__file__).parents[1] / "stored"
FEEDER = STORED / "feeder.dss"
RELEASED = ("result-1", "day-1", "comparison-1", "batch-1")  # written before there was a manifest
SCENARIOS = "name,load_mult\nlow,0.5\n=high,1.1\n"  # those of batch-1
RUN = {*RESULT_FILES, MANIFEST}


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def stored(name, folder):
    """A copy whose files all have one date, so that only their content can give them away."""
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    for path in folder.rglob("*"):
        os.utime(path, (1e9, 1e9))
    return folder


def edit(path, old, new):
    data, status = path.read_bytes(), path.stat()
    assert old in data
    path.write_bytes(data.replace(old, new))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def refusal(call, folder):
    before = contents(folder)
    with pytest.raises(dssopf.InputError) as caught:
        call()
    assert contents(folder) == before
    return caught.value


@pytest.fixture(scope="module")
def old():
    return dssopf.load_result(STORED / "result-1")


@pytest.fixture(scope="module")
def new():
    return dssopf.load_result(STORED / "day-1")


@pytest.fixture
def no_work(monkeypatch):
    def fail(*arguments, **keywords):
        pytest.fail("the work began")

    for name in (
        "dssopf.api.solving.solve",
        "dssopf.api.flow.power_flow",
        "dssopf.studies.compare.solve_study",
        "dssopf.pool.started",
    ):
        monkeypatch.setattr(name, fail)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        *(("run", name) for name in RESULT_FILES),
        ("run --report", "report.html"),
        ("run --hours 2", "voltages.csv"),
        ("flow", "buses.csv"),
        ("compare", "compare.csv"),
        ("compare", "socp/dispatch.dss"),
        ("batch --scenarios s.csv", "results.csv"),
    ],
)
def test_a_users_file_stops_the_command_before_the_work(
    line, name, tmp_path, monkeypatch, capsys, no_work
):
    monkeypatch.chdir(tmp_path)
    Path("s.csv").write_text(SCENARIOS)
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("bus,x,y\nmine,1,2\n")
    before = contents(tmp_path)
    assert run_command([*line.split(), str(FEEDER), "--out", "."]) == 2
    assert f"{Path(name)}, which dssopf did not write" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_python_refuses_before_the_work_too(tmp_path, no_work):
    for name in ("compare.csv", "dispatch.csv", "results.csv"):
        (tmp_path / name).write_text(SCENARIOS)
    for call, code in (
        (lambda: dssopf.compare(FEEDER, out=tmp_path), "output_exists"),
        (lambda: dssopf.validate(FEEDER, {"nobody": {}}, out=tmp_path), "output_exists"),
        (lambda: dssopf.batch(FEEDER, tmp_path / "results.csv", out=tmp_path), "output_is_input"),
    ):
        assert refusal(call, tmp_path).code == code


def test_an_input_is_spared_even_if_dssopf_wrote_it(old, tmp_path):
    old.save(tmp_path)
    error = refusal(
        lambda: check_writable(tmp_path, ["prices.csv"], [tmp_path / "dispatch.csv"]), tmp_path
    )
    assert error.code == "output_is_input"


def test_a_file_that_only_bears_one_of_our_names_stays(old, new, tmp_path):
    mine = dict.fromkeys(("report.html", "compare.csv", "results.csv", "batch.jsonl"), b"mine")
    for name, data in mine.items():
        (tmp_path / name).write_bytes(data)
    old.save(tmp_path)
    new.save(tmp_path)
    assert mine.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("name", RESULT_FILES)
@pytest.mark.parametrize("names", [RESULT_FILES, ["compare.csv"]], ids=["replaced", "removed"])
def test_an_edited_file_is_the_users(old, tmp_path, name, names):
    old.save(tmp_path)
    edit(tmp_path / name, b"0", b"1")
    error = refusal(lambda: check_writable(tmp_path, names), tmp_path)
    assert error.code == "output_exists"
    assert f"{name}, which changed" in error.message
    (tmp_path / name).unlink()
    old.save(tmp_path)
    assert set(contents(tmp_path)) == RUN


def test_a_file_that_appears_during_the_work_is_spared(tmp_path):
    with (
        pytest.raises(dssopf.InputError, match=r"prices\.csv, which dssopf did not write"),
        staged(tmp_path, names=["prices.csv"]) as scratch,
    ):
        (scratch / "prices.csv").write_text("ours")
        (tmp_path / "prices.csv").write_text("mine")
    assert contents(tmp_path) == {"prices.csv": b"mine"}


@pytest.mark.skipif(os.name != "posix", reason="makes links")
def test_a_link_in_the_place_of_ours_is_the_users(old, tmp_path):
    old.save(out := tmp_path / "out")
    (out / "buses.csv").rename(tmp_path / "kept.csv")
    (out / "buses.csv").symlink_to(tmp_path / "kept.csv")
    assert "buses.csv" in refusal(lambda: old.save(out), tmp_path).message


@pytest.mark.parametrize(
    ("manifest", "code"),
    [
        ({"format": 2}, "unknown_format"),
        ({"format": 1, "files": {}, "folders": [".."]}, "output_exists"),
        ([], "output_exists"),
    ],
)
def test_a_damaged_or_newer_manifest_is_named_and_the_result_opens(old, tmp_path, manifest, code):
    old.save(tmp_path)
    (tmp_path / MANIFEST).write_text(json.dumps(manifest))
    error = refusal(lambda: old.save(tmp_path), tmp_path)
    assert (error.code, MANIFEST in error.message) == (code, True)
    assert dssopf.load_result(tmp_path).summary == old.summary


def test_an_edited_result_opens_with_a_warning(old, tmp_path):
    old.save(tmp_path)
    edit(tmp_path / "dispatch.csv", b"300.0,", b"250.0,")
    with pytest.warns(dssopf.DssopfWarning, match=r"changed since .*: dispatch\.csv"):
        assert dssopf.load_result(tmp_path).dispatch["kw"][0] == 250


@pytest.mark.parametrize("name", [*RELEASED, "manifest-1"])
def test_a_stored_folder_makes_way_whole(name, new, tmp_path):
    stored(name, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    new.save(tmp_path)
    assert set(contents(tmp_path)) == {*RUN, "notes.txt"}


@pytest.mark.parametrize(
    ("folder", "name", "old_text", "new_text"),
    [
        ("result-1", "buses.csv", b"\n", b"\r\n"),
        ("result-1", "buses.csv", b",parent", b",owner"),
        ("result-1", "dispatch.csv", b"300.0,", b"250,"),
        ("result-1", "dispatch.dss", b"set controlmode", b"! mine\nset controlmode"),
        ("result-1", "voltages.csv", b"7191.589343907434", b"7191.5"),
        ("result-1", "summary.json", b'"format": 1,', b'"format": 1, "mine": 2,'),
        ("day-1", "currents.csv", b"\n2.0,", b"\nnote\n2.0,"),
        ("comparison-1", "exact/buses.csv", b",", b";"),
        ("comparison-1", "compare.csv", b"optimal,", b"optimal,best,"),
        ("comparison-1", "compare.csv", b"optimal,", b"checked,"),
        ("batch-1", "results.csv", b"low,optimal", b"low,checked"),
    ],
)
def test_an_edit_is_seen_without_a_manifest(folder, name, old_text, new_text, new, tmp_path):
    edit(stored(folder, tmp_path) / name, old_text, new_text)
    assert str(Path(name)) in refusal(lambda: new.save(tmp_path), tmp_path).message


def test_without_a_manifest_a_later_date_marks_an_edit(new, tmp_path):
    os.utime(stored("result-1", tmp_path) / "dispatch.csv", (1e9 + 60, 1e9 + 60))
    assert "dispatch.csv, which changed" in refusal(lambda: new.save(tmp_path), tmp_path).message


def test_a_table_copied_out_of_a_result_is_the_users(new, tmp_path):
    shutil.copy(STORED / "result-1" / "dispatch.csv", tmp_path)
    assert "did not write" in refusal(lambda: new.save(tmp_path), tmp_path).message


@pytest.mark.slow
def test_each_kind_of_result_replaces_the_last(old, tmp_path):
    def top():
        return {path.name for path in tmp_path.iterdir()}

    table = {"name": ["a"], "load_mult": [0.5]}
    old.save(tmp_path)
    dssopf.compare(FEEDER, formulation="exact,lindistflow", out=tmp_path)
    assert top() == {MANIFEST, "compare.csv", "exact", "lindistflow"}
    (tmp_path / "lindistflow" / "notes.txt").write_text("mine")
    old.save(tmp_path / "exact")
    for _ in range(2):
        dssopf.batch(FEEDER, table, out=tmp_path, workers=1)
        assert top() == {MANIFEST, "batch.jsonl", "results.csv", "lindistflow"}
    assert set(contents(tmp_path / "lindistflow")) == {"notes.txt"}
    old.save(tmp_path)
    assert top() == {*RUN, "lindistflow"}


def test_a_released_batch_resumes_in_its_own_folder(tmp_path, no_work):
    (tmp_path / "s.csv").write_text(SCENARIOS)
    out = stored("batch-1", tmp_path / "out")
    assert dssopf.batch(FEEDER, tmp_path / "s.csv", out=out)["validated"].all()
    assert set(contents(out)) == {MANIFEST, "batch.jsonl", "results.csv"}


def test_a_new_study_only_names_its_files(old, tmp_path):
    old.save(tmp_path)
    for names in (["map.geojson", "series/part-0.parquet"], ["hosting.csv"]):
        with staged(tmp_path, names=names) as scratch:
            for name in names:
                (scratch / name).parent.mkdir(exist_ok=True)
                (scratch / name).write_bytes(b"\0")
    assert set(contents(tmp_path)) == {MANIFEST, "hosting.csv"}


def which(folder, results):
    """The one result that the folder opens as, whole."""
    found = dssopf.load_result(folder)
    (same,) = (result for result in results if result.summary == found.summary)
    assert found.script == same.script
    for table in ("voltages", "currents", "dispatch", "buses"):
        assert getattr(found, table).equals(getattr(same, table))
    return same


@pytest.mark.filterwarnings("error::dssopf.DssopfWarning")
@pytest.mark.parametrize(
    "start", ["result-1", "manifest-1", pytest.param("comparison-1", marks=pytest.mark.slow)]
)
def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(start, new, tmp_path, monkeypatch):
    """A kill leaves the folder as it is at that moment, so a copy is taken before each step."""
    out, copies = stored(start, tmp_path / "out"), []
    inside = "exact" if start == "comparison-1" else "."
    earlier = dssopf.load_result(out / inside)

    def copying(step):
        def call(*arguments, **keywords):
            copies.append(tmp_path / str(len(copies)))
            shutil.copytree(out, copies[-1], ignore=shutil.ignore_patterns(output.LOCK))
            return step(*arguments, **keywords)

        return call

    with monkeypatch.context() as patch, staged(out) as scratch:
        new.save(tmp_path / "new")
        shutil.copytree(tmp_path / "new", scratch / inside, dirs_exist_ok=True)
        patch.setattr(Path, "replace", copying(Path.replace))
        patch.setattr(swap.shutil, "rmtree", copying(shutil.rmtree))
    seen = [which(copy / inside, [earlier, new]) for copy in copies]
    assert seen == sorted(seen, key=lambda result: result is new)
    assert (seen[0], seen[-1]) == (earlier, new)
    for copy, result in zip(copies, seen, strict=True):
        check_writable(copy)  # any later command tidies up
        assert not (copy / swap.WORK).exists()
        assert which(copy / inside, [result])


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_at_any_step_leaves_one_result(
    fault, old, new, tmp_path, monkeypatch
):
    def failing(step):
        def call(*arguments, **keywords):
            if next(countdown) == 0:
                raise fault
            return step(*arguments, **keywords)

        return call

    wholes = []
    for result in (new, old):
        result.save(tmp_path)
        wholes.append(contents(tmp_path))
    for steps in range(0, 100, 2):
        countdown = iter(range(steps, -1000, -1))
        with monkeypatch.context() as patch:
            for owner, name in ((Path, "replace"), (Path, "write_bytes"), (os, "fsync")):
                patch.setattr(owner, name, failing(getattr(owner, name)))
            try:
                new.save(tmp_path)
                break
            except dssopf.InputError as error:
                assert (error.code, error.message[-14:]) == ("output_unwritable", "left on device")
            except KeyboardInterrupt:
                pass
        assert contents(tmp_path) in wholes
        old.save(tmp_path)
    assert 20 < steps < 98


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dssopf.DssopfWarning")
def test_a_reader_never_sees_a_mixture_and_a_real_kill_leaves_none(old, new, tmp_path):
    program = (
        "import sys, dssopf\nresults = [dssopf.load_result(path) for path in sys.argv[2:]]\n"
        "while True:\n  for result in results: result.save(sys.argv[1])\n  print(flush=True)"
    )
    old.save(tmp_path)
    arguments = [sys.executable, "-c", program, tmp_path, STORED / "day-1", STORED / "result-1"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as writer:
        try:
            assert writer.stdout.readline()
            seen = []
            while len(seen) < 40 or (len(set(seen)) < 2 and writer.poll() is None):
                seen.append(which(tmp_path, [old, new]))
            assert writer.poll() is None
        finally:
            writer.kill()
    assert which(tmp_path, [old, new])
    old.save(tmp_path)
    assert set(contents(tmp_path)) == RUN


def test_a_second_writer_waits_for_the_first(old, tmp_path, monkeypatch):
    second = threading.Thread(target=old.save, args=[tmp_path])
    with staged(tmp_path) as scratch:
        with monkeypatch.context() as patch, pytest.raises(dssopf.InputError) as caught:
            patch.setattr(output, "LOCK_WAIT_S", 0)
            old.save(tmp_path)
        assert caught.value.code == "output_busy"
        second.start()
        time.sleep(0.2)
        (scratch / "first.csv").write_text("first")
    second.join()
    assert set(contents(tmp_path)) == RUN


def test_an_unwritable_folder_is_refused_at_the_first_try(tmp_path, monkeypatch):
    """As on Windows, where `os.access` says yes and `mkdtemp` would try for ever."""
    tries = []

    def denied(path, *arguments):
        tries.append(path)
        raise PermissionError(13, "Access is denied", os.fspath(path))

    monkeypatch.setattr(os, "mkdir", denied)
    for call in (lambda: check_writable(tmp_path / "out"), staged(tmp_path).__enter__):
        assert refusal(call, tmp_path).code == "output_unwritable"
    assert len(tries) == 2


def test_no_folder_is_made_for_its_owner_alone(tmp_path, monkeypatch):
    """Windows gives such a folder a list of permissions that its files keep when they move."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(
        os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode))
    )
    with staged(tmp_path / "out") as scratch:
        (scratch / "exact").mkdir()
        (scratch / "exact" / "a.csv").write_text("a")
    assert set(modes) == {0o777}
    (tmp_path / "plain").mkdir()
    made, plain = (
        stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("out/exact", "plain")
    )
    assert made == plain


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows holds an open file in place")
def test_a_file_that_is_open_elsewhere_leaves_the_old_result(old, new, tmp_path):
    old.save(tmp_path)
    with (tmp_path / "voltages.csv").open("rb"):
        error = refusal(lambda: new.save(tmp_path), tmp_path)
    assert (error.code, "voltages.csv" in error.message) == ("output_unwritable", True)
