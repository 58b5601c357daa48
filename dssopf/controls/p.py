"""`p`: the active power of generators, PV and storage."""

from dssopf.controls.base import PowerControl
from dssopf.network.devices import UNIT_KINDS


class ActivePower(PowerControl):
    name, classes, frees = "p", UNIT_KINDS, ("kw",)
