"""The load models of devices at other nominal powers, as a load shape gives them."""

from dataclasses import replace

import numpy as np

from dssopf.network.arrays import Complexes, Ints
from dssopf.network.devices import Devices
from dssopf.network.load_models import LoadModels, device_load_models


class ScaledLoadModels:
    """A load model is linear in its device's kW and kvar, so three of them give all others."""

    def __init__(self, devices: Devices, phase_device: Ints) -> None:
        self._device = phase_device
        self._unscaled, self._per_kw, self._per_kvar = (
            device_load_models(
                replace(
                    devices,
                    kva=np.full(len(devices), kva, complex),
                    unscaled_kvar=devices.unscaled_kvar * (kva == 0),
                )
            ).take(phase_device)
            for kva in (0, 1, 1j)
        )

    def at(self, kva: Complexes) -> LoadModels:
        """For `kva` by step and device: the device phases of the first step, then of the next."""
        kva, fixed = kva[:, self._device], self._unscaled
        kw, kvar, steps = kva.real, kva.imag, len(kva)
        polynomial_va = (
            fixed.polynomial_va
            + kw[..., None, None] * self._per_kw.polynomial_va
            + kvar[..., None, None] * self._per_kvar.polynomial_va
        )
        exponential_va = kw * self._per_kw.exponential_va + kvar * self._per_kvar.exponential_va
        return LoadModels(
            np.tile(fixed.edges_pu, (steps, 1)),
            polynomial_va.reshape(-1, *fixed.polynomial_va.shape[1:]),
            exponential_va.ravel(),
            np.tile(fixed.exponents, (steps, 1)),
            np.tile(fixed.cutoff_pu, steps),
        )
