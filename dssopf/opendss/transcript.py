"""Write an engine's state as the commands that built it, as far as those can be recovered."""

from collections import Counter

from dssopf.opendss.commands import number, quoted
from dssopf.opendss.engine_state import TRANSFORMER_KINDS, UNREAD, EngineState, Item

# How many objects of these classes every circuit starts with
BUILT_IN = {"loadshape": 1, "growthshape": 1, "tcc_curve": 10, "spectrum": 7, "vsource": 1}
# These refer to other circuit elements, so they are defined last, in this order.
DEPENDENT = (
    *("gicsource", "regcontrol", "capcontrol", "gendispatcher", "storagecontroller", "relay"),
    *("recloser", "fuse", "swtcontrol", "upfccontrol", "espvlcontrol", "invcontrol", "expcontrol"),
    *("energymeter", "sensor"),
)
BEFORE_ELEMENTS = ("allowduplicates", "longlinecorrection", "cktmodel")
# Properties that show only the active winding or conductor. The array properties replace them.
OF_ONE_WINDING = {"bus": "buses", "conn": "conns", "kv": "kvs", "kva": "kvas", "tap": "taps"} | {
    "%r": "%rs"
}
OF_ONE_CONDUCTOR = ("cond", "x", "h", "units")
CONDUCTOR_LISTS = ("wire", "wires", "cncable", "cncables", "tscable", "tscables")
CONDUCTOR_KEYS = {"wiredata": "wire", "cndata": "cncable", "tsdata": "tscable"}
# A shape read from a file has set none of its arrays.
ARRAYS = {
    "loadshape": ("npts", "interval", "hour", "mult", "qmult"),
    "tshape": ("npts", "interval", "hour", "temp"),
    "priceshape": ("npts", "interval", "hour", "price"),
    "growthshape": ("npts", "year", "mult"),
    "xycurve": ("npts", "xarray", "yarray"),
    "spectrum": ("numharm", "harmonic", "%mag", "angle"),
}
REBUILD = "calcvoltagebases"  # also brings every impedance up to date, and acts on no control
EMPTY = ("", "[]", "----")


def setting(key: str, value: str) -> str:
    return f"{key}={value if value[:1] in '[(' else quoted(value)}"


def transcript(circuit: EngineState) -> list[str]:
    options = circuit.options
    lines = [
        f"set defaultbasefrequency={options['basefrequency']}",
        f"new {quoted('circuit.' + circuit.name)}",
        "set " + " ".join(setting(key, options[key]) for key in BEFORE_ELEMENTS),
    ]
    seen: Counter[str] = Counter()
    disabled_last = _disabled_last(circuit)
    for name in sorted(circuit.items, key=_rank):
        kind = name.partition(".")[0]
        seen[kind] += 1
        is_new = seen[kind] > BUILT_IN.get(kind, 0)
        if is_new or kind == "vsource":
            words = _settings(kind, circuit.items[name])
            if name in disabled_last:
                words.append("enabled=yes")
            lines.append(" ".join(["new" if is_new else "edit", quoted(name), *words]))
    lines += [f"edit {quoted(name)} enabled=no" for name in disabled_last]
    later = (key for key in options if key not in (*BEFORE_ELEMENTS, "basefrequency"))
    return [*lines, *(f"set {setting(key, options[key])}" for key in later), REBUILD]


def _disabled_last(circuit: EngineState) -> list[str]:
    """The disabled inverters that must be on while the inverter controls are defined.

    A control takes its bus from an enabled unit. With none it gets a bus of its own, which makes
    the matrix singular. A unit on a bus that the circuit lacks cannot have been that unit.
    """
    if not circuit.has_inverter_controls:
        return []
    return [
        name
        for name, item in circuit.items.items()
        if name.startswith(("pvsystem.", "storage."))
        and item.values["enabled"] == "No"
        and (not circuit.buses or item.values["bus1"].partition(".")[0].lower() in circuit.buses)
    ]


def _rank(name: str) -> int:
    kind = name.partition(".")[0]
    return DEPENDENT.index(kind) if kind in DEPENDENT else -(kind == "dynamicexp") - 1


def _settings(kind: str, item: Item) -> list[str]:
    values, keys = item.values, [key for key in item.written if key not in UNREAD]
    if kind in ARRAYS:
        derived = ("points", "pmult", "sinterval", "minterval", "x", "y", *ARRAYS[kind])
        keys = [*ARRAYS[kind], *(key for key in keys if key not in derived)]
    elif kind in TRANSFORMER_KINDS:
        sizes = [key for key in ("phases", "windings") if key in keys]
        keys = sizes + [OF_ONE_WINDING.get(key, key) for key in keys if key not in (*sizes, "wdg")]
        keys = [key for key in keys if key in values and key != "rdcohms"]
    elif kind in ("invcontrol", "expcontrol"):
        keys = ["derlist" if key == "pvsystemlist" else key for key in keys]
    elif kind == "line" and (values["geometry"] or values["spacing"]):
        keys = ["earthmodel", *keys]  # an option when the line was made, and read only once
    elif kind == "linegeometry":
        return _geometry(item)
    elif kind == "capacitor" and "numsteps" in keys:  # it would split the steps' arrays again
        keys = ["numsteps", *(key for key in keys if key != "numsteps")]
    words = []
    for key in keys:
        if kind == "line" and key in CONDUCTOR_LISTS:
            words += _wires(item, key)
        elif values[key] not in EMPTY:
            words.append(setting(key, values[key]))
    return words


def _conductors(item: Item) -> list[tuple[str, str]]:
    """Each as the property that takes it, and its name."""
    parts = (str(name).partition(".") for name in (item.conductors or {}).get("Conductors", ()))
    return [(CONDUCTOR_KEYS.get(kind.lower(), "wire"), name) for kind, _, name in parts]


def _wires(item: Item, key: str) -> list[str]:
    names = [quoted(name) for kind, name in _conductors(item) if f"{kind}s" == key]
    return [f"{key}=[{' '.join(names)}]"] if names else []


def _geometry(item: Item) -> list[str]:
    values, found = item.values, item.conductors or {}
    words = [setting(key, values[key]) for key in ("nconds", "nphases")]
    placed = all(key in found for key in ("X", "H"))
    if values["spacing"] and not placed:
        words.append(setting("spacing", values["spacing"]))
    for i, (key, name) in enumerate(_conductors(item)):
        words += [f"cond={i + 1}", setting(key, name)] if name else []
        words += [f"x={number(found['X'][i])} h={number(found['H'][i])}"] if placed else []
        words += [f"units={found['Units'][i]}"] if placed and "Units" in found else []
    done = ("nconds", "nphases", "spacing", *OF_ONE_CONDUCTOR, *CONDUCTOR_LISTS, *UNREAD)
    return words + [setting(key, values[key]) for key in item.written if key not in done]


def restoring(name: str, now: Item, before: Item) -> list[str]:
    """The command that gives a device its earlier settings, with its power last."""
    keys = [key for key, value in before.values.items() if value != now.values[key]]
    power = ("kw", "kvar", "maxkvar", "minkvar", "state")
    derived = ("pf", "kva", "mva", "%discharge", "%charge", "%stored", "kwhstored", *power)
    words = [setting(key, before.values[key]) for key in keys if key not in derived]
    words += [setting(key, before.values[key]) for key in power if key in before.values]
    return [" ".join(["edit", quoted(name), *words])] if keys else []
