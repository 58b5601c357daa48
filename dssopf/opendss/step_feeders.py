"""Build the feeder at each step of a horizon from the engine's arrays, and check our equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dssopf.errors import UnsupportedError, listing
from dssopf.network.arrays import Complexes, Floats, Ints, changed, with_ground_column
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.network.scaled_load_models import ScaledLoadModels
from dssopf.network.states import States, step_blocks, without_currents
from dssopf.network.storage import StorageUnit
from dssopf.opendss import check
from dssopf.opendss.assemble import Record
from dssopf.opendss.assemble_controllers import at_time
from dssopf.opendss.feeder import Feeder

SHAPED = ("kva", "min_kw", "max_kw", "min_kvar", "max_kvar")  # what a shape can change


def step_feeders(
    feeder: Feeder, stores: Sequence[StorageUnit], record: Record, ends_h: Floats
) -> list[Feeder]:
    """`record` has a row for each step in `volts`, `source_amps` and the devices' arrays."""
    grid, volts = feeder.grid, record["volts"]
    powers = _device_powers(grid, stores, record["devices"], len(ends_h))
    load_models = ScaledLoadModels(grid.devices, grid.device_phases.device)
    feeders: dict[int, Feeder] = {}
    for block in step_blocks(len(ends_h), len(grid.nodes)):
        steps = np.arange(len(ends_h))[block]
        scales = _source_scales(grid, volts[block], record["source_amps"][block])
        for sourced, at in _by_sources(grid, scales, steps):
            phases = grid.device_phases
            u = (phases.sense @ volts[at].T).T + 1e-30  # as in `DevicePhases.amps`
            va = load_models.at(powers["kva"][at]).power_va((abs(u) / phases.base_volts).ravel())
            phase_amps = np.conj(va.reshape(u.shape) / u)
            _check(feeder, sourced, volts[at], phase_amps, ends_h[at])
            bases = States.at(sourced, volts[at], phase_amps)
            ratings = _with_bank_output(grid, powers["max_kvar"][at], bases)
            for i, k in enumerate(at.tolist()):
                own = {key: values[k] for key, values in powers.items()}
                own |= {key: values[i] for key, values in ratings.items()}
                stepped = sourced.with_devices(grid.devices.with_powers(own))
                sun = [_row(found, k) for found in record["devices"] if grid.controllers.inverters]
                controllers = at_time(grid.controllers, stepped, sun, 3600 * ends_h[k])
                feeders[k] = _step(feeder, stores, stepped.with_controllers(controllers), bases[i])
    return [feeders[k] for k in range(len(ends_h))]


def _row(found: Record, step: int) -> Record:
    return {key: value if key in ("kind", "name") else value[step] for key, value in found.items()}


def _device_powers(
    grid: Grid, stores: Sequence[StorageUnit], records: Sequence[Record], steps: int
) -> dict[str, Floats]:
    """The fields of the devices that a shape changes, by step and device."""
    devices = grid.devices
    values = {key: np.tile(getattr(devices, key), (steps, 1)) for key in SHAPED}
    for found in records:
        at = np.array([devices.index.get(name, -1) for name in found["name"]])
        for key in SHAPED:
            if key in found:
                values[key][:, at[at >= 0]] = found[key][:, at >= 0]
    values["kva"] *= devices.table_sign
    for store in stores:
        values["min_kw"][:, store.device] = -store.limit_kw
        values["max_kw"][:, store.device] = store.limit_kw
    return values


def _source_scales(grid: Grid, volts: Complexes, source_amps: Complexes) -> Floats:
    """By step and source port: how its shape scales the source, found as its current minus Y·V."""
    elements, ports = grid.elements, np.arange(source_amps.shape[1])  # sources come first
    same_source = elements.owner[ports, None] == elements.owner[ports]
    own = elements.amps(np.zeros(len(grid.nodes)))[ports]
    now = source_amps - (elements.blocks[ports] @ with_ground_column(volts)[:, elements.node].T).T
    size = abs(own) ** 2 @ same_source
    scales = np.divide(
        (now * own.conj()).real @ same_source, size, where=size > 0, out=np.ones(now.shape)
    )
    scales[abs(scales - 1).max(axis=1) < 1e-11] = 1
    return scales.round(12)


def _by_sources(grid: Grid, scales: Floats, steps: Ints) -> list[tuple[Grid, Ints]]:
    """The grid at each level of its sources, with the steps that have it, in their order."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for step, scale in zip(steps.tolist(), scales.tolist(), strict=True):
        groups.setdefault(tuple(scale), []).append(step)
    elements, found = grid.elements, []
    for scale, at in groups.items():
        sourced = grid
        if set(scale) != {1}:
            by_port = changed(np.ones(len(elements.node)), slice(len(scale)), scale)
            sourced = grid.with_sources(elements.emf_volts * by_port, elements.fixed_amps * by_port)
        found.append((sourced, np.array(at)))
    return found


def _check(
    feeder: Feeder, grid: Grid, volts: Complexes, phase_amps: Complexes, ends_h: Floats
) -> None:
    unbalanced = check.unbalanced(grid, volts, phase_amps)
    if unbalanced.any():
        step = unbalanced.any(axis=1).argmax()
        cause = listing(check.suspects(grid, np.flatnonzero(unbalanced[step])))
        message = f"at {ends_h[step]:g} h our equations disagree with OpenDSS; the cause is {cause}"
        raise UnsupportedError("model_mismatch", f"{feeder.script.name}: {message}")


def _with_bank_output(grid: Grid, max_kvar: Floats, bases: States) -> Mapping[str, Floats]:
    """The ratings by step, with each bank rated for what it gives, if above its nameplate."""
    kvar = grid.bank_kvar(bases)
    above = (grid.devices.kind == "capacitor") & (kvar > max_kvar)
    rated_kva = np.where(above, kvar, grid.devices.rated_kva)
    return {"max_kvar": np.where(above, kvar, max_kvar), "rated_kva": rated_kva}


def _step(feeder: Feeder, stores: Sequence[StorageUnit], grid: Grid, base: State) -> Feeder:
    details = {}
    for store in stores:  # no stand-in: only the engine's Storage tracks energy
        idle = abs(grid.devices.kva[store.device].real - store.idle_kw) <= 1e-9 * store.rated_kva
        own = {"idle": idle, "needs_stand_in": False}
        details[store.name] = feeder.engine_details[store.name] | own
    engine_details = {**feeder.engine_details, **details} if details else feeder.engine_details
    base = without_currents(grid.elements, base)
    return replace(feeder, grid=grid, base=base, engine_details=engine_details)
