"""The table of nodal prices, for a snapshot or for each step of a horizon."""

from collections.abc import Sequence

import numpy as np

from dssopf.errors import UnsupportedError
from dssopf.formulations.base import SolverResult
from dssopf.formulations.prices import PRICE_COLUMNS, nodal_prices, why_no_prices
from dssopf.network.arrays import Floats
from dssopf.problem.problem import Problem
from dssopf.validation.tables import Columns, long_form, node_labels, node_order


def missing_prices(problems: Sequence[Problem], steps: Sequence[SolverResult]) -> str | None:
    """The reason, if no step has prices."""
    if all(map(why_no_prices, problems, steps)):
        return why_no_prices(problems[0], steps[0])
    return None


def price_table(
    problems: Sequence[Problem], steps: Sequence[SolverResult], ends_h: Floats | None
) -> Columns:
    """A row for each step and live phase node. A step without prices is left blank.

    Raises UnsupportedError, with the reason, if no step has prices.
    """
    if reason := missing_prices(problems, steps):
        raise UnsupportedError("no_prices", reason)
    grid = problems[0].grid
    values = np.full((len(PRICE_COLUMNS), len(steps), len(grid.nodes)), np.nan)
    for k, (problem, step) in enumerate(zip(problems, steps, strict=True)):
        if not why_no_prices(problem, step):
            values[:, k] = nodal_prices(problem, step)
    order, priced = node_order(grid), np.isfinite(values[0]).any(axis=0)
    columns = node_labels(grid) | dict(zip(PRICE_COLUMNS, values, strict=True))
    return long_form(columns, ends_h, order[priced[order]])
