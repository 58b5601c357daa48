"""The worker's loop: read a request from standard input, run it, write the reply."""

import importlib
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from typing import NoReturn


def _leave(home: Path) -> NoReturn:
    """End with the parent, which cannot tidy up if it was killed."""
    if home.name.startswith("dssopf-"):
        shutil.rmtree(home, ignore_errors=True)
    os._exit(0)


def _watch(parent: int, home: Path) -> None:
    """A hung engine never reads the end of its input, so look for the parent as well."""
    while os.name != "posix" or os.getppid() == parent:
        time.sleep(0.5)
    _leave(home)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C ends
    home = Path.cwd()
    threading.Thread(target=_watch, args=(int(sys.argv[1]), home), daemon=True).start()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the engine prints
    from dssopf.opendss.worker import read, replay, session  # noqa: F401  (before the first call)

    while True:
        try:
            job, folder, arguments, wants_reply = pickle.load(sys.stdin.buffer)
        except (EOFError, pickle.UnpicklingError):
            _leave(home)
        try:
            module, function = job.split(":")
            run = getattr(importlib.import_module(f"{__package__}.{module}"), function)
            reply = False, run(Path(folder), **arguments)
        except session.JobError as fault:
            reply = True, fault.args
        except Exception as fault:
            reply = True, ("engine_failed", f"{type(fault).__name__}: {fault}", 0, "")
        if wants_reply:
            try:
                pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
                replies.flush()
            except OSError:
                _leave(home)
            session.clear()  # takes a while on a large feeder, and the parent is busy now


if __name__ == "__main__":
    main()
