"""Feeders that OpenDSS solves, although some voltage is undetermined or has two values."""

from pathlib import Path

import numpy as np
import pytest
from feeders import plain

import dssopf
from dssopf.errors import SolverError
from dssopf.powerflow.equations import factorise

FAULTS = Path(__file__).parents[1] / "feeders" / "faults"
TOWN = "new load.town bus1=far kv=12.47 kw=900 pf=0.95\n"


def flow_summary(script):
    return dssopf.validate(dssopf.power_flow(script)).summary


def import_kw(script):
    validation = dssopf.validate(dssopf.solve(script, control="none", objective="import"))
    assert validation.validated
    return validation.summary["objective"]["opendss"]


def test_jitter_in_the_voltages_to_ground_is_no_failure_to_converge():
    script = FAULTS / "unearthed_genset_noise.dss"
    assert import_kw(script) == pytest.approx(481.097, rel=1e-5)
    summary = flow_summary(script)
    assert summary["validated"]
    assert summary["max_voltage_error_pu"] < 1e-8


JITTERING = """\
new transformer.reg phases=3 buses=[far out] kvs=[12.47 12.47] kva=5000 xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60
new loadshape.day npts=3 interval=1 mult=[0.5 1 0.8]
new load.town bus1=out kv=12.47 kw=1500 pf=0.95 daily=day
new transformer.step buses=[out lv] conns=[wye delta] kvs=[12.47 0.48] kva=300 xhl=5
new line.breaker bus1=lv bus2=genset r1={ohms} r0={ohms} x1={ohms} x0={ohms} c1=0 c0=0
new generator.genset bus1=genset conn=delta kv=0.48 kw=120 kva=200 pf=0.92
"""


@pytest.mark.parametrize("ohms", [1e-5, 1e-6, 1e-7])
def test_controls_and_dispatches_act_in_spite_of_jitter(small, ohms):
    quiet = dssopf.load(small(JITTERING.format(ohms=1e-3), name="quiet.dss"))
    network = dssopf.load(small(JITTERING.format(ohms=ohms)))
    assert network._feeder.taps == quiet._feeder.taps != {"transformer.reg": (2, 1.0)}
    for settings in ({}, {"hours": 3}):
        for controls in ("fixed", "live"):
            summary = dssopf.validate(dssopf.solve(network, **settings), controls=controls).summary
            assert summary["validated"]
            assert summary["max_voltage_error_pu"] < 1e-6


def test_an_orphan_delta_load_is_left_out():
    network = dssopf.load(FAULTS / "orphan_delta_load.dss")
    assert "load.mill" in network.left_out
    assert import_kw(network) == pytest.approx(904.507, rel=1e-5)


@pytest.mark.parametrize("after", ["", "solve"])
@pytest.mark.parametrize(
    "orphan",
    [
        "load.orphan bus1=lost conn=delta kv=12.47 kw=90",
        "load.orphan bus1=lost.1.2.3.4 kv=12.47 kw=90",
        "load.orphan bus1=far.5.6 phases=1 conn=delta kv=12.47 kw=90",
        "generator.orphan bus1=lost.1.2 phases=1 conn=delta kv=12.47 kw=90",
        "pvsystem.orphan bus1=lost conn=delta kv=12.47 pmpp=90 kva=100",
        "capacitor.orphan bus1=lost conn=delta kv=12.47 kvar=300",
    ],
)
def test_an_orphan_changes_nothing_on_the_feeder(small, orphan, after):
    expected_kw = -plain.solved(small(TOWN, name="without.dss")).TotalPower[0]
    network = dssopf.load(small(f"{TOWN}new {orphan}", after))
    assert orphan.split()[0] in network.left_out
    assert import_kw(network) == pytest.approx(expected_kw, rel=1e-7)
    assert flow_summary(network)["validated"]


def test_switch_conductors_that_touch_nothing():
    assert flow_summary(FAULTS / "floating_switch_conductors.dss")["validated"]


@pytest.mark.parametrize("length", [1e-3, 1e-2, 1])
@pytest.mark.parametrize("switch", ["switch=yes", "r1=1e-4 r0=1e-4 x1=0 x0=0"])
def test_a_three_phase_branch_on_a_one_phase_spur(small, switch, length):
    network = dssopf.load(
        small(
            "new line.spur phases=1 bus1=far.1 bus2=pole.1 r1=0.4 x1=0.3\n"
            f"new line.isolator bus1=pole bus2=house {switch} length={length}\n"
            "new load.house phases=1 bus1=house.1 kv=7.2 kw=40 pf=0.9\n"
            "new pvsystem.roof phases=1 bus1=house.1 kv=7.2 pmpp=10 kva=20"
        )
    )
    assert flow_summary(network)["validated"]
    assert dssopf.validate(dssopf.solve(network)).validated


def test_a_loose_conductor_on_which_opendss_fails_is_named(small):
    script = small(
        "new line.spur phases=1 bus1=far.1 bus2=pole.1 r1=0.4 x1=0.3\n"
        "new line.isolator bus1=pole bus2=house r1=1 r0=2 c1=0 c0=0\n"
        "new load.house phases=1 bus1=house.1 kv=7.2 kw=40 pf=0.9"
    )
    with pytest.raises(dssopf.DssopfError, match=r"line\.isolator has a conductor with no path"):
        dssopf.load(script)


def test_of_two_solutions_the_flow_finds_the_one_that_the_script_left(tmp_path):
    low = flow_summary(FAULTS / "two_solutions_at_load_jump.dss")
    text = (FAULTS / "two_solutions_at_load_jump.dss").read_text()
    (tmp_path / "light.dss").write_text(text.replace("1.6 1.6", "0.5 0.5"))
    high = flow_summary(tmp_path / "light.dss")
    assert low["validated"]
    assert high["validated"]
    assert low["min_voltage_pu"] < 0.95 < high["min_voltage_pu"]


@pytest.mark.parametrize("earlier", [0.5, 1.6])
def test_a_dispatch_near_a_jump_starts_from_the_base_state(tmp_path, earlier):
    (tmp_path / "edge.dss").write_text(
        "clear\nnew circuit.edge basekv=11 bus1=head\n"
        "new line.main bus1=head bus2=town r1=0.4 x1=0.4 r0=1 x0=1.2 length=6 units=km\n"
        "new load.town bus1=town kv=11 kw=1820 pf=0.95 model=4 cvrwatts=0.8 cvrvars=3\n"
        "new generator.unit bus1=town kv=11 kw=1 kvar=0 kva=500\n"
        f"set voltagebases=[11]\ncalcv\nset maxiter=100 loadmult={earlier}\nsolve\nset loadmult=1\n"
    )
    network = dssopf.load(tmp_path / "edge.dss")
    for kvar in np.linspace(-150, 150, 7):
        flow = dssopf.power_flow(network, {"generator.unit": {"kw": 1, "kvar": kvar}})
        assert dssopf.validate(flow).max_voltage_error_pu < 1e-8


def test_a_busbar_that_rounding_swallows_is_named():
    summary = flow_summary(FAULTS / "tiny_busbar_at_source.dss")
    assert summary["max_voltage_error_pu"] < 1e-4
    assert summary["validated"] or any("line.busbar" in text for text in summary["warnings"])


def test_a_singular_matrix_names_its_node(small):
    grid = dssopf.load(small(TOWN + "new load.star bus1=mid.1.2.3.4 kv=12.47 kw=90"))._grid
    with pytest.raises(SolverError, match=r"node mid\.4, where load\.star") as fault:
        factorise(grid.admittance.tocsc(), grid=grid)
    assert fault.value.code == "singular_network"


def test_no_script_leaves_its_earth_model_to_the_next(small):
    script = small(
        "set earthmodel=carson\n"
        "new wiredata.acsr rac=0.6 diam=10 gmrac=3 radunits=mm gmrunits=mm runits=km\n"
        "new linespacing.arm nconds=2 nphases=1 units=m x=[0 0.5] h=[9 8]\n"
        "new linegeometry.first nconds=2 nphases=1 reduce=y spacing=arm wires=[acsr acsr]\n"
        "new linegeometry.copy like=first\n"
        "new line.spur bus1=far.1 bus2=farm.1 geometry=copy length=5 units=km\n"
        "new load.farm phases=1 bus1=farm.1 kv=7.2 kw=300"
    )
    first, second = flow_summary(script), flow_summary(script)
    assert first["validated"]
    assert first["losses_kw"] == second["losses_kw"]
