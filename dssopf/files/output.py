"""The one place that writes output. A folder holds one result, which is replaced whole.

A study names its files, and writes them into a scratch folder:

    check_writable(out, ["hosting.csv"], inputs)  # before the work
    with staged(out, inputs) as scratch:
        write_csv(table, scratch / "hosting.csv")

A study that writes as it goes does its work inside `with staged(out, inputs, names)`.
"""

import errno
import os
import sys
import time
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dssopf.errors import InputError, listing
from dssopf.files import swap
from dssopf.files.csv_files import read_csv, write_csv
from dssopf.files.manifest import earlier_output, write_manifests
from dssopf.files.text import shown

__all__ = ["check_writable", "files_among", "read_csv", "staged", "write_csv", "writing"]

LOCK = ".dssopf.lock"
BATCH_RECORD = "batch.jsonl"
LOCK_WAIT_S = 30.0  # long enough for another run to save its files
DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(
    out_dir: str | os.PathLike[str], names: Iterable[str] = (), inputs: Iterable[Path] = ()
) -> None:
    """Fail now if `staged` would fail after the work. The parameters are as for `staged`."""
    out = _absolute(out_dir)
    with writing(out):
        _probe(out)
        in_use = os.path.lexists(out / LOCK) or swap.unsettled_parent(out)
        with ExitStack() as stack:
            if in_use or os.path.lexists(out / swap.WORK):
                stack.enter_context(_held(out))
            _old_files(out, names, tuple(inputs))


@contextmanager
def staged(
    out_dir: str | os.PathLike[str],
    inputs: Iterable[Path] = (),
    names: Collection[str] = (),
    keep: Collection[str] = (),
) -> Iterator[Path]:
    """Yield a scratch folder, whose files become the result in `out_dir` if the block succeeds.

    The earlier result's files are removed, and every other file stays. After a failure the
    folder is as it was. No other dssopf can write to it until the block ends.

    Parameters
    ----------
    out_dir
        The user's folder, which is made if need be.
    inputs
        Files that the study reads. They are never replaced or removed, even if dssopf wrote them.
    names
        The files that the block will write, such as "exact/buses.csv", to be checked before it
        starts. Those that it does write are checked when it ends, named or not.
    keep
        Files of the earlier result that are part of the new one, as a batch's record is.
    """
    out, inputs = _absolute(out_dir), tuple(inputs)
    scratch = out / swap.WORK / swap.NEW
    with ExitStack() as stack:
        with writing(out):
            _probe(out)
            stack.enter_context(_held(out))
            if names:
                _old_files(out, names, inputs, keep)
            # Not mkdtemp: on Windows, files made there stay readable by their owner alone.
            scratch.mkdir(parents=True)
        try:
            yield scratch
        except OSError as error:
            if error.errno in DISK_FAULTS or swap.WORK in str(error.filename):
                raise _unwritable(out, error) from None
            raise
        with writing(out):
            old = _old_files(out, map(str, swap.files_in(scratch)), inputs, keep)
            write_manifests(scratch)
            swap.exchange(out, old)


def files_among(*values: object) -> list[Path]:
    """Those of a study's arguments that name a file, as its `inputs`."""
    paths = (_absolute(value) for value in values if isinstance(value, str | os.PathLike))
    return [path for path in paths if os.path.isfile(path)]  # noqa: PTH113  (never raises)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error for the user."""
    try:
        yield
    except OSError as error:
        named = Path(error.filename) if isinstance(error.filename, str) else path
        hidden = named.name.startswith(".dssopf") or swap.WORK in named.parts
        raise _unwritable(path if hidden else named, error) from None


def _absolute(path: str | os.PathLike[str]) -> Path:
    expanded = os.path.expanduser(path)  # noqa: PTH111  (never raises on ~name)
    try:
        return Path(os.path.realpath(expanded))
    except (OSError, ValueError):
        return Path(expanded).absolute()


def _probe(out: Path) -> None:
    """Try to write, since on Windows `os.access` calls every folder writable."""
    nearest = next((folder for folder in (out, *out.parents) if os.path.lexists(folder)), out)
    if nearest.exists() and not nearest.is_dir():
        raise _not_a_folder(nearest)
    probe = nearest / f".dssopf-{uuid.uuid4().hex[:8]}"
    probe.mkdir()
    probe.rmdir()


def _old_files(
    out: Path, names: Iterable[str], inputs: Collection[Path], keep: Collection[str] = ()
) -> list[Path]:
    """The old files to be removed. Raises if any of them is not dssopf's to remove."""
    if not out.is_dir():
        return []
    targets = {out / name for name in names}
    for path in {
        parent for target in targets for parent in target.parents if out in parent.parents
    }:
        if path.is_symlink():
            raise _not_ours([path], "dssopf did not make")
        if path.exists() and not path.is_dir():
            raise _not_a_folder(path)
    earlier = earlier_output(out, targets)
    outgoing = sorted(
        path
        for path in {*targets, *earlier} - {out / name for name in keep}
        if os.path.lexists(path)
    )
    for path in outgoing:
        if path.is_dir():
            raise _unwritable(path, OSError(errno.EISDIR, "a folder has that name"))
        if path.exists() and any(given.exists() and given.samefile(path) for given in inputs):
            message = f"the output would replace the input {shown(path)}; choose another folder"
            raise InputError("output_is_input", message)
    if foreign := [path for path in outgoing if path not in earlier]:
        raise _not_ours(foreign, "dssopf did not write")
    if edited := [path for path in outgoing if not earlier[path]]:
        raise _not_ours(edited, "changed after dssopf wrote this folder")
    if sys.platform == "win32":
        for path in outgoing:
            _check_not_open(path)
    return [path.relative_to(out) for path in outgoing]


def _check_not_open(path: Path) -> None:
    """Windows cannot move a file that a spreadsheet has open."""
    try:
        path.open("r+b").close()
    except PermissionError:
        reason = "it is open in another program, or read-only"
        raise _unwritable(path, OSError(errno.EACCES, reason)) from None


@contextmanager
def _held(out: Path) -> Iterator[None]:
    """Create and lock the folder. Clean up a killed write on entry, and a failed one on exit."""
    if parent := swap.unsettled_parent(out):
        with _held(parent):
            pass
    made = [folder for folder in (out, *out.parents) if not os.path.lexists(folder)]
    try:
        out.mkdir(parents=True, exist_ok=True)
        with _locked(out):
            swap.settle(out)
            try:
                yield
            finally:
                with suppress(OSError):  # the next write tries again, and readers cope until then
                    swap.settle(out)
    finally:
        for folder in made:
            with suppress(OSError):  # it goes only if it is still empty
                folder.rmdir()


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """The system drops the lock when its holder dies, so none is ever stale."""
    import filelock

    lock, deadline = filelock.FileLock(out / LOCK), time.monotonic() + LOCK_WAIT_S
    while not lock.is_locked:
        try:
            lock.acquire(timeout=0.1)
        except filelock.Timeout:
            if (out / BATCH_RECORD).exists():
                raise InputError("batch_running", f"a batch is running in {shown(out)}") from None
            if time.monotonic() > deadline:
                message = f"another dssopf is writing to {shown(out)}"
                raise InputError("output_busy", message) from None
        except (OSError, NotImplementedError):
            break  # a file system without locks
    try:
        yield
    finally:
        if sys.platform != "win32":  # there, filelock removes it
            with suppress(OSError):
                (out / LOCK).unlink()  # while it is held, so that nobody else is holding it
        lock.release()


def _not_ours(paths: list[Path], why: str) -> InputError:
    remedy = f"move {'it' if len(paths) == 1 else 'them'}, or choose another folder"
    names = listing(map(shown, paths))
    return InputError("output_exists", f"the output would replace {names}, which {why}; {remedy}")


def _not_a_folder(path: Path) -> InputError:
    return InputError("output_not_a_folder", f"{shown(path)} is a file, not a folder")


def _unwritable(path: Path, error: OSError) -> InputError:
    reason = error.strerror or error
    return InputError("output_unwritable", f"cannot write to {shown(path)}: {reason}")
