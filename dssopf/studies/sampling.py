"""Monte Carlo scenarios."""

import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dssopf.errors import InputError, suggest
from dssopf.files.delimited import key
from dssopf.files.limits import size_fault
from dssopf.network.arrays import Floats
from dssopf.studies.scenarios import SHORTHANDS

_FORMS = "(low, high), {value: weight}, or a SciPy distribution such as norm(1, 0.1)"


def sample_scenarios(count: int, *, seed: int = 0, **columns: Any) -> pd.DataFrame:
    """Draw random scenarios for `batch`.

    The columns are independent. More scenarios or more columns leave the earlier draws as they
    were.

    Parameters
    ----------
    count
        The number of scenarios.
    seed
        The same seed gives the same draws.
    **columns
        The distribution of each column: `(low, high)` is uniform, `{value: weight}` picks among
        values, and any SciPy distribution is drawn from. Give an element's property as
        `**{"load.a.kw": (5, 20)}`.

    Returns
    -------
    pandas.DataFrame
        The scenarios, named s1, s2 and so on.

    Raises
    ------
    InputError
        A column or its distribution is wrong, or the table would be too large.

    Examples
    --------
    >>> dssopf.sample_scenarios(100, seed=1, load_mult=(0.5, 1.1)).shape
    (100, 2)
    """
    faults = [
        f"{what} must be a whole number from {least}, not {value!r}"
        for what, value, least in (("count", count, 1), ("seed", seed, 0))
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least
    ]
    if not faults and (limit := size_fault(int(count), len(columns) + 1)):
        faults.append(f"a table of {count:,} scenarios would be larger than {limit}")
    if not columns:
        faults.append("give a column to draw, such as load_mult=(0.5, 1.2)")
    drawn = {}
    for column, distribution in {} if faults else columns.items():
        if key(column) not in SHORTHANDS and column.count(".") < 2:
            known = f"{', '.join(SHORTHANDS)} or class.name.property"
            faults.append(f"'{column}' is not {known}{suggest(column, SHORTHANDS)}")
            continue
        try:
            drawn[column] = _quantiles(distribution, _uniform(int(count), int(seed), column))
        except (TypeError, ValueError):
            faults.append(f"{column} must be {_FORMS}, not {distribution!r}")
    if faults:
        raise InputError("bad_setting", "; ".join(faults))
    return pd.DataFrame({"name": [f"s{i + 1}" for i in range(count)], **drawn})


def _uniform(count: int, seed: int, column: str) -> Floats:
    """The column's own stream, inside (0, 1). NumPy keeps only the raw bits across releases."""
    digest = hashlib.sha256(f"{seed} {key(column)}".encode()).digest()
    bits = np.random.PCG64(int.from_bytes(digest, "big")).random_raw(count)
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52


def _quantiles(distribution: Any, shares: Floats) -> Any:
    if isinstance(distribution, Mapping):
        weights = np.array(list(distribution.values()), float)
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.sum() > 0):
            raise ValueError
        values, edges = list(distribution), np.cumsum(weights)
        return [values[i] for i in np.searchsorted(edges / edges[-1], shares)]
    if isinstance(distribution, tuple | list):
        low, high = map(float, distribution)
        if not low <= high:
            raise ValueError
        drawn = low + (high - low) * shares
    else:
        inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        if inverse is None:
            raise TypeError
        drawn = np.asarray(inverse(shares), float)
    if drawn.shape != shares.shape or not np.isfinite(drawn).all():  # NaN would read as empty
        raise ValueError
    return drawn
