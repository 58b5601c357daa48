"""The one decoder for scripts, tables and study files."""

import codecs
import difflib
import io
import os
import re
import stat
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dssopf.errors import InputError

MAX_FILE_BYTES = 512 * 2**20
MAX_LINE_BYTES = 16 * 2**20  # of a file that is read in pieces
_PIECE_BYTES = 2**20

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_ODD_SPACE = re.compile(r"[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\u2060\u202a-\u202e]")
# Windows passes the five bytes that cp1252 leaves undefined through unchanged.
_CP1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file in any common encoding, with `\\n` line ends and only ordinary spaces."""
    return decode(read_bytes(path), shown(path))[0]


def read_bytes(path: str | os.PathLike[str], max_bytes: int | None = None) -> bytes:
    """The content of an ordinary file of at most `max_bytes`, or else MAX_FILE_BYTES."""
    with opened(path, max_bytes or MAX_FILE_BYTES) as file:
        return file.read()


@contextmanager
def opened(path: str | os.PathLike[str], max_bytes: int) -> Iterator[BinaryIO]:
    """An ordinary file, open for reading. Every fault of the system becomes an InputError."""
    try:
        status = os.stat(path)  # noqa: PTH116  (building a Path costs more than the read)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError("not_a_file", f"{shown(path)} is {kind}, not a file")
        if status.st_size > max_bytes:
            raise InputError(
                "file_too_large",
                f"{shown(path)} is larger than the limit of {max_bytes // 2**20:,} MB",
            )
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
            yield file
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(
            "file_not_found", f"cannot find {shown(path)}{nearest_file(Path(path))}"
        ) from None
    except OSError as error:
        raise InputError(
            "unreadable_file", f"cannot read {shown(path)}: {error.strerror}"
        ) from None


def decode(data: bytes, label: str) -> tuple[str, str]:
    """The tidied text and the encoding that it was in. `label` names the file in errors."""
    encoding = _wide_encoding(data)
    if encoding:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise _binary(label) from None
    else:
        text, encoding = _decode_narrow(data)
    return _checked(text, label), encoding


def read_pieces(path: str | os.PathLike[str], max_bytes: int) -> Generator[str, None, None]:
    """The text that `read_text` gives, in pieces of whole lines, so that it is never all held."""
    label = shown(path)
    with opened(path, max_bytes) as file:
        data = file.read(_PIECE_BYTES)
        encoding = _wide_encoding(data)
        # Latin-1 preserves the bytes until a whole line can be tested for UTF-8 or cp1252.
        decoder, rest = codecs.getincrementaldecoder(encoding or "latin-1")(), ""
        while data:
            following = file.read(_PIECE_BYTES)
            try:
                text = rest + decoder.decode(data, final=not following)
            except UnicodeDecodeError:
                raise _binary(label) from None
            # A last \r may be the first half of \r\n.
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if following else len(text)
            text, rest, data = text[:end], text[end:], following
            if len(rest) > MAX_LINE_BYTES:
                _checked(rest, label)
                limit = f"the limit of {MAX_LINE_BYTES // 2**20} MB"
                raise InputError("file_too_large", f"{label} has a line longer than {limit}")
            yield _checked(text if encoding else _decode_narrow(text.encode("latin-1"))[0], label)


def _decode_narrow(data: bytes) -> tuple[str, str]:
    try:
        return data.decode("utf-8"), "utf-8"
    except UnicodeDecodeError:
        # Line by line, since files that two editors have touched hold both encodings.
        return "".join(map(_narrow, data.splitlines(keepends=True))), "cp1252"


def _checked(text: str, label: str) -> str:
    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
    if "\0" in text:
        # Some converters end a line with one zero. A run of them stands for lost text.
        text = text.replace("\0\r", "\r").replace("\0\n", "\n").removesuffix("\0")
    if "\0" in text or len(_CONTROL.findall(text, 0, 512)) > 2:
        raise _binary(label)
    return tidy(text)


def tidy(text: str) -> str:
    """Text with `\\n` line ends, ordinary spaces and no invisible marks."""
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    if "\f" in text:
        text = text.replace("\f", " ")
    if not text.isascii():
        text = _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))
    return text


def shown(path: str | os.PathLike[str]) -> str:
    """A path as printable text, whatever the locale made of its bytes."""
    name = os.fspath(path)
    return name if name.isascii() else _narrow(name.encode("utf-8", "surrogateescape"))


def nearest_file(path: Path) -> str:
    """The tail of a message that offers the nearest name in the folder of a missing file."""
    try:
        names = {shown(entry.name).lower(): shown(entry.name) for entry in path.parent.iterdir()}
    except (OSError, ValueError):
        return ""
    nearest = difflib.get_close_matches(shown(path.name).lower(), names, n=1)
    return f" (did you mean '{names[nearest[0]]}'?)" if nearest else ""


def _wide_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte, as most of the text is ASCII.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) * 4 > len(head) and min(even, odd) * 8 < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return ""


def _narrow(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(_CP1252)


def _binary(label: str) -> InputError:
    return InputError("binary_file", f"{label} is not a text file, or is damaged")
