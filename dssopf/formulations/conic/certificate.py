"""A proven lower bound on the objective, from a relaxation that approximates nothing.

It is the SDP of `sdp_bfm`, or of `sdp_full` on a small mesh, with no penalty and no pinned zone.
Each law lies between lines in |U|² that enclose it over a proven range of |U|, and each lifted
current is cut by |I|²·|U|² = |S|². The value comes from the dual, in `duality`.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dssopf.errors import DssopfError, SolverError, UnsupportedError, listing
from dssopf.formulations.base import Answer, Bound
from dssopf.formulations.conic.blocks import couples, gather, scaled
from dssopf.formulations.conic.duality import proven_minimum
from dssopf.formulations.conic.enclosure import ASSUMED_RANGE, Enclosure, enclose
from dssopf.formulations.conic.lifting import Lifting
from dssopf.formulations.conic.pairs import Pairs
from dssopf.formulations.conic.program import Affine, LiftedProgram
from dssopf.formulations.conic.radial import Radial
from dssopf.formulations.conic.sdp_full import check_size, one_matrix
from dssopf.formulations.convex.model import Constraint, ConvexOptions
from dssopf.formulations.convex.solver import run_solver
from dssopf.network.arrays import Floats
from dssopf.problem.objectives import Term
from dssopf.problem.problem import Problem

MOST_ENTRIES = 5_000_000  # nodes times pairs, of the dense impedance that gives the ranges
AFFINE_SHARE = 1e-12  # a law that is this near to a line is that line
INFEASIBLE = "the relaxation proves that no dispatch meets the limits"


def lower_bound(problem: Problem, answer: Answer) -> Bound:
    """A value that no dispatch which validates can go under, or the reason that there is none."""
    if switched := [name for name in problem.controls.discrete if name != "commit"]:
        return Bound(None, reason=f"the relaxation cannot enclose the control {listing(switched)}")
    try:
        return _bound(_widened(problem), answer)
    except DssopfError as fault:
        return Bound(None, reason=fault.message)


def _widened(problem: Problem) -> Problem:
    """With the limits as a validation judges them, and each unit anywhere between on and off."""
    controls, limits = problem.controls, problem.limits
    voltage, *others = (
        replace(
            band,
            lower=np.maximum(band.lower - band.tolerance, 0),
            upper=band.upper + band.tolerance,
        )
        for band in limits.bands
    )
    off = np.where(controls.commit, 0, np.nan)
    controls = replace(
        controls,
        min_kw=np.fmin(controls.min_kw, off),
        max_kw=np.fmax(controls.max_kw, off),
        min_kvar=np.fmin(controls.min_kvar, off),
        max_kvar=np.fmax(controls.max_kvar, off),
    )
    limits = replace(limits, voltage=voltage, others=tuple(others))
    return replace(problem, controls=controls, limits=limits)


def _lifting(pairs: Pairs) -> Lifting:
    if len(pairs) * len(pairs.grid.nodes) > MOST_ENTRIES:
        raise UnsupportedError("too_large", "the feeder is too large to enclose its voltages")
    try:
        return Radial(pairs, "currents").lifting()
    except UnsupportedError as fault:
        try:
            check_size(pairs)
        except UnsupportedError as large:
            raise UnsupportedError(fault.code, f"{fault}; {large}") from None
    return one_matrix(pairs)


def _bound(problem: Problem, answer: Answer) -> Bound:
    pairs = Pairs.of(problem)
    if not len(pairs):
        return Bound(None, reason="the feeder has no load or unit, and so nothing to bound")
    lifting, enclosure = _lifting(pairs), enclose(problem, pairs)
    if enclosure is None:
        return Bound(None, reason="the voltages' ranges show that no dispatch meets the limits")
    model = _Enclosed(problem, lifting, enclosure, answer)
    value, assumptions = model.minimum(), _assumptions(problem, pairs, enclosure)
    if not np.isfinite(value):
        return Bound(None, assumptions, INFEASIBLE if value > 0 else "the solver gave no dual")
    return Bound(value, assumptions)


def _assumptions(problem: Problem, pairs: Pairs, enclosure: Enclosure) -> tuple[str, ...]:
    said = [
        "the feeder is the imported one: what is not a control stays as in the base state",
        "each controlled device holds its setpoint, split equally among its phases",
        "the limits hold, to within a validation's tolerance",
    ]
    grid = pairs.grid
    devices = np.unique(grid.legs.device[enclosure.assumed[pairs.of_leg]])
    if len(devices):
        low, high = ASSUMED_RANGE
        said.append(
            f"devices whose own voltage has no limit see from {low:g} to {high:g} times their "
            f"voltage at no load: {listing(grid.devices.name[devices])}"
        )
    return tuple(said)


class _Enclosed(LiftedProgram):
    def __init__(
        self, problem: Problem, lifting: Lifting, enclosure: Enclosure, answer: Answer
    ) -> None:
        super().__init__(problem, ConvexOptions(), lifting)
        self._enclosure, self._most = enclosure, dict[int, Floats]()
        legs, laws = self.pairs.grid.legs, enclosure.laws
        # The answer only chooses where the lines touch the laws; any choice is valid.
        v_pu = np.nan_to_num(abs(legs.incidence @ answer.state.volts)) / legs.base_volts
        self._near_pu = np.clip(v_pu, laws.low_pu, laws.high_pu)

    def law_va(self) -> tuple[Affine, list[Constraint]]:
        """Each of P and Q is its law's chord, plus a departure that lines of other slopes hold."""
        ranged, leg_sq = self._enclosure.laws, self.leg_sq
        laws, low, high = ranged.laws, ranged.low_pu, ranged.high_pu
        chord = (laws.power_va(high) - laws.power_va(low)) / np.maximum(high**2 - low**2, 1e-12)
        touching = (self._near_pu, (3 * low + high) / 4, (low + 3 * high) / 4)
        tangents = [laws.derivatives(v)[1] / (2 * v) for v in touching]
        total, constraints = Affine(0 * chord, (scaled(chord, leg_sq), self.m)), []
        size_va, joined = self.pairs.size_va[self.pairs.of_leg], self.pairs.of_leg >= 0
        for turn in (1 + 0j, -1j):
            slope = (turn * chord).real
            least, most = ranged.span(turn, slope)
            middle, half = (least + most) / 2, (most - least) / 2
            total += Affine(middle / turn)
            if not len(at := np.flatnonzero((half > AFFINE_SHARE * size_va) & joined)):
                continue
            departure = cp.Variable(len(at))
            self._most[departure.id] = np.ones(len(at))
            total += Affine(0 * chord, (gather(at, len(laws), half[at] / turn).T, departure))
            constraints += [departure <= 1, departure >= -1]
            scale = 1 / np.maximum(half, 1e-3 * size_va)[at]
            for tangent in tangents:
                tilt = (turn * tangent).real
                least, most = (ranged.span(turn, tilt) - middle)[:, at] * scale
                value = scaled((slope - tilt)[at] * scale, leg_sq[at]) @ self.m
                value += cp.multiply(half[at] * scale, departure)
                constraints += [value >= least, value <= most]
        return total, constraints

    def equations(self) -> list[Constraint]:
        constraints = super().equations()
        lifting, pairs, box = self.lifting, self.pairs, self._enclosure
        w = scaled(pairs.base_volts**-2.0, lifting.pair_sq) @ self.m
        w_range = (box.volts / pairs.base_volts) ** 2
        constraints += [w >= w_range[0], w <= w_range[1]]
        if not len(at := np.flatnonzero(lifting.lifted)):
            return constraints

        # ρ·w = P² + Q², where each square lies under its chord.
        size_va, w, w_range = pairs.size_va[at], w[at], w_range[:, at]
        rho = lifting.blocks.squares(scaled(pairs.base_volts[at] / size_va, lifting.lifted_amps))
        rho, power = rho @ self.m, self.leg_va.mapped(scaled(1 / size_va, pairs.collect[at]))
        chords, squares = 0, np.zeros((2, len(at)))
        for turn, ends in ((1, box.watts), (-1j, box.vars)):
            low, high = ends[:, at] / size_va
            chords += cp.multiply(low + high, power.real(turn)) - low * high
            squares += [np.clip(0, low, high) ** 2, np.maximum(low**2, high**2)]
        for w_edge, rho_edge in zip(w_range, squares / w_range[::-1], strict=True):
            constraints.append(
                cp.multiply(w_edge, rho) + cp.multiply(rho_edge, w - w_edge) <= chords
            )
        inverse_chord = cp.multiply(squares[1] / w_range.prod(axis=0), w_range.sum(axis=0) - w)
        return [*constraints, rho <= inverse_chord]

    def _most_lifted(self) -> Floats:
        """The most that each entry of m can be, at a power flow."""
        box, lifting = self._enclosure, self.lifting
        centre = lifting.coordinates(
            box.unloaded + box.impedance @ box.amps_centre, box.amps_centre
        )
        nodes = len(box.unloaded)
        gain = (
            lifting.from_flow[:, 1 : 1 + nodes] @ box.impedance + lifting.from_flow[:, 1 + nodes :]
        )
        most = 1.01 * (abs(centre) + abs(gain) @ box.amps_radius) + 0.01
        i, j = couples(lifting.blocks.block)
        return most[i] * most[j]

    def _linear(self) -> None:
        """Replace each square in the objective by its tangent at the relaxation's optimum."""
        cost, constraints = self.program()
        program = cp.Problem(cp.Minimize(cost), constraints)
        outcome = run_solver(program, "CLARABEL", np.inf, self.solver_settings())
        objective, terms = self.problem.objective, []
        constant = objective.constant
        if not outcome.solved and outcome.status != "infeasible":
            raise SolverError("solver_failed", f"the relaxation was not solved: {outcome.message}")
        for term in objective.terms:
            if term.target is not None and term.weight.any():
                q = self.quantity(term.quantity).value if outcome.solved else term.target
                constant += term.weight @ (q - term.target) ** 2 - term.slope(q) @ q
                term = Term(term.quantity, term.slope(q))
            terms.append(term)
        linear = replace(objective, terms=tuple(terms), constant=constant)
        self.problem = replace(self.problem, objective=linear)

    def minimum(self) -> float:
        if any(term.target is not None for term in self.problem.objective.terms):
            self._linear()
        cost, constraints = self.program()
        most = self._most | {
            self.m.id: self._most_lifted(),
            self._setpoints.id: np.ones(self._setpoints.shape),
        }
        program = cp.Problem(cp.Minimize(cost), constraints)
        return self.objective_scale * proven_minimum(program, most, self.solver_settings())
