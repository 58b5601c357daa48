"""Finds the file that a script means, as Windows would, and the master script of a folder."""

import os
import re
import unicodedata
from pathlib import Path

from dssopf.errors import InputError, listing
from dssopf.files.text import nearest_file, read_text, shown

_ELSEWHERE = re.compile(r"[A-Za-z]:|[\\/]")
_CIRCUIT = re.compile(r"^[ \t]*new[ \t]+(?:\w+[ \t]*=[ \t]*)?[\"']?circuit\.", re.I | re.M)
_INCLUDE = re.compile(r"^[ \t]*(red|com)\w*[ \t]+([^!\n]+)", re.I | re.M)


def is_absolute(reference: str) -> bool:
    """Whether a path starts at a drive or a root, on any system."""
    return _ELSEWHERE.match(reference) is not None


def find(folder: Path | None, reference: str) -> Path | None:
    """The existing path that `reference` names from `folder`, in any letter case."""
    reference = reference.strip().replace("\\", "/")
    if folder is None and not is_absolute(reference):
        return None
    path = Path(os.path.normpath(os.path.join(folder or "", reference)))  # noqa: PTH118
    if os.path.exists(path):  # noqa: PTH110  (unlike Path.exists, it never raises)
        return path
    found = next((parent for parent in path.parents if os.path.isdir(parent)), None)  # noqa: PTH112
    if found is None:
        return None
    for part in path.relative_to(found).parts:
        key = _key(part)
        matches = [name for name in _entries(found) if _key(name) == key]
        if not matches:
            return None
        exact = [name for name in matches if shown(name) == shown(part)]
        if len(exact or matches) > 1:
            raise InputError(
                "ambiguous_file",
                f"'{reference}' could be {' or '.join(sorted(map(shown, matches)))}; "
                "spell it exactly",
            )
        found /= (exact or matches)[0]
    return found


def tails(reference: str) -> list[str]:
    """Ever shorter endings of a path from another computer, to look for beside the script."""
    parts = [part for part in reference.replace("\\", "/").split("/")[1:] if part]
    return ["/".join(parts[i:]) for i in range(len(parts))]


def hint(folder: Path | None, reference: str) -> str:
    """The tail of a message that offers the name nearest to a missing file's."""
    parent, _, name = reference.replace("\\", "/").rpartition("/")
    there = find(folder, parent or ".")
    return nearest_file(there / name) if there and name else ""


def master_script(folder: Path) -> Path:
    """The one script in a folder that builds the whole circuit."""
    texts = {}
    for name in _entries(folder):
        if name.lower().endswith(".dss") and not name.startswith("."):
            try:
                texts[name] = read_text(folder / name)
            except InputError:
                continue
    includes = {name: _INCLUDE.findall(text) for name, text in texts.items()}
    roots = {name for name, text in texts.items() if _CIRCUIT.search(text)}
    # A script that pulls in `New Circuit` with Redirect may hold the rest of the feeder.
    for _ in texts:
        pattern = "|".join(re.escape(_key(name)[:-4]) for name in roots)
        pulls = re.compile(rf"""(?<![\w-])(?:{pattern})(?:\.dss|(?![\w.\\/-]))""")
        more = {
            name
            for name in texts.keys() - roots
            if any(verb.lower() == "red" and pulls.search(_key(to)) for verb, to in includes[name])
        }
        if not roots or not more:
            break
        roots |= more
    masters = [
        name
        for name in texts
        if "master" in name.lower()
        and (name in roots or (includes[name] and not name.lower().startswith("run")))
    ]
    for candidates in (masters, sorted(roots | set(masters))):
        if len(candidates) == 1:
            return folder / candidates[0]
    if candidates:
        raise InputError(
            "several_masters",
            f"{shown(folder)} holds several circuits; "
            f"name one of {listing(map(shown, candidates), 12)}",
        )
    below = [
        shown(Path(name, inner))
        for name in _entries(folder)
        for inner in _entries(folder / name)
        if inner.lower().endswith(".dss") and re.match(r"(?!run).*master", inner.lower())
    ]
    advice = f"; name one of {listing(below, 12)}" if below else ""
    raise InputError(
        "no_master", f"{shown(folder)} holds no .dss script that defines a circuit{advice}"
    )


def _entries(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))  # noqa: PTH208
    except (OSError, ValueError):
        return []


def _key(name: str) -> str:
    # macOS stores accents apart from their letters; Windows ignores case.
    return name.lower() if name.isascii() else unicodedata.normalize("NFKC", shown(name)).casefold()
