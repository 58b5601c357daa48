"""Each leg's law as constant + impedance·v², which is linear in the squared voltage."""

from typing import Literal

import numpy as np

from dssopf.load_models import ZP, _regression, _tangent
from dssopf.network.arrays import Floats
from dssopf.network.load_models import BAND, LoadModels

LoadModel = Literal["linearised", "constant", "bam", "lrm"]


def zp_terms(load_models: LoadModels, model: LoadModel, v_pu: Floats) -> ZP:
    """The injected VA of each leg.

    `linearised` is the tangent of OpenDSS's true law at `v_pu`. The others see only the law
    inside the band: its value at 1 pu, its tangent there, or Nazir's regression.
    """
    if model == "linearised":
        v_pu = np.maximum(v_pu, 1e-6)
        return _tangent(v_pu, *load_models.derivatives(v_pu))
    ones, band = np.ones(len(load_models)), np.full(len(load_models), BAND)
    if model == "lrm":
        return _regression(lambda v: load_models.power_va(v * ones, band))
    value, slope = load_models.derivatives(ones, band)
    return _tangent(ones, value, slope * (model == "bam"))
