"""The bundled feeders, judged by OpenDSS alone."""

import math
from pathlib import Path

import dss
import numpy as np
import pytest

import dss_models

PUBLIC = Path(__file__).resolve().parents[2] / "shared" / "feeders" / "IEEETestCases"
PUBLIC_SCRIPTS = {
    "ieee13": ("13Bus", "IEEE13Nodeckt.dss", "IEEE13Node_BusXY.csv"),
    "ieee34": ("34Bus", "ieee34Mod1.dss", "IEEE34_BusXY.csv"),
    "ieee37": ("37Bus", "ieee37.dss", "IEEE37_BusXY.csv"),
    "ieee123": ("123Bus", "IEEE123Master.dss", "BusCoords.dat"),
}
needs_public = pytest.mark.skipif(
    not PUBLIC.is_dir(), reason="the public IEEE scripts are not in ../shared beside the checkout"
)


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    dss.DSS.AllowChangeDir = False  # process-wide, and NewContext would change directory
    dss.DSS.AllowEditor = False
    context = dss.DSS.NewContext()
    context.DataPath = str(tmp_path_factory.mktemp("opendss"))
    return context


def solve(engine, *commands):
    for command in (*commands, "solve"):
        engine.Text.Command = command
    assert engine.ActiveCircuit.Solution.Converged
    return engine.ActiveCircuit


def base_state(engine, script):
    solve(
        engine,
        "clear",
        "set defaultbasefrequency=60",
        f'redirect "{script}"',
        "set mode=snapshot maxiterations=500 maxcontroliter=100 tolerance=1e-10",
    )
    return solve(engine, "set controlmode=off")


def phasors(circuit):
    """Per-unit voltage to ground, by node name."""
    return {
        f"{bus.Name}.{node}": voltage
        for bus in circuit.Buses
        for node, voltage in zip(bus.Nodes, bus.puVoltages.view(complex), strict=True)
    }


def limited_voltages(circuit):
    """Per-unit magnitudes by bus: line to line where ungrounded, else to ground."""
    magnitudes = {}
    for bus in circuit.Buses:
        voltages = bus.puVoltages.view(complex)
        if circuit.Name == "ieee37" or bus.Name == "610":
            voltages = (voltages - np.roll(voltages, 1)) / math.sqrt(3)
        magnitudes[bus.Name] = abs(voltages)
    return magnitudes


def test_every_script_is_listed():
    folder = Path(dss_models.__file__).resolve().parent
    assert set(folder.glob("*.dss")) == {dss_models.path(name) for name in dss_models.FEEDERS}


@pytest.mark.parametrize("lookup", [dss_models.path, dss_models.study])
def test_unknown_name_lists_the_choices(lookup):
    with pytest.raises(KeyError, match=r"'ieee14'.*ieee123_pv"):
        lookup("ieee14")


def test_study_is_the_toml_file_beside_the_script(tmp_path, monkeypatch):
    monkeypatch.setattr(dss_models, "__file__", str(tmp_path / "__init__.py"))
    (tmp_path / "bus25.toml").touch()
    assert dss_models.study("bus25") == tmp_path.resolve() / "bus25.toml"
    assert dss_models.study("ieee13") is None


@pytest.mark.parametrize("name", dss_models.FEEDERS)
def test_converges_with_every_phase_live(engine, name):
    voltages = phasors(base_state(engine, dss_models.path(name)))
    phases = [abs(voltage) for node, voltage in voltages.items() if not node.endswith(".4")]
    assert 0.85 < min(phases) < max(phases) < 1.1


@needs_public
@pytest.mark.parametrize("name", PUBLIC_SCRIPTS)
def test_agrees_with_the_public_script(engine, name):
    def describe(circuit):
        taps = {transformer.Name: transformer.Tap for transformer in circuit.Transformers}
        return phasors(circuit), taps, set(circuit.AllElementNames), circuit.Losses[0]

    folder, script, _ = PUBLIC_SCRIPTS[name]
    voltages, taps, elements, losses = describe(base_state(engine, dss_models.path(name)))
    public = describe(base_state(engine, PUBLIC / folder / script))
    assert voltages == pytest.approx(public[0], abs=1e-6)
    assert taps == pytest.approx(public[1])
    assert elements == public[2]
    assert losses == pytest.approx(public[3], rel=1e-5)


@needs_public
@pytest.mark.parametrize("name", PUBLIC_SCRIPTS)
def test_has_the_public_coordinates(engine, name):
    def coordinates(circuit):
        return {bus.Name: complex(bus.x, bus.y) for bus in circuit.Buses if bus.Coorddefined}

    folder, script, file = PUBLIC_SCRIPTS[name]
    ours = coordinates(base_state(engine, dss_models.path(name)))
    base_state(engine, PUBLIC / folder / script)
    public = coordinates(solve(engine, f'buscoords "{PUBLIC / folder / file}"'))
    assert public
    assert ours == pytest.approx(public)


@pytest.mark.parametrize(
    ("name", "kw", "kvar"),
    [
        ("ieee13", 3466, 2102),
        ("ieee34", 1769, 1044),
        ("ieee37", 2457, 1201),
        ("ieee123", 3490, 1920),
        ("baranwu33", 3715, 2300),
    ],
)
def test_published_total_load(engine, name, kw, kvar):
    circuit = base_state(engine, dss_models.path(name))
    total = sum(complex(load.kW, load.kvar) for load in circuit.Loads)
    assert total == pytest.approx(complex(kw, kvar))


@pytest.mark.parametrize(
    ("name", "steps", "input_kw", "losses_kw"),
    [
        ("ieee13", [10, 8, 11], 3577.191, 111.063),
        ("ieee34", [12, 5, 5, 13, 11, 12], 2042.872, 273.049),
    ],
)
def test_published_solution_at_the_published_taps(engine, name, steps, input_kw, losses_kw):
    """The working group spreads loads along lines; lumping them moves the totals a little."""
    circuit = base_state(engine, dss_models.path(name))
    regulators = [control.Transformer for control in circuit.RegControls]
    edits = [
        f"edit transformer.{regulator} wdg=2 tap={1 + 0.00625 * step}"
        for regulator, step in zip(regulators, steps, strict=True)
    ]
    solve(engine, *edits)
    assert -circuit.TotalPower[0] == pytest.approx(input_kw, rel=0.01)
    assert circuit.Losses[0] / 1e3 == pytest.approx(losses_kw, rel=0.015)


def test_baranwu33_losses_and_lowest_voltage(engine):
    circuit = base_state(engine, dss_models.path("baranwu33"))
    assert circuit.Losses[0] / 1e3 == pytest.approx(202.68, abs=0.005)
    lowest = min((voltages.min(), bus) for bus, voltages in limited_voltages(circuit).items())
    assert lowest == (pytest.approx(0.9131, abs=5e-5), "18")


def test_bus25_losses_with_its_units_off(engine):
    base_state(engine, dss_models.path("bus25"))
    circuit = solve(engine, "batchedit generator..* enabled=no")
    assert circuit.Losses[0] / 1e3 == pytest.approx(150.12, abs=0.005)


@pytest.mark.parametrize(
    ("name", "injecting"),
    [
        ("ieee13_pv", []),
        ("ieee34_pv", []),
        ("ieee37_pv", ["pv1", "pv2", "pv6", "pv7", "pv9", "pv10"]),
        ("ieee123_pv", []),
    ],
)
def test_pv_kvar_alone_can_hold_the_default_limits(engine, name, injecting):
    """The named units inject all the kvar that their kVA leaves; the rest inject none."""
    circuit = base_state(engine, dss_models.path(name))
    edits = [
        f"edit pvsystem.{pv.Name} kvar={math.sqrt(pv.kVArated**2 - pv.Pmpp**2)}"
        for pv in circuit.PVSystems
        if pv.Name in injecting
    ]
    solve(engine, *edits)
    assert circuit.PVSystems.Count >= 5
    for pv in circuit.PVSystems:
        assert pv.kW == pytest.approx(pv.Pmpp)
    for bus, voltages in limited_voltages(circuit).items():
        # The IEEE 34 source sits at 1.05 pu, so the buses next to it can have no margin.
        at_source = name == "ieee34_pv" and bus in {"sourcebus", "800", "802", "806"}
        margin = 0 if at_source else 0.002
        assert 0.95 + margin < voltages.min() <= voltages.max() < 1.05 - margin, bus
