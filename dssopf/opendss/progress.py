"""Log how far the engine has come in a time series that the user's script runs."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dssopf.opendss import engine
from dssopf.opendss.commands import PROGRESS_FILE
from dssopf.opendss.repeating import repeating

logger = logging.getLogger("dssopf.progress")


@contextmanager
def time_series_logged(script_name: str) -> Iterator[None]:
    """While the block waits for the engine, log the hours covered, at level INFO."""
    if not logger.isEnabledFor(logging.INFO):
        yield
        return
    file = engine.start().folder / PROGRESS_FILE

    def log() -> None:
        with suppress(OSError, ValueError):  # no time series runs, or the file is mid-write
            done_h, total_h = map(float, file.read_text().split())
            hours = f"{done_h:,.0f} of {total_h:,.0f} h ({done_h / (total_h or 1):.0%})"
            logger.info("Running the time series in %s: %s", script_name, hours)

    with repeating(log):
        yield
