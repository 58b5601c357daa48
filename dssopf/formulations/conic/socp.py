"""The conic branch-flow relaxation, as in Nazir, Pal and Jabr's load flow, on any number of phases.

It has the equations of `sdp_bfm`, with each block's M ⪰ 0 loosened to

    |M_ab|² ≤ M_aa·M_bb

for every two of its coordinates, by phase and by symmetrical component. On one phase this is
P² + Q² ≤ v·ℓ. A balanced feeder parts into its sequence networks, so nothing is lost there. On an
unbalanced one the cones leave the coupling between phases loose.
"""

from dssopf.formulations.conic.model import ConicModel
from dssopf.formulations.conic.model import ConicOptions as Options
from dssopf.formulations.conic.pairs import Pairs
from dssopf.formulations.conic.radial import Radial
from dssopf.formulations.conic.radial import check_radial as check
from dssopf.formulations.convex.model import Constraint
from dssopf.problem.problem import Problem

__all__ = ["Options", "build", "check"]


class _SocpModel(ConicModel):
    @property
    def tightens(self) -> bool:
        return False  # the penalty is a sum of squares only on semidefinite blocks

    def cones(self) -> list[Constraint]:
        return self.lifting.blocks.second_order(self.m, self.lifting.triples)


def build(problem: Problem, options: Options) -> ConicModel:
    return _SocpModel(problem, options, Radial(Pairs.of(problem), "currents").lifting)
