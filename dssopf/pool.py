"""Map a task over a list, on local processes or on Dask.

A task is a module-level function `task(shared, item)`. What is shared, such as a network, goes to
each worker once. This module is light to import, so that a new process starts its engine before it
loads pandas.
"""

import logging
import numbers
import os
import pickle
import shutil
import signal
import tempfile
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

from dssopf.controls import registry
from dssopf.errors import DssopfError, DssopfWarning, EngineError, InputError, install_advice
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
# Enough queued tasks for an adaptive cluster to scale up.
CLUSTER_BACKLOG = 64

LOST = object()  # the result of an item that kills its worker
Task = Callable[[Any, Any], Any]

log = logging.getLogger(__name__)
_packed = b""  # in a local worker: the task and what it shares
# A process has one engine and one set of warning filters, whatever threads Dask gives it.
_one_at_a_time = threading.Lock()


class Pool(Protocol):
    window: int  # how many items to hand over at a time, so that memory stays flat
    lost: type[BaseException]  # what a future raises if its worker died

    def submit(self, items: tuple[Any, ...]) -> Future[Any]:
        """Run the task on each item. With none, this only shows that the workers are sound."""


def check_workers(workers: Any, scheduler: Any) -> None:
    if workers is None:
        return
    if scheduler is not None:
        raise InputError("bad_setting", "give workers or scheduler: a cluster has its own workers")
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral) or workers < 1:
        raise InputError("bad_setting", f"workers must be a whole number from 1, not {workers!r}")


def map_in_order(
    task: Task,
    shared: Any,
    items: Sequence[Any],
    workers: int | None = None,
    scheduler: Any = None,
    on_result: Callable[[Any], None] = lambda item: None,
) -> list[Any]:
    """`task(shared, item)` for each item; in this process unless a pool is asked for.

    `on_result` is called with each item as it finishes. A task's DssopfError is raised here.
    """
    check_workers(workers, scheduler)
    results: list[Any] = [None] * len(items)
    if scheduler is None and min(workers or 1, len(items)) <= 1:
        for i, item in enumerate(items):
            results[i] = task(shared, item)
            on_result(item)
        return results
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        count = min(workers or 1, len(items))
        pool = stack.enter_context(started(_numbered, (task, shared), count, client))
        for (i, item), result in outcomes(pool, enumerate(items)):
            if result is LOST:
                message = "a worker died, and again on the same work (out of memory, or a crash)"
                raise EngineError("workers_failed", message)
            results[i] = result
            on_result(item)
    return results


def _numbered(job: tuple[Task, Any], numbered_item: tuple[int, Any]) -> Any:
    task, shared = job
    return task(shared, numbered_item[1])


@contextmanager
def started(task: Task, shared: Any, workers: int, client: Any = None) -> Iterator[Pool]:
    """A pool for one task: on the Dask client if there is one, else on local processes."""
    packed = _pack(task, shared)
    log.info("starting %s", f"{workers} local workers" if client is None else "on Dask")
    with _local_pool(packed, workers) if client is None else _dask_pool(packed, client) as pool:
        yield pool


def outcomes(pool: Pool, items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each item with its result as it finishes, or with LOST if it kills its worker.

    A dying worker loses other items too. Each is run again alone, to find the one at fault.
    """
    waiting, suspects = iter(items), deque[Any]()
    running: dict[Future[Any], Any] = {}
    while True:
        while not suspects and len(running) < pool.window:
            if (item := next(waiting, LOST)) is LOST:
                break
            running[pool.submit((item,))] = item
        if running:
            done = wait(running, engine.WAKE_EVERY_S, FIRST_COMPLETED).done
            for future in [future for future in running if future in done]:
                item = running.pop(future)
                if (results := _results(pool, future)) is None:
                    suspects.append(item)
                else:
                    yield item, results[0]
        elif suspects:
            item = suspects.popleft()
            results = _results(pool, pool.submit((item,)))
            if results is None and _results(pool, pool.submit(())) is None:
                raise EngineError("workers_failed", "the workers die even with nothing to solve")
            yield item, LOST if results is None else results[0]
        else:
            return


def _results(pool: Pool, future: Future[Any]) -> list[Any] | None:
    """None if the worker died."""
    while not future.done():
        wait([future], engine.WAKE_EVERY_S)
    try:
        return future.result()
    except pool.lost:
        return None
    except DssopfError:
        raise
    except CancelledError:
        raise EngineError("workers_failed", "the cluster dropped the work, or is gone") from None
    except Exception as fault:
        message = f"a worker cannot do the work ({type(fault).__name__}: {fault})"
        raise EngineError("workers_failed", message) from fault


def _run(packed: bytes | None, version: str, items: tuple[Any, ...]) -> list[Any]:
    """In a worker."""
    if version != VERSION:
        message = f"a worker has dssopf {VERSION}, and the work was started by {version}"
        raise InputError("version_mismatch", message)
    task, shared = _unpacked(packed or _packed)
    with _one_at_a_time, warnings.catch_warnings():
        warnings.simplefilter("ignore", DssopfWarning)  # results carry their own warnings
        return [task(shared, item) for item in items]


def _pack(task: Task, shared: Any) -> bytes:
    """A worker also gets the controls that the user has registered."""
    controls = registry.added()
    work = (task, shared, controls)
    if controls:  # a class of the user's script cannot be imported there, so it goes by value
        from loky import wrap_non_picklable_objects

        work = wrap_non_picklable_objects(work, keep_wrapper=False)
    return pickle.dumps(work, pickle.HIGHEST_PROTOCOL)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> tuple[Task, Any]:
    task, shared, controls = pickle.loads(packed)
    for control in controls:
        registry.register(control)
    return task, shared


class _Processes:
    """Local workers. loky does not import the user's script, so it needs no `__main__` guard."""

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

    def submit(self, items: tuple[Any, ...]) -> Future[Any]:
        try:
            return self._executor.submit(_run, None, VERSION, items)
        except self.lost:
            self.stop()
            self._executor = self._started()
            return self._executor.submit(_run, None, VERSION, items)

    def stop(self) -> None:
        self._executor.shutdown(wait=True, kill_workers=True)  # and their engines


def _begin(packed: bytes, parent: int, scratch: str) -> None:
    global _packed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    _packed, tempfile.tempdir = packed, scratch  # a killed engine cannot remove its own files
    threading.Thread(target=_watch, args=(parent, scratch), daemon=True).start()
    engine.start()


def _watch(parent: int, scratch: str) -> None:
    """Clean up and exit when the parent ends, since a parent that was killed cannot."""
    wait_for_parent(parent)
    shutil.rmtree(Path(scratch), ignore_errors=True)
    os._exit(0)


def cores() -> int:
    """The cores that this process may use, which in a container are fewer than the machine's."""
    from loky import cpu_count

    return cpu_count()


@contextmanager
def _local_pool(packed: bytes, workers: int) -> Iterator[Pool]:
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
        # Sent as a task, since scattered data would be lost with the last worker that held it.
        self.packed = client.submit(bytes, packed, key=f"dssopf-feeder-{uuid.uuid4().hex}")
        self.executor = client.get_executor(pure=False)

    def submit(self, items: tuple[Any, ...]) -> Future[Any]:
        try:
            return self.executor.submit(_run, self.packed, VERSION, items)
        except Exception as fault:
            raise EngineError("workers_failed", f"the cluster is gone ({fault})") from fault


@contextmanager
def _dask_pool(packed: bytes, client: Any) -> Iterator[Pool]:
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
