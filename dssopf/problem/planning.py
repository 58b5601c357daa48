"""The settings of a hosting study and of operating envelopes: two tables of the study file."""

import math
from dataclasses import dataclass
from typing import Literal

from dssopf.problem.settings import setting

HOSTING, ENVELOPES = "Hosting capacity", "Envelopes"
DEFAULT_MAX_KW = 10_000.0
_GEOJSON = "Write GeoJSON (default: if the coordinates look like longitude and latitude)"


@dataclass(frozen=True)
class HostingSettings:
    kind: Literal["generation", "load"] = setting("generation", HOSTING, "The new unit", "")
    buses: tuple[str, ...] | None = setting(
        None, HOSTING, "Names or patterns (default: every live bus)", "LIST"
    )
    max_kw: float = setting(DEFAULT_MAX_KW, HOSTING, "The largest size to consider", "KW")
    pf: float = setting(1.0, HOSTING, "The unit's power factor; below 1 it absorbs vars", "PF")
    max_voltage_change_pct: float | None = setting(
        None, HOSTING, "The most that any voltage may move when the unit trips", "PCT"
    )
    no_reverse_flow: bool = setting(False, HOSTING, "Allow no power back into the source", "")
    verify: Literal["sample", "all"] = setting(
        "sample", HOSTING, "Which buses to replay in OpenDSS", ""
    )
    geojson: bool | None = setting(None, HOSTING, _GEOJSON, "")

    def faults(self) -> list[str]:
        faults = _max_kw_faults(self.max_kw)
        if not 0 < abs(self.pf) <= 1:
            faults.append(f"pf must be above 0 and at most 1, not {self.pf:g}")
        change_pct = self.max_voltage_change_pct
        if change_pct is not None and not 0 < change_pct < math.inf:
            faults.append("max_voltage_change_pct must be finite and above 0")
        if self.buses == ():
            faults.append("buses names no bus")
        return faults


@dataclass(frozen=True)
class EnvelopeSettings:
    direction: Literal["export", "import"] = setting(
        "export", ENVELOPES, "The side of the envelopes that is granted", ""
    )
    fairness: Literal["equal", "total", "proportional"] = setting(
        "equal", ENVELOPES, "Maximise the least grant, their sum or the sum of their logarithms", ""
    )
    customers: tuple[str, ...] | None = setting(
        None, ENVELOPES, "Names or patterns of loads (default: every live load)", "LIST"
    )
    max_kw: float = setting(DEFAULT_MAX_KW, ENVELOPES, "The largest grant", "KW")
    geojson: bool | None = setting(None, ENVELOPES, _GEOJSON, "")

    def faults(self) -> list[str]:
        faults = _max_kw_faults(self.max_kw)
        if self.customers == ():
            faults.append("customers names no load")
        return faults


def _max_kw_faults(max_kw: float) -> list[str]:
    return [] if 0 < max_kw < math.inf else [f"max_kw must be finite and above 0, not {max_kw:g}"]
