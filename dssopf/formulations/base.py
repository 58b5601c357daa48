"""What every formulation offers.

A formulation is a module with three names:

- `Options`, a frozen dataclass of its own settings;
- `check(problem)`, which raises UnsupportedError, naming the element, if it cannot represent it;
- `build(problem, options)`, which returns a `BuiltModel`.

Its nodal prices come from the AC equations at its answer. It may override that with
`linearisation(problem, answer)`, or refuse some options with `why_no_prices(options)`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from dssopf.errors import UnsupportedError
from dssopf.network.arrays import Floats, Sparse
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.load_models import LoadModels
from dssopf.problem.problem import Problem

Status = Literal[
    "optimal",  # for the formulation's own model; a local optimum if that is not convex
    "infeasible",  # no dispatch was found that meets the limits: this one violates them least
    "inexact",  # a relaxation whose answer is not a power flow: no dispatch may reach its value
    "stalled",  # within the limits, but no step improves it and optimality is not shown
    "iteration_limit",
    "time_limit",
    "gap_limit",
]


class Binding(NamedTuple):
    """A constraint that is active at the optimum, with its shadow price."""

    kind: str  # "vmax", "current", "max_kvar", ...
    where: str
    limit: float
    unit: str
    shadow_price: float  # what the objective gains for each `unit` that the limit is eased


BREAKPOINT = "breakpoint"


class Multiplier(NamedTuple):
    """The Lagrange multiplier of a binding network limit, or of a load held at a breakpoint."""

    kind: str  # of the limit set, or BREAKPOINT
    row: int  # in that set, or of the device phases
    value: float  # for each pu or whole rating; positive at an upper limit, negative at a lower
    piece: int = -1  # of the load model, on which the load is held


@dataclass(frozen=True, eq=False)
class SolverResult:
    """A dispatch, with the formulation's own prediction of what it does."""

    status: Status
    message: str  # the solver's own message
    dispatch: Dispatch
    state: State
    objective: float
    binding: tuple[Binding, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # plain data for summary.json
    notes: tuple[str, ...] = ()
    load_models: LoadModels | None = None  # by device phase, if not OpenDSS's own
    follows_band: bool = True  # the model covers voltages outside vminpu to vmaxpu
    check_replay: Callable[[State], list[str]] | None = None  # warnings; must be picklable
    # For repair, by limit set: the values that the model held against the lower and upper limits
    limit_values: Sequence[tuple[Floats, Floats]] | None = None
    multipliers: tuple[Multiplier, ...] | None = None  # for prices; None short of an optimum
    warm_start: Any = None  # solver data for a later solve from this result


@dataclass(frozen=True)
class Bound:
    """A proven lower bound on the objective, or the reason that there is none."""

    value: float | None
    assumptions: tuple[str, ...] = ()
    reason: str = ""
    floor: float = 1e-12  # the least denominator of a relative gap


@dataclass(frozen=True)
class Coupling:
    """Linear intertemporal constraints, with extra variables y that add cost·y to the objective.

    lower ≤ matrix·[the first problem's kW; its kvar; the next problem's kW; ...; y] ≤ upper
    """

    matrix: Sparse
    lower: Floats
    upper: Floats
    cost: Floats


@dataclass(frozen=True)
class Moves:
    """Limits and prices on the moves of each integer variable over a horizon."""

    start: Floats  # the positions before the first problem
    most: Floats  # inf where free
    price: Floats  # for each position moved

    def made(self, positions: Floats) -> Floats:
        """The moves of each control, given a row of positions for each problem."""
        return abs(np.diff(positions, axis=0, prepend=self.start[None])).sum(axis=0)


class BuiltModel(Protocol):
    """A built problem. One on CVXPY also has `constraints`, `kw`, `kvar` and `expose`."""

    def solve(self, start: SolverResult | None = None) -> SolverResult: ...


@dataclass(frozen=True)
class DirectModel:
    """The model of a formulation that builds as it solves, in its function `solve_coupled`."""

    solve_coupled: Callable[..., list[SolverResult]]
    problem: Problem
    options: Any

    def solve(self, start: SolverResult | None = None) -> SolverResult:
        return self.solve_coupled([self.problem], self.options, None, None, [start])[0]


def refuse_discrete(problem: Problem) -> None:
    if problem.controls.discrete:
        names = ", ".join(problem.controls.discrete)
        raise UnsupportedError(
            "discrete_controls", f"it cannot move {names}, so choose another control"
        )
