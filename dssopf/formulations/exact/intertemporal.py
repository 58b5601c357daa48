"""The intertemporal constraints, in each period's scaled variables."""

from dataclasses import replace

import numpy as np

from dssopf.errors import InputError
from dssopf.formulations.base import Coupling
from dssopf.formulations.exact.programs import Conic
from dssopf.formulations.exact.single_period import Period
from dssopf.formulations.exact.subproblem import add_capability, add_coupling
from dssopf.formulations.exact.trust_region import WHOLE_RANGE
from dssopf.network.arrays import Floats


def scaled(coupling: Coupling, periods: list[Period]) -> Coupling:
    """The constraints in terms of each period's x, in place of all its kW and kvar."""
    held = np.concatenate([period.held for period in periods])
    first = np.cumsum([0, *(len(period.held) for period in periods)])
    extra = np.arange(len(coupling.cost))
    free = np.concatenate(
        [
            *(start + period.free for start, period in zip(first, periods, strict=False)),
            first[-1] + extra,
        ]
    )
    scale = np.concatenate([*(period.scale for period in periods), np.ones(len(extra))])
    constant = coupling.matrix @ np.append(held, 0 * extra)
    matrix = (coupling.matrix[:, free] * scale).tocsr()
    return replace(
        coupling, matrix=matrix, lower=coupling.lower - constant, upper=coupling.upper - constant
    )


def nearest_feasible(
    coupling: Coupling, periods: list[Period], xs: list[Floats]
) -> tuple[list[Floats], Floats]:
    """The nearest setpoints, and their y, that meet the constraints. SQP steps keep them met."""
    program = Conic()
    columns = [program.add_columns(0 * x) for x in xs]
    for period, x, own in zip(periods, xs, columns, strict=True):
        program.add_hessian(own, np.eye(len(x)))
        add_capability(program, period, x, own, WHOLE_RANGE)
    extra = program.add_columns(1e-6 * np.sign(coupling.cost))
    add_coupling(
        program, coupling, np.concatenate([*columns, extra]), np.concatenate([*xs, 0.0 * extra])
    )
    solved = program.solve()
    if solved is None:
        raise InputError(
            "storage_infeasible",
            "no schedule within the units' bounds meets the storage's energy limits",
        )
    return [x + solved.x[own] for x, own in zip(xs, columns, strict=True)], solved.x[extra]
