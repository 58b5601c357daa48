"""Run a study's tasks, here or on a pool, and show how far it has come."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dssopf.errors import SolverError
from dssopf.pool import Task, check_workers, map_in_order
from dssopf.progress import progress_bar
from dssopf.validation.horizon import Horizon

QUIET_S = 2.0  # a shorter run logs no progress

log = logging.getLogger("dssopf.progress")


@dataclass(frozen=True)
class Spread:
    """Where the tasks run: in this process, unless `workers` or `scheduler` is given."""

    workers: int | None = None
    scheduler: Any = None

    def __post_init__(self) -> None:
        check_workers(self.workers, self.scheduler)

    def map(
        self,
        task: Task,
        shared: Any,
        items: Sequence[Any],
        what: str,
        size: Callable[[Any], int] = lambda item: 1,
    ) -> list[Any]:
        """`task(shared, item)` for each item, which counts as `size(item)` of `what`."""
        total, done, started = sum(map(size, items)), 0, time.monotonic()
        with progress_bar(total, what=what) as advance:

            def finished(item: Any) -> None:
                nonlocal done
                done += size(item)
                advance(size(item))
                if time.monotonic() - started > QUIET_S:
                    log.info("%d of %d %s", done, total, what)

            return map_in_order(task, shared, items, self.workers, self.scheduler, finished)


@contextmanager
def naming_step(horizon: Horizon, step: int) -> Iterator[None]:
    """Add the step's time to a solver's fault."""
    try:
        yield
    except SolverError as fault:
        if horizon.ends_h is None:
            raise
        raise SolverError(fault.code, f"at {horizon.ends_h[step]:g} h, {fault.message}") from None
