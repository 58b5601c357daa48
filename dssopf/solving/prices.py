"""The table of nodal prices, for a snapshot or for each step of a horizon."""

from collections.abc import Sequence

import numpy as np

from dssopf.errors import UnsupportedError
from dssopf.formulations.base import SolverResult
from dssopf.formulations.prices import PRICE_COLUMNS, nodal_prices, priced_nodes, why_no_prices
from dssopf.network.arrays import Floats
from dssopf.problem.problem import Problem
from dssopf.validation.tables import Columns, long_form


def has_prices(problems: Sequence[Problem], steps: Sequence[SolverResult]) -> bool:
    return not all(map(why_no_prices, problems, steps))


def price_table(
    problems: Sequence[Problem], steps: Sequence[SolverResult], ends_h: Floats | None
) -> Columns:
    """A row for each step and live phase node. A step without prices is left blank.

    Raises UnsupportedError, with the reason, if no step has prices.
    """
    reasons = list(map(why_no_prices, problems, steps))
    if reasons[0] and all(reasons):
        raise UnsupportedError("no_prices", reasons[0])
    grid = problems[0].grid
    nodes = priced_nodes(grid)
    values = np.full((len(PRICE_COLUMNS), len(steps), len(nodes)), np.nan)
    for k, reason in enumerate(reasons):
        if not reason:
            values[:, k] = nodal_prices(problems[k], steps[k]).T
    labels = {"bus": grid.buses.name[grid.nodes.bus[nodes]], "node": grid.nodes.number[nodes]}
    return long_form(labels | dict(zip(PRICE_COLUMNS, values, strict=True)), ends_h)
