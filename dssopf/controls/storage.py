"""`storage`: the active power of storage alone.

Over a horizon, `formulations.energy` limits the energy of every storage unit whose kW is free,
whichever control frees it.
"""

from dssopf.controls.base import PowerControl


class StoragePower(PowerControl):
    name, classes, frees = "storage", ("storage",), ("kw",)
