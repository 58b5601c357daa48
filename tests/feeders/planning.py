"""Feeders and limits for the hosting and envelope studies, imported as a study would."""

import dssopf
from dssopf.api.network import feeder_of
from dssopf.api.settings import problem_of
from dssopf.problem.study import Study
from dssopf.studies.planning.criteria import PlanningCriteria

TOWN = """\
new load.town bus1=mid kv=12.47 kw=1500 kvar=500
new load.farm bus1=far.2 phases=1 kv=7.2 kw=300 kvar=100
"""


def criteria_of(feeder, change_pct=None, no_reverse_flow=False, **settings):
    """The network, and its criteria under some study settings."""
    network = feeder if isinstance(feeder, dssopf.Network) else dssopf.load(feeder)
    study = Study(**{"existing_violations": "tolerate", "current_limits": "none"} | settings)
    limits = problem_of(network, study).limits
    tolerate = study.existing_violations == "tolerate"
    return network, PlanningCriteria(
        feeder_of(network).grid, limits, change_pct, no_reverse_flow, tolerate
    )
