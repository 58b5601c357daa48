"""Check a study's output folder before its work. This imports no solver."""

import os
from collections.abc import Iterable
from pathlib import Path

from dssopf.api.network import Network, feeder_of
from dssopf.errors import InputError
from dssopf.files.output import check_writable, files_among


def input_files(network: Network, *arguments: object) -> list[Path]:
    """The feeder's files, and those that a study's arguments name."""
    return [*feeder_of(network).script.digests, *files_among(*arguments)]


def check_output(
    out: str | os.PathLike[str] | None,
    report: bool,
    names: Iterable[str] = (),
    inputs: Iterable[Path] = (),
) -> None:
    """Fail before the work if the named files, and the report, could not be saved after it."""
    if report:
        from dssopf.report.plots import require_plotly

        require_plotly()
        names = (*names, "report.html")
    if out is not None:
        check_writable(out, names, inputs)
    elif report:
        raise InputError("bad_setting", "a report needs a folder: give out")
