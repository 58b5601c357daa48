"""Read loads, generators, PV systems and storage. Powers keep the engine's own signs."""

from typing import Any

import numpy as np
from dss import dss
from numpy.typing import NDArray

from dssopf.opendss.worker.faults import DEVICES
from dssopf.opendss.worker.objects import Objects
from dssopf.opendss.worker.read_elements import Record, read_ports
from dssopf.opendss.worker.session import circuit

UNSET_BASE_VOLTS = 7200.0
VARIABLE = 0
CURRENT_LIMITED = 7  # the generator model, which stands for a PV system's LimitCurrent too


def read_devices() -> list[Record]:
    records = []
    for kind in DEVICES:
        objects = Objects(kind)
        if len(objects):
            record = read_ports(objects) | {
                "delta": objects.ints("conn") == 1,
                "model": objects.ints("model"),
                "vmin": objects.floats("vminpu"),
                "vmax": objects.floats("vmaxpu"),
                "open": objects.open_conductors(),
            }
            record["base_volts"] = _base_volts(objects, record["phases"], record["delta"])
            if kind != "load":
                record["balanced"] = objects.ints("balanced") != 0
                record["rated_kva"] = objects.floats("kva")
                record["bus"], record["kv"] = objects.texts("bus1"), objects.floats("kv")
            records.append(record | DETAILS[kind](objects))
    return records


def _base_volts(objects: Objects, phases: NDArray[Any], delta: NDArray[Any]) -> NDArray[Any]:
    """The voltage across one phase of each device that counts as 1 pu."""
    order, volts = objects.order, objects.floats("kv") * 1e3
    set_at, several = np.maximum(order("kv"), order("conn")), phases > 1
    across_lines = delta & several
    if objects.kind in ("generator", "storage"):
        # These fix a line-to-neutral base when kV is set, by the number of phases until then.
        several |= order("phases") > set_at
    else:
        set_at = np.maximum(set_at, order("phases"))
    to_neutral = np.where(set_at > 0, volts / np.where(several, np.sqrt(3), 1), UNSET_BASE_VOLTS)
    return to_neutral * np.where(across_lines, np.sqrt(3), 1)


def growth(loads: Objects) -> NDArray[Any]:
    year = circuit.Solution.Year
    if year == 0:
        return np.ones(len(loads))
    factor = np.full(len(loads), (1 + circuit.Solution.pctGrowth / 100) ** (year - 1))
    shaped, shapes = loads.linked("growth", "growthshape")
    tables = zip(shapes.float_arrays("year"), shapes.float_arrays("mult"), strict=True)
    factor[shaped] = [_compound(years, rates, year) for years, rates in tables]
    return factor


def _compound(years: NDArray[Any], rates: NDArray[Any], year: int) -> float:
    """Each rate applies from its year until the next one's."""
    passed = np.arange(round(years[0]), year) if len(years) else np.zeros(0)
    return float(np.prod(rates[np.searchsorted(years.round(), passed, side="right") - 1]))


def _load(loads: Objects) -> Record:
    kw, kvar, model = loads.floats("kw"), loads.floats("kvar"), loads.ints("model")
    grown = growth(loads)
    factor = grown * np.where(loads.ints("status") == VARIABLE, circuit.Solution.LoadMult, 1)
    zipv = np.zeros((len(loads), 7))
    zipv[model == 8] = np.reshape(loads.where(model == 8).float_arrays("zipv"), (-1, 7))
    return {
        "kva": (kw + 1j * kvar) * factor,
        "unscaled_kvar": kvar,
        "growth": grown,
        "vlow": loads.floats("vlowpu"),
        "exponents": np.stack([loads.floats("cvrwatts"), loads.floats("cvrvars")], axis=1),
        "zipv": zipv,
    }


def _generator(units: Objects) -> Record:
    kva = np.array([complex(unit.kW, unit.kvar) for unit in circuit.Generators])
    # Setting any of these overwrites the kvar limits.
    overwritten = np.max([units.order(key) for key in ("kw", "kvar", "pf")], axis=0)
    holds = units.ints("model") == 3
    record = {"kva": kva, "unscaled_kvar": units.floats("kvar"), "max_kw": kva.real}
    record["lost_limits"] = np.zeros(len(units), bool)
    for key, name, none in (("minkvar", "min_kvar", -np.inf), ("maxkvar", "max_kvar", np.inf)):
        stated = units.order(key) > overwritten
        record[name] = np.where(stated | holds, units.floats(key), none)
        record["lost_limits"] |= (units.order(key) > 0) & ~stated
    several = units.count("CE_Get_NumPhases") > 1
    to_neutral = several & (units.ints("conn") != 1)
    target = units.floats("vpu") * units.floats("kv") * 1e3 / np.where(to_neutral, np.sqrt(3), 1)
    stuck = np.zeros(len(units), bool)  # an actual-kW shape overrides whatever is set later
    for key in ("daily", "yearly", "duty"):
        shaped, shapes = units.linked(key, "loadshape")
        stuck[shaped] |= shapes.ints("useactual") != 0
    # One that its dispatch value switches off is left drawing a ten-thousandth of its rating.
    rated_kw = units.floats("kw")
    off = (rated_kw != 0) & np.isclose(kva, -1e-4 * rated_kw, rtol=1e-9, atol=0)
    dry = (units.ints("usefuel") != 0) & (units.floats("%fuel") <= units.floats("%reserve"))
    if dry.any():
        first = np.cumsum(counts := units.count("CE_Get_NumConductors")) - counts
        dry &= np.add.reduceat(abs(units.amps()), first) == 0
        kva[dry] = record["unscaled_kvar"][dry] = 0
    record["min_kvar"][off | dry] = record["max_kvar"][off | dry] = 0
    return record | {
        "target_volts": np.where(holds & ~(off | dry), target, np.nan),
        "needs_stand_in": stuck,
        "balanced": (units.ints("balanced") != 0) & (units.ints("model") == CURRENT_LIMITED),
    }


def _inverter(units: Objects, max_kw: NDArray[Any], rated_kw: NDArray[Any]) -> Record:
    """What PV and storage share."""
    no_vars_kw, full_vars_kw = (
        rated_kw * np.maximum(units.floats(key), 0) / 100 for key in ("%pminnovars", "%pminkvarmax")
    )
    # The ramp of the var limits begins no lower than the cut-out power.
    cut_out_kw = units.floats("kva") * units.floats("%cutout") / 100
    cut_out_kw *= _efficiency(units, cut_out_kw)
    no_vars_kw = np.maximum(no_vars_kw, np.minimum(cut_out_kw, full_vars_kw))
    share = np.where(max_kw < full_vars_kw, max_kw / np.maximum(full_vars_kw, 1e-9), 1.0)
    share *= max_kw >= no_vars_kw
    limits = {"no_vars_kw": no_vars_kw, "full_vars_kw": full_vars_kw}
    for key, name, sign in (("kvarmax", "max_kvar", 1), ("kvarmaxabs", "min_kvar", -1)):
        stated = (units.order(key) > 0) | (units.order("kvarmax") > 0)
        limits[name] = sign * share * np.where(stated, units.floats(key), units.floats("kva"))
    return limits | {
        "max_kw": max_kw,
        "needs_stand_in": _governed(units),
        "unsupported": units.ints("controlmode") != 0,  # grid-forming
    }


def _efficiency(units: Objects, dc_kw: NDArray[Any]) -> NDArray[Any]:
    """Each inverter's efficiency at a DC power, extrapolating its curve as the engine does."""
    curved, curves = units.linked("effcurve", "xycurve")
    efficiency, level = np.ones(len(units)), dc_kw / np.maximum(units.floats("kva"), 1e-9)
    points = curves.float_arrays("xarray"), curves.float_arrays("yarray")
    for i, x, y in zip(np.flatnonzero(curved), *points, strict=True):
        efficiency[i] = y[0] if len(y) else 1.0
        if len(x) > 1:
            k = np.clip(np.searchsorted(x, level[i]) - 1, 0, len(x) - 2)
            efficiency[i] = y[k] + (level[i] - x[k]) * (y[k + 1] - y[k]) / (x[k + 1] - x[k])
    return efficiency


def _governed(units: Objects) -> NDArray[Any]:
    """Whether each unit is under an inverter control, whose modes can override a setpoint."""
    names: set[str] = set()
    for kind in ("invcontrol", "expcontrol"):
        for listed in Objects(kind, enabled=False).texts("derlist"):
            members = listed.lower().strip("[]").replace(",", " ").split()
            names.update(members or units.names)
    return np.array([name in names or name.partition(".")[2] in names for name in units.names])


def pv_output(units: Objects) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """What changes with the sun: each PV system's kVA, its panel's kW and its efficiency."""
    kva = np.array([complex(unit.kW, unit.kvar) for unit in circuit.PVSystems])
    plain = units.order("dynamiceq") == 0  # else its own variables hide the panel's
    panel, efficiency = np.zeros((2, len(units)))
    known = units if plain.all() else units.where(plain)
    panel[plain], efficiency[plain] = known.variable("PanelkW"), known.variable("Efficiency")
    return kva, panel, efficiency


def _pvsystem(units: Objects) -> Record:
    return pv_capability(units, *pv_output(units))


def pv_capability(
    units: Objects, kva: NDArray[Any], panel: NDArray[Any], efficiency: NDArray[Any]
) -> Record:
    """The PV systems' record at one `pv_output`, or at a row of it for each step."""
    pmpp, rated = units.floats("pmpp"), units.floats("kva")
    scripted = units.order("dynamiceq") > 0
    off = (kva.real == 0) & (panel < rated * units.floats("%cutin") / 100)
    off |= panel < rated * units.floats("%cutout") / 100
    ceiling = np.minimum(pmpp * units.floats("%pmpp") / 100, rated)
    available = np.where(off, 0, np.minimum(panel * efficiency, ceiling))
    record = _inverter(units, available, pmpp)
    record["unsupported"] |= scripted
    silent = off & (units.ints("varfollowinverter") != 0)
    record["min_kvar"][silent] = record["max_kvar"][silent] = 0
    record |= {"panel_kw": np.where(off, 0, panel * efficiency), "vars_off": silent}
    model = units.ints("model")
    model[(model == 1) & (units.ints("limitcurrent") != 0)] = CURRENT_LIMITED
    return record | {"kva": kva, "pmpp_kw": pmpp, "model": model}


def _storage(units: Objects) -> Record:
    rated_kw, stored, capacity = (units.floats(k) for k in ("kwrated", "kwhstored", "kwhrated"))
    reserve = capacity * units.floats("%reserve") / 100
    limit = np.minimum(rated_kw * units.floats("%kwrated") / 100, units.floats("kva"))
    idling_kw = rated_kw * units.floats("%idlingkw") / 100
    # A unit that runs may go on down to its cut-out power, but only this much always starts it.
    start_pct = np.maximum(units.floats("%cutin"), units.floats("%cutout"))
    start_kw = units.floats("kva") * start_pct / 100
    return _inverter(units, limit, rated_kw) | {
        "cut_in_kw": start_kw / _efficiency(units, start_kw),
        "idle_kw": -idling_kw / _efficiency(units, idling_kw),
        "idle_vars": (units.ints("varfollowinverter") == 0) | (units.floats("%cutout") <= 0),
        "kva": units.floats("kw") + 1j * units.floats("kvar"),
        "min_kw": np.where(stored < capacity, -limit, 0.0),
        "max_kw": np.where(stored > reserve, limit, 0.0),
        "idle": units.ints("state") == 0,
    }


def admittance_mode() -> bool:
    """`Set LoadModel=admittance` makes every device an impedance."""
    return bool(dss.ActiveCircuit.Solution.LoadModel == 2)


DETAILS = {"load": _load, "generator": _generator, "pvsystem": _pvsystem, "storage": _storage}
