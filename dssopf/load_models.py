"""Constant-power plus constant-impedance (ZP) equivalents of ZIP and exponential loads.

A ZP load, p + z·v², is linear in the squared voltage, which convex models need. The two methods
are those of Nazir, Pal and Jabr, "Approximate load models for conic OPF solvers", IEEE Trans.
Power Systems, 2021. Both apply to P and to Q alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

__all__ = ["ZP", "bam", "lrm"]

_LRM_RANGE_PU = (0.7, 1.3)


class ZP(NamedTuple):
    """The load p + z·v², with v in per unit."""

    p: Any
    z: Any


def bam(*, z: float = 0, i: float = 0, p: float = 0, exponent: float | None = None) -> ZP:
    """The binomial approximation, (8) and (10): the tangent in v² at 1 pu.

    The load is z·v² + i·v + p, plus v^exponent if that is given.
    """
    value, slope = z + i + p + (exponent is not None), 2 * z + i + (exponent or 0)
    return _tangent(1.0, value, slope)


def lrm(
    *,
    z: float = 0,
    i: float = 0,
    p: float = 0,
    exponent: float | None = None,
    range_pu: tuple[float, float] = _LRM_RANGE_PU,
) -> ZP:
    """The linear regression, (12): least squares over the range, sampled every 0.01 pu.

    The load is as for `bam`.
    """
    fit = _regression(
        lambda v: z * v**2 + i * v + p + (0 if exponent is None else v**exponent), range_pu
    )
    return ZP(float(fit.p), float(fit.z))


def _tangent(v_pu: Any, value: Any, slope: Any) -> ZP:
    return ZP(value - slope * v_pu / 2, slope / (2 * v_pu))


def _regression(law: Callable[[float], Any], range_pu: tuple[float, float] = _LRM_RANGE_PU) -> ZP:
    low, high = range_pu
    if not 0 <= low < high:
        raise ValueError(f"range_pu must rise from 0 or more, not {range_pu}")
    v_pu = np.linspace(low, high, max(round((high - low) / 0.01), 2) + 1)
    return ZP(
        *np.linalg.pinv(np.stack([v_pu**0, v_pu**2], axis=1)) @ np.array([law(v) for v in v_pu])
    )
