"""The controls that a study may name."""

import re
from collections.abc import Iterable
from typing import TypeVar

from dssopf.controls import caps, capvars, commit, loads, p, q, storage, switches, taps, vreg
from dssopf.controls.base import Control, DiscreteControl, PowerControl
from dssopf.errors import InputError

Kind = TypeVar("Kind", bound=Control)

# In the order of their variables, and of their rows in the dispatch
BUILT_IN = (
    *(p.ActivePower(), q.ReactivePower(), storage.StoragePower(), taps.TAPS, caps.CAPS),
    *(commit.Commitment(), loads.FlexibleLoads(), capvars.CapacitorVars(), vreg.VREG),
    switches.SWITCHES,
)
CONTROLS: dict[str, Control] = {control.name: control for control in BUILT_IN}
RESERVED_COLUMN = r"element|kw|kvar|kwh|time_h|(opendss|before|model|min|max|rated|capacity)_.*"


def register(control: DiscreteControl | PowerControl) -> None:
    """Let a study name a control in its `control` setting, here and in a batch's workers.

    Parameters
    ----------
    control
        An instance of a subclass of `DiscreteControl` or `PowerControl`. It replaces one that
        was registered under the same name, unless that is built in.

    Raises
    ------
    InputError
        The control lacks an attribute, or its name or a column is taken.

    Examples
    --------
    >>> class PvVars(dssopf.controls.PowerControl):
    ...     name, classes, frees = "pv_vars", ("pvsystem",), ("kvar",)
    >>> dssopf.controls.register(PvVars())
    >>> dssopf.solve("ieee13_pv", control="pv_vars").status
    'optimal'
    """
    if not isinstance(control, DiscreteControl | PowerControl):
        message = f"register takes an instance of DiscreteControl or PowerControl, not {control!r}"
        raise InputError("bad_setting", message)
    if fault := _fault(control):
        raise InputError("bad_setting", f"{type(control).__name__} cannot be registered: {fault}")
    CONTROLS[control.name] = control


def _fault(control: Control) -> str:
    needed = ["name", "classes"]
    if isinstance(control, DiscreteControl):
        needed += ["column", "opendss_property"]
    if lacking := [key for key in needed if not getattr(control, key, None)]:
        return f"it has no {', '.join(lacking)}"
    if control.name == "none" or control in BUILT_IN:
        return f"the name {control.name} is built in"
    columns = control.columns if isinstance(control, DiscreteControl) else ()
    for word in (control.name, *columns):
        if not re.fullmatch(r"[a-z][a-z0-9_]*", word):
            return f"'{word}' must be one word of lower-case letters, digits and underscores"
    taken = {c for other in of_kind(DiscreteControl) if other != control for c in other.columns}
    for column in columns:
        if column in taken or re.fullmatch(RESERVED_COLUMN, column):
            return f"the column {column} is taken"
    return ""


def added() -> list[Control]:
    """The registered controls that are not built in."""
    return [control for control in CONTROLS.values() if control not in BUILT_IN]


def choices() -> tuple[str, ...]:
    """The words that a study's `control` takes."""
    return (*CONTROLS, "none")


def of_kind(kind: type[Kind], names: Iterable[str] | None = None) -> list[Kind]:
    """The registered controls of a class, or those of them that are named."""
    wanted = CONTROLS if names is None else set(names)
    return [each for each in CONTROLS.values() if isinstance(each, kind) and each.name in wanted]
