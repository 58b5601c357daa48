"""One long-lived engine process, and the calls into it.

The engine can abort, hang and change process-wide state, so it never runs in the user's process.
This module needs only the standard library: the worker starts while the rest is still importing.
"""

import atexit
import contextlib
import logging
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from dssopf.errors import DssopfError, EngineError, InputError, UnsupportedError
from dssopf.opendss.script import Script

log = logging.getLogger(__name__)
DEFAULT_TIMEOUT_S = 300.0
KEPT_SCRIPTS = 4
WAKE_EVERY_S = 0.1  # on Windows, Ctrl-C does not interrupt a wait: it acts when the wait ends
CAN_FORK = sys.platform == "linux"  # macOS's own libraries do not survive a fork
BAD_INPUT = frozenset(
    ("script_error", "no_circuit", "no_source", "bad_value", "dispatch_error", "too_many_nodes")
)


class _Worker:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="dssopf-"))
        self.scripts: dict[str, Path] = {}
        self.prepared = ""  # the script that it was told to compile ahead
        self.preparing_pays = True  # until a compile made ahead goes unused
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
            "OPENBLAS_NUM_THREADS": "1",
            "LC_ALL": "C.UTF-8",  # the engine folds the case of names by the locale
        }
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "dssopf.opendss.worker", str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=self.folder,
            env=environment,
        )

    def send(self, job: str, script: Script, arguments: dict[str, Any], reply: bool) -> None:
        stem = None
        if (shared := _stem(script)) and job != "session:trace":  # a trace runs every line itself
            stem = str(self._saved(shared)), _after_stem(script, shared)
        request = (job, str(self._saved(script)), stem, arguments, reply)
        try:
            pickle.dump(request, self.process.stdin, pickle.HIGHEST_PROTOCOL)
            self.process.stdin.flush()
        except OSError as fault:  # Windows reports a closed pipe as an invalid argument
            raise BrokenPipeError from fault

    def _saved(self, script: Script) -> Path:
        folder = self.scripts.pop(script.fingerprint, None)
        if folder is None:
            folder = self.folder / script.fingerprint[:24]
            folder.mkdir(exist_ok=True)
            (folder / "script.dss").write_bytes(script.text.encode())
            for name, data in script.files.items():
                (folder / name).write_bytes(data)
        self.scripts[script.fingerprint] = folder
        if len(self.scripts) > KEPT_SCRIPTS:
            shutil.rmtree(self.scripts.pop(next(iter(self.scripts))), ignore_errors=True)
        return folder

    def receive(self, timeout_s: float) -> Any:
        """The reply. Another thread waits on the pipe, so that this one can see Ctrl-C."""
        replies: queue.SimpleQueue[Any] = queue.SimpleQueue()

        def read() -> None:
            try:
                replies.put(pickle.load(self.process.stdout))
            except Exception as fault:
                replies.put(fault)

        threading.Thread(target=read, daemon=True).start()
        deadline = time.monotonic() + timeout_s
        while (left_s := deadline - time.monotonic()) > 0:
            with contextlib.suppress(queue.Empty):
                reply = replies.get(timeout=min(left_s, WAKE_EVERY_S))
                if isinstance(reply, Exception):
                    raise reply
                return reply
        raise TimeoutError

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
        for _ in range(20):  # Windows closes a killed process's files a moment after it ends
            shutil.rmtree(self.folder, ignore_errors=True)
            if not self.folder.exists():
                break
            time.sleep(0.05)


def _stem(script: Script) -> Script | None:
    """The shared start of the script, if this system can fork to reuse its compile."""
    return script.stem if CAN_FORK else None


def _after_stem(script: Script, stem: Script) -> str:
    """The rest of the script, after blank lines that keep its line numbers."""
    shared = stem.text.rstrip("\n")
    return "\n" * shared.count("\n") + script.text[len(shared) :]


_lock = threading.RLock()
_worker: _Worker | None = None


def start() -> _Worker:
    """Start the worker unless it runs. Returns at once."""
    global _worker
    with _lock:
        if _worker is not None and _worker.process.poll() is not None:
            stop()
        if _worker is None:
            _worker = _Worker()
        return _worker


@atexit.register
def stop() -> None:
    """End the worker and remove its files. The next call starts another."""
    global _worker
    worker, _worker = _worker, None
    if worker is not None:
        worker.stop()


def _forget() -> None:
    """A forked child must neither talk to its parent's worker nor end it."""
    global _worker, _lock
    _worker, _lock = None, threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


def prepare(script: Script) -> None:
    """Have the worker compile the script for its next call, while the caller does other work.

    An unused compile delays the next call, so after one this does nothing until a replay.
    """
    if _stem(script):  # the worker holds its compile already
        return
    if _lock.acquire(blocking=False):
        try:
            with contextlib.suppress(OSError):  # the call that needs it will report the fault
                worker = start()
                if worker.preparing_pays and not worker.prepared:
                    worker.prepared = script.fingerprint
                    worker.send("session:prepare", script, {}, reply=False)
        finally:
            _lock.release()


def call(job: str, script: Script, timeout_s: float, **arguments: Any) -> Any:
    """Run `module:function` of the worker package on a fresh compile of the script."""
    log.debug("OpenDSS: %s on %s", job, script.name)
    with _lock:
        # An earlier script may have damaged the engine, so an abort counts only in a new one.
        for _ in range(2):
            try:
                return _call(job, script, timeout_s, arguments)
            except EngineError as fault:
                if fault.code != "engine_aborted":
                    raise
        line = _fatal_line(script, timeout_s)
        raise _error(script, "engine_aborted", "OpenDSS aborted", line, "")


def _fatal_line(script: Script, timeout_s: float) -> int:
    """The line of the script that the engine aborts on, or 0 if the script alone does not."""
    with tempfile.TemporaryDirectory(prefix="dssopf-") as folder:
        progress = Path(folder, "line")
        try:
            _call("session:trace", script, timeout_s, {"progress": str(progress)})
        except DssopfError as fault:
            if fault.code == "bad_value":  # it has found the element that the engine aborts on
                raise EngineError("engine_aborted", fault.message) from None
            if fault.code == "engine_aborted" and progress.exists():
                return int(progress.read_bytes() or 0)
    return 0


def _call(job: str, script: Script, timeout_s: float, arguments: dict[str, Any]) -> Any:
    worker = start()
    if job != "read:read" or worker.prepared not in ("", script.fingerprint):
        worker.preparing_pays = job != "read:read"
    worker.prepared = ""
    try:
        worker.send(job, script, arguments, reply=True)
        fault, result = worker.receive(timeout_s)
    except TimeoutError:
        stop()
        message = f"OpenDSS ran past its time limit of {timeout_s:g} s on {script.name}"
        raise EngineError("engine_timeout", f"{message} (see engine-timeout)") from None
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        stop()
        raise EngineError("engine_aborted", f"OpenDSS aborted on {script.name}") from None
    except BaseException:  # Ctrl-C: the reply would reach the wrong call
        stop()
        raise
    if fault:
        raise _error(script, *result)
    return result


def _error(script: Script, code: str, message: str, line: int, element: str) -> DssopfError:
    where = script.origin(line) if line else (element and script.locate(element)) or script.name
    kind = InputError if code in BAD_INPUT else EngineError
    return (UnsupportedError if code == "unsupported_element" else kind)(
        code, f"{where}: {message}"
    )
