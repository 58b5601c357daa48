"""The bus-injection SDP of Zhou, Zamzam, Low and Sidiropoulos, (11) and (15).

With W = V·Vᴴ, the admittances Y of the sections, and X and ρ as in `sdp_bfm`:

    s + diag(X·Γ) = Σ over the sections at j of diag(W_jj·Y_jjᴴ + W_jk·Y_jkᴴ)
    s_Δ = diag(Γ·X),    [W_jj W_jk; W_kj W_kk] ⪰ 0,    [W_jj X; Xᴴ ρ] ⪰ 0

V_j and V_k are too alike to tell a current within a solver's tolerance. So a section's block is
held in the voltages [V_j; (V_k − A·V_j)/z], with A its gain at no load and z the size of its
impedance. That is a congruence of the paper's block, with the same feasible set and rank.

On a tree the blocks can be completed to a whole W ⪰ 0. `radial.converted` maps a point of this
model to one of the branch-flow model, and back.
"""

from dssopf.formulations.conic.model import ConicModel
from dssopf.formulations.conic.radial import check_radial as check
from dssopf.formulations.conic.usman import SdpOptions as Options
from dssopf.formulations.conic.usman import radial_sdp, why_no_prices
from dssopf.problem.problem import Problem

__all__ = ["Options", "build", "check", "why_no_prices"]


def build(problem: Problem, options: Options) -> ConicModel:
    return radial_sdp(problem, options, "voltages")
