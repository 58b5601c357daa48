"""A progress bar for long runs."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, done: int = 0, what: str = "") -> Iterator[Callable[..., None]]:
    """Gives `advance(count=1, text=None)`. It shows the time left, where somebody can see it.

    That is on a terminal's standard error, or in a notebook that has widgets.
    """
    in_notebook = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
    if not (in_notebook or (sys.stderr and sys.stderr.isatty())):
        yield lambda count=1, text=None: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        *(progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(what, total=total, completed=done)
        yield lambda count=1, text=None: bar.update(task, advance=count, description=text)
