"""Replay many small changes to the base state, a batch of them in each call to the engine."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dssopf.network.arrays import GROUND, Complexes, Ints
from dssopf.network.dispatch import Dispatch, State
from dssopf.opendss import engine, writeback
from dssopf.opendss.active_dispatch import write_active_dispatch, write_active_schedule
from dssopf.opendss.assemble import Record
from dssopf.opendss.commands import number, quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.horizon import Timeline
from dssopf.opendss.replay import replayed_state
from dssopf.opendss.schedule import STEP

ENTRIES_PER_CALL = 5_000_000  # voltages and currents in one reply, at 16 bytes each
MOST_UNITS_PER_CALL = 100  # idle ones slow every solve


@dataclass(frozen=True)
class NewUnit:
    """A constant-power unit to try at several sizes, with the same power on each phase."""

    start: Ints  # node, by device phase
    end: Ints
    kva: Complexes  # injected, by size


@dataclass(frozen=True)
class UnitReplay:
    """OpenDSS's answer with a new unit of one size. A state is None if it does not converge."""

    base: State
    state: State | None
    tripped: State | None  # without the unit, before any controller answers
    delivered_kva: complex


def base_opening(feeder: Feeder, active: bool = False, loop_gain: float | None = None) -> str:
    """The commands that bring the compiled script to its base state, with its controllers held.

    With `active`, the controllers are made ready to be switched on; `loop_gain` is as for
    `write_active_dispatch`.
    """
    if active:
        return write_active_dispatch(feeder, Dispatch(), loop_gain).text + "set controlmode=off\n"
    return writeback.write_dispatch(feeder, Dispatch()).text


def step_opening(
    timeline: Timeline, step: int, active: bool = False, loop_gain: float | None = None
) -> str:
    """As `base_opening`, for one step of a horizon, counted from 0."""
    feeder, opening = timeline.steps[step], timeline.opening
    if active:
        alone = replace(timeline, steps=(feeder,))
        opening = write_active_schedule(alone, [Dispatch()], loop_gain).text.partition(STEP)[0]
    hour, second = divmod(round(3600 * timeline.ends_h[step]), 3600)
    lines = [opening.rstrip(), f"set controlmode=off hour={hour} sec={second}"]
    for store in timeline.stores:  # what storage does at a step depends on the steps before it
        kva, device = feeder.grid.devices.kva[store.device], store.device
        if kva.real > 0:
            lines.append(f"edit {quoted(store.name)} %stored=100")
        else:
            lines.append(f"edit {quoted(store.name)} %stored=0")
        lines.append(writeback.setpoint(feeder, device, kva))
    return "\n".join(lines) + "\n"


def _solves_per_call(feeder: Feeder) -> int:
    return max(1, ENTRIES_PER_CALL // (len(feeder.grid.nodes) + len(feeder.grid.elements.node)))


def replay_units(
    feeder: Feeder, units: Sequence[NewUnit], opening: str, active: bool = False
) -> Iterator[list[UnitReplay]]:
    """For each unit, the answer at each of its sizes, alone on the base state.

    With the controllers held, the first size is solved from the base state, and each other from
    the one before, as when a unit's output rises.

    Parameters
    ----------
    opening
        From `base_opening` or `step_opening`.
    active
        Whether the feeder's controllers act. Since they remember their last moves, each size
        then gets a fresh compile.
    """
    sizes = max((len(unit.kva) for unit in units), default=1) * (2 if active else 1)
    count = int(np.clip(_solves_per_call(feeder) // sizes, 1, MOST_UNITS_PER_CALL))
    for first in range(0, len(units), count):
        batch = units[first : first + count]
        yield from _replay_units(feeder, batch, active, opening)


def _replay_units(
    feeder: Feeder, units: Sequence[NewUnit], active: bool, opening: str
) -> Iterator[list[UnitReplay]]:
    lines = [opening]
    device_phases: list[list[str]] = []
    probes, switch_off = [], ""
    for i, unit in enumerate(units):
        names = [
            f"generator.dssopf_probe_{i}_{device_phase}" for device_phase in range(len(unit.start))
        ]
        lines += map(_generator, [feeder] * len(names), names, unit.start, unit.end)
        texts, own_off = [_sized(names, kva) for kva in unit.kva], _sized(names, 0j)
        if active:
            tripping = f"{own_off}set controlmode=off"
            probes += [[f"{text}set controlmode=static", tripping] for text in texts]
        else:
            probes.append([switch_off + texts[0], *texts[1:]])
        switch_off = own_off
        device_phases.append(names)
    layout, answers = _solve(feeder, lines, probes, "generator", recompile=active)
    base, records = replayed_state(feeder, layout, {}), itertools.chain.from_iterable(answers)
    for unit, names in zip(units, device_phases, strict=True):
        found = []
        for _ in unit.kva:
            record = next(records)
            tripped = _state(feeder, layout, next(records)) if active else base
            kva = sum(record["injected_kva"][name] for name in names) if record else np.nan
            found.append(UnitReplay(base, _state(feeder, layout, record), tripped, complex(kva)))
        yield found


def _solve(
    feeder: Feeder, opening: list[str], probes: list[list[str]], watched: str, recompile: bool
) -> tuple[Record, list[list[Record | None]]]:
    lines = [*opening, *(writeback.OWN_IMPEDANCES if feeder.admittance_mode else ())]
    return engine.call(
        "probes:solve_probes",
        feeder.script,
        feeder.timeout_s,
        opening="\n".join(lines) + "\n",
        probes=probes,
        watched=watched,
        recompile=recompile,
    )


def _state(feeder: Feeder, layout: Record, record: Record | None) -> State | None:
    return None if record is None else replayed_state(feeder, layout | record, {})


def _generator(feeder: Feeder, name: str, start: int, end: int) -> str:
    """An idle one-phase generator between two nodes of a bus."""
    nodes = feeder.grid.nodes
    bus, far = feeder.grid.buses.name[nodes.bus[start]], 0 if end == GROUND else nodes.number[end]
    place = quoted(f"{bus}.{nodes.number[start]}.{far}")
    # The engine iterates on an admittance that it takes from kV, and converges best with little.
    rating = f"kv={number(100 * nodes.base_volts[start] / 1e3)}"
    return f"new {name} phases=1 bus1={place} {rating} {writeback.GENERATOR} kw=0 kvar=0"


def _sized(names: list[str], kva: complex) -> str:
    share = kva / len(names)
    return "".join(f"edit {n} kw={number(share.real)} kvar={number(share.imag)}\n" for n in names)


def replay_loads(
    feeder: Feeder, loads: Ints, kva: Complexes, opening: str
) -> Iterator[State | None]:
    """OpenDSS's answer to each row of `kva`, the constant power that each of these loads injects.

    An answer is None if it does not converge, and has the powers of loads only. `opening` is as
    for `replay_units`.
    """
    count = _solves_per_call(feeder)
    for first in range(0, len(kva), count):
        probes = [
            ["\n".join(map(partial(writeback.setpoint, feeder), loads, row))]
            for row in kva[first : first + count]
        ]
        layout, answers = _solve(feeder, [opening], probes, "load", recompile=False)
        for (record,) in answers:
            yield _state(feeder, layout, record)
