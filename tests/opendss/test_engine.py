"""Whatever a script does to the engine, the caller gets a clear error and a working next call."""

import gc
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from feeders import plain
from feeders.behaviours import BANK, PV, REGULATOR, TOWN

import dssopf
from dssopf.opendss import engine
from dssopf.opendss.preprocessor import script_from_text
from dssopf.problem.study import Study
from dssopf.studies.scenario_task import BatchInputs

HANG = "set mode=daily number=2000000000\nsolve"
HUNTING = (
    BANK + "kvar=900\nnew capcontrol.c capacitor=x element=line.trunk type=kvar"
    " onsetting=200 offsetting=-50 deadtime=0"
)
FAULTS = {
    "kv=0": ("new load.x bus1=far kv=0", "", "bad_value", "line 6: load.x has kv=0"),
    "pf=0": ("new load.x bus1=far kw=9 pf=0", "", "bad_value", "line 6: load.x has pf=0"),
    "kw=1,5": ("new load.x bus1=far kw=1,5", "", "decimal_comma", "line 6: "),
    "no zipv": ("new load.x bus1=far model=8", "", "bad_value", "line 6: load.x has model=8"),
    "winding of 0 kV": (
        "new transformer.t buses=[far lv] kvs=[12.47 0]",
        "",
        "bad_value",
        "line 6: transformer.t",
    ),
    "no length": ("new line.x bus1=far bus2=b length=0", "", "bad_value", "line 6: line.x"),
    "no line code": ("new line.x bus1=far bus2=b linecode=zz", "", "script_error", "line 6: "),
    "defined twice": (TOWN + TOWN, "", "script_error", "line 7: "),
    "idle inverter control": ("new invcontrol.c", "", "bad_value", "line 6: invcontrol.c"),
    "idle ExpControl": ("new expcontrol.c", "", "bad_value", "line 6: expcontrol.c"),
    "unearthed bank off": (
        BANK + "bus2=far.4.4.4 states=[0]",
        "",
        "bad_value",
        "line 7: capacitor.x",
    ),
    "partly open": (TOWN, "open load.town 1 2", "unsupported_element", "line 6: load.town"),
    "source disabled": (TOWN, "disable vsource.source", "no_source", "no enabled voltage source"),
    "source at 0 pu": (TOWN, "vsource.source.pu=0", "no_source", "no bus is supplied"),
    "no circuit": (TOWN, "clear", "no_circuit", "defines no circuit"),
    "cycle": ("redirect small.dss", "", "redirect_cycle", "line 6: "),
    "overload": (
        "new load.x bus1=far kv=12.47 kw=90000 vminpu=0 vlowpu=0",
        "",
        "no_convergence",
        "does not converge",
    ),
    "solid rneut": (
        "new load.x bus1=far.1.2.3.4 kv=12.47 rneut=0\nnew load.y bus1=far.1.4 phases=1 kv=7.2",
        "",
        "no_convergence",
        "line 6: load.x has rneut",
    ),
    "hunting": (HUNTING, "", "no_convergence", "controls do not settle"),
    "abort": (BANK + "conn=delta cmatrix=[5|-1 5|-1 -1 5]", "", "engine_aborted", "aborted"),
}


def assert_works(small):
    assert plain.flow_error_pu(small(TOWN, name="sound.dss")) < 1e-9


@pytest.mark.parametrize("case", FAULTS)
def test_fault_is_named_and_the_next_call_works(case, small, tmp_path):
    body, after, code, words = FAULTS[case]
    script = small(body, after)
    before = plain.folder_hash(tmp_path)
    with pytest.raises(dssopf.DssopfError) as caught:
        dssopf.load(script)
    error = caught.value
    assert (error.code, error.message[:9]) == (code, "small.dss")
    assert words in error.message
    assert error.exit_status == (4 if code in ("no_convergence", "engine_aborted") else 2)
    assert plain.folder_hash(tmp_path) == before
    assert_works(small)


def test_a_hang_ends_at_the_time_limit(small):
    worker = engine.start()
    with pytest.raises(dssopf.EngineError, match=r"time limit of 0\.3 s"):
        dssopf.load(small(TOWN, HANG), engine_timeout=0.3)
    assert worker.process.poll() is not None
    assert not worker.folder.exists()
    assert_works(small)


def test_a_killed_worker_is_replaced(small):
    solution = dssopf.solve(small(PV))
    engine.start().process.kill()
    assert dssopf.validate(solution).summary["validated"]


def test_too_many_nodes(small):
    """With a low limit, in a process of its own: the worker's code takes the engine over."""
    code = f"""
import pathlib
from dssopf.opendss.worker import session
session.MAX_NODES = 8
session.base_state(pathlib.Path({str(small(TOWN, name="script.dss").parent)!r}))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "'too_many_nodes', 'the circuit has 9 nodes; the limit is 8'" in done.stderr


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_for(condition):
    for _ in range(1200):
        if found := condition():
            return found
        time.sleep(0.05)
    pytest.fail("waited in vain")


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_an_interrupted_command_leaves_nothing_behind(ending, small, tmp_path):
    scratch, out = tmp_path / "scratch", tmp_path / "out"
    scratch.mkdir()
    command = psutil.Popen(
        [sys.executable, "-m", "dssopf", "flow", small(TOWN, HANG), "--out", out],
        env=os.environ | {"TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        # A runner in the background hands down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        wait_for(lambda: list(scratch.rglob("script.dss")))
        (worker,) = command.children()
    finally:
        command.send_signal(getattr(signal, ending))
    assert b"Traceback" not in command.communicate()[1]
    wait_for(lambda: is_gone(worker))
    assert not list(scratch.iterdir())
    assert not out.exists()


def sharing_a_compile(network):
    """The network as a batch holds it."""
    return BatchInputs.of(network, Study()).network


@pytest.mark.parametrize("name", ["ieee13_pv", "ieee123_pv", "lv4wire"])
def test_a_shared_compile_gives_the_answers_of_a_fresh_one(name):
    fresh = dssopf.load(name)
    shared = sharing_a_compile(fresh)
    for edit in ("set loadmult=0.6", "vsource.source.pu=1.01", "batchedit load..* model=2"):
        expected, found = (
            dssopf.validate(dssopf.solve(network.edited(edit))).voltages.opendss_volts.to_numpy()
            for network in (fresh, shared)
        )
        assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("case", ["no line code", "no length", "abort"])
def test_a_fault_on_a_shared_compile_reads_the_same_and_spoils_nothing(case, small):
    fresh = dssopf.load(small(PV))
    shared, faults = sharing_a_compile(fresh), []
    edit = "set loadmult=0.5\n" + FAULTS[case][0].replace(TOWN, "")
    for network in (fresh, shared):
        with pytest.raises(dssopf.DssopfError) as caught:
            network.edited(edit)
        faults.append((caught.value.code, caught.value.message))
    assert faults[0] == faults[1]
    assert faults[0][0] == FAULTS[case][2]
    after = dssopf.power_flow(shared.edited("set loadmult=1"))
    assert after.losses_kw == pytest.approx(dssopf.power_flow(fresh).losses_kw)


@pytest.mark.skipif(not engine.CAN_FORK, reason="compiles are shared on Linux only")
@pytest.mark.slow
def test_a_hang_on_a_shared_compile_ends_with_its_process(small):
    shared = sharing_a_compile(dssopf.load(small(TOWN)))._feeder.script
    script = shared.followed_by(script_from_text(HANG, "the edit"))
    worker = psutil.Process(engine.start().process.pid)
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(engine.call, "mirror:snapshot", script, 2)
        (copy,) = wait_for(worker.children)
        with pytest.raises(dssopf.EngineError, match="time limit"):
            call.result()
    wait_for(lambda: is_gone(copy))
    assert_works(small)


def test_two_threads_get_the_answers_of_one():
    def study(name):
        return dssopf.validate(dssopf.solve(name)).voltages.opendss_volts.to_numpy()

    names = ["ieee13_pv", "lv4wire", "ieee37_pv"]
    alone = [study(name) for name in names]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(study, names * 3))
    for expected, found in zip(alone * 3, together, strict=True):
        assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_thousand_loads_leave_memory_flat(small):
    def load(count):
        for i in range(count):
            dssopf.load(small(PV + "\n" + REGULATOR, f"load.town.kw={900 + i}"))
        gc.collect()  # what earlier tests left could otherwise hide a leak
        processes = psutil.Process(), psutil.Process(engine.start().process.pid)
        return [process.memory_info().rss / 1e6 for process in processes]

    before_mb, after_mb = load(100), load(1000)
    assert all(after < before + 5 for before, after in zip(before_mb, after_mb, strict=True))
    assert len(list(engine.start().folder.iterdir())) <= engine.KEPT_SCRIPTS


@pytest.mark.slow
def test_half_a_million_nodes(small):
    buses = range(1, 166_667)
    body = [f"new line.{i} bus1=b{i // 8} bus2=b{i} linecode=oh length=0.001" for i in buses]
    body += [f"new load.{i} bus1=b{i} kv=12.47 kw=1" for i in buses[::100]]
    script = small("\n".join(["new line.0 bus1=far bus2=b0 linecode=oh", *body]))
    script.write_text(script.read_text().replace("calcvoltagebases", ""))
    flow = dssopf.power_flow(script)
    feeder = flow.network._feeder
    assert len(feeder.grid.nodes) > 500_000
    assert (abs(flow._state.volts - feeder.base.volts) / feeder.grid.nodes.base_volts).max() < 1e-6
    engine.stop()  # gives the memory back
