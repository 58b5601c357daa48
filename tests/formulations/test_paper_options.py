"""The range of Nazir's regression, and the neutral's term in Usman's P1 and P2."""

import numpy as np
import pytest

import dssopf
from dssopf.load_models import lrm, preset

LOAD = "new load.x bus1=far kv=12.47 kw=3000 kvar=1500 vminpu=0.5 vlowpu=0.4"
FLOW = {"control": "none", "vmin": 0.5}


@pytest.mark.parametrize("formulation", ["socp", "milp", "lindistflow"])
def test_lrm_is_fitted_over_the_range_given(small, formulation):
    p, z = lrm(i=1, range_pu=(0.9, 1.05))
    fitted = small(f"{LOAD} model=8 zipv=[{z} 0 {p} {z} 0 {p} 0]", name="zp.dss")
    expected = dssopf.solve(fitted, formulation=formulation, **FLOW).voltages.pu
    settings = {"formulation": formulation, "load_model": "lrm", **FLOW}
    script = small(f"{LOAD} model=5")
    narrow = dssopf.solve(script, lrm_range_pu=(0.9, 1.05), **settings).voltages.pu
    wide = dssopf.solve(script, **settings).voltages.pu
    assert abs(narrow - expected).max() < 1e-6 < 1e-4 < abs(wide - expected).max()


@pytest.mark.parametrize(
    ("load_model", "range_pu"),
    [("lrm", (1.05, 0.95)), ("lrm", "0.9"), ("lrm", (0, 1)), ("lrm", (1, 1e9)), ("bam", (0.9, 1))],
)
def test_a_bad_lrm_range_is_refused(small, load_model, range_pu):
    with pytest.raises(dssopf.InputError, match="lrm_range_pu"):
        dssopf.solve(
            small(LOAD), formulation="socp", load_model=load_model, lrm_range_pu=range_pu, **FLOW
        )


@pytest.mark.parametrize("treatment", ["p1", "p2"])
def test_the_published_model_gives_the_neutral_its_term(treatment):
    """At any phasors, (17) and (18) are the true powers at the load's ends, to first order."""
    network = dssopf.load("lv4wire").edited(preset(2))
    options = {"constant_current": treatment, "coupling": "shares", "recovery": "postprocess"}
    model = dssopf.build(network, formulation="sdp-bfm", **options)._convex
    model.equations()
    grid, volts = model.pairs.grid, model.point_volts
    phases = grid.device_phases
    (_, real), (_, imaginary) = model._neutral_va.terms
    loads = grid.devices.kind[phases.device] == "load"
    nodes = np.unique(phases.incidence[np.flatnonzero(loads)].indices)
    nodes = nodes[np.argsort(grid.nodes.bus[nodes], kind="stable")]
    pu = (volts / grid.nodes.base_volts)[nodes]
    real.value, imaginary.value = pu.real, pu.imag
    # The paper keeps the part of the neutral's voltage that is in phase with the load's.
    along = np.exp(-1j * np.angle(phases.incidence @ volts))
    rated_va = phases.load_models.power_va(np.ones(len(phases)))
    expected = -rated_va * (volts[phases.end] * along).real / phases.base_volts
    wye = loads & (grid.nodes.number[phases.end] == 4)
    found = model._neutral_va.value
    assert abs(found - expected)[wye].max() < 0.1 * abs(expected[wye]).max()
    assert not found[~wye].any()
