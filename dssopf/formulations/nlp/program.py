"""The AC problem as CasADi expressions, and one run of Ipopt on it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from dssopf.errors import SolverError
from dssopf.formulations.base import (
    BREAKPOINT,
    Coupling,
    Multiplier,
    SolverResult,
    Status,
)
from dssopf.formulations.binding import UnitMultipliers, binding_limits
from dssopf.network.arrays import Complexes, Floats, Ints, Sparse
from dssopf.network.grid import Grid
from dssopf.network.load_models import BAND, CUTOFF_STEEPNESS, LOWEST, LoadModels
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.problem import Problem

Symbol = Any  # a CasADi expression
Pair = tuple[Symbol, Symbol]  # real and imaginary parts

BASE_VA = 1e5
STIFFEST_PU = 1e5
ELASTIC_PRICE = 1e5  # of a unit of violation, in the scaled objective
LEAST_MULTIPLIER = 1e-6  # in the scaled objective
AT_LIMIT = 1e-6
STATUSES: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Search_Direction_Becomes_Too_Small": "stalled",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "Maximum_WallTime_Exceeded": "time_limit",
}
# CasADi catches Ctrl-C inside Ipopt, which then returns one of these.
INTERRUPTED = "NonIpopt_Exception_Thrown", "User_Requested_Stop"


@dataclass(frozen=True)
class Effort:
    tolerance: float
    iterations: int
    deadline: float


@dataclass(frozen=True)
class Pins:
    """The load-model piece of each device phase, or -1, and the margin to its breakpoints."""

    pieces: Ints
    margin_pu: float


def _matrix(matrix: Sparse) -> Any:
    real = sp.csc_matrix(matrix)
    real.eliminate_zeros()
    real.sort_indices()
    return ca.DM(real)


def _times(matrix: Sparse, vector: Pair) -> Pair:
    real, imag = _matrix(matrix.real), _matrix(matrix.imag)
    return real @ vector[0] - imag @ vector[1], real @ vector[1] + imag @ vector[0]


def _squared(vector: Pair) -> Symbol:
    return vector[0] ** 2 + vector[1] ** 2


def _load_model(load_models: LoadModels, v_pu: Symbol, pins: Pins | None) -> Pair:
    """Each device phase's power, with the load-model piece chosen by its voltage."""
    above = [v_pu > edge for edge in load_models.edges_pu.T]
    if pins:
        free = ca.DM(1.0 * (pins.pieces < 0))
        above = [free * own + ca.DM(1.0 * (pins.pieces > k)) for k, own in enumerate(above)]
    on_piece = [1 - above[0], above[0] - above[1], above[1] - above[2], above[2]]
    parts = []
    for k, part in enumerate((np.real, np.imag)):
        coefficients = [ca.DM(part(load_models.polynomial_va[:, i]) / BASE_VA) for i in range(4)]
        pieces = [c[:, 0] + v_pu * (c[:, 1] + v_pu * c[:, 2]) for c in coefficients]
        if load_models.exponential_va.any():
            pieces[BAND] += v_pu ** load_models.exponents[:, k] * (
                part(load_models.exponential_va) / BASE_VA
            )
        power = sum(on * piece for on, piece in zip(on_piece, pieces, strict=True))
        if load_models.cutoff_pu.any():
            kept = (1 + ca.tanh(CUTOFF_STEEPNESS * (v_pu - load_models.cutoff_pu))) / 2
            power *= 1 + (kept - 1) * np.sign(load_models.cutoff_pu) * (1 - on_piece[LOWEST])
        parts.append(power)
    return parts[0], parts[1]


def _split_stiff(grid: Grid) -> tuple[Sparse, Sparse, Sparse, Floats]:
    """Each block Y as soft + outputs·diag(1/ohms)·inputs, by its large singular values."""
    elements = grid.elements
    level = np.maximum.reduceat(grid.incidence @ grid.nodes.base_volts, elements.first_port)
    most = STIFFEST_PU * BASE_VA / np.maximum(level, 1) ** 2
    live = np.maximum.reduceat(grid.incidence @ grid.nodes.solved, elements.first_port) > 0
    stiff = live & (np.maximum.reduceat(abs(elements.siemens), elements.first_entry) > most)
    soft, outputs, inputs, ohms = elements.siemens.copy(), [], [], []
    for element, size in enumerate(elements.size):
        left, values, right = np.zeros((size, 0)), np.zeros(0), np.zeros((0, size))
        if stiff[element]:
            left, values, right = np.linalg.svd(elements.block(element))
            large = values > 1e-3 * most[element]
            soft[elements.entries(element)] = ((left * values * ~large) @ right).ravel()
            left, values, right = left[:, large], values[large], right[large]
        outputs.append(left)
        inputs.append(right)
        ohms.append(1 / values)
    blocks = (sp.csr_array(sp.block_diag(parts)) for parts in (outputs, inputs))
    return replace(elements, siemens=soft).blocks, next(blocks), next(blocks), np.concatenate(ohms)


class _Program:
    """Variables and constraints with their bounds, as Ipopt takes them."""

    def __init__(self, elastic: bool) -> None:
        self.elastic = elastic
        self.variables: list[tuple[Symbol, Floats, Floats, Floats]] = []
        self.constraints: list[tuple[Symbol, Floats, Floats]] = []
        self.violation: Symbol = ca.MX(0)  # weighted
        self.slack: Symbol = ca.MX(0)

    def variable(self, start: Floats, lower: Any = -np.inf, upper: Any = np.inf) -> Symbol:
        symbol = ca.MX.sym("x", len(start))
        self.variables.append((symbol, start, lower + 0 * start, upper + 0 * start))
        return symbol

    def phasor(self, start: Complexes) -> Pair:
        return self.variable(start.real), self.variable(start.imag)

    def require(self, value: Symbol, lower: Any = 0.0, upper: Any = 0.0) -> slice:
        first, zeros = sum(len(bound) for _, bound, _ in self.constraints), np.zeros(value.shape[0])
        self.constraints.append((value, lower + zeros, upper + zeros))
        return slice(first, first + len(zeros))

    def limit(self, value: Symbol, lower: Floats, upper: Floats, weights: Floats) -> slice:
        if self.elastic:
            over, under = (self.variable(np.zeros(len(upper)), 0.0) for _ in range(2))
            self.violation += ca.dot(ca.DM(weights), over + under)
            self.slack += ca.sum1(over + under)
            value = value - over + under
        return self.require(value, lower, upper)


class _Snapshot:
    """One problem's part of the programme."""

    def __init__(
        self, program: _Program, problem: Problem, start: SolverResult | None, pins: Pins | None
    ) -> None:
        self.problem, controls = problem, problem.controls
        fits = start is not None and np.array_equal(start.dispatch.devices, controls.device)
        kva = controls.nearest(start.dispatch.kva if start and fits else controls.base_kva)
        flow = solve_flow(problem.grid.dispatched(problem.dispatch(kva)))
        self.grid = grid = problem.grid.dispatched(problem.dispatch(0 * kva))
        device_phases, size = grid.device_phases, controls.size_kva
        self.to_volts = to_volts = sp.diags_array(grid.nodes.base_volts)
        self.amp_base = BASE_VA / device_phases.base_volts

        self.v = program.phasor(flow.volts / grid.nodes.base_volts)
        self.i = i = program.phasor(flow.equations.phase_amps(flow.volts) / self.amp_base)
        self.first_setpoint = sum(len(start) for _, start, _, _ in program.variables)
        p = program.variable(kva.real / size, controls.min_kw / size, controls.max_kw / size)
        q = program.variable(kva.imag / size, controls.min_kvar / size, controls.max_kvar / size)
        self.kw, self.kvar = p * size, q * size

        soft, outputs, inputs, ohms = _split_stiff(grid)
        # The currents through near-zero impedances are variables, in the place of huge admittances.
        stiff_amps = inputs @ (grid.incidence @ flow.volts - grid.elements.emf_volts) / ohms
        amp_base = BASE_VA / (level := abs(inputs) @ grid.incidence @ grid.nodes.base_volts)
        self.j = program.phasor(stiff_amps / amp_base)
        self.port_amps = soft @ grid.incidence @ to_volts, outputs @ sp.diags_array(amp_base)
        self.idle_amps = grid.elements.fixed_amps - soft @ grid.elements.emf_volts
        across = _times(sp.diags_array(1 / level) @ inputs @ grid.incidence @ to_volts, self.v)
        emf, drop = inputs @ grid.elements.emf_volts / level, ohms * amp_base / level
        program.require(across[0] - self.j[0] * drop - emf.real)
        program.require(across[1] - self.j[1] * drop - emf.imag)

        per_unit = sp.diags_array(grid.nodes.base_volts * grid.nodes.solved / BASE_VA)
        drawn = self._amps(per_unit @ grid.incidence.T)
        dead = 1.0 * ~grid.nodes.solved
        injected = _times(per_unit @ device_phases.incidence.T @ sp.diags_array(self.amp_base), i)
        u = _times(
            sp.diags_array(1 / device_phases.base_volts) @ device_phases.incidence @ to_volts,
            self.v,
        )
        power = _load_model(device_phases.load_models, ca.sqrt(_squared(u) + 1e-24), pins)
        self.pins, self.pin_rows = pins, slice(0)
        if pins and len(at := np.flatnonzero(pins.pieces >= 0)):
            edges = np.pad(
                device_phases.load_models.edges_pu, ((0, 0), (1, 1)), constant_values=(0, 100)
            )
            lowest, highest = edges[at, pins.pieces[at]], edges[at, pins.pieces[at] + 1]
            inside = (lowest + pins.margin_pu) ** 2, (highest - pins.margin_pu) ** 2
            self.pin_rows = program.require(_squared(u)[at], inside[0], np.maximum(*inside))
        share = sp.csr_array(
            (
                1e3 / BASE_VA / grid.devices.phases[controls.device],
                (controls.device, np.arange(len(controls))),
            ),
            shape=(len(grid.devices), len(controls)),
        )
        spread, self.load_model_watts = _matrix(share[device_phases.device]), BASE_VA * power[0]
        program.require(drawn[0] - injected[0] + self.v[0] * dead)
        program.require(drawn[1] - injected[1] + self.v[1] * dead)
        program.require(u[0] * i[0] + u[1] * i[1] - power[0] - spread @ self.kw)
        program.require(u[1] * i[0] - u[0] * i[1] - power[1] - spread @ self.kvar)

        self.kva_rows, self.pf_rows = slice(0), []
        if len(at := controls.kva_limited):
            radius = (controls.rated_kva / size)[at]
            self.kva_rows = program.require(p[at] ** 2 + q[at] ** 2, -np.inf, radius**2)
        for sign in (1, -1) if len(at := controls.pf_limited) else ():
            beyond = sign * q[at] - p[at] * controls.kvar_per_kw[at]
            self.pf_rows.append(program.require(beyond, -np.inf))
        self.limit_rows = []
        for limit_set in problem.limits.limit_sets:
            if limit_set.ports is None:
                value = self._square(limit_set.rows)
            else:
                ports = sp.eye_array(len(grid.elements.node), format="csr")[limit_set.ports]
                value = _squared(self._amps(sp.diags_array(1 / limit_set.scale) @ ports))
            value = (
                value if limit_set.reference is None else value / self._square(limit_set.reference)
            )
            # Divided by twice the limit, so that a change in this equals one in the magnitude.
            scale = 0.5 / np.minimum(limit_set.upper, 1)
            lower = np.where(limit_set.lower > 0, limit_set.lower**2, -np.inf)
            bounds = scale * lower, scale * limit_set.upper**2
            rows = program.limit(value * scale, *bounds, problem.limits.weights(limit_set))
            self.limit_rows.append((rows, scale))
        self.cost = problem.objective.value(
            self._quantity, lambda weight, x: ca.dot(ca.DM(weight), x)
        )
        self.cost_size = abs(problem.value(flow.state) - problem.objective.constant)

    def _amps(self, rows: Sparse) -> Pair:
        """Linear combinations of the ports' currents."""
        soft, stiff = (
            _times(rows @ part, x) for part, x in zip(self.port_amps, (self.v, self.j), strict=True)
        )
        idle = rows @ self.idle_amps
        return soft[0] + stiff[0] + idle.real, soft[1] + stiff[1] + idle.imag

    def _square(self, rows: Sparse) -> Symbol:
        return _squared(_times(rows @ self.to_volts, self.v))

    def _quantity(self, name: str) -> Symbol:
        if name in ("kw", "kvar"):
            return getattr(self, name)
        if name == "uncontrolled_kw":
            return (
                _matrix(self.problem.objective.uncontrolled_device_phases(self.grid))
                @ self.load_model_watts
            )
        if name in self.problem.square_rows:
            return self._square(self.problem.square_rows[name])
        grid, elements = self.grid, self.grid.elements
        ports = np.flatnonzero(
            elements.series_ports if name == "losses_kw" else elements.source_ports
        )
        v = _times(grid.incidence[ports] @ self.to_volts, self.v)
        real, imag = self._amps(sp.eye_array(len(elements.node), format="csr")[ports])
        drawn = v[1] * real - v[0] * imag if name == "source_kvar" else v[0] * real + v[1] * imag
        return ca.sum1(drawn) * (1e-3 if name == "losses_kw" else -1e-3)

    def outputs(self) -> list[Symbol]:
        return [*self.v, *self.i, self.kw, self.kvar]

    def answer(
        self, values: list[Floats], status: Status, message: str, iterations: int
    ) -> SolverResult:
        problem = self.problem
        v, i, kva = (values[k] + 1j * values[k + 1] for k in (0, 2, 4))
        state = self.grid.state(self.to_volts @ v, i * self.amp_base)
        dispatch = problem.dispatch(problem.controls.nearest(kva))
        details = {"iterations": iterations}
        return SolverResult(
            status, f"Ipopt: {message}", dispatch, state, problem.value(state), (), details
        )

    def priced(
        self, answer: SolverResult, of_rows: Floats, of_bounds: Floats, least: float
    ) -> SolverResult:
        """The answer with Ipopt's multipliers of the constraints and of the variables' bounds."""
        problem, controls, found = self.problem, self.problem.controls, []
        for limit_set, (rows, scale) in zip(
            problem.limits.limit_sets, self.limit_rows, strict=True
        ):
            values = of_rows[rows] * 2 * scale * limit_set.measure(answer.state)
            binds = (abs(limit_set.excess(answer.state)) < AT_LIMIT) & (abs(values) > least)
            for k in np.flatnonzero(binds).tolist():
                found.append(Multiplier(limit_set.kind, k, float(values[k])))
        if self.pins:
            device_phases, at = self.grid.device_phases, np.flatnonzero(self.pins.pieces >= 0)
            v_pu = abs(device_phases.incidence @ answer.state.volts) / device_phases.base_volts
            for k, value in zip(at.tolist(), of_rows[self.pin_rows] * 2 * v_pu[at], strict=True):
                if abs(value) > least:
                    found.append(Multiplier(BREAKPOINT, k, float(value), int(self.pins.pieces[k])))

        size, count = controls.size_kva, len(controls)
        bounds = of_bounds[self.first_setpoint :][: 2 * count].reshape(2, count) / size
        units = UnitMultipliers(bounds.clip(min=0), -bounds.clip(max=0), *np.zeros((2, count)))
        at = controls.kva_limited
        units.kva[at] = of_rows[self.kva_rows] * 2 * (controls.rated_kva / size**2)[at]
        for rows in self.pf_rows:
            units.power_factor[controls.pf_limited] += of_rows[rows] / size[controls.pf_limited]
        binding = binding_limits(problem, answer.dispatch.kva, found, units, least)
        return replace(answer, binding=binding, multipliers=tuple(found))


def run_ipopt(
    problems: Sequence[Problem],
    effort: Effort,
    coupling: Coupling | None,
    starts: Sequence[SolverResult | None],
    elastic: bool,
    pins: Sequence[Pins | None],
) -> list[SolverResult]:
    """With `elastic`, the limits may be violated at a price. Raises SolverError if Ipopt fails."""
    program = _Program(elastic)
    snapshots = [_Snapshot(program, *own) for own in zip(problems, starts, pins, strict=True)]
    cost = sum(snapshot.cost for snapshot in snapshots)
    if coupling is not None:
        y = program.variable(0 * coupling.cost)
        setpoints = [part for snapshot in snapshots for part in (snapshot.kw, snapshot.kvar)]
        program.require(
            _matrix(coupling.matrix) @ ca.vertcat(*setpoints, y), coupling.lower, coupling.upper
        )
        cost += ca.dot(ca.DM(coupling.cost), y)
    scale = 1e-2 * max(snapshot.cost_size for snapshot in snapshots) or 1.0
    (x, x0, lbx, ubx), (g, lbg, ubg) = (
        (ca.vertcat(*symbols), *map(np.concatenate, numbers))
        for symbols, *numbers in (
            zip(*rows, strict=True) for rows in (program.variables, program.constraints)
        )
    )
    settings = {
        "print_level": 0,
        "sb": "yes",
        "tol": effort.tolerance,
        "acceptable_tol": 100 * effort.tolerance,
        "acceptable_iter": 5,
        "acceptable_constr_viol_tol": 1e-5,
        "max_iter": effort.iterations,
        "max_wall_time": min(max(effort.deadline - time.perf_counter(), 1e-3), 1e20),
        "mu_strategy": "adaptive",
        # Near-zero impedances spoil the first multiplier estimate, and the inertia with small
        # pivots.
        "constr_mult_init_max": 0,
        "mumps_pivtol": 1e-4,
        "bound_relax_factor": 1e-10,
    }
    objective = cost / scale + ELASTIC_PRICE * program.violation
    solver = ca.nlpsol(
        "nlp",
        "ipopt",
        {"x": x, "f": objective, "g": g},
        {"ipopt": settings, "print_time": False, "error_on_fail": False},
    )
    found, report = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg), solver.stats()
    message = report["return_status"]
    if message in INTERRUPTED:
        raise KeyboardInterrupt
    if message not in STATUSES:
        raise SolverError("solver_failed", f"Ipopt gave no answer: {message}")
    violated = float(ca.Function("violation", [x], [program.slack])(found["x"])) > 1e-5
    status = (
        "infeasible"
        if violated and STATUSES[message] in ("optimal", "stalled")
        else STATUSES[message]
    )
    of_rows, of_bounds = (scale * found[key].full().ravel() for key in ("lam_g", "lam_x"))
    answers = []
    for snapshot in snapshots:
        values = [
            value.full().ravel()
            for value in ca.Function("outputs", [x], snapshot.outputs())(found["x"])
        ]
        answer = snapshot.answer(values, status, message, report["iter_count"])
        if status == "optimal":
            answer = snapshot.priced(answer, of_rows, of_bounds, LEAST_MULTIPLIER * scale)
        answers.append(answer)
    return answers
