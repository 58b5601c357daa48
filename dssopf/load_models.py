"""Constant-power plus constant-impedance (ZP) equivalents of ZIP and exponential loads.

A ZP load, p + z·v², is linear in the squared voltage, which convex models need. The two methods
are those of Nazir, Pal and Jabr, "Approximate load models for conic OPF solvers", IEEE Trans.
Power Systems, 2021. Both apply to P and to Q alike. `preset` gives the ZIP loads of Usman et al.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dssopf.errors import InputError

__all__ = ["ZP", "bam", "lrm", "preset"]

LRM_RANGE_PU = (0.7, 1.3)

# Z, I and P of the kW, then of the kvar: Table 1 of Usman, Cervi, Coppo, Bignucolo and Turri,
# "Cheap conic OPF models for low-voltage active distribution networks", IEEE Access 8, 2020.
_PRESETS = {
    1: (1, 0, 0, 1, 0, 0),
    2: (0, 1, 0, 0, 1, 0),
    3: (0, 0, 1, 0, 0, 1),
    4: (1.56, -2.49, 1.93, 10.1, -16.75, 7.65),
    5: (0.57, -0.22, 0.65, 0.57, -0.22, 0.65),
    6: (1.21, -1.61, 1.41, 4.35, -7.08, 3.72),
    7: (1.21, -1.61, 1.41, 1.21, -1.61, 1.41),
    8: (0.3, 0, 0.7, 0.5, 0, 0.5),
    9: (0.87, -0.21, 0.33, 0.82, -0.05, 0.22),
    10: (0.07, -0.26, 1.19, 0.59, -0.24, 0.65),
    11: (0.05, 0.31, 0.63, -0.56, 2.2, -0.65),
    12: (0.23, 0.61, 0.16, -1.21, 3.47, -1.26),
    13: (-1.6, 3.58, -0.98, 0.79, -0.16, 0.36),
    14: (-2.78, 6.06, -2.28, -2.78, 6.06, -2.28),
}


class ZP(NamedTuple):
    """The load p + z·v², with v in per unit.

    Attributes
    ----------
    p : float
        The constant-power part.
    z : float
        The constant-impedance part.
    """

    p: Any
    z: Any


def bam(*, z: float = 0, i: float = 0, p: float = 0, exponent: float | None = None) -> ZP:
    """The binomial approximation, (8) and (10) in the paper: the tangent in v² at 1 pu.

    Parameters
    ----------
    z, i, p
        The load is z·v² + i·v + p.
    exponent
        If given, v to this power is added to the load.

    Returns
    -------
    ZP
        The equivalent load.

    Examples
    --------
    >>> dssopf.load_models.bam(i=1)
    ZP(p=0.5, z=0.5)
    """
    value, slope = z + i + p + (exponent is not None), 2 * z + i + (exponent or 0)
    return zp_tangent(1.0, value, slope)


def lrm(
    *,
    z: float = 0,
    i: float = 0,
    p: float = 0,
    exponent: float | None = None,
    range_pu: tuple[float, float] = LRM_RANGE_PU,
) -> ZP:
    """The linear regression, (12) in the paper: least squares over a range of voltage.

    Parameters
    ----------
    z, i, p
        The load is z·v² + i·v + p.
    exponent
        If given, v to this power is added to the load.
    range_pu
        The lowest and the highest voltage of the fit, which is sampled every 0.01 pu.

    Returns
    -------
    ZP
        The equivalent load.

    Raises
    ------
    InputError
        The range does not rise from above 0.

    Examples
    --------
    >>> [round(part, 4) for part in dssopf.load_models.lrm(i=1)]
    [0.4877, 0.4969]
    """
    fit = zp_regression(
        lambda v: z * v**2 + i * v + p + (0 if exponent is None else v**exponent), range_pu
    )
    return ZP(float(fit.p), float(fit.z))


def preset(number: int) -> str:
    """Give every load one of the ZIP models of Usman et al.

    Each load keeps its voltage band, outside which OpenDSS turns it into an impedance.

    Parameters
    ----------
    number
        The model's number in the paper's Table 1, from 1 to 14.

    Returns
    -------
    str
        An OpenDSS command, for `Network.edited`.

    Raises
    ------
    InputError
        There is no such model.

    Examples
    --------
    >>> dssopf.load_models.preset(2)
    'batchedit load..* model=8 zipv=[0 1 0 0 1 0 0]'
    """
    if number not in _PRESETS:
        raise InputError("bad_setting", f"the presets are numbered 1 to 14, not {number!r}")
    return f"batchedit load..* model=8 zipv=[{' '.join(map(str, _PRESETS[number]))} 0]"


def zp_tangent(v_pu: Any, value: Any, slope: Any) -> ZP:
    """The ZP load with this value, and this slope in v, at `v_pu`."""
    return ZP(value - slope * v_pu / 2, slope / (2 * v_pu))


def zp_regression(load_model: Callable[[float], Any], range_pu: tuple[float, float]) -> ZP:
    """The least-squares ZP fit to a function of the per-unit voltage."""
    low, high = range_pu
    if not 0 < low < high < np.inf:
        raise InputError("bad_setting", f"range_pu must rise from above 0, not {range_pu}")
    v_pu = np.linspace(low, high, max(round((high - low) / 0.01), 2) + 1)
    return ZP(
        *np.linalg.pinv(np.stack([v_pu**0, v_pu**2], axis=1))
        @ np.array([load_model(v) for v in v_pu])
    )
