"""Nodal prices: how the optimal objective rises with the load at each node.

By the envelope theorem that is the derivative of the Lagrangian L = f + Σ μ·g at fixed setpoints,
where μ holds the solver's multipliers of the limits g. With J the Jacobian of the network's
equations, a load S at the voltage u between a phase and its neutral adds

    dL = −Re(S·(λ_phase − λ_neutral)/u),    λ = J⁻ᵀ·∇L

So one adjoint solve prices every node. Each term of ∇L, solved on the same LU, gives its own part
of the price, as in the usual split of a distribution locational marginal price.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dssopf import formulations
from dssopf.formulations.base import BREAKPOINT, Multiplier, SolverResult
from dssopf.formulations.exact.functions import Cost
from dssopf.network.arrays import GROUND, Complexes, Floats, Ints, Sparse
from dssopf.network.grid import Grid
from dssopf.network.nodes import PHASE
from dssopf.powerflow.equations import Equations, Injection
from dssopf.problem.limits import current_rows
from dssopf.problem.problem import Problem

PRICE_COLUMNS = ("per_kw", "per_kvar", "energy", "losses", "voltage", "congestion")
NO_OPTIMUM = {
    "infeasible": "no dispatch meets the limits, so there is no optimum to price",
    "inexact": "its answer is not a power flow, so its multipliers are not the feeder's",
}


@dataclass(frozen=True)
class Linearisation:
    """A formulation's network at its optimum. A gradient g in V gives the change Re(gᴴ·dV)."""

    grid: Grid  # under the dispatch
    volts: Complexes
    load_volts: Complexes  # the node voltages at which a load's power is turned into current
    voltage_axis: Complexes  # each limited voltage's magnitude changes by Re(conj(this)·du)
    objective_gradient: Complexes
    adjoint: Callable[[Complexes], Complexes]  # J⁻ᵀ, for a gradient in each row


def why_no_prices(problem: Problem, answer: SolverResult) -> str | None:
    """The reason that a result has no prices, or None if it has them."""
    name = problem.study.formulation
    module = formulations.module(name)
    reason = None
    if problem.controllers_act:
        reason = "another load would move the feeder's own controllers; keep them fixed"
    elif problem.objective.name == "unserved":
        reason = "the unserved load changes only when a switch moves"
    elif hasattr(module, "why_no_prices"):
        reason = module.why_no_prices(formulations.options_of(problem.study))
    reason = reason or NO_OPTIMUM.get(answer.status)
    if reason is None and answer.multipliers is None:
        reason = f"it found no multipliers for its answer, whose status is {answer.status}"
        if answer.status == "optimal":
            reason += ", as when a constraint of your own or a load's voltage band holds it"
    return reason and f"{name} gives no prices here: {reason}"


def nodal_prices(problem: Problem, answer: SolverResult) -> Floats:
    """A row for each of PRICE_COLUMNS, by node. Ask `why_no_prices` first.

    They are NaN at every node that is not a live phase.
    """
    module, multipliers = formulations.module(problem.study.formulation), answer.multipliers or ()
    at = getattr(module, "linearisation", ac_linearisation)(problem, answer)

    own = at.objective_gradient + _breakpoint_gradient(at, multipliers)
    voltage, congestion = np.zeros((2, len(own)), complex)
    for kind in {each.kind for each in multipliers} - {BREAKPOINT}:
        gradient = _limit_gradient(problem, at, kind, multipliers)
        if kind == "current":
            congestion += gradient
        else:
            voltage += gradient
    if problem.objective.unit == "pu²":  # the objective is itself a measure of the voltages
        own, voltage = 0 * own, own + voltage

    start, across = _new_loads(at.grid)
    pulled = across @ at.adjoint(np.array([own, voltage, congestion])).T
    parts = -1e3 * pulled.T / (across @ at.load_volts)
    whole, energy = parts.sum(axis=0), np.full(len(start), _energy_price(problem, answer))
    prices = np.full((len(PRICE_COLUMNS), len(own)), np.nan)
    prices[:, start] = whole.real, -whole.imag, energy, parts[0].real - energy, *parts[1:].real
    return prices + 0.0  # no negative zero


def ac_linearisation(problem: Problem, answer: SolverResult) -> Linearisation:
    """The AC equations at the answer's voltages, with the load models that it was solved with."""
    grid, volts = problem.grid.dispatched(answer.dispatch), answer.state.volts
    if answer.load_models is not None:
        grid = grid.with_load_models(answer.load_models)
    pieces = np.full(len(grid.device_phases), -1)
    for each in answer.multipliers or ():
        if each.kind == BREAKPOINT:
            pieces[each.row] = each.piece
    jacobian = Equations(grid).jacobian(volts, Injection(pinned=pieces))
    cost = Cost(replace(problem, grid=grid))
    gradient, _ = cost.in_volts(volts, cost.quantities(volts, answer.dispatch.kva))
    axis = _direction(problem.limits.voltage.rows @ volts)
    return Linearisation(
        grid, volts, volts, axis, gradient, lambda rows: jacobian.solve(rows, transposed=True)
    )


def _new_loads(grid: Grid) -> tuple[Ints, Sparse]:
    """The nodes that can take a load, and rows that give the voltage across each.

    It returns by its bus's neutral or by ground. In an unearthed zone it goes to the next phase.
    """
    nodes = grid.nodes
    neutral = grid.buses.neutral[nodes.bus]
    end = np.where(neutral == GROUND, nodes.measured_from, neutral)
    start = np.flatnonzero((nodes.role == PHASE) & (~nodes.floating | (end != GROUND)))
    return start, nodes.differences(start, end[start], 1.0)


def _direction(phasors: Complexes) -> Complexes:
    return np.exp(1j * np.angle(phasors))


def _of_kind(multipliers: Sequence[Multiplier], kind: str) -> tuple[Ints, Floats]:
    own = [each for each in multipliers if each.kind == kind]
    return np.array([each.row for each in own], int), np.array([each.value for each in own])


def _limit_gradient(
    problem: Problem, at: Linearisation, kind: str, multipliers: Sequence[Multiplier]
) -> Complexes:
    limit_set, (row, value) = problem.limits.by_kind[kind], _of_kind(multipliers, kind)
    if limit_set.ports is None:
        rows = limit_set.rows[row]
    else:  # these change with the taps
        rows = current_rows(at.grid, limit_set.ports[row], limit_set.scale[row])
    phasors = rows @ at.volts
    pull = value * (at.voltage_axis[row] if kind == "voltage" else _direction(phasors))
    if limit_set.reference is None:
        return rows.conj().T @ pull
    reference = limit_set.reference[row]
    divisor = reference @ at.volts
    divisor_pull = value * abs(phasors) * divisor / abs(divisor) ** 3
    return rows.conj().T @ (pull / abs(divisor)) - reference.conj().T @ divisor_pull


def _breakpoint_gradient(at: Linearisation, multipliers: Sequence[Multiplier]) -> Complexes:
    """An optimum can rest where a load changes its model, which then acts as a limit."""
    device_phases, (row, value) = at.grid.device_phases, _of_kind(multipliers, BREAKPOINT)
    rows = device_phases.sense[row]
    return rows.conj().T @ (value * _direction(rows @ at.volts) / device_phases.base_volts[row])


def _energy_price(problem: Problem, answer: SolverResult) -> float:
    """What one more kW from the source adds to the objective."""
    source_kw = problem.quantity(answer.state, "source_kw")
    terms = [term for term in problem.objective.terms if term.quantity == "source_kw"]
    return float(sum(term.slope(source_kw)[0] for term in terms))
