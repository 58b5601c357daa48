"""Runs scenarios on loky's processes or on Dask, and finds out which one ends a worker.

This module is light to import, so that a new process starts its engine before it loads pandas.
"""

import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from dssopf.errors import DssopfError, EngineError, InputError, install_advice
from dssopf.opendss import engine
from dssopf.opendss.parent import wait_for_parent
from dssopf.version import VERSION

# Workers already fill the cores, and a thread count would change the order of sums.
ONE_THREAD = dict.fromkeys(
    (
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
        *("VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"),
    ),
    "1",
)
CONNECT_TIMEOUT_S = 10
# Enough waiting tasks for a cluster that grows with demand to see some.
CLUSTER_BACKLOG = 64

_packed = b""  # in a local worker, its batch's job


class Pool(Protocol):
    window: int  # how many scenarios to hand over at a time, so that memory stays flat
    lost: type[BaseException]  # what a future raises if its worker died

    def submit(self, scenario: Any) -> Future[Any]: ...


def outcomes(pool: Pool, scenarios: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each scenario with its row as it finishes, or with None if it ends its worker.

    A death takes other scenarios with it. Each of those is run again alone, where it can be blamed.
    """
    waiting, suspects = iter(scenarios), deque[Any]()
    running: dict[Future[Any], Any] = {}
    while True:
        while not suspects and len(running) < pool.window:
            if (scenario := next(waiting, None)) is None:
                break
            running[pool.submit(scenario)] = scenario
        if running:
            done = wait(running, engine.WAKE_EVERY_S, FIRST_COMPLETED).done
            for future in [future for future in running if future in done]:
                scenario = running.pop(future)
                if (row := _row(pool, future)) is None:
                    suspects.append(scenario)
                else:
                    yield scenario, row
        elif suspects:
            scenario = suspects.popleft()
            row = _row(pool, pool.submit(scenario))
            if row is None and _row(pool, pool.submit(None)) is None:
                message = "the workers die even with nothing to solve; finished rows are kept"
                raise EngineError("workers_failed", message)
            yield scenario, row
        else:
            return


def _row(pool: Pool, future: Future[Any]) -> Any:
    while not future.done():
        wait([future], engine.WAKE_EVERY_S)
    try:
        return future.result()
    except pool.lost:
        return None
    except DssopfError:
        raise
    except CancelledError:
        raise EngineError("workers_failed", "the cluster dropped the batch, or is gone") from None
    except Exception as fault:  # a scenario's own faults come back as rows
        message = f"a worker cannot run the batch ({type(fault).__name__}: {fault})"
        raise EngineError("workers_failed", message) from fault


def _run(packed: bytes | None, version: str, scenario: Any) -> Any:
    """In a worker."""
    if version != VERSION:
        message = f"a worker has dssopf {VERSION}, and the batch was started by {version}"
        raise InputError("version_mismatch", message)
    from dssopf.studies.job import run_packed

    return run_packed(packed or _packed, scenario)


class _Processes:
    """loky starts its processes without importing the user's script, which so needs no guard."""

    def __init__(self, packed: bytes, workers: int, scratch: str) -> None:
        from loky import BrokenProcessPool

        self.window, self.lost = 2 * workers, BrokenProcessPool
        self._packed, self._workers, self._scratch = packed, workers, scratch
        self._executor = self._started()

    def _started(self) -> Any:
        from loky import ProcessPoolExecutor

        return ProcessPoolExecutor(
            self._workers,
            initializer=_begin,
            initargs=(self._packed, os.getpid(), self._scratch),
            env=ONE_THREAD,
        )

    def submit(self, scenario: Any) -> Future[Any]:
        try:
            return self._executor.submit(_run, None, VERSION, scenario)
        except self.lost:
            self.stop()
            self._executor = self._started()
            return self._executor.submit(_run, None, VERSION, scenario)

    def stop(self) -> None:
        self._executor.shutdown(wait=True, kill_workers=True)  # and their engines


def _begin(packed: bytes, parent: int, scratch: str) -> None:
    global _packed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    _packed, tempfile.tempdir = packed, scratch  # a killed engine cannot remove its own files
    threading.Thread(target=_watch, args=(parent, scratch), daemon=True).start()
    engine.start()


def _watch(parent: int, scratch: str) -> None:
    """End with the parent, which cannot tidy up if it was killed."""
    wait_for_parent(parent)
    shutil.rmtree(Path(scratch), ignore_errors=True)
    os._exit(0)


def cores() -> int:
    """Those that this process may use, which in a container are fewer than the machine's."""
    from loky import cpu_count

    return cpu_count()


@contextmanager
def local_pool(packed: bytes, workers: int) -> Iterator[Pool]:
    with tempfile.TemporaryDirectory(prefix="dssopf-batch-", ignore_cleanup_errors=True) as scratch:
        pool = _Processes(packed, workers, scratch)
        try:
            yield pool
        finally:
            pool.stop()


class _Cluster:
    def __init__(self, packed: bytes, client: Any) -> None:
        from distributed import KilledWorker

        self.window = 2 * sum(client.nthreads().values()) + CLUSTER_BACKLOG
        self.lost = KilledWorker
        # A task, where scattered data would be lost with the last worker that held it.
        self.packed = client.submit(bytes, packed, key=f"dssopf-feeder-{uuid.uuid4().hex}")
        self.executor = client.get_executor(pure=False)

    def submit(self, scenario: Any) -> Future[Any]:
        try:
            return self.executor.submit(_run, self.packed, VERSION, scenario)
        except Exception as fault:
            raise EngineError("workers_failed", f"the cluster is gone ({fault})") from fault


@contextmanager
def dask_pool(packed: bytes, client: Any) -> Iterator[Pool]:
    pool = _Cluster(packed, client)
    try:
        yield pool
    finally:
        if client.status == "running":
            pool.executor.shutdown(wait=False)  # cancels what is left
            pool.packed.release()


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A Client for the address. One that the user brings stays open."""
    try:
        from distributed import Client
    except ImportError:
        message = f"a scheduler needs Dask: {install_advice('dask')}"
        raise InputError("missing_extra", message) from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise InputError("no_scheduler", f"the Dask client is {scheduler.status}")
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        message = f"scheduler must be an address or a dask.distributed.Client, not {scheduler!r}"
        raise InputError("bad_setting", message)
    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as fault:
        raise InputError("no_scheduler", f"no Dask scheduler at {scheduler}: {fault}") from None
    try:
        yield client
    finally:
        client.close()
