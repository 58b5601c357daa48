"""The range of each controller's sensed value within which it comes to rest where it did.

A controller that never moved must stay inside its dead band. One that moved must also have had
cause to: before its last move, its sensed value lay outside the band. Each such condition on an
earlier round becomes one on the resting state, by the difference between the two that was seen.
The ranges are close but not exact, so only settling again confirms a dispatch.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Floats
from dssopf.network.controllers import CapControl, Controllers, RegControl
from dssopf.network.grid import Grid
from dssopf.network.switching import Regulator
from dssopf.powerflow.control_loop import (
    SWITCHED_COLUMN,
    Round,
    regulator_view,
    taps_moved,
)
from dssopf.powerflow.controller_sensing import FORWARD_KW, LOCAL_VOLTS, VOLTS, Sensors
from dssopf.powerflow.settling import Settled
from dssopf.problem.limits import VOLTAGE_TOLERANCE_PU, LimitSet

KIND = "controller"
# The distance kept from an edge, as a share of the reading's scale
RESTING_MARGIN, EARLIER_MARGIN = 2e-5, 2e-4
USUAL_BAND_PU = 2 / 120  # any other dead band is scaled to this, a regulator's
WIDEST = 0.5  # an open side lies this share of the scale away
INF = math.inf


class SensedRange(NamedTuple):
    """Bounds on one entry of the table of readings."""

    row: int
    column: int
    scale: float  # a change that matters as much as 1 pu does to a voltage
    low: float = -INF
    high: float = INF

    def opened(self) -> "SensedRange":
        return self._replace(low=-INF, high=INF)

    def beyond(self, upward: bool) -> "SensedRange":
        """The values just past one edge, at which the controller acts otherwise."""
        clear = 3 * EARLIER_MARGIN * self.scale
        if upward:
            return self._replace(low=self.high + clear, high=INF)
        return self._replace(low=-INF, high=self.low - clear)


Condition = tuple[Round, float, float]  # in this round, the reading lies between these two


def sensed_ranges(controllers: Controllers, rest: Settled) -> list[SensedRange]:
    """The ranges for a resting state. Their number depends on the controllers alone."""
    ranges, rounds = list[SensedRange](), rest.rounds
    for row, control in enumerate(controllers.regulators):
        regulator = rest.grid.regulators[control.transformer]
        ranges += _regulator_ranges(row, control, regulator, rounds)
    for row, bank_control in enumerate(controllers.capacitors, len(controllers.regulators)):
        ranges += _capacitor_ranges(row, bank_control, rounds)
    return ranges


def _narrowed(open_range: SensedRange, last: Round, conditions: Sequence[Condition]) -> SensedRange:
    """The range that meets every condition. One that failed in fact was not what decided."""
    row, column, scale, low, high = open_range
    for seen, at_least, at_most in conditions:
        value = seen.readings[row, column]
        margin = scale * (RESTING_MARGIN if seen is last else EARLIER_MARGIN)
        shift = last.readings[row, column] - value
        if value >= at_least:
            low = max(low, at_least + shift + margin)
        if value <= at_most:
            high = min(high, at_most + shift - margin)
    if low > high:
        low = high = (low + high) / 2
    return open_range._replace(low=low, high=high)


def _since_last_move(
    rounds: Sequence[Round], positions: Sequence[object], delay_s: float
) -> tuple[int | None, list[Round]]:
    """The round of a controller's last move, and the later ones in which it had its turn."""
    moves = [k for k in range(len(rounds) - 1) if positions[k] != positions[k + 1]]
    later = rounds[moves[-1] + 1 :] if moves else rounds
    return moves[-1] if moves else None, [seen for seen in later if seen.delay_s >= delay_s]


def _regulator_ranges(
    row: int, control: RegControl, regulator: Regulator, rounds: Sequence[Round]
) -> Iterator[SensedRange]:
    last, taps = rounds[-1], [seen.positions.taps[control.transformer] for seen in rounds]
    view = regulator_view(control, regulator, last.positions)
    in_reverse = control.name in last.positions.in_reverse
    moved, idle = _since_last_move(rounds, taps, control.delay_s)
    idle = [seen for seen in idle if (control.name in seen.positions.in_reverse) == in_reverse]
    tap_volts = abs(view.tap_volts)
    half_band = max(view.band_volts, tap_volts) / 2  # less than half a tap asks for no move
    can_move = taps[-1] < regulator.max_tap, taps[-1] > regulator.min_tap
    can_raise, can_lower = can_move if view.tap_volts > 0 else can_move[::-1]
    low = (view.vreg_volts - half_band) * view.divisor if can_raise else -INF
    high = (view.vreg_volts + half_band) * view.divisor if can_lower else INF
    conditions = [(seen, low, high) for seen in idle]
    if moved is not None:
        count = round((taps[moved + 1] - taps[moved]) / regulator.step)
        wanted = [n for n in range(1, 2 * regulator.steps) if taps_moved(control, n) == abs(count)]
        errors = [max(half_band, (min(wanted, default=1) - 0.5) * tap_volts), INF]
        if wanted and all(can_move):
            errors[1] = (wanted[-1] + 0.5) * tap_volts
        side = -math.copysign(1, count * view.tap_volts)
        divisor = regulator_view(control, regulator, rounds[moved].positions).divisor
        at_least, at_most = sorted((view.vreg_volts + side * error) * divisor for error in errors)
        conditions.append((rounds[moved], at_least, at_most))
    if in_reverse and control.neutral_in_reverse:
        conditions = []
    yield _narrowed(SensedRange(row, view.column, view.vreg_volts), last, conditions)

    if control.limit_volts < INF:
        conditions = [(seen, -INF, control.limit_volts) for seen in idle]
        yield _narrowed(SensedRange(row, LOCAL_VOLTS, view.vreg_volts), last, conditions)
    if control.reversible:
        threshold_kw = control.reverse_threshold_kw
        low, high = (-INF, threshold_kw) if in_reverse else (-threshold_kw, INF)
        conditions = [(last, low, high)]
        if (control.name in rounds[0].positions.in_reverse) != in_reverse:
            conditions.append((last, -INF, -high) if in_reverse else (last, -low, INF))
        scale = max(10 * abs(last.readings[row, FORWARD_KW]), 2 * threshold_kw / USUAL_BAND_PU, 1)
        yield _narrowed(SensedRange(row, FORWARD_KW, scale), last, conditions)


def _capacitor_ranges(
    row: int, control: CapControl, rounds: Sequence[Round]
) -> Iterator[SensedRange]:
    last, banks = rounds[-1], [seen.positions.banks[control.capacitor] for seen in rounds]
    bank, delay_s = banks[-1], min(control.on_delay_s, control.off_delay_s)
    moved, idle = _since_last_move(rounds, [own.in_service for own in banks], delay_s)
    if control.mode != "time":
        # With this sign, a high value closes the bank and a low one opens it.
        sign = -1 if control.mode in ("voltage", "pf") else 1
        on, off = sign * control.on_setting, sign * control.off_setting
        low = off if bank.last_step and bank.closed else -INF
        high = INF if bank.closed and bank.last_step == len(bank.states) else on
        signed = [(seen, low, high) for seen in idle]
        if moved is not None:
            added = sum(bank.in_service) > sum(banks[moved].in_service)
            signed.append((rounds[moved], on, INF) if added else (rounds[moved], -INF, off))
        conditions = [(s, a, b) if sign > 0 else (s, -b, -a) for s, a, b in signed]
        column = SWITCHED_COLUMN[control.mode]
        scale = max(abs(last.readings[row, column]), 1e-3)
        if control.mode != "voltage":
            scale = max(10 * scale, abs(on - off) / USUAL_BAND_PU)
        yield _narrowed(SensedRange(row, column, scale), last, conditions)
    if control.override_volts:
        vmin, vmax = control.override_volts
        conditions = [(seen, -INF, vmax) if bank.closed else (seen, vmin, INF) for seen in idle]
        yield _narrowed(SensedRange(row, VOLTS, vmax), last, conditions)


def band_bounds(rest: Settled, ranges: Sequence[SensedRange]) -> tuple[Floats, Floats]:
    """The lower and upper bounds of `controller_band`."""
    row, column, scale, *edges = map(np.array, zip(*ranges, strict=True))
    now = rest.rounds[-1].readings[row, column]
    lower, upper = 1 + np.clip((edges - now) / scale, -WIDEST, WIDEST)
    return lower, upper


def controller_band(grid: Grid, rest: Settled, ranges: Sequence[SensedRange]) -> LimitSet:
    """The ranges as limits on |rows·V|, which is 1 + (reading − its resting value)/scale.

    A voltage, with or without its compensator, is such a magnitude exactly. Any other reading is
    one to first order: its gradient is added to a row whose product with V is always 1, which
    Kirchhoff's current law at the source provides.
    """
    sensors, volts = Sensors(grid, grid.controllers), rest.flow.volts
    row, column, scale, _, _ = map(np.array, zip(*ranges, strict=True))
    gradients = sensors.gradients(rest.grid, volts, list(zip(row, column, strict=True)))
    gradients = sp.diags_array(1 / scale) @ gradients
    equations = rest.flow.equations
    unity = equations.admittance[[int(abs(equations.source_amps).argmax())]]
    rows = gradients + sp.csr_array((1 - gradients @ volts)[:, None]) @ (unity / (unity @ volts)[0])
    lower, upper = band_bounds(rest, ranges)
    names = np.array([sensors.controls[k].name for k in row], object)
    rows, ones = sp.csr_array(rows), np.ones(len(row))
    return LimitSet(
        KIND, names, rows, lower, upper, VOLTAGE_TOLERANCE_PU, "pu", ones, base_values=ones
    )
