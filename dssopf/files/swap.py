"""Exchanges a folder's old files for new ones, so that a kill loses neither set.

No system renames several files at once, so the exchange goes through a work folder:

1. The new files are written to `new`.
2. The old files move to `old`.
3. `new` is renamed `ready`. This one step makes the new files the result.
4. The new files move from `ready` to their places.

So old and new files never lie side by side. After a kill, `settle` undoes step 2 or finishes
step 4, and until then `read_current` finds each file wherever it is.
"""

import errno
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from dssopf.errors import InputError
from dssopf.files.text import read_bytes

T = TypeVar("T")

WORK = ".dssopf-work"
NEW, OLD, READY = "new", "old", "ready"
RETRIES = 20 if sys.platform == "win32" else 0  # there, any reader of a file holds it in place


def files_in(folder: Path) -> list[Path]:
    """Every file below the folder, relative to it."""
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if not path.is_dir())


def exchange(folder: Path, old_files: Iterable[Path]) -> None:
    """Steps 2 to 4. The caller then calls `settle`, whether or not this succeeds."""
    work = folder / WORK
    for name in files_in(work / NEW):
        with (work / NEW / name).open("r+b") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only now
    for name in old_files:
        _move(folder / name, work / OLD / name)
    _move(work / NEW, work / READY)
    put_in_place(folder)


def put_in_place(folder: Path) -> None:
    """Move the current result's files to their places: step 4, or step 2 undone."""
    work = folder / WORK
    source = work / (READY if (work / READY).is_dir() else OLD)
    for name in files_in(source):
        if not os.path.lexists(folder / name):  # else the user has put a file there since
            _move(source / name, folder / name)


def settle(folder: Path) -> None:
    """Put the current result in place, and remove the work folder."""
    work = folder / WORK
    if not work.is_dir() or work.is_symlink():
        return
    put_in_place(folder)
    if (work / OLD).is_dir():
        for name in sorted((work / OLD).rglob("*/"), reverse=True):
            with suppress(OSError):  # a subfolder goes only if nothing is left in it
                (folder / name.relative_to(work / OLD)).rmdir()
        _with_retries(shutil.rmtree, work / OLD)  # before `ready`, or these would be put back
    _with_retries(shutil.rmtree, work)


def unsettled_parent(folder: Path) -> Path | None:
    """The folder above, if this one is part of an exchange there that has not finished."""
    for parent in folder.parents:
        inside = folder.relative_to(parent)
        if any(os.path.isdir(parent / WORK / step / inside) for step in (OLD, READY)):  # noqa: PTH112
            return parent
    return None


def read_current(folder: Path, name: str) -> bytes | None:
    """A file of the folder's result, even during an exchange. None if it has no such file."""
    root = unsettled_parent(folder) or folder
    work, inside = root / WORK, folder.relative_to(root) / name
    if os.path.isdir(work / READY):  # noqa: PTH112  (never raises)
        places = work / READY / inside, folder / name
    else:
        places = folder / name, work / OLD / inside
    for path in places:
        try:
            return _with_retries(read_bytes, path)
        except InputError as fault:
            if fault.code != "file_not_found":
                raise
    return None


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    _with_retries(source.replace, target)


def _with_retries(step: Callable[[Path], T], path: Path) -> T:
    """Try again for a while, in case another process is just reading or moving the file."""
    for _ in range(RETRIES):
        try:
            return step(path)
        except InputError as fault:
            if fault.code != "unreadable_file":
                raise
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.ENOTEMPTY):
                raise
        time.sleep(0.05)
    return step(path)
