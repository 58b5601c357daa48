"""A fast, approximate model of where the controllers rest, for many set voltages at once.

About one outcome, each step's readings, objective and limits are taken as linear in the tap
positions and bank steps. On that model the controllers act by their bands and delays. Regulators
keep the direction that they had, and banks on a clock keep their steps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dssopf.formulations.exact.resting_states import Outcome, Steps, scores
from dssopf.network.arrays import Floats, Ints
from dssopf.network.dispatch import State
from dssopf.powerflow.control_loop import (
    MOVED_SHARE,
    SWITCHED_COLUMN,
    Positions,
    position_vector,
    regulator_view,
)
from dssopf.powerflow.controller_sensing import LOCAL_VOLTS, VOLTS, Sensors
from dssopf.powerflow.settling import Settled, flow_at
from dssopf.problem.problem import Problem

DIFFERENCED_NODES = 400_000  # nodes times power flows, for one model's slopes
MOST_DIFFERENCED_STEPS = 8
WATCHED_LIMITS = 4  # for each step, each position and each of WATCHED_MOVES
WATCHED_MOVES = -12, -3, 3, 12
MOST_ROUNDS = 40  # controllers that still move after these count as hunting


def _measures(problem: Problem, state: State, readings: Floats) -> Floats:
    """The readings, the objective, and the excess over each upper and each lower limit."""
    parts = [readings.ravel(), np.array([problem.value(state)])]
    for limit_set in problem.limits.limit_sets:
        values, weights = limit_set.measure(state), problem.limits.weights(limit_set)
        parts.append((weights * (values - limit_set.upper))[np.isfinite(limit_set.upper)])
        parts.append((weights * (limit_set.lower - values))[limit_set.lower > 0])
    return np.concatenate(parts)


def _nudged(rest: Settled) -> Iterator[Positions]:
    """The resting positions with each tap, and then each bank, moved by one."""
    at = rest.positions
    for name, tap in at.taps.items():
        regulator = rest.grid.regulators[name]
        step = regulator.step if regulator.position(tap) < 0 else -regulator.step
        yield replace(at, taps={**at.taps, name: round(tap + step, 12)})
    for name, bank in at.banks.items():
        count = abs(sum(bank.in_service) - 1)
        other = bank._replace(states=rest.grid.capacitors[name].first_steps(count), closed=True)
        yield replace(at, banks={**at.banks, name: other})


def position_slopes(steps: Steps, outcome: Outcome) -> list[Floats]:
    """For each step, (measures, positions) by differences. Steps of like load share them."""
    problems, grid = steps.problems, steps.problems[0].grid
    count = max(DIFFERENCED_NODES // (len(grid.nodes) * len(outcome.made)), 1)
    by_load = np.argsort([rest.state.source_kva.real for rest in outcome.rests])
    sensors, slopes = Sensors(grid, grid.controllers), dict[int, Floats]()
    for group in np.array_split(by_load, min(count, len(problems), MOST_DIFFERENCED_STEPS)):
        problem, rest = problems[group[len(group) // 2]], outcome.rests[group[len(group) // 2]]
        here, columns = _measures(problem, rest.state, rest.rounds[-1].readings), []
        for at in _nudged(rest):
            flow = flow_at(rest.grid, at, rest.flow.volts, steps.cache)[-1]
            there = _measures(problem, flow.state, sensors.read(flow.equations.grid, flow.volts))
            move = (position_vector(grid, at) - position_vector(grid, rest.positions)).sum()
            columns.append((there - here) / move)
        slopes |= dict.fromkeys(group.tolist(), np.transpose(columns))
    return [slopes[k] for k in range(len(problems))]


class _Step:
    """One step of the model. Arrays have a row for each controller and a column for each trial."""

    def __init__(self, problem: Problem, rest: Settled, slopes: Floats) -> None:
        grid, at, readings = problem.grid, rest.positions, rest.rounds[-1].readings
        regulators, banks = grid.controllers.regulators, grid.controllers.capacitors
        self.origin = position_vector(grid, at)[:, None]
        values, size = _measures(problem, rest.state, readings), readings.size
        watched = size + 1 + _watched(values[size + 1 :], slopes[size + 1 :])
        self.cost, self.cost_slopes = values[size], slopes[size]
        self.margins, self.margin_slopes = values[watched, None], slopes[watched]

        views = [regulator_view(c, grid.regulators[c.transformer], at) for c in regulators]
        first = [view.column for view in views] + [SWITCHED_COLUMN.get(c.mode, 0) for c in banks]
        second = [LOCAL_VOLTS] * len(regulators) + [VOLTS] * len(banks)
        sensed = (4 * np.arange(len(readings)) + np.array([first, second], int)).ravel()
        self.sensed, self.sensed_slopes = values[sensed, None], slopes[sensed]
        names = [*at.taps, *at.banks]
        moved = [c.transformer for c in regulators] + [c.capacitor for c in banks]
        self.place = np.array([names.index(name) for name in moved])  # in the position vector
        self.moves = 1.0 * (np.arange(len(names))[:, None] == self.place)
        ranges = [grid.regulators[name].positions for name in at.taps]
        ranges += [range(len(bank.states) + 1) for bank in at.banks.values()]
        self.lowest, self.highest = _columns([(own[0], own[-1]) for own in ranges], 2)

        reverse = np.array([control.name in at.in_reverse for control in regulators])
        self.forward = ~reverse[:, None]
        self.regulators = _columns(
            [
                (
                    *(view.vreg_volts, view.band_volts / 2, view.tap_volts, view.divisor),
                    0.0 if view.divisor == 1 else grid.regulators[c.transformer].step,
                    *(c.limit_volts, c.max_tap_change, c.delay_s),
                )
                for c, view in zip(regulators, views, strict=True)
            ],
            8,
        )
        self.banks = _columns(
            [
                (
                    -1 if c.mode in ("voltage", "pf") else 1,
                    *(c.on_setting, c.off_setting, *(c.override_volts or (-np.inf, np.inf))),
                    *(c.on_delay_s, c.off_delay_s),
                )
                for c in banks
            ],
            7,
        )
        parked = [c.name in at.in_reverse and c.neutral_in_reverse for c in regulators]
        self.parked = self.place[parked + [c.mode == "time" for c in banks]]

    def _wishes(self, vreg_volts: Floats, positions: Floats) -> tuple[Floats, Floats]:
        """The move that each controller asks for, and its delay."""
        count, shift = len(vreg_volts), positions - self.origin
        first, second = np.split(self.sensed + self.sensed_slopes @ shift, 2)
        own_volts, half_band, tap_volts, divisor, per_tap, limit, most, delay_s = self.regulators
        sensed = first[:count] / (divisor + per_tap * shift[self.place[:count]])
        boost = np.where(self.forward, vreg_volts, own_volts) - sensed
        boost = np.where(
            second[:count] > limit, limit - second[:count], boost * (abs(boost) > half_band)
        )
        wanted = np.round(boost / tap_volts)
        taps = np.sign(wanted) * np.clip(np.floor(MOVED_SHARE * abs(wanted) + 1e-9), 1, most)

        sign, on, off, vmin, vmax, on_delay_s, off_delay_s = self.banks
        value, volts, is_in = (
            sign * first[count:],
            second[count:],
            positions[self.place[count:]] > 0,
        )
        opens = is_in & ((value < sign * off) | (volts > vmax))
        closes = ~opens & ((value > sign * on) | (~is_in & (volts < vmin)))
        delays = [delay_s + 0 * taps, np.where(closes, on_delay_s, off_delay_s)]
        return np.vstack([taps, 1.0 * closes - opens]), np.vstack(delays)

    def settled(self, vreg_volts: Floats, positions: Floats) -> tuple[Floats, Ints]:
        """The resting positions, and the trials that never rest."""
        positions, busy = positions.copy(), np.arange(positions.shape[1])
        positions[self.parked] = self.origin[self.parked]
        free = ~np.isin(self.place, self.parked)[:, None]
        for _ in range(MOST_ROUNDS):
            now = positions[:, busy]
            wish, delay_s = self._wishes(vreg_volts[:, busy], now)
            room = np.where(
                wish > 0, (now < self.highest)[self.place], (now > self.lowest)[self.place]
            )
            acting = (wish != 0) & room & free
            delay_s = np.where(acting, delay_s, np.inf)
            due = acting & (delay_s <= delay_s.min(axis=0))
            positions[:, busy] = np.clip(now + self.moves @ (wish * due), self.lowest, self.highest)
            busy = busy[acting.any(axis=0)]
            if not len(busy):
                break
        return positions, busy


def _columns(rows: Sequence[Sequence[float]], width: int) -> Floats:
    """The table's columns, each shaped to broadcast over trials."""
    return np.array(rows, float).reshape(-1, width).T[:, :, None]


def _watched(margins: Floats, slopes: Floats) -> Ints:
    """The limits that are worst now, and those that a move of any position would break first."""
    moved = [margins + move * column for column in slopes.T for move in WATCHED_MOVES]
    worst = [np.argsort(-values)[:WATCHED_LIMITS] for values in moved]
    return np.unique(np.concatenate([np.argsort(-margins)[: 10 * WATCHED_LIMITS], *worst]))


class TapModel:
    """The model of all steps about one outcome, with slopes from `position_slopes`."""

    def __init__(self, steps: Steps, outcome: Outcome, slopes: Sequence[Floats]) -> None:
        self.start = position_vector(steps.problems[0].grid, steps.start)[:, None]
        self.moves = steps.moves
        self.steps = [
            _Step(*own) for own in zip(steps.problems, outcome.rests, slopes, strict=True)
        ]

    def scores(self, vreg_volts: Floats) -> tuple[Floats, Floats]:
        """Each trial's violation and cost, given (RegControls, trials) set voltages."""
        count = vreg_volts.shape[1]
        positions = self.start.repeat(count, axis=1)
        made, (cost, total, worst) = 0 * positions, np.zeros((3, count))
        for step in self.steps:
            before, (positions, hunting) = positions, step.settled(vreg_volts, positions)
            made += abs(positions - before)
            shift = positions - step.origin
            cost += step.cost + step.cost_slopes @ shift
            excess = np.maximum(step.margins + step.margin_slopes @ shift, 0)
            total += excess.sum(axis=0)
            worst = np.maximum(worst, excess.max(axis=0, initial=0))
            worst[hunting] = 1e6
        return scores(cost, total, worst, made.T, self.moves)
