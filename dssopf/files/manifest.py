"""The manifest: a hidden list of the files that dssopf wrote in a folder, with their SHA-256."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from dssopf.errors import DssopfWarning, InputError, listing, unknown_format
from dssopf.files import unlisted
from dssopf.files.swap import read_current
from dssopf.files.text import shown

MANIFEST = ".dssopf.json"
MANIFEST_FORMAT = 1
READ_ATTEMPTS = 50


def write_manifests(folder: Path) -> None:
    """List the folder's files. Each subfolder has its own list, so it can be copied or reused."""
    entries = sorted(path for path in folder.iterdir() if path.name != MANIFEST)
    folders = [path for path in entries if path.is_dir()]
    for path in folders:
        write_manifests(path)
    manifest = {
        "format": MANIFEST_FORMAT,
        "files": {path.name: _digest(path) for path in entries if path not in folders},
        "folders": [path.name for path in folders],
    }
    (folder / MANIFEST).write_bytes(json.dumps(manifest, indent=2).encode() + b"\n")


def earlier_output(folder: Path, replaced: Collection[Path] = ()) -> dict[Path, bool]:
    """The files of the result that the folder holds, and whether each is as dssopf wrote it.

    `replaced` are the paths that are about to be written.
    """
    if os.path.lexists(folder / MANIFEST):
        manifest = _parsed(folder, read_current(folder, MANIFEST))
        found = {
            folder / name: unlisted.is_plain_file(folder / name)
            and _digest(folder / name) == digest
            for name, digest in manifest["files"].items()
            if os.path.lexists(folder / name)
        }
        found[folder / MANIFEST] = True
        subfolders = [folder / name for name in manifest["folders"]]
    else:
        found, subfolders = unlisted.result_files(folder), unlisted.formulation_folders(folder)
    subfolders += {path.parent for path in replaced if path.parent.parent == folder}
    found = unlisted.batch_files(folder, replaced) | found
    for path in set(subfolders):
        if path.is_dir() and not path.is_symlink():
            found |= earlier_output(path, replaced)
    return found


def read_together(folder: Path, names: Collection[str]) -> dict[str, bytes]:
    """Those of the named files that exist, all of one result, even while it is being replaced."""
    folder = Path(os.path.realpath(folder))
    for _ in range(READ_ATTEMPTS):
        before = read_current(folder, MANIFEST)
        files = {name: data for name in names if (data := read_current(folder, name)) is not None}
        listed = {} if before is None else _listed(folder, before)
        changed = [
            name
            for name, data in files.items()
            if name in listed and hashlib.sha256(data).hexdigest() != listed[name]
        ]
        if listed and not changed and len(files) == len(names):
            return files
        # Either the user changed the folder, or a writer did. A second look tells which.
        if read_current(folder, MANIFEST) == before and all(
            read_current(folder, name) == files.get(name) for name in names
        ):
            if changed:
                message = f"changed since dssopf wrote {shown(folder)}: {listing(changed)}"
                warnings.warn(message, DssopfWarning, stacklevel=3)
            return files
        time.sleep(0.02)
    raise InputError("output_busy", f"{shown(folder)} keeps changing while it is read")


def _listed(folder: Path, data: bytes) -> dict[str, str]:
    """A result can be read without its manifest."""
    try:
        return _parsed(folder, data)["files"]
    except InputError:
        return {}


def _parsed(folder: Path, data: bytes | None) -> dict[str, Any]:
    try:
        manifest = json.loads(data or b"")
        if manifest["format"] != MANIFEST_FORMAT:
            raise unknown_format(shown(folder / MANIFEST), manifest["format"], MANIFEST_FORMAT)
        names = [*manifest["files"].keys(), *manifest["folders"]]
        # A name must not lead out of the folder, whoever wrote the list.
        if all(name not in ("", "..") and Path(name).name == name for name in names):
            return manifest
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    message = f"{shown(folder / MANIFEST)} is damaged: delete it, or choose another folder"
    raise InputError("output_exists", message)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
