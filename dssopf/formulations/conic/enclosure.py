"""Bounds on device powers, voltages and currents that hold for every feasible power flow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dssopf.formulations.conic.pairs import Pairs
from dssopf.network.arrays import Complexes, Floats
from dssopf.network.load_models import CUTOFF_STEEPNESS, LoadModels
from dssopf.problem.problem import Problem
from dssopf.problem.study import or_else

# As a share of the no-load voltage, for a node pair with no tighter limit. This rules out the
# low-voltage solutions of the power flow, where a constant power draws an unbounded current.
ASSUMED_RANGE = (0.5, 1.5)
SAMPLES = 33
CUTOFF_REACH_PU = 20 / CUTOFF_STEEPNESS  # this far above it, a cut-off scales by 1 to rounding


class LoadModelRange:
    """Samples of each load model between two voltages, including both sides of any jump."""

    def __init__(self, load_models: LoadModels, low_pu: Floats, high_pu: Floats) -> None:
        self.load_models, self.low_pu, self.high_pu = load_models, low_pu, high_pu
        no_cutoff = replace(load_models, cutoff_pu=0 * load_models.cutoff_pu)
        count = len(load_models)
        edges = np.vstack([np.zeros(count), load_models.edges_pu.T, np.full(count, np.inf)])
        # A ZIP cut-off scales the power towards zero, so zero is a fifth piece wherever it acts.
        reach = np.where(load_models.cutoff_pu > 0, load_models.cutoff_pu + CUTOFF_REACH_PU, -1)
        start = np.maximum(np.vstack([edges[:-1], edges[0]]), low_pu)
        end = np.minimum(np.vstack([edges[1:], reach]), high_pu)
        self._present = start <= end
        start, end = np.where(self._present, [start, end], low_pu)
        self._v, self._step = np.linspace(start, end, SAMPLES), (end - start) / (SAMPLES - 1)
        _, piece, device_phase = np.indices(self._v.shape).reshape(3, -1)
        s, _, bend = no_cutoff.take(device_phase).derivatives(
            self._v.ravel(), np.minimum(piece, 3), order=2
        )
        self._s, self._bend = ((x * (piece < 4)).reshape(self._v.shape) for x in (s, bend))

    def span(self, turn: complex, slope: Floats | float = 0.0) -> Floats:
        """The least and the most of Re(turn·s) − slope·v², allowing for what samples can miss."""
        values = (turn * self._s).real - slope * self._v**2
        margin = abs((turn * self._bend).real - 2 * slope).max(axis=0) * self._step**2 / 8
        least = np.where(self._present, values.min(axis=0) - margin, np.inf).min(axis=0)
        most = np.where(self._present, values.max(axis=0) + margin, -np.inf).max(axis=0)
        return np.array([least, most])

    def most_va_per_pu(self) -> Floats:
        """The largest |s|/v, which is the current. Along a chord it peaks at a sample."""
        bend = np.hypot(*(abs(part(self._bend)).max(axis=0) for part in (np.real, np.imag)))
        most = ((abs(self._s) + bend * self._step**2 / 8) / self._v).max(axis=0)
        return (most * self._present).max(axis=0)


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds on |U|, S and the current of each node pair. V = unloaded + impedance·current."""

    boxes: Floats  # (3, 2, pairs): the least and the most of the volts, the watts and the vars
    amps_centre: Complexes
    amps_radius: Floats
    load_models: LoadModelRange
    unloaded: Complexes
    impedance: Complexes


def limited_volts(problem: Problem, pairs: Pairs) -> Floats:
    """The least and the most that the limits allow across each pair; NaN where they do not say."""
    limits, span = problem.limits, len(pairs.grid.nodes) + 1
    keys = np.maximum(limits.start, limits.end) * span + np.minimum(limits.start, limits.end)
    _, pair, row = np.intersect1d(pairs.start * span + pairs.end, keys, return_indices=True)
    limited = np.array([limits.voltage.lower, limits.voltage.upper]) * limits.base_volts
    volts = np.zeros((2, len(pairs)))
    volts[:, pair] = limited[:, row]
    return np.where((volts > 0) & np.isfinite(volts), volts, np.nan)


def _assumed_volts(pairs: Pairs, open_volts: Complexes, flows: Sequence[Complexes]) -> Floats:
    """The assumed range, widened where a known power flow leaves it, as behind an open phase."""
    low, high = np.outer(ASSUMED_RANGE, np.maximum(abs(open_volts), 1e-9))
    for volts in flows:
        seen = np.maximum(abs(pairs.incidence @ volts), 1e-9)
        low = np.where(seen < low, ASSUMED_RANGE[0] * seen, low)
        high = np.where(seen > high, ASSUMED_RANGE[1] * seen, high)
    return np.array([low, high])


def enclose(
    problem: Problem, pairs: Pairs, known: Floats | None = None, flows: Sequence[Complexes] = ()
) -> Enclosure | None:
    """Bound the currents from the voltages and the voltages from the currents, to a fixed point.

    `known` holds boxes that are already proven, and `flows` the voltages of power flows that no
    assumption may rule out. The answer is None if a range comes out empty, so that no power flow
    meets the limits.
    """
    controls, device_phases = problem.controls, pairs.grid.device_phases
    unloaded, impedance = pairs.response(np.zeros(len(pairs)))
    open_volts, across = pairs.incidence @ unloaded, pairs.incidence @ impedance
    reach, assumed = abs(across), _assumed_volts(pairs, open_volts, flows)
    volts = or_else(limited_volts(problem, pairs), assumed)
    if known is None:
        known = np.tile([[-np.inf], [np.inf]], (3, 1, len(pairs)))
    volts = _within(volts, known[0])
    share = 1e3 * pairs.collect @ pairs.phase_share
    set_watts = (share @ np.array([controls.min_kw, controls.max_kw]).T).T
    set_vars = (share @ np.array([controls.min_kvar, controls.max_kvar]).T).T
    set_va = np.hypot(abs(set_watts).max(axis=0), abs(set_vars).max(axis=0))
    centre, radius = open_volts, np.full(len(pairs), np.inf)
    for _ in range(50):
        if (volts[0] > volts[1]).any():
            return None
        load_models = LoadModelRange(
            device_phases.load_models, *(volts[:, pairs.of_phase] / device_phases.base_volts)
        )
        watts = _within(set_watts + (pairs.collect @ load_models.span(1).T).T, known[1])
        vars_ = _within(set_vars + (pairs.collect @ load_models.span(-1j).T).T, known[2])
        most_amps = (
            pairs.collect @ (load_models.most_va_per_pu() / device_phases.base_volts)
            + set_va / volts[0]
        )

        # conj(S/U), where the inverse of a disc that leaves out 0 is a disc.
        va = watts.mean(axis=0) + 1j * vars_.mean(axis=0)
        va_radius = np.hypot(watts[1] - watts[0], vars_[1] - vars_[0]) / 2
        clear = radius < 0.9 * abs(centre)
        inverse = np.divide(1, abs(centre) ** 2 - radius**2, out=np.zeros(len(pairs)), where=clear)
        spread = abs(va) * np.where(clear, radius, 0) * inverse + va_radius / volts[0]
        narrower = clear & (spread < most_amps)
        amps = np.where(narrower, va.conj() * centre * inverse, 0)
        amps_radius = np.where(narrower, spread, most_amps)
        boxes = np.array([volts, watts, vars_])
        found = Enclosure(boxes, amps, amps_radius, load_models, unloaded, impedance)

        before = radius
        centre, radius = open_volts + across @ amps, reach @ amps_radius
        radius += 1e-6 * pairs.base_volts  # the rounding of the impedances, and more
        if (radius > (1 - 1e-3) * before).all():
            break
        volts = _within(volts, np.array([abs(centre) - radius, abs(centre) + radius]))
    return found


def _within(span: Floats, other: Floats) -> Floats:
    return np.array([np.maximum(span[0], other[0]), np.minimum(span[1], other[1])])
