"""How RegControls and CapControls act in OpenDSS's static control mode.

In each round every controller looks at the power flow, and queues an action or withdraws one. The
actions with the shortest delay are then carried out together. The clock stands still, so a delay
only sets the order. The loop ends when nothing is queued.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dssopf.errors import SolverError, listing
from dssopf.network.arrays import Floats
from dssopf.network.controllers import BankState, CapControl, Controllers, RegControl
from dssopf.network.grid import Grid
from dssopf.network.switching import Regulator
from dssopf.powerflow.controller_sensing import (
    AMPS,
    FORWARD_KW,
    FORWARD_VOLTS,
    KVAR,
    LOCAL_VOLTS,
    POWER_FACTOR,
    REVERSE_VOLTS,
    VOLTS,
)

MOST_ROUNDS = 1000
MOVED_SHARE = 0.7  # of the taps that would centre the voltage, a regulator moves this many at once
SWITCHED_COLUMN = {"voltage": VOLTS, "current": AMPS, "kvar": KVAR, "pf": POWER_FACTOR}
CLOSE, HOLD, OPEN = 1, 0, -1


@dataclass(frozen=True)
class Positions:
    """All that the controllers remember from one solve to the next."""

    taps: Mapping[str, float]  # ratio, by transformer
    banks: Mapping[str, BankState]  # by capacitor
    in_reverse: frozenset[str]  # the RegControls that work on their reverse settings
    inverter_kvar: tuple[float, ...] = ()  # of the units on curves, if not as in the grid

    @classmethod
    def of(cls, grid: Grid) -> "Positions":
        """The grid's own taps and bank states."""
        regulators, banks = grid.controllers.regulators, {}
        for control in grid.controllers.capacitors:
            state, states = control.state, grid.capacitors[control.capacitor].states
            if states != state.in_service:
                last_step = max((step for step, on in enumerate(states, 1) if on), default=0)
                state = BankState(states, last_step, last_step > 0)
            banks[control.capacitor] = state
        taps = {c.transformer: grid.regulators[c.transformer].tap for c in regulators}
        return cls(taps, banks, frozenset(c.name for c in regulators if c.in_reverse))

    @property
    def states(self) -> dict[str, tuple[int, ...]]:
        """The steps in service, by capacitor."""
        return {name: bank.in_service for name, bank in self.banks.items()}

    @property
    def network_key(self) -> tuple[object, ...]:
        """Equal for positions that give the same admittances."""
        return *self.taps.values(), *(bank.in_service for bank in self.banks.values())


def position_vector(grid: Grid, at: Positions) -> Floats:
    """Each controlled transformer's tap position, then each controlled bank's steps in service."""
    taps = [grid.regulators[name].position(tap) for name, tap in at.taps.items()]
    return np.array([*taps, *(sum(bank.in_service) for bank in at.banks.values())], float)


class Round(NamedTuple):
    """One look at the power flow, and the delay of the actions that followed (inf if none)."""

    positions: Positions
    readings: Floats
    delay_s: float


class RegulatorView(NamedTuple):
    """What a RegControl compares, in its present direction."""

    column: int
    divisor: float  # of that reading
    vreg_volts: float
    band_volts: float
    tap_volts: float  # what it expects one tap to add to the sensed voltage; may be negative


def regulator_view(control: RegControl, regulator: Regulator, at: Positions) -> RegulatorView:
    """The settings that apply at these positions."""
    in_reverse = control.name in at.in_reverse
    backward = in_reverse and not control.cogeneration
    setting = control.reverse if in_reverse else control.forward
    tap_volts = regulator.step * control.winding_volts / control.pt_ratio
    return RegulatorView(
        REVERSE_VOLTS if in_reverse else FORWARD_VOLTS,
        at.taps[control.transformer] if backward else 1.0,
        setting.vreg_volts,
        setting.band_volts,
        -tap_volts if backward or not control.taps_sensed_winding else tap_volts,
    )


def taps_moved(control: RegControl, wanted: int) -> int:
    """How many of the `wanted` taps a regulator moves in one action."""
    count = min(max(int(MOVED_SHARE * abs(wanted) + 1e-9), 1), control.max_tap_change)
    return int(math.copysign(count, wanted)) if wanted else 0


def hour_of_day(clock_s: float) -> float:
    """Midnight counts as 24, except at the clock's start."""
    hours = clock_s / 3600
    return hours - 24 * math.ceil(hours / 24 - 1) if hours > 24 else hours


class _Loop:
    """The controllers' queue, and the positions that they have reached."""

    def __init__(self, grid: Grid, controllers: Controllers, start: Positions) -> None:
        self.regulators, self.controllers, self.at = grid.regulators, controllers, start
        self.queue: dict[tuple[int, bool], float] = {}  # delay, by (row, whether it reverses)
        self.pending: dict[int, int] = {}  # by row: taps wanted, or CLOSE or OPEN

    def sample(self, readings: Floats) -> None:
        rows, first = readings.tolist(), len(self.controllers.regulators)
        for row, regulator_control in enumerate(self.controllers.regulators):
            self._sample_regulator(row, regulator_control, rows[row])
        for row, capacitor_control in enumerate(self.controllers.capacitors, first):
            self._sample_capacitor(row, capacitor_control, rows[row])

    def _sample_regulator(self, row: int, control: RegControl, reading: list[float]) -> None:
        regulator, tap = self.regulators[control.transformer], self.at.taps[control.transformer]
        if control.reversible:
            in_reverse = control.name in self.at.in_reverse
            against_kw = reading[FORWARD_KW] if in_reverse else -reading[FORWARD_KW]
            if against_kw > control.reverse_threshold_kw:
                self.queue[row, True] = control.reverse_delay_s
            else:
                self.queue.pop((row, True), None)
            if in_reverse and control.neutral_in_reverse:
                if (row, False) not in self.queue:
                    self.pending[row] = round((1 - tap) / regulator.step)
                    if self.pending[row]:
                        self.queue[row, False] = control.tap_delay_s
                return

        view = regulator_view(control, regulator, self.at)
        sensed = reading[view.column] / view.divisor
        if reading[LOCAL_VOLTS] > control.limit_volts:
            boost_volts = control.limit_volts - reading[LOCAL_VOLTS]
        elif abs(view.vreg_volts - sensed) > view.band_volts / 2:
            boost_volts = view.vreg_volts - sensed
        else:
            self.queue.pop((row, False), None)
            return
        wanted = self.pending[row] = round(boost_volts / view.tap_volts)
        has_room = tap < regulator.max_tap if wanted > 0 else tap > regulator.min_tap
        if wanted and has_room and (row, False) not in self.queue:
            speed = 1.0
            if control.inverse_time:  # by the forward settings, in either direction
                error_volts = abs(control.forward.vreg_volts - sensed)
                speed = min(10.0, 2 * error_volts / max(control.forward.band_volts, 1e-12))
            self.queue[row, False] = control.delay_s / max(speed, 1e-12)

    def _sample_capacitor(self, row: int, control: CapControl, reading: list[float]) -> None:
        bank, clock_s = self.at.banks[control.capacitor], self.controllers.clock_s
        wish = _capacitor_wish(control, bank, reading, hour_of_day(clock_s))
        if wish == HOLD:
            # With steps left to add, only a voltage control withdraws what it has queued.
            spare_steps = bank.closed and bank.last_step < len(bank.states)
            if control.mode == "voltage" or not spare_steps:
                self.queue.pop((row, False), None)
            return
        self.pending[row] = wish
        discharging_s = max(control.dead_time_s - (clock_s - bank.opened_at_s), 0)
        delay_s = control.on_delay_s + discharging_s if wish == CLOSE else control.off_delay_s
        self.queue.setdefault((row, False), delay_s)

    def act(self, delay_s: float) -> list[str]:
        """Carry out the actions that are due. Gives the names of their controllers."""
        taps, banks, in_reverse = dict(self.at.taps), dict(self.at.banks), self.at.in_reverse
        controls: list[RegControl | CapControl] = [*self.controllers.regulators]
        controls += self.controllers.capacitors
        due = [key for key, delay in self.queue.items() if delay <= delay_s]
        for row, reverses in reversed(due):
            del self.queue[row, reverses]
            control = controls[row]
            if isinstance(control, CapControl):
                banks[control.capacitor] = switched_bank(
                    banks[control.capacitor], self.pending[row], self.controllers.clock_s
                )
            elif reverses:
                in_reverse ^= {control.name}
            else:
                regulator = self.regulators[control.transformer]
                tap = taps[regulator.name] + regulator.step * taps_moved(control, self.pending[row])
                taps[regulator.name] = min(
                    max(round(tap, 12), regulator.min_tap), regulator.max_tap
                )
        self.at = Positions(taps, banks, in_reverse)
        return [controls[row].name for row, _ in due]


def _capacitor_wish(control: CapControl, bank: BankState, reading: list[float], hour: float) -> int:
    if control.override_volts:
        if not bank.closed and reading[VOLTS] < control.override_volts[0]:
            return CLOSE
        if bank.closed and reading[VOLTS] > control.override_volts[1]:
            return OPEN
    on, off = control.on_setting, control.off_setting
    if control.mode == "time":
        closes = on <= hour < (off if off > on else 24)
        opens = not closes if off > on else off <= hour < on
    elif control.mode in ("voltage", "pf"):
        value = reading[SWITCHED_COLUMN[control.mode]]
        closes, opens = value < on, value > off
    else:
        value = reading[SWITCHED_COLUMN[control.mode]]
        closes, opens = value > on, value < off
    if control.mode == "pf":
        half_step_kvar = control.bank_kvar / len(bank.states) / 2
        closes &= reading[KVAR] > (half_step_kvar if bank.closed else control.least_kvar)
    if bank.closed and opens:
        return OPEN
    return CLOSE if closes and not (bank.closed and bank.last_step == len(bank.states)) else HOLD


def switched_bank(bank: BankState, action: int, clock_s: float) -> BankState:
    """The bank with one more step in (CLOSE) or one fewer (OPEN)."""
    states, last_step = list(bank.states), bank.last_step
    if action == CLOSE:
        last_step = min(last_step + 1, len(states))
        if last_step > bank.last_step:
            states[last_step - 1] = 1
        return BankState(tuple(states), last_step, True, bank.opened_at_s)
    if not bank.closed:
        return bank
    if last_step:
        last_step -= 1
        states[last_step] = 0
    # The engine waits for a bank to discharge only if it has a single step.
    opened_at_s = clock_s if len(states) == 1 else bank.opened_at_s
    return BankState(tuple(states), last_step, last_step > 0, opened_at_s)


def run_controls(
    grid: Grid,
    controllers: Controllers,
    start: Positions,
    read: Callable[[Positions], Sequence[Floats]],
) -> list[Round]:
    """Let the controllers act until they rest. The last round holds their resting positions.

    Parameters
    ----------
    grid
        Gives the tap changers' ranges.
    controllers, start
        The controllers, and where they stand at first.
    read
        Gives the readings at some positions. The last of them counts; any before it are
        glimpses while the inverters are still on the way to their curves.
    """
    loop, rounds = _Loop(grid, controllers, start), list[Round]()
    seen: dict[object, int] = {}
    acted: list[list[str]] = []
    while len(rounds) < MOST_ROUNDS:
        for readings in read(loop.at):
            loop.sample(readings)
        rounds.append(Round(loop.at, readings, min(loop.queue.values(), default=math.inf)))
        if not loop.queue:
            return rounds
        queued = frozenset((key, round(delay_s, 6)) for key, delay_s in loop.queue.items())
        key = *loop.at.taps.values(), *loop.at.banks.values(), loop.at.in_reverse, queued
        if key in seen:
            break
        seen[key] = len(acted)
        acted.append(loop.act(rounds[-1].delay_s))
    names = sorted({name for names in acted[seen[key] :] for name in names})
    raise SolverError(
        "controllers_hunt",
        f"the controllers never come to rest: {listing(names, 10)} "
        f"{'keeps' if len(names) == 1 else 'keep'} moving back and forth. "
        "Is a band narrower than the effect of one tap or one capacitor step?",
    )
