"""The worker's loop: read a request from standard input, run it, write the reply."""

import contextlib
import importlib
import os
import pickle
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NoReturn

from dssopf.opendss.parent import wait_for_parent


def _leave(home: Path) -> NoReturn:
    """Remove this process's files and exit, since a parent that was killed cannot."""
    if home.name.startswith("dssopf-"):
        with contextlib.suppress(OSError):
            os.chdir(home.parent)  # Windows cannot remove the working folder
        shutil.rmtree(home, ignore_errors=True)
        if home.parent.name.startswith("dssopf-batch-"):  # on Windows, this process kept it in use
            with contextlib.suppress(OSError):
                home.parent.rmdir()
    os._exit(0)


def _watch(parent: int, home: Path) -> None:
    """Exit when the parent does. A hung engine would never notice that its input has closed."""
    wait_for_parent(parent)
    _leave(home)


def _follow(parent: int, home: Path) -> None:
    threading.Thread(target=_watch, args=(parent, home), daemon=True).start()


def _outcome(work: Callable[[], Any]) -> tuple[bool, Any]:
    """Whether the work failed, and its fault or its result."""
    from dssopf.opendss.worker import session

    try:
        return False, work()
    except session.JobError as fault:
        return True, fault.args
    except Exception as fault:
        return True, ("engine_failed", f"{type(fault).__name__}: {fault}", 0, "")


def _run(job: str, folder: Path, arguments: dict[str, Any], rest: str | None = None) -> Any:
    from dssopf.opendss.worker import session

    if rest is not None:
        session.extend(folder, rest)
    module, function = job.split(":")
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)(
        folder, **arguments
    )


def _reply(outcome: tuple[bool, Any], replies: IO[bytes], home: Path) -> None:
    try:
        pickle.dump(outcome, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
    except OSError:
        _leave(home)


def _reply_from_a_copy(work: Callable[[], Any], replies: IO[bytes], home: Path) -> None:
    """Do the work in a fork, which leaves this process's compile untouched for the next."""
    parent, child = os.getpid(), os.fork()
    if not child:
        status = 1
        try:
            _follow(parent, home)  # a time limit kills only the parent
            _reply(_outcome(work), replies, home)
            status = 0
        finally:
            os._exit(status)
    if os.waitpid(child, 0)[1]:
        os._exit(1)  # so that the caller sees the fork's abort


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    if sys.platform == "win32":
        import ctypes

        no_error_boxes = 0x0003  # after a crash, one would keep the process until it is closed
        ctypes.windll.kernel32.SetErrorMode(no_error_boxes)
    home = Path.cwd()
    _follow(int(sys.argv[1]), home)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the engine prints
    from dssopf.opendss.worker import read, replay, session  # noqa: F401  (before the first call)

    while True:
        try:
            job, folder, stem, arguments, wants_reply = pickle.load(sys.stdin.buffer)
        except (EOFError, pickle.UnpicklingError):
            _leave(home)
        work = partial(_run, job, Path(folder), arguments)
        if stem and not _outcome(partial(session.prepare, Path(stem[0])))[0]:
            _reply_from_a_copy(partial(work, rest=stem[1]), replies, home)
            continue
        if job == "session:trace":  # it runs every line itself
            outcome = _outcome(work)
        else:
            rest = session.rest_after_long_run(Path(folder))
            outcome = (False, None)
            if rest is None:
                outcome = _outcome(partial(session.prepare, Path(folder)))
            if session.keeps_long_run():
                if wants_reply:
                    _reply_from_a_copy(partial(work, rest=rest), replies, home)
                continue
            if not outcome[0]:
                outcome = _outcome(work)
        if wants_reply:
            _reply(outcome, replies, home)
            session.clear()  # takes a while on a large feeder, and the parent is busy now


if __name__ == "__main__":
    main()
