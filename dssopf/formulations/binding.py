"""The table of binding limits, from any solver's multipliers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dssopf.formulations.base import BREAKPOINT, Binding, Multiplier
from dssopf.network.arrays import Complexes, Floats
from dssopf.problem.problem import Problem

AT_BOUND = 1e-5  # pu, or as a share of a rating or of a unit's size


@dataclass(frozen=True)
class UnitMultipliers:
    """What the objective gains for each kW, kvar or kVA that a unit's own limit is eased.

    The last axis of each array runs over the rows of the controls.
    """

    upper: Floats  # a row for the kW injected, and one for the kvar
    lower: Floats
    kva: Floats
    power_factor: Floats  # for each kvar beyond it

    @classmethod
    def zeros(cls, count: int) -> "UnitMultipliers":
        return cls(np.zeros((2, count)), np.zeros((2, count)), np.zeros(count), np.zeros(count))


def binding_limits(
    problem: Problem,
    kva: Complexes,
    multipliers: Sequence[Multiplier],
    units: UnitMultipliers,
    least: float,
) -> tuple[Binding, ...]:
    """The network's binding limits, dearest first, and then the units'.

    Parameters
    ----------
    problem, kva
        The problem that was solved, and its optimal setpoints.
    multipliers, units
        The solver's multipliers of the network's limits, and of the units' limits.
    least
        A unit's multiplier counts as zero if it is under this, taken over the unit's whole size.
    """
    network = [_network_limit(problem, each) for each in multipliers if each.kind != BREAKPOINT]
    network.sort(key=lambda binding: -binding.shadow_price)
    return (
        *network,
        *_unit_bounds(problem, kva, units, least),
        *_unit_ratings(problem, kva, units, least),
    )


def _network_limit(problem: Problem, multiplier: Multiplier) -> Binding:
    limit_set, row = problem.limits.by_kind[multiplier.kind], multiplier.row
    is_upper, scale = multiplier.value > 0, float(limit_set.scale[row])
    limit = float((limit_set.upper if is_upper else limit_set.lower)[row])
    side, price = limit_set.side(is_upper), abs(multiplier.value) / scale
    return Binding(side, limit_set.name[row], limit * scale, limit_set.unit, price)


def _unit_bounds(
    problem: Problem, kva: Complexes, units: UnitMultipliers, least: float
) -> list[Binding]:
    controls, devices, found = problem.controls, problem.grid.devices, []
    size, setpoints = controls.size_kva, np.array([kva.real, kva.imag])
    free = ~controls.is_fixed & ~(controls.commit & (kva == 0))
    for is_upper, prices, bounds in (
        (True, units.upper, np.array([controls.max_kw, controls.max_kvar])),
        (False, units.lower, np.array([controls.min_kw, controls.min_kvar])),
    ):
        binds = free & (prices * size > least) & (abs(setpoints - bounds) < AT_BOUND * size)
        for part, row in zip(*np.nonzero(binds), strict=True):
            device, unit = controls.device[row], ("kW", "kvar")[part]
            sign = devices.table_sign[device]  # a load's bounds are on what it draws
            kind = ("max_" if is_upper == (sign > 0) else "min_") + unit.lower()
            limit, price = float(sign * bounds[part, row]), float(prices[part, row])
            found.append(Binding(kind, devices.name[device], limit, unit, price))
    return found


def _unit_ratings(
    problem: Problem, kva: Complexes, units: UnitMultipliers, least: float
) -> list[Binding]:
    """The kVA limits, then the power factor limits."""
    controls, found = problem.controls, []
    size, names = controls.size_kva, problem.grid.devices.name[controls.device]
    full = abs(kva) > controls.rated_kva - AT_BOUND * size
    for row in np.flatnonzero(full & (units.kva * size > least)):
        rated_kva, price = float(controls.rated_kva[row]), float(units.kva[row])
        found.append(Binding("kva", names[row], rated_kva, "kVA", price))
    running = ~(controls.commit & (kva == 0))
    for row in np.flatnonzero(running & (units.power_factor * size > least)):
        slope, kw = controls.kvar_per_kw[row], kva[row].real
        if slope != 0 and abs(kva[row].imag) >= slope * kw - AT_BOUND * size[row]:
            pf = float(1 / np.hypot(1, slope))
            price = float(units.power_factor[row] * kw / (slope * pf**3))
            found.append(Binding("min_pf", names[row], pf, "", price))
    return found
