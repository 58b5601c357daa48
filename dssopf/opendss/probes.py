"""Replay many small changes to the base state, a batch of them in each call to the engine."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dssopf.network.arrays import GROUND, Complexes, Ints
from dssopf.network.dispatch import Dispatch, State
from dssopf.opendss import engine, writeback
from dssopf.opendss.assemble import Record
from dssopf.opendss.commands import number, quoted
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import laid_out

ENTRIES_PER_CALL = 5_000_000  # voltages and currents in one reply, at 16 bytes each
MOST_UNITS_PER_CALL = 100  # idle ones slow every solve


@dataclass(frozen=True)
class NewUnit:
    """A constant-power unit to try at several sizes. It splits its power equally over its legs."""

    start: Ints  # node, by leg
    end: Ints
    kva: Complexes  # injected, by size


@dataclass(frozen=True)
class UnitAnswer:
    """OpenDSS's answer with a new unit of one size. A state is None if it does not converge."""

    base: State
    state: State | None
    tripped: State | None  # without the unit, before any controller answers
    delivered_kva: complex


def base_opening(feeder: Feeder) -> str:
    """The commands that bring the compiled script to its base state, with its controllers held."""
    return writeback.write_dispatch(feeder, Dispatch()).text


def _solves_per_call(feeder: Feeder) -> int:
    return max(1, ENTRIES_PER_CALL // (len(feeder.grid.nodes) + len(feeder.grid.elements.node)))


def replay_units(
    feeder: Feeder, units: Sequence[NewUnit], active: bool = False, opening: str | None = None
) -> Iterator[list[UnitAnswer]]:
    """For each unit, the answer at each of its sizes, alone on the base state.

    With the controllers held, the first size is solved from the base state, and each other from
    the one before, as when a unit's output rises.

    Parameters
    ----------
    active
        Whether the feeder's controllers act. Since they remember their last moves, each size
        then gets a fresh compile.
    opening
        Commands that set the moment to study, such as a step of a horizon; else the base state.
    """
    sizes = max((len(unit.kva) for unit in units), default=1) * (2 if active else 1)
    count = int(np.clip(_solves_per_call(feeder) // sizes, 1, MOST_UNITS_PER_CALL))
    for first in range(0, len(units), count):
        batch = units[first : first + count]
        yield from _replay_units(feeder, batch, active, opening or base_opening(feeder))


def _replay_units(
    feeder: Feeder, units: Sequence[NewUnit], active: bool, opening: str
) -> Iterator[list[UnitAnswer]]:
    lines = [opening, *(writeback.OWN_IMPEDANCES if feeder.admittance_mode else ())]
    legs: list[list[str]] = []
    probes, switch_off = [], ""
    for i, unit in enumerate(units):
        names = [f"generator.dssopf_probe_{i}_{leg}" for leg in range(len(unit.start))]
        lines += map(_generator, [feeder] * len(names), names, unit.start, unit.end)
        texts, own_off = [_sized(names, kva) for kva in unit.kva], _sized(names, 0j)
        if active:
            tripping = f"{own_off}set controlmode=off"
            probes += [[f"{text}set controlmode=static", tripping] for text in texts]
        else:
            probes.append([switch_off + texts[0], *texts[1:]])
        switch_off = own_off
        legs.append(names)
    layout, answers = engine.call(
        "probes:solve_probes",
        feeder.script,
        feeder.timeout_s,
        opening="\n".join(lines) + "\n",
        probes=probes,
        watched="generator",
        recompile=active,
    )
    base, records = laid_out(feeder, layout, {}).state, itertools.chain.from_iterable(answers)
    for unit, names in zip(units, legs, strict=True):
        found = []
        for _ in unit.kva:
            record = next(records)
            tripped = _state(feeder, layout, next(records)) if active else base
            kva = sum(record["injected_kva"][name] for name in names) if record else np.nan
            found.append(UnitAnswer(base, _state(feeder, layout, record), tripped, complex(kva)))
        yield found


def _state(feeder: Feeder, layout: Record, record: Record | None) -> State | None:
    return None if record is None else laid_out(feeder, layout | record, {}).state


def _generator(feeder: Feeder, name: str, start: int, end: int) -> str:
    """An idle one-phase generator between two nodes of a bus."""
    nodes = feeder.grid.nodes
    bus, far = feeder.grid.buses.name[nodes.bus[start]], 0 if end == GROUND else nodes.number[end]
    place = quoted(f"{bus}.{nodes.number[start]}.{far}")
    # The engine iterates on an admittance that it takes from kV, and converges best with none.
    rating = "kv=1e6"
    return f"new {name} phases=1 bus1={place} {rating} {writeback.GENERATOR} kw=0 kvar=0"


def _sized(names: list[str], kva: complex) -> str:
    share = kva / len(names)
    return "".join(f"edit {n} kw={number(share.real)} kvar={number(share.imag)}\n" for n in names)


def replay_loads(
    feeder: Feeder, loads: Ints, kva: Complexes, opening: str | None = None
) -> Iterator[State | None]:
    """OpenDSS's answer to each row of `kva`, the constant power that each of these loads injects.

    An answer is None if it does not converge, and has the powers of loads only. `opening` is as
    for `replay_units`.
    """
    lines = [opening or base_opening(feeder)]
    lines += writeback.OWN_IMPEDANCES if feeder.admittance_mode else ()
    count = _solves_per_call(feeder)
    for first in range(0, len(kva), count):
        probes, before = [], np.full(len(loads), np.nan)
        for row in kva[first : first + count]:
            changed = np.flatnonzero(row != before)
            probes.append(["\n".join(writeback.setpoint(feeder, loads[i], row[i]) for i in changed)])
            before = row
        layout, answers = engine.call(
            "probes:solve_probes",
            feeder.script,
            feeder.timeout_s,
            opening="\n".join(lines) + "\n",
            probes=probes,
            watched="load",
            recompile=False,
        )
        for (record,) in answers:
            yield _state(feeder, layout, record)
