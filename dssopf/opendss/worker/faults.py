"""Name the element behind a fault that the engine hides, or reports only as NaN."""

from collections.abc import Iterator

import numpy as np

from dssopf.opendss.worker import inverter_controls
from dssopf.opendss.worker.objects import Objects

DEVICES = ("load", "generator", "pvsystem", "storage")
DELIVERY = ("line", "transformer", "autotrans", "capacitor", "reactor", "gictransformer")
USER_WRITTEN_MODEL = {"generator": 6, "pvsystem": 3, "storage": 3}
SWITCHING_CONTROLS = ("swtcontrol", "relay", "recloser", "fuse")
GOVERNED = {
    "invcontrol": (("pvsystem", "storage"), "PV system or storage"),
    "expcontrol": (("pvsystem",), "PV system"),
}
SHAPE_VALUES = {
    "loadshape": ("mult", "pmult", "qmult", "pqcsvfile"),
    "tshape": ("temp",),
    "priceshape": ("price",),
    "growthshape": ("mult",),
    "xycurve": ("yarray", "points"),
}
SHAPE_FILES = ("csvfile", "sngfile", "dblfile")
# The error's code, the element and what is wrong with it
Fault = tuple[str, str, str]


def device_faults() -> Iterator[Fault]:
    """Faults after which even a converged solution means nothing."""
    for kind in DEVICES:
        objects = Objects(kind)
        if len(objects):
            yield from _values(objects)
            yield from _behaviours(objects)
    for control, (kinds, units) in GOVERNED.items():
        idle = [name for name in inverter_controls.waiting() if name.startswith(control)]
        if idle and not any(len(Objects(kind)) for kind in kinds):
            yield "bad_value", idle[0], f"has no {units} to act on, which OpenDSS cannot solve"


def _values(objects: Objects) -> Iterator[Fault]:
    power = "pmpp" if objects.kind == "pvsystem" else "kw"
    kw = objects.floats(power)
    by_pf = (objects.order("pf") > objects.order("kvar")) & (kw != 0)
    for wrong, what in (
        (objects.floats("kv") == 0, "kv=0"),
        (by_pf & (objects.floats("pf") == 0), "pf=0"),
        (~np.isfinite(kw + objects.floats("kvar")), "a power that is not a number"),
    ):
        for name in objects.names[wrong] if wrong.any() else ():
            yield "bad_value", name, f"has {what}"


def _behaviours(objects: Objects) -> Iterator[Fault]:
    model = objects.ints("model")
    if objects.kind == "load":
        zipped = objects.where(model == 8)
        for name in zipped.names[zipped.order("zipv") == 0]:
            yield "bad_value", name, "has model=8 but no ZIPV"
    else:
        for name in objects.where(model == USER_WRITTEN_MODEL[objects.kind]).names:
            yield "unsupported_element", name, "needs a user-written model, which is never loaded"
    phases = objects.count("CE_Get_NumPhases")
    for name in objects.where(phases > 3).names:
        yield "unsupported_element", name, "has more than three phases, which corrupts OpenDSS"
    opened = objects.open_conductors()
    if objects.kind != "generator" and opened.any():
        for name in objects.names[(opened > 0) & (opened < phases)]:
            remedy = "open the line's conductor, or define one element for each phase"
            yield "unsupported_element", name, f"is partly open, which OpenDSS gets wrong: {remedy}"


def aborting_faults() -> Iterator[Fault]:
    """Elements on which the engine's process ends when it builds their admittance."""
    banks = Objects("capacitor")
    by_matrix = banks.order("cmatrix") > np.maximum(banks.order("kvar"), banks.order("cuf"))
    banks = banks.where(by_matrix & (banks.ints("conn") == 1))
    # The engine writes two rows for each phase, however few the element's matrix has.
    rows = banks.count("CE_Get_NumConductors") * banks.count("CE_Get_NumTerminals")
    for name in banks.where(rows < 2 * banks.count("CE_Get_NumPhases")).names:
        remedy = "drop conn=delta, since a nodal cmatrix holds the connection, or give kvar or cuf"
        yield "bad_value", name, f"has conn=delta and a cmatrix, on which OpenDSS aborted: {remedy}"


def empty_shapes() -> list[str]:
    """The shapes and curves that lost their values because npts was not set first."""
    names: list[str] = []
    for kind, (values, *others) in SHAPE_VALUES.items():
        shapes = Objects(kind, enabled=False)
        given = np.max([shapes.order(key) for key in (values, *others, *SHAPE_FILES)], axis=0)
        empty = shapes.ints("npts") == 0
        # An npts after the values makes room for none. A mapped file's values are not shown.
        written = shapes.order(values) > 0
        if kind == "loadshape":
            written &= shapes.ints("memorymapping") == 0
        for i in np.flatnonzero(written & ~empty):
            one = Objects(kind, handles=[shapes.handles[i]])
            empty[i] = not len(one.float_arrays(values)[0])
        names += list(shapes.where(empty & (given > 0)).names)
    return names


def admittance_faults() -> Iterator[Fault]:
    """Once the matrix has been built: the linear elements that put NaN into it."""
    for objects in filter(len, map(Objects, ("vsource", *DELIVERY, "fault"))):
        for name, block in zip(objects.names, objects.yprims(), strict=True):
            if not np.isfinite(block).all():
                yield "bad_value", name, "has kv=0, or a rating or an impedance of zero"


def convergence_faults() -> Iterator[Fault]:
    """Loads with a neutral impedance (rneut), with which the engine does not converge."""
    loads = Objects("load")
    loads = loads.where((loads.floats("rneut") >= 0) & (loads.ints("conn") == 0))
    last = np.cumsum(loads.count("CE_Get_NumConductors")) - 1
    for name in loads.where(loads.nodes()[last] >= 0).names:
        remedy = "earth the neutral with a Reactor"
        yield "no_convergence", name, f"has rneut, with which OpenDSS does not converge: {remedy}"


def opened_loads() -> list[str]:
    """Opened loads. They inject stale values from the engine's memory until they are disabled."""
    loads = Objects("load")
    return list(loads.where(loads.open_conductors() >= loads.count("CE_Get_NumPhases")).names)
