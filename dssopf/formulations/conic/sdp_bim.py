from dssopf.formulations.base import refuse_discrete
from dssopf.formulations.conic.model import ConicModel, ConicOptions
from dssopf.formulations.conic.pairs import Pairs
from dssopf.formulations.conic.radial import Radial
from dssopf.formulations.conic.sections import Sections

Options = ConicOptions


def check(problem):
    refuse_discrete(problem)
    Sections.of(Pairs.of(problem))


def build(problem, options):
    return ConicModel(problem, options, Radial(Pairs.of(problem), "voltages").lifting)
