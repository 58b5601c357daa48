"""The branch-flow SDP of Zhou, Zamzam, Low and Sidiropoulos, (12) and (16), and of Usman, M3.

Zhou et al., "Exactness of OPF relaxation on three-phase radial networks with delta connections";
Usman et al., "Cheap conic OPF models for low-voltage active distribution networks", 2020.

A section from junction j to k is the two-port V_k = A·V_j − Z·I, I_sent = C·V_j + D·I. With
v = V·Vᴴ, S = V_j·Iᴴ and ℓ = I·Iᴴ, and at each bus X = V·I_Δᴴ and ρ = I_Δ·I_Δᴴ:

    v_k = A·v_j·Aᴴ − A·S·Zᴴ − Z·Sᴴ·Aᴴ + Z·ℓ·Zᴴ
    diag(A·S − Z·ℓ) + s + diag(X·Γ) = Σ over the sections leaving k of diag(v_k·Cᴴ + S·Dᴴ)
    s_Δ = diag(Γ·X),    [v S; Sᴴ ℓ] ⪰ 0,    [v X; Xᴴ ρ] ⪰ 0

Γ is the incidence of the devices between two conductors, and s the power of those to ground. At a
bus with a neutral, every device is in Γ and the whole matrix is balanced, not only its diagonal.
"""

from dssopf.formulations.conic.model import ConicModel
from dssopf.formulations.conic.radial import check_radial as check
from dssopf.formulations.conic.usman import SdpOptions as Options
from dssopf.formulations.conic.usman import radial_sdp, why_no_prices
from dssopf.problem.problem import Problem

__all__ = ["Options", "build", "check", "why_no_prices"]


def build(problem: Problem, options: Options) -> ConicModel:
    return radial_sdp(problem, options, "currents")
