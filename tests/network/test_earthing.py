"""Deltas that are earthed off their centre, and zones whose voltage to ground floats."""

from pathlib import Path

import numpy as np
import pytest
from feeders import plain

import dssopf

pytestmark = pytest.mark.filterwarnings("ignore:no stated voltage base fits")

FAULTS = Path(__file__).parents[1] / "feeders" / "faults"
DELTA = (
    "new transformer.t phases=3 buses=[far {bus}] conns=[delta delta] kvs=[12.47 0.48] kva=500\n"
)
SERVICE = """\
new line.drop bus1={bus} bus2=shop r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0
new load.motor bus1=shop conn=delta kv={kv} kw=60 pf=0.9
new pvsystem.roof bus1=shop conn=delta kv={kv} pmpp=30 kva=45
"""
CENTRE_TAPPED = """\
new transformer.lighting phases=1 windings=3 buses=[far.1 lv.1.{n} lv.{n}.2] kvs=[7.2 0.12 0.12]
~ kvas=[167 167 167] xhl=2 xht=2 xlt=1.4
new load.lamps phases=1 bus1=lv.1.{n} kv=0.12 kw=5
"""
POWER = "new transformer.power phases=1 buses=[far.2 lv.2.3] kvs=[7.2 0.24] kva=167 xhl=2\n"
HIGH_PHASE_SERVICE = SERVICE.format(bus="lv", kv=0.24)
# The script, and the rated line-to-line volts
DELTAS = {
    "corner through a reactor": (
        DELTA.format(bus="lv")
        + "new reactor.earth phases=1 bus1=lv.1 r=0.01 x=0\n"
        + SERVICE.format(bus="lv", kv=0.48),
        480,
    ),
    "corner on node 0": (
        DELTA.format(bus="lv.0.2.3") + SERVICE.format(bus="lv.0.2.3", kv=0.48),
        480,
    ),
    "open delta with a corner on node 0": (
        "new transformer.a phases=1 buses=[far.1.2 lv.1.0] kvs=[12.47 0.48] kva=167 xhl=2\n"
        "new transformer.b phases=1 buses=[far.2.3 lv.0.3] kvs=[12.47 0.48] kva=167 xhl=2\n"
        + SERVICE.format(bus="lv.1.0.3", kv=0.48),
        480,
    ),
    "high leg": (CENTRE_TAPPED.format(n=0) + POWER + HIGH_PHASE_SERVICE, 240),
    "high leg, power transformer first": (
        POWER + CENTRE_TAPPED.format(n=0) + HIGH_PHASE_SERVICE,
        240,
    ),
    "high leg with an earthed neutral": (
        CENTRE_TAPPED.format(n=4)
        + POWER
        + "new reactor.earth phases=1 bus1=lv.4 r=5 x=0\n"
        + HIGH_PHASE_SERVICE,
        240,
    ),
    "high leg with an unearthed neutral": (
        CENTRE_TAPPED.format(n=4) + POWER + HIGH_PHASE_SERVICE,
        240,
    ),
}


def line_to_line_pu(circuit, bus, rated_volts):
    circuit.SetActiveBus(bus)
    at = dict(zip(circuit.ActiveBus.Nodes, circuit.ActiveBus.Voltages.view(complex), strict=True))
    volts = np.array([at.get(node, 0) for node in (1, 2, 3)])
    return np.sort(abs(volts - np.roll(volts, 1))) / rated_volts


@pytest.mark.parametrize("case", DELTAS)
def test_limits_apply_to_the_three_line_to_line_voltages(small, case):
    body, rated_volts = DELTAS[case]
    script = small(body)
    network = dssopf.load(script)
    band = dssopf.solve(network, control="none")._problem.limits.voltage
    judged, circuit = band.measure(network._feeder.base), plain.solved(script)
    for bus in ("lv", "shop"):
        here = [name.startswith(f"{bus}.") for name in band.name]
        assert np.sort(judged[here]) == pytest.approx(line_to_line_pu(circuit, bus, rated_volts))
    assert not any("dead" in note for note in network._feeder.notes)


@pytest.mark.parametrize(
    ("case", "formulation"),
    [
        *((case, "exact") for case in DELTAS),
        *(
            pytest.param(case, formulation, marks=pytest.mark.slow)
            for case in ("corner on node 0", "high leg")
            for formulation in ("nlp", "lindistflow", "sdp-bfm")
        ),
    ],
)
def test_a_unit_on_an_earthed_delta_is_dispatched(small, case, formulation):
    summary = dssopf.validate(dssopf.solve(small(DELTAS[case][0]), formulation=formulation)).summary
    assert summary["validated"]
    assert summary["controls"] == ["q"]
    assert summary["objective"]["opendss"] < summary["objective"]["before"]
    assert 0.95 < summary["min_voltage_pu"] < summary["max_voltage_pu"] < 1.01


def test_a_low_voltage_on_a_high_leg_delta_is_not_taken_for_another_base(small):
    script = small(DELTAS["high leg"][0], source_pu=0.9)
    voltages = dssopf.validate(script, {}).voltages
    assert voltages.query("bus == 'lv'").limited_pu.max() < 0.9


def test_a_return_conductor_from_node_zero_is_a_neutral(small):
    script = small(
        "new line.spur phases=2 bus1=far.1.0 bus2=farm.1.2 r1=1 x1=1 r0=1 x0=1 c1=0 c0=0\n"
        "new pvsystem.barn phases=1 bus1=farm.1.2 kv=7.2 pmpp=50 kva=70\n"
        "new load.barn phases=1 bus1=farm.1.2 kv=7.2 kw=80 pf=0.9"
    )
    validation = dssopf.validate(dssopf.solve(script))
    assert list(validation.voltages.query("bus == 'farm'").role) == ["phase", "neutral"]
    assert validation.summary["objective"]["opendss"] < validation.summary["objective"]["before"]


@pytest.mark.parametrize("name", ["corner_earthed_delta", "corner_on_node_zero"])
def test_a_sound_corner_earthed_delta_validates(name):
    validation = dssopf.validate(dssopf.solve(FAULTS / f"{name}.dss"))
    assert validation.validated
    assert validation.summary["max_voltage_pu"] < 1.01
    assert list(validation.dispatch.element) == ["pvsystem.p"]


def test_the_error_in_a_floating_zone_is_that_between_lines(small):
    network = dssopf.load(small(DELTA.format(bus="lv") + SERVICE.format(bus="lv", kv=0.48)))
    table = dssopf.validate(network, {}).voltages
    volts = table.opendss_volts * np.exp(1j * np.radians(table.opendss_deg))

    def error_pu(predicted):
        given = table[["bus", "node"]].assign(
            volts=abs(predicted), deg=np.angle(predicted, deg=True)
        )
        return dssopf.validate(network, {}, voltages=given).max_voltage_error_pu

    secondary = table.bus.isin(["lv", "shop"])
    assert error_pu(volts + 20 * secondary) < 1e-9
    assert error_pu(volts * (1 + 0.01 * secondary)) == pytest.approx(0.01, rel=0.02)
    assert error_pu(volts + 20 * ~secondary) > 1e-3


@pytest.mark.parametrize(
    ("other", "is_control"),
    [
        ("", True),
        ("new load.one bus1=far.1 phases=1 kv=7.2 kw=300", False),
        (
            "new load.one bus1=far.1 phases=1 kv=7.2 kw=300\n"
            "new load.earth bus1=lv kv=0.48 kw=200 model=2",
            True,
        ),
    ],
    ids=["balanced", "unbalanced", "earthed by a load"],
)
def test_a_wye_unit_that_alone_earths_a_delta_is_no_control(small, other, is_control):
    body = DELTA.format(bus="lv") + SERVICE.format(bus="lv", kv=0.48)
    network = dssopf.load(small(f"{body}new pvsystem.wye bus1=lv kv=0.48 pmpp=60 kva=90\n{other}"))
    validation = dssopf.validate(dssopf.solve(network))
    assert validation.validated
    assert ("pvsystem.wye" in list(validation.dispatch.element)) == is_control
    noted = any("pvsystem.wye" in note and "not dispatched" in note for note in network.notes)
    assert noted != is_control


def test_a_neutral_that_nothing_touches_is_no_reference(small):
    script = small(
        "new line.four phases=4 bus1=far.1.2.3.4 bus2=end.1.2.3.4 r1=1 x1=1 r0=2 x0=3 c1=9 c0=4\n"
        "new load.end bus1=end kv=12.47 kw=300"
    )
    validation = dssopf.validate(dssopf.power_flow(script))
    end = validation.voltages.query("bus == 'end'")
    assert validation.validated
    assert list(end.role) == ["phase", "phase", "phase", "dead"]
    assert end.limited_pu[:3].to_numpy() == pytest.approx(end.opendss_pu[:3].to_numpy())
