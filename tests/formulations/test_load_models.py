"""Nazir's ZP equivalents and Usman's presets, as functions and inside the formulations."""

import numpy as np
import pytest

import dssopf
from dssopf.load_models import bam, lrm, preset

FLOW = {"control": "none", "vmin": 0.5}
# Wide enough that every load stays in the voltage band that the approximations see.
BAND = " vminpu=0.6 vmaxpu=1.4"
LOAD_MODELS = {
    "zip": "model=8 zipv=[0.2 0.5 0.3 0.7 0.6 -0.3 0]",
    "exponential": "model=4 cvrwatts=0.7 cvrvars=2.6",
}


def test_lrm_gives_the_papers_coefficients():
    assert lrm(i=1, range_pu=(0.7, 1.3)) == pytest.approx((0.4877, 0.4969), abs=5e-5)
    assert lrm(i=1) == lrm(i=1, range_pu=(0.7, 1.3))


def test_bam_halves_a_current_and_an_exponent():
    assert bam(p=0.466, z=0.025, i=0.51) == pytest.approx((0.721, 0.28))
    assert bam(exponent=0.7) == pytest.approx((0.65, 0.35))


@pytest.mark.parametrize("method", [bam, lrm])
def test_a_zp_load_is_its_own_equivalent(method):
    assert method(p=0.3, z=0.7) == pytest.approx((0.3, 0.7))
    assert method(exponent=2) == pytest.approx((0, 1))
    assert method(exponent=0) == pytest.approx((1, 0))


def test_bam_is_best_near_1_pu_and_lrm_far_from_it():
    def error(fit, v):
        return abs(fit.p + fit.z * v**2 - v**0.7)

    near, far = bam(exponent=0.7), lrm(exponent=0.7)
    assert error(near, 0.97) < error(far, 0.97) / 10
    assert error(far, 0.75) < error(near, 0.75)


@pytest.mark.parametrize("range_pu", [(1.1, 0.9), (0, 1), (1, 1), (0.9, np.inf), (np.nan, 1)])
def test_a_bad_range_is_refused(range_pu):
    with pytest.raises(dssopf.InputError, match="range_pu"):
        lrm(exponent=-1, range_pu=range_pu)


@pytest.mark.parametrize("number", [0, 15, "4"])
def test_an_unknown_preset_is_refused(number):
    with pytest.raises(dssopf.InputError, match="1 to 14"):
        preset(number)


def test_every_preset_draws_about_its_nominal_power_at_1_pu():
    for number in range(1, 15):
        parts = np.array(preset(number).split("[")[1].strip("]").split(), float)
        assert parts[:6].reshape(2, 3).sum(axis=1) == pytest.approx(1, abs=0.011), number


@pytest.mark.parametrize(("number", "model"), [(1, 2), (2, 5), (3, 1)])
def test_the_first_presets_are_opendss_z_i_and_p(number, model):
    network = dssopf.load("lv4wire")
    ours, theirs = (
        dssopf.power_flow(network.edited(edit)).voltages.volts
        for edit in (preset(number), f"batchedit load..* model={model}")
    )
    assert abs(ours - theirs).max() < 1e-6


@pytest.mark.parametrize("law", LOAD_MODELS)
@pytest.mark.parametrize("formulation", ["sdp-bfm", "socp"])
def test_the_approximations_rank_as_in_the_paper(small, formulation, law):
    network = dssopf.load(
        small(f"new load.x bus1=far kv=12.47 kw=3000 kvar=1500 {LOAD_MODELS[law]}{BAND}")
    )
    errors = {}
    for name in ("linearised", "bam", "lrm", "constant"):
        solution = dssopf.solve(network, formulation=formulation, load_model=name, **FLOW)
        assert solution.status == "optimal"
        errors[name] = dssopf.validate(solution).summary["max_voltage_error_pu"]
    assert sorted(errors, key=errors.get) == list(errors)
    assert errors["linearised"] < 1e-6 < errors["bam"]


@pytest.mark.parametrize("method", [bam, lrm])
@pytest.mark.parametrize("formulation", ["sdp-bfm", "sdp-bim", "sdp-full", "socp"])
def test_a_formulation_uses_the_plain_functions_for_p_and_q(small, formulation, method):
    """Its answer is OpenDSS's, once the load is replaced by the equivalent."""
    load = "new load.x bus1=far kv=12.47 kw=3000 kvar=1500" + BAND
    p, q = method(exponent=0.7), method(exponent=2.6)
    zp = small(f"{load} model=8 zipv=[{p.z} 0 {p.p} {q.z} 0 {q.p} 0]", name="zp.dss")
    truth = dssopf.validate(dssopf.power_flow(zp)).voltages.opendss_pu
    script = small(f"{load} {LOAD_MODELS['exponential']}")
    solution = dssopf.solve(script, formulation=formulation, load_model=method.__name__, **FLOW)
    assert abs(solution.voltages.pu - truth).max() < 1e-6


@pytest.mark.parametrize("formulation", ["lindistflow", "milp"])
def test_the_linear_models_take_the_approximations_too(small, formulation):
    network = dssopf.load(small(f"new load.x bus1=far kv=12.47 kw=3000 {LOAD_MODELS['zip']}{BAND}"))
    lowest = {
        name: dssopf.solve(
            network, formulation=formulation, load_model=name, **FLOW
        ).voltages.pu.min()
        for name in ("constant", "lrm", "bam")
    }
    # Under 1 pu the true load is under its nominal power, and the regression under the tangent.
    assert lowest["constant"] < lowest["bam"] < lowest["lrm"]
