"""Each load model as a ZP load, constant + impedance·v², which is linear in v²."""

from typing import Literal

import numpy as np

from dssopf.load_models import LRM_RANGE_PU, ZP, zp_regression, zp_tangent
from dssopf.network.arrays import Floats
from dssopf.network.load_models import BAND, LoadModels

LoadModel = Literal["linearised", "constant", "bam", "lrm"]


def zp_terms(
    load_models: LoadModels,
    model: LoadModel,
    v_pu: Floats,
    range_pu: tuple[float, ...] | None = None,
) -> ZP:
    """The injected VA of each device phase.

    `linearised` is the tangent of OpenDSS's load model at `v_pu`. The others use only the part
    between vminpu and vmaxpu: its value at 1 pu, its tangent there, or Nazir's regression over
    `range_pu`.
    """
    if model == "linearised":
        v_pu = np.maximum(v_pu, 1e-6)
        return zp_tangent(v_pu, *load_models.derivatives(v_pu))
    ones, band = np.ones(len(load_models)), np.full(len(load_models), BAND)
    if model == "lrm":
        low, high = range_pu or LRM_RANGE_PU
        return zp_regression(lambda v: load_models.power_va(v * ones, band), (low, high))
    value, slope = load_models.derivatives(ones, band)
    return zp_tangent(ones, value, slope if model == "bam" else 0 * slope)
