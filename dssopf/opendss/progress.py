"""Log how far the engine has come in a time series that the user's script runs."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dssopf.opendss import engine
from dssopf.opendss.commands import PROGRESS_FILE

EVERY_S = 0.5
logger = logging.getLogger("dssopf.progress")


@contextmanager
def time_series_logged(script_name: str) -> Iterator[None]:
    """While the block waits for the engine, log the hours covered, at level INFO."""
    if not logger.isEnabledFor(logging.INFO):
        yield
        return
    file, finished = engine.start().folder / PROGRESS_FILE, threading.Event()

    def follow() -> None:
        while not finished.wait(EVERY_S):
            with suppress(OSError, ValueError):  # no time series runs, or the file is mid-write
                done_h, total_h = map(float, file.read_text().split())
                hours = f"{done_h:,.0f} of {total_h:,.0f} h ({done_h / (total_h or 1):.0%})"
                logger.info("Running the time series in %s: %s", script_name, hours)

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield
    finally:
        finished.set()
        follower.join()
