"""Writes tables that are safe to open in a spreadsheet, and folders whole or not at all."""

import errno
import io
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from dssopf.errors import InputError
from dssopf.files.text import read_bytes, shown

if TYPE_CHECKING:
    import pandas as pd

# A cell that already looks escaped is escaped again, so that reading can always undo it.
_FORMULA = re.compile(r"\s*'*[-=+@]")
# Semicolons and tabs too, since a spreadsheet may split on them and expose a formula.
_NEEDS_QUOTES = re.compile(r'[,";\t\r\n]')


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Writes UTF-8 with floats in full and missing values empty. A named index is written too."""
    named = [name for name in frame.index.names if name and name not in frame.columns]
    if named:
        frame = frame.reset_index(level=named)
    columns = [[_field(str(name)), *_fields(column)] for name, column in frame.items()]
    lines = [",".join(row) or '""' for row in zip(*columns, strict=True)]
    try:
        Path(path).write_bytes("\n".join([*lines, ""]).encode("utf-8", "backslashreplace"))
    except OSError as error:
        raise _unwritable(Path(path), error) from None


def _fields(column: "pd.Series") -> list[str]:
    values = column.tolist()
    if column.dtype.kind in "fiub":
        fields = list(map(str, values))
    else:
        texts = {value: _field(value) for value in {v for v in values if isinstance(v, str)}}
        fields = [texts[v] if isinstance(v, str) else _quoted(str(v)) for v in values]
    for row in column.isna().to_numpy().nonzero()[0].tolist():
        fields[row] = ""
    return fields


def _field(text: str) -> str:
    return _quoted("'" + text.lstrip() if _FORMULA.match(text) else text)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


@contextmanager
def staged(out_dir: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yields a scratch folder, whose files move into `out_dir` only if the block succeeds.

    Files of the same name are replaced, unless one is among `inputs`, and all others stay.
    After any failure, `out_dir` is as it was.
    """
    out = _absolute(out_dir)
    made: list[Path] = []
    work = None
    try:
        try:
            _make_folders(out, made)
            # Inside `out`, so that publishing is a rename within one file system.
            work = Path(tempfile.mkdtemp(prefix=".dssopf-", dir=out))
            (work / "new").mkdir()
        except OSError as error:
            raise _unwritable(out, error) from None
        try:
            yield work / "new"
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise _unwritable(out, error) from None
            raise
        _spare(work / "new", out, inputs)
        _publish(work, out, made)
        made.clear()
    finally:
        if work:
            shutil.rmtree(work, ignore_errors=True)
        for folder in reversed(made):
            with suppress(OSError):
                folder.rmdir()


def check_writable(out_dir: str | os.PathLike[str]) -> None:
    """Fails now if `staged` is sure to fail after the work. Creates nothing."""
    out = _absolute(out_dir)
    nearest = next(folder for folder in (out, *out.parents) if os.path.exists(folder))  # noqa: PTH110
    _make_folders(nearest, [])  # refuses a file
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise _unwritable(out, OSError(errno.EACCES, os.strerror(errno.EACCES)))


def _absolute(folder: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(folder)).absolute()  # noqa: PTH111  (never raises on ~name)


def _spare(new: Path, out: Path, inputs: Iterable[Path]) -> None:
    targets = [out / path.relative_to(new) for path in new.rglob("*")]
    replaced = [target for target in targets if target.is_file()]
    for path in inputs if replaced else ():
        if path.exists() and any(path.samefile(target) for target in replaced):
            message = f"the output would replace the input {shown(path)}; choose another folder"
            raise InputError("output_is_input", message)


def _make_folders(folder: Path, made: list[Path]) -> None:
    if folder.is_dir():
        return
    if folder.exists():
        raise InputError("output_not_a_folder", f"{shown(folder)} is a file, not a folder")
    if folder.parent != folder:
        _make_folders(folder.parent, made)
    folder.mkdir(exist_ok=True)
    made.append(folder)


def _publish(work: Path, out: Path, made: list[Path]) -> None:
    moves: list[tuple[Path, Path, Path]] = []
    target = out
    try:
        for i, source in enumerate(sorted((work / "new").rglob("*"))):
            target = out / source.relative_to(work / "new")
            if source.is_dir():
                _make_folders(target, made)
                continue
            if target.is_dir():
                raise IsADirectoryError(errno.EISDIR, "a folder has that name")
            old = work / f"old{i}"
            moves.append((source, target, old))
            if os.path.lexists(target):
                target.replace(old)
            source.replace(target)
    except BaseException as error:  # Ctrl-C too
        for source, placed, old in reversed(moves):
            with suppress(OSError):
                if os.path.lexists(old):
                    old.replace(placed)
                elif not source.exists():
                    placed.unlink()
        if isinstance(error, OSError):
            raise _unwritable(target, error) from None
        raise


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError("output_unwritable", f"cannot write to {shown(path)}: {error.strerror}")


def read_csv(path: Path, text_columns: Sequence[str]) -> "pd.DataFrame":
    """Reads back what `write_csv` wrote, exactly. A name such as 0650 or NA stays a text."""
    import pandas as pd

    # Older parsers round the last digit unless they are told not to; newer ones lack the option.
    older = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if older else {}
    try:
        frame = pd.read_csv(
            io.StringIO(read_bytes(path).decode("utf-8-sig")),
            dtype=dict.fromkeys(text_columns, "str"),
            keep_default_na=False,
            na_values=[""],
            **exact,
        )
    except ValueError as fault:
        raise InputError(
            "bad_result", f"{shown(path)} is not as dssopf wrote it: {fault}"
        ) from None
    for name in set(text_columns) & set(frame.columns):
        frame[name] = frame[name].str.replace(r"^'(?='*[-=+@])", "", regex=True)
    return frame
