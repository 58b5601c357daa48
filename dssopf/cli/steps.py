"""The steps that several commands take."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.text import Text

from dssopf.cli.flags import ENGINE
from dssopf.errors import InputError
from dssopf.wrapper import unwrap

if TYPE_CHECKING:
    from dssopf.api.network import Network
    from dssopf.validation.result import Validation

DEFAULT_REPORT_FOLDER = Path("results")
PROGRESS_LINE_EVERY_S = 5.0


def console() -> Console:
    """Piped output is not wrapped to 80 columns."""
    return Console(highlight=False, width=None if sys.stdout.isatty() else 160)


@contextmanager
def stages() -> Iterator[Callable[[str], None]]:
    """A spinner with the present stage and the time so far, on a terminal's standard error."""
    if not sys.stderr.isatty() or logging.getLogger("dssopf").isEnabledFor(logging.INFO):
        yield lambda _: None
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("Starting")
        yield lambda stage: progress.update(task, description=stage)


class _ProgressHandler(logging.Handler):
    """Shows progress beside the spinner or, with no terminal, as a line every few seconds."""

    def __init__(self, stage: Callable[[str], None]) -> None:
        super().__init__()
        self.stage = stage
        self.next_line_at = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if sys.stderr.isatty():
            self.stage(record.getMessage())
        elif time.monotonic() >= self.next_line_at:
            self.next_line_at = time.monotonic() + PROGRESS_LINE_EVERY_S
            print(record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def progress_lines(stage: Callable[[str], None]) -> Iterator[None]:
    """Show the progress that the work inside the block logs."""
    logger, handler = logging.getLogger("dssopf.progress"), _ProgressHandler(stage)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def loaded(feeder: str, settings: dict[str, Any], stage: Callable[[str], None]) -> "Network":
    """Load the feeder, taking the engine's flags out of the settings."""
    stage(f"Loading {feeder}")
    from dssopf.api.network import load

    with progress_lines(stage):
        return load(feeder, **{key: settings.pop(key) for key in ENGINE if key in settings})


def folder_for(
    network: "Network", given: dict[str, Any], report: bool, files: Iterable[str] | None
) -> Path | None:
    """Where the outputs go, checked before the work. Takes --out out of the settings."""
    from dssopf.api.network import feeder_of
    from dssopf.api.outputs import check_output, input_files
    from dssopf.validation.result import RESULT_FILES

    out = given.pop("out", None)
    if report and out is None:
        out, script = DEFAULT_REPORT_FOLDER, feeder_of(network).script.path
        if script and script.parent in (Path.cwd().resolve(), out.resolve()):
            raise InputError(
                "bad_setting", "--report would write into the feeder's own folder; give --out"
            )
    names = RESULT_FILES if files is None else files
    check_output(out, report, names, input_files(network, *given.values()))
    return out


@dataclass(frozen=True)
class Invocation:
    """A command's loaded feeder, the settings for its work, and where its results go."""

    network: "Network"
    settings: dict[str, Any]
    stage: Callable[[str], None]
    out: Path | None
    report: bool
    as_json: bool

    def publish(self, result: Any, show: Callable[[Console], None]) -> None:
        """Save a result, and print it."""
        from dssopf.validation.result import as_json

        if self.out is not None:
            result.save(self.out, report=self.report)
        if self.as_json:
            sys.stdout.write(as_json(result.summary))
            return
        show(console())
        if self.out is not None:
            written = self.out / "report.html" if self.report else self.out
            console().print(Text(f"\nWrote {written}"), soft_wrap=True)

    def finish(self, validation: "Validation") -> int:
        """Publish a validation, and give the exit status."""
        from dssopf.report.terminal import print_summary

        summary, dispatch = validation.summary, unwrap(validation).rows("dispatch")
        command = ["dssopf", *click.get_current_context().obj]
        files, is_snapshot = unwrap(validation), "horizon" not in summary
        controllers, phases = (
            files.rows(name) if name in files.tables and is_snapshot else []
            for name in ("controllers", "dispatch_phases")
        )
        self.publish(
            validation,
            lambda to: print_summary(to, summary, dispatch, command, controllers, phases),
        )
        return 0 if validation.validated else 3


@contextmanager
def working(given: dict[str, Any], files: Iterable[str] | None = None) -> Iterator[Invocation]:
    """Load the feeder and check the output folder, under a spinner that lasts for the work.

    `files` names what the command will write, unless that is one validation.
    """
    report, as_json = (given.pop(key, False) for key in ("report", "json"))
    with stages() as stage:
        network = loaded(given.pop("feeder"), given, stage)
        out = folder_for(network, given, report, files)
        yield Invocation(network, given, stage, out, report, as_json)
