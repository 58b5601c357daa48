"""Our power flow of an imported feeder is OpenDSS's, or the element in the way is named."""

import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from feeders import plain
from feeders.behaviours import BEHAVIOURS, CONNECTIONS, GEN, PV, SPUR, TIE, TOWN
from feeders.equipment import EQUIPMENT, FREEZABLE, SPLIT_PHASE, UNEARTHED, UNFREEZABLE

import dssopf
from dssopf.network import grid as grid_module
from dssopf.opendss.preprocessor.names import PROPERTIES

CASES = BEHAVIOURS | EQUIPMENT
LV = (
    "new transformer.t buses=[far lv] conns=[delta wye] kvs=[12.47 0.4]\nnew load.lv bus1=lv kv=0.4"
)

pytestmark = pytest.mark.filterwarnings("ignore::dssopf.DssopfWarning")


@pytest.mark.parametrize("case", CASES)
def test_behaviour(case, small):
    assert plain.flow_error_pu(small(*CASES[case])) < 1e-6


@pytest.mark.parametrize("trap", plain.TRAPS, ids=lambda path: path.stem)
def test_trap(trap):
    assert plain.flow_error_pu(trap) < 1e-6


@pytest.mark.parametrize("source_pu", [0.4, 0.7, 0.93, 1.0, 1.08, 1.2])
@pytest.mark.parametrize(
    ("kind", "size", "models"),
    [
        ("load", "kw=20 kvar=9 zipv=[0.3 0.2 0.5 0.1 0.6 0.3 0.5] cvrwatts=0.7", range(1, 9)),
        ("generator", "kw=20 kvar=9", (1, 2, 4, 5, 7)),
        ("pvsystem", "pmpp=20 kva=25 kvar=9", (1, 2)),
        ("storage", "kwrated=30 kva=35 kw=20 kvar=9", (1, 2)),
    ],
)
def test_every_model_and_connection_in_and_out_of_band(kind, size, models, source_pu, small):
    body = "\n".join(
        f"new {kind}.{name}{model} {CONNECTIONS[name]} {size} model={model}"
        for name, model in itertools.product(CONNECTIONS, models)
    )
    script = small(body, "set loadmult=0.8 genmult=0.9", source_pu)
    assert plain.flow_error_pu(script) < 1e-8


def test_sixty_hertz_after_fifty(small):
    sixty = small(TOWN)
    first = dssopf.power_flow(sixty).voltages
    dssopf.load("lv4wire")
    assert dssopf.power_flow(sixty).voltages.equals(first)


@pytest.mark.parametrize("bases", ["", "calcvoltagebases", "set voltagebases=[12.47]\ncalcv"])
def test_missing_bases_come_from_the_windings(bases, small):
    script = small(LV + SPLIT_PHASE)
    script.write_text(script.read_text().partition("set voltagebases")[0] + bases)
    volts = dssopf.load(script).buses.base_volts
    assert volts[["far", "lv", "home"]].tolist() == pytest.approx([7199.56, 230.94, 120], 1e-3)


@pytest.mark.parametrize("secondary", ["wye", "delta"])
def test_phases_behind_a_wrong_ratio_still_have_voltage_limits(secondary, small):
    script = small(LV + f"\nedit transformer.t kvs=[115 0.4] conns=[delta {secondary}]")
    summary = dssopf.validate(dssopf.solve(script)).summary
    assert not summary["validated"]
    assert summary["min_voltage_pu"] < 0.3


def test_an_open_phase_is_dead_through_its_transformers(small):
    network = dssopf.load(small(TOWN + SPLIT_PHASE, "open line.tail 1 1"))
    nodes = network.nodes.set_index(["bus", "node"]).role
    assert nodes[nodes != "phase"].to_dict() == dict.fromkeys(
        [("far", 1), ("home", 1), ("home", 2)], "dead"
    )


def test_the_star_point_of_a_bank_is_no_reference(small):
    script = small(*BEHAVIOURS["capacitor_unearthed_and_open"])
    script.write_text(script.read_text() + "close capacitor.x 1")
    lowest_pu = min(v for v in plain.solved(script).AllBusVmagPu if v > 0.5)
    summary = dssopf.validate(dssopf.solve(script, control="none")).summary
    assert summary["min_voltage_pu"] == pytest.approx(lowest_pu, abs=1e-9)


def test_a_neutral_at_zero_volts_with_no_bases(small):
    body = LV.replace("far lv]", "far lv.1.2.3.4]") + " bus1=lv.1.2.3.4 kw=300"
    script = small(body + "\nnew reactor.earth phases=1 bus1=lv.4 r=9 x=0.01")
    script.write_text(script.read_text().partition("set voltagebases")[0])
    assert plain.flow_error_pu(script) < 1e-6
    solution = dssopf.solve(script)
    assert "does not converge to 1e-10" in solution.network.notes[0]
    assert solution.network.buses.base_volts["lv"] == pytest.approx(400 / 3**0.5)
    assert dssopf.validate(solution).summary["max_voltage_error_pu"] < 1e-6


def test_power_from_a_stiff_source(small):
    script = small(TOWN, "edit vsource.source r1=0 x1=1e-6 r0=0 x0=1e-6")
    import_kw = dssopf.validate(dssopf.power_flow(script)).summary["import_kw"]
    assert import_kw["before"] == pytest.approx(-plain.solved(script).TotalPower[0], abs=0.01)


def test_what_is_open_disabled_or_dead_is_listed(small):
    body = TOWN + TIE + SPUR + "new load.end bus1=end\nnew load.off bus1=mid enabled=no"
    network = dssopf.load(small(body, "open line.tie 1\nopen line.spur 2"))
    assert set(network.left_out) == {"load.off", "line.tie", "line.spur", "load.end", "bus end"}
    assert all(any(name in note for note in network.notes) for name in network.left_out)
    assert dssopf.validate(dssopf.solve(network)).summary["validated"]


@pytest.mark.parametrize(
    "cause",
    [
        "open load.x 1",
        "new swtcontrol.s switchedobj=load.x normal=open action=open delay=0",
        "new fuse.f monitoredobj=load.x ratedcurrent=1",
    ],
)
def test_an_opened_load_draws_nothing(cause, small):
    network = dssopf.load(small(PV + "\nnew load.x bus1=mid kv=12.47 kw=500", cause))
    assert "load.x" in network.left_out
    flow, without = dssopf.power_flow(network), plain.solved(small(PV, name="without.dss"))
    assert plain.error_pu(network._grid, flow._state.volts, without) < 1e-9
    assert dssopf.validate(flow).summary["max_voltage_error_pu"] < 1e-9


@pytest.mark.parametrize(("action", "left_out"), [("open", ("line.tie",)), ("close", ())])
def test_a_fuse_action_leaves_the_engine_whole(action, left_out, small):
    fuse = f"new fuse.f monitoredobj=line.tie ratedcurrent=400 action={action}"
    script = small(TOWN + TIE + fuse)
    worker = dssopf.opendss.engine.start()
    assert [dssopf.load(script).left_out for _ in range(3)] == [left_out] * 3
    assert dssopf.opendss.engine.start() is worker


def test_a_switch_of_no_impedance_on_an_unearthed_winding(small):
    """OpenDSS's own voltages to ground are rounding noise there, so judge those between lines."""
    script = small(UNEARTHED.format(ohms=1e-7))
    flow = dssopf.power_flow(script)
    assert any("rounding" in note and "line.switch" in note for note in flow.network.notes)
    circuit = plain.solved(script)
    circuit.SetActiveBus("end")
    ours = flow._state.volts[[flow.network._grid.nodes.index[f"end.{k}"] for k in (1, 2, 3)]]
    assert abs(np.diff(ours - circuit.ActiveBus.Voltages.view(complex))).max() < 480e-6


@pytest.mark.parametrize(
    "slip",
    ["new generator.x bus1=far.1 kv=7.2 phases=1 kw=9", "new load.x bus1=far.1 phases=1 kv=12.47"],
)
def test_a_rating_wrong_by_root_three_gets_a_note(slip, small):
    (note,) = dssopf.load(small(TOWN + slip)).notes
    assert note.endswith(f"check each kv: {slip.split()[1]}")


@pytest.mark.parametrize("name", FREEZABLE)
def test_unsupported_element_is_refused_or_frozen(name, small):
    script = small(TOWN + FREEZABLE[name])
    with pytest.raises(dssopf.UnsupportedError, match=rf"small.dss, line \d: {name} .*freeze"):
        dssopf.load(script)
    with pytest.warns(dssopf.DssopfWarning, match=f"solved current.*{name}"):
        assert plain.flow_error_pu(script, freeze_unsupported=True) < 1e-6


@pytest.mark.parametrize("freeze", [False, True])
@pytest.mark.parametrize("name", UNFREEZABLE)
def test_element_that_no_current_stands_for_is_refused(name, freeze, small):
    with pytest.raises(dssopf.UnsupportedError, match=rf"small.dss, line \d+: {name} "):
        dssopf.load(small(TOWN + UNFREEZABLE[name]), freeze_unsupported=freeze)


def test_a_model_3_generator_may_give_its_phases_last(small):
    late_phases = GEN + "model=3 vpu=0.995 maxkvar=900 minkvar=-900 phases=1 bus1=far.1 kv=7.2"
    assert dssopf.validate(dssopf.power_flow(small(late_phases))).validated


def test_a_wrong_load_model_is_caught_and_its_element_named(small, monkeypatch):
    true_load_models = grid_module.device_load_models

    def wrong_load_models(devices):
        slip = np.where(devices.name == "load.x", 1.0001, 1)
        return true_load_models(replace(devices, kva=devices.kva * slip))

    monkeypatch.setattr(grid_module, "device_load_models", wrong_load_models)
    with pytest.raises(dssopf.UnsupportedError, match=r"line 7: load\.x ") as caught:
        dssopf.load(small(TOWN + "new load.x bus1=far kv=12.47 kw=300"))
    assert caught.value.code == "model_mismatch"


def test_a_wrong_source_is_caught_and_named(small, monkeypatch):
    true_volts = dssopf.opendss.assemble._source_volts
    monkeypatch.setattr(dssopf.opendss.assemble, "_source_volts", lambda r: true_volts(r) * 1.00001)
    with pytest.raises(dssopf.UnsupportedError, match=r"the cause is vsource\.source"):
        dssopf.load(small(TOWN))


def test_the_manual_lists_every_class():
    manual = (Path(__file__).parents[2] / "docs" / "opendss.md").read_text("utf-8")
    rows = re.findall(r"^\| (?:modelled|skipped|refused) \|([^|]*)", manual, re.MULTILINE)
    assert set(PROPERTIES) <= set(re.findall(r"`(\w+)`", " ".join(rows).lower()))


@pytest.mark.slow
def test_public_feeders_and_run_scripts(shared):
    folder = shared / "feeders"
    names = (folder / "masters.txt").read_text().split()
    names += [
        f"IEEETestCases/{n}" for n in ("123Bus/Run_IEEE123Bus.DSS", "8500-Node/Run_8500Node.dss")
    ]
    before = plain.folder_hash(folder)
    for name in names:
        summary = dssopf.validate(dssopf.power_flow(folder / name)).summary
        assert summary["max_voltage_error_pu"] < 1e-6, name
    assert plain.folder_hash(folder) == before


def test_a_circuit_that_converges_only_loosely_is_refused_as_such(small):
    body = "new load.big bus1=far kv=12.47 kw=2000 kvar=900\nnew load.l bus1=far kv=12.47 kw=50 "
    voltages = dssopf.power_flow(small(body + "kvar=0")).voltages
    edge_pu = voltages.loc[voltages["bus"] == "far", "pu"].min() - 1e-5
    # Above the edge it draws enough to fall under it, and under it too little to stay there.
    with pytest.raises(dssopf.EngineError, match=r"converges to 0\.0001 but not to"):
        dssopf.load(small(body + f"kvar=0 model=4 cvrwatts=-1 vminpu={edge_pu}"))
