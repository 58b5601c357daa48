"""On every system, the engine ends with the command, and Ctrl-C does not wait for it."""

import _thread
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

import dssopf
from dssopf.opendss import engine

HANG = "set mode=daily number=2000000000\nsolve"
LOAD = "new load.town bus1=far kv=12.47 kw=900"


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_hung_engine_ends_when_its_parent_is_killed(small, tmp_path):
    program = (
        "import sys, dssopf\nfrom dssopf.opendss import engine\nworker = engine.start()\n"
        "dssopf.load(sys.argv[1])\nprint(worker.process.pid, worker.folder, flush=True)\n"
        "dssopf.load(sys.argv[2])"
    )
    scripts = small(LOAD), small(LOAD, HANG, name="hang.dss")
    with subprocess.Popen(
        [sys.executable, "-c", program, *scripts], stdout=subprocess.PIPE, text=True
    ) as command:
        try:
            pid, folder = command.stdout.readline().strip().split(" ", 1)
            worker = psutil.Process(int(pid))
            until(lambda: len(list((tmp_path / folder).iterdir())) == 2)
            time.sleep(0.5)  # for the engine to reach the solve
        finally:
            command.kill()
    until(lambda: is_gone(worker))
    assert not (tmp_path / folder).exists()


def test_ctrl_c_does_not_wait_for_the_engine(small):
    """`interrupt_main` acts as Ctrl-C does on Windows: it breaks off no call to the system."""
    script = small(LOAD, HANG)
    dssopf.load(small(LOAD, name="sound.dss"))
    worker = engine.start()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer, started = threading.Timer(0.7, _thread.interrupt_main), time.monotonic()
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            dssopf.load(script, engine_timeout=60)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - started < 30
    assert worker.process.poll() is not None
    assert not worker.folder.exists()


MATRIX = "conn=delta cmatrix=[5|-1 5|-1 -1 5]"


def test_an_element_that_damages_the_engine_is_refused_before_it_can(small):
    dssopf.load(small(LOAD))
    worker = engine.start()
    with pytest.raises(dssopf.EngineError, match=r"line 7: capacitor\.c has conn=delta"):
        dssopf.load(small(f"{LOAD}\nnew capacitor.c bus1=far kv=12.47 {MATRIX}"))
    assert engine.start() is worker


@pytest.mark.parametrize(
    "bank",
    [
        "bus1=far.1.2 phases=1 conn=delta cmatrix=[5]",
        f"bus1=far {MATRIX} kvar=300",
        f"bus1=far {MATRIX} cuf=3",
    ],
)
def test_a_delta_bank_whose_cmatrix_does_no_harm_loads(bank, small):
    flow = dssopf.power_flow(small(f"{LOAD}\nnew capacitor.c kv=12.47 {bank}"))
    assert dssopf.validate(flow).validated
