"""Reopen a saved result, whichever study wrote it."""

import json
import os
from pathlib import Path
from typing import Any

from dssopf.errors import InputError, unknown_format
from dssopf.files.manifest import read_together
from dssopf.files.output import read_csv
from dssopf.files.text import decode, read_bytes
from dssopf.studies.planning.results import EnvelopeResult, HostingResult, planning_files
from dssopf.studies.planning.summary import PLANNING_FORMAT
from dssopf.validation.result import Validation, load_validation

SUMMARY = "summary.json"
SUMMARY_KEYS = {"feeder", "validated", "settings", "limits", "replay", "binding"}
TEXT_COLUMNS = ("bus", "element", "parent", "limit", "where", "above_limit", "status")
REQUIRED_COLUMNS = {
    "hosting": {"bus", "kw", "limit", "where"},
    "envelopes": {"element", "bus", "export_kw", "import_kw"},
    "replays": {"confirmed"},
    "buses": {"bus", "x", "y"},
}


def load_result(folder: str | os.PathLike[str]) -> Validation | HostingResult | EnvelopeResult:
    """Reopen a saved validation, hosting study or set of envelopes.

    Parameters
    ----------
    folder
        What `--out`, `out` or a result's `save` wrote.

    Returns
    -------
    Validation, HostingResult or EnvelopeResult
        Whichever was saved there.

    Raises
    ------
    InputError
        If the folder holds no result of dssopf's, or one in a newer format.

    Examples
    --------
    >>> dssopf.validate(dssopf.power_flow("ieee13")).save("flow")
    >>> dssopf.load_result("flow").validated
    True
    """
    folder = Path(folder).expanduser()
    try:
        job = _summary(read_bytes(folder / SUMMARY)).get("job")
    except InputError:  # a write may be under way; the loader waits for it, or names the fault
        job = _summary(read_together(folder, [SUMMARY]).get(SUMMARY, b"")).get("job")
    if job == "hosting":
        return HostingResult(*_planning_parts(folder, job))
    if job == "envelopes":
        return EnvelopeResult(*_planning_parts(folder, job))
    return load_validation(folder)


def _summary(data: bytes) -> dict[str, Any]:
    """Empty if this is no summary."""
    try:
        summary = json.loads(decode(data, SUMMARY)[0])
    except (ValueError, InputError):
        return {}
    return summary if isinstance(summary, dict) else {}


def _planning_parts(folder: Path, job: str) -> tuple[dict[str, Any], dict[str, Any]]:
    saved = read_together(folder, planning_files(job))
    summary = _summary(saved.get(SUMMARY, b""))
    if summary.get("format", PLANNING_FORMAT) != PLANNING_FORMAT:
        raise unknown_format(folder, summary["format"], PLANNING_FORMAT)
    if summary.get("job") != job or not summary.keys() >= SUMMARY_KEYS:
        raise InputError("bad_result", f"{folder / SUMMARY} is not a dssopf summary")
    tables = {}
    for name in (job, "replays", "buses"):
        path = folder / f"{name}.csv"
        tables[name] = read_csv(path, TEXT_COLUMNS, saved.get(path.name))
        if not REQUIRED_COLUMNS[name] <= set(tables[name]):
            raise InputError("bad_result", f"{path} is not as dssopf wrote it")
    return summary, tables
