"""`q`: the reactive power of generators, PV and storage."""

from dssopf.controls.base import PowerControl
from dssopf.network.devices import UNIT_KINDS


class ReactivePower(PowerControl):
    name, classes, frees = "q", UNIT_KINDS, ("kvar",)
