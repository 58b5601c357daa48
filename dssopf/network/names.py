"""Find elements and buses by a name or a glob pattern."""

import re
from fnmatch import translate

from dssopf.errors import InputError, suggest
from dssopf.network.arrays import Texts


def matching(pattern: str, names: Texts, what: str, classed: bool = True) -> list[int]:
    """The names that a name or a glob pattern picks. An element's class may be left out."""
    wanted = pattern.strip().lower()
    glob = re.compile(translate(wanted.replace("[", "[[]"))).match
    found = [i for i, name in enumerate(names) if glob(name)]
    if not found and classed:
        found = [i for i, name in enumerate(names) if glob(name.partition(".")[2])]
        if len(found) > 1 and not set(wanted) & set("*?"):
            choices = " or ".join(names[found])
            raise InputError("ambiguous_element", f"{what}: '{pattern}' could be {choices}")
    if not found:
        short = (
            [name.partition(".")[2] for name in names] if classed and "." not in wanted else names
        )
        hint = suggest(wanted, short)
        if what == "units" and wanted.startswith("load.") and not hint.count("'load."):
            hint = " (a load is a unit only with control loads)"
        raise InputError("unknown_element", f"{what}: nothing is named '{pattern}'{hint}")
    return found
