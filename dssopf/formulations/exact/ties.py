"""Ties between stages, in the stages' own variables."""

from dataclasses import replace

import numpy as np

from dssopf.errors import InputError
from dssopf.formulations.base import Coupling
from dssopf.formulations.exact.descent import WHOLE_RANGE
from dssopf.formulations.exact.programs import Conic
from dssopf.formulations.exact.stage import Stage
from dssopf.formulations.exact.step import add_capability, add_coupling
from dssopf.network.arrays import Floats


def scaled(coupling: Coupling, stages: list[Stage]) -> Coupling:
    """The ties over each stage's x, in place of all its kW and kvar."""
    held = np.concatenate([stage.held for stage in stages])
    first = np.cumsum([0, *(len(stage.held) for stage in stages)])
    extra = np.arange(len(coupling.cost))
    free = np.concatenate(
        [
            *(start + stage.free for start, stage in zip(first, stages, strict=False)),
            first[-1] + extra,
        ]
    )
    scale = np.concatenate([*(stage.scale for stage in stages), np.ones(len(extra))])
    constant = coupling.matrix @ np.append(held, 0 * extra)
    matrix = (coupling.matrix[:, free] * scale).tocsr()
    return replace(
        coupling, matrix=matrix, lower=coupling.lower - constant, upper=coupling.upper - constant
    )


def nearest_tied(
    coupling: Coupling, stages: list[Stage], xs: list[Floats]
) -> tuple[list[Floats], Floats]:
    """The nearest setpoints that meet the scaled ties, with their y. Every step then keeps them."""
    program = Conic()
    columns = [program.add_columns(0 * x) for x in xs]
    for stage, x, own in zip(stages, xs, columns, strict=True):
        program.add_hessian(own, np.eye(len(x)))
        add_capability(program, stage, x, own, WHOLE_RANGE)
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
