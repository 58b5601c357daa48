"""The record of a batch, from which a killed run resumes.

batch.jsonl holds one JSON object a line: first the format and the inputs' identity, then each
finished row. Lines are only ever appended, so a kill can harm none but the last.
"""

import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from dssopf.errors import InputError, unknown_format
from dssopf.files.output import BATCH_RECORD, staged, write_csv, writing
from dssopf.files.text import shown
from dssopf.version import VERSION

JOURNAL_FORMAT = 1
JOURNAL = BATCH_RECORD
RESULTS = "results.csv"
SYNC_EVERY_S = 2.0  # a kill loses nothing that was written; only a power cut needs the sync

Row = dict[str, Any]


class Journal:
    """Finished rows by name. Without a file, they are only kept in memory."""

    def __init__(
        self, rows: dict[str, Row], file: BinaryIO | None = None, scratch: Path | None = None
    ) -> None:
        self.rows, self._file, self._scratch = rows, file, scratch
        self._synced = time.monotonic()

    def save(self, table: Any) -> None:
        """Write the finished table, which appears in the folder when the journal closes."""
        if self._scratch is not None:
            write_csv(table, self._scratch / RESULTS)

    def add(self, row: Row) -> None:
        if self._file is not None:
            with writing(Path(self._file.name)):
                _append(self._file, row)
                if time.monotonic() - self._synced > SYNC_EVERY_S:
                    os.fsync(self._file.fileno())
                    self._synced = time.monotonic()
        self.rows[row["name"]] = _compact(row)


@contextmanager
def open_journal(
    folder: Path | None, inputs: Mapping[str, Any], input_files: Iterable[Path] = ()
) -> Iterator[Journal]:
    """Begin a batch in the folder, or resume the one there if it has the same inputs.

    A run or a comparison that the folder holds stays whole until the batch has finished.
    """
    if folder is None:
        yield Journal({})
        return
    path = folder / JOURNAL
    with staged(folder, input_files, names=[RESULTS], keep=[JOURNAL]) as scratch:
        if path.is_symlink():
            message = f"{shown(path)} is a link, not the record of a batch: choose another folder"
            raise InputError("output_exists", message)
        with writing(path):
            file = path.open("a+b")
        try:
            with writing(path):
                rows = _resumed(file, path, inputs)
            yield Journal(rows, file, scratch)
        finally:
            with suppress(OSError):  # a full disk, which `add` has reported
                file.close()


def _resumed(file: BinaryIO, path: Path, inputs: Mapping[str, Any]) -> dict[str, Row]:
    file.seek(0)
    first, start = file.readline(), b'{"format":'
    if not first.endswith(b"\n") and first[: len(start)] == start[: len(first)]:
        file.truncate(0)
        # `staged` has checked that dssopf wrote this file, and it could be mistaken for this
        # batch's.
        (path.parent / RESULTS).unlink(missing_ok=True)
        _append(file, {"format": JOURNAL_FORMAT, "dssopf": VERSION, "inputs": inputs})
        os.fsync(file.fileno())
        return {}
    _check(_parsed(first), path, inputs)
    rows, whole_bytes = {}, len(first)
    for line in file:
        if line.endswith(b"\n"):
            whole_bytes += len(line)
            row = _parsed(line)
            if {"name", "status", "validated"} <= row.keys():  # a damaged row is solved again
                rows[row["name"]] = _compact(row)
    file.truncate(whole_bytes)
    return rows


def _check(header: Mapping[str, Any], path: Path, inputs: Mapping[str, Any]) -> None:
    remedy = f"choose another folder, or delete {shown(path)} to start again"
    if header.get("format", JOURNAL_FORMAT) != JOURNAL_FORMAT:
        raise unknown_format(shown(path), header["format"], JOURNAL_FORMAT)
    stored = header.get("inputs")
    if not isinstance(stored, dict) or not isinstance(stored.get("settings"), dict):
        raise InputError("bad_result", f"{shown(path)} is not the record of a batch: {remedy}")
    # Another release may word the captured script differently; the user's files then decide.
    same_script = stored.get("script") == inputs["script"] or (
        header.get("dssopf") != VERSION
        and inputs["files"]
        and stored.get("files") == inputs["files"]
    )
    changed = [] if same_script else ["the feeder"]
    if stored.get("scenarios") != inputs["scenarios"]:
        changed.append("the scenarios")
    old, new = stored["settings"], inputs["settings"]
    changed += [key for key in sorted({*old, *new}) if old.get(key) != new.get(key)]
    if changed:
        what = (
            f"{shown(path.parent)} holds a batch with other inputs (changed: {', '.join(changed)})"
        )
        raise InputError("inputs_changed", f"{what}: {remedy}")


def _compact(row: Row) -> Row:
    """Each row arrives with its own copies of the keys, which would double its size."""
    return {sys.intern(key): value for key, value in row.items()}


def _parsed(line: bytes) -> Row:
    try:
        value = json.loads(line)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}


def _append(file: BinaryIO, record: Mapping[str, Any]) -> None:
    file.write(json.dumps(record).encode() + b"\n")
    file.flush()
