"""A dispatch asks only what the real device can do, as told by an OpenDSS that forces nothing."""

from pathlib import Path

import numpy as np
import pytest
from dss import DSS

import dssopf

FAULTS = Path(__file__).parents[1] / "feeders" / "faults"
FORMULATIONS = ["exact", "nlp", "sdp-bfm", "lindistflow", "milp"]
LOAD = "new load.d bus1=far kv=12.47 kw=1200 kvar=700 vminpu=0.8"
BATTERY = "new storage.b bus1=far kv=12.47 kwrated=500 kva=600 kwhrated=1000 %stored=60"
BATTERY += " kvarmax=400 kvarmaxabs=400"
LOW_POWER = "%pminnovars=20 %pminkvarmax=50"


@pytest.fixture(scope="module")
def plain():
    """Runs a script and more commands in an engine of its own, and gives the solved circuit."""
    DSS.AllowChangeDir = False
    engine = DSS.NewContext()

    def solved(path, *commands):
        start = [f'redirect "{path}"', "set controlmode=off tolerance=1e-10 maxiterations=200"]
        for command in (*start, *commands, "solve"):
            engine.Text.Command = command
        return engine.ActiveCircuit

    return solved


def given_kva(circuit, name):
    circuit.SetActiveElement(name)
    return -circuit.ActiveCktElement.Powers.view(complex).sum()


def run(path, **settings):
    validation = dssopf.validate(dssopf.solve(path, **settings))
    assert validation.summary["validated"], validation.summary["violations"]
    return validation.summary, validation.dispatch.set_index("element")


def assert_battery_follows(plain, path, kw, kvar):
    told_kw = 0 if kw == pytest.approx(-5, abs=1e-7) else kw
    circuit = plain(path, f"edit storage.b kw={float(told_kw)!r} kvar={float(kvar)!r}")
    assert given_kva(circuit, "storage.b") == pytest.approx(complex(kw, kvar), abs=0.01)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_optimiser_follows_a_priced_unit_that_is_no_control(small, plain, formulation):
    """Vars raise the voltage, and with it the output of a generator that is dear."""
    units = "new generator.g bus1=far kv=12.47 kw=1000 pf=1 model=2\n"
    units += "new pvsystem.pv bus1=far kv=12.47 pmpp=300 kva=600"
    path = small(f"{LOAD}\n{units}")
    prices = {"source_cost_per_kwh": 0.1, "units": {"g": {"cost_per_kwh": 0.6, "control": False}}}
    summary, table = run(path, objective="cost", control="q", formulation=formulation, **prices)

    def cost(kvar):
        circuit = plain(path, f"edit pvsystem.pv kvar={kvar}")
        return -0.1 * circuit.TotalPower[0] + 0.6 * given_kva(circuit, "generator.g").real

    found = summary["objective"]
    assert found["opendss"] == pytest.approx(cost(table.kvar["pvsystem.pv"]), rel=1e-7)
    assert found["opendss"] <= min(map(cost, np.linspace(-515, 515, 11))) * (1 + 1e-5)
    assert found["model"] == pytest.approx(found["opendss"], rel=2e-3)


def test_the_cost_of_a_tap_counts_what_a_generator_then_delivers():
    path = FAULTS / "priced_unit_follows_voltage.dss"
    prices = {"source_cost_per_kwh": 0.1, "units": {"g": {"cost_per_kwh": 0.3}}}
    for formulation in ("exact", "milp"):
        summary, _ = run(path, objective="cost", control="taps", formulation=formulation, **prices)
        assert summary["objective"]["opendss"] == pytest.approx(332.7116, rel=1e-6)


def test_curtailment_counts_what_an_undispatched_unit_delivers(small, plain):
    units = "new generator.g bus1=far kv=12.47 kw=1000 pf=1 model=2\n"
    path = small(f"{LOAD}\n{units}new generator.h bus1=far kv=12.47 kw=100 kva=900 pf=1")
    judged = dssopf.validate(path, dispatch={"h": {"kvar": -800}}, objective="curtailment")
    circuit = plain(path, "edit generator.h kvar=-800")
    short_kw = 1000 - given_kva(circuit, "generator.g").real
    assert judged.summary["objective"]["opendss"] == pytest.approx(short_kw, rel=1e-6)


def test_a_battery_held_at_low_power_gives_no_vars():
    summary, table = run(FAULTS / "no_vars_at_low_power.dss")
    assert summary["objective"]["opendss"] == pytest.approx(34.6207, rel=1e-5)
    assert table.kvar["storage.b"] == 0


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    ("properties", "most_kw", "best"),
    [
        (LOW_POWER, 60, -5 + 400j),  # only idling gives vars
        (LOW_POWER, 200, 200 + 320j),
        ("%cutin=30 %cutout=30 varfollowinverter=yes", 60, -180 + 400j),
    ],
)
def test_a_battery_gives_vars_only_where_it_can(
    small, plain, formulation, properties, most_kw, best
):
    path = small(f"{LOAD} kw=600 kvar=1200\n{BATTERY} {properties}")
    bounds = {"b": {"max_kw": most_kw}}
    summary, table = run(path, control="storage,q", units=bounds, formulation=formulation)
    kw, kvar = table.loc["storage.b", ["kw", "kvar"]]
    assert_battery_follows(plain, path, kw, kvar)
    assert complex(kw, kvar) == pytest.approx(best, abs=0.5) and summary["status"] == "optimal"


def test_a_curtailed_pv_system_keeps_to_its_var_ramp(small, plain):
    unit = "new pvsystem.pv bus1=far kv=12.47 pmpp=1000 kva=1200 kvarmax=600 %cutin=0 %cutout=0"
    path = small(f"{LOAD}\n{unit} {LOW_POWER}")
    _, table = run(path, control="p,q", units={"pv": {"max_kw": 300}})
    assert table.loc["pvsystem.pv", ["kw", "kvar"]].tolist() == pytest.approx([300, 360], abs=1e-3)
    circuit = plain(path, "edit pvsystem.pv %pmpp=30 kvar=600")
    assert given_kva(circuit, "pvsystem.pv") == pytest.approx(300 + 360j, abs=1e-3)


@pytest.mark.parametrize("properties", [LOW_POWER, "%cutin=30 %cutout=30"])
def test_each_step_of_a_horizon_is_one_that_the_battery_can_hold(small, plain, properties):
    path = small(f"{LOAD}\n{BATTERY} {properties}")
    settings = {"objective": "cost", "control": "storage,q", "storage_end_pct": 55, "hours": 3}
    summary, table = run(path, prices_per_kwh=[0.2, 0.21, 0.2], **settings)
    assert summary["objective"]["opendss"] < summary["objective"]["before"]
    for kw, kvar in zip(table.kw, table.kvar, strict=True):
        assert_battery_follows(plain, path, kw, kvar)


@pytest.mark.parametrize(
    ("properties", "asked", "fault"),
    [
        (LOW_POWER, {"kw": 50, "kvar": 100}, "100 kvar, outside its 0 to 0"),
        (LOW_POWER, {"kw": -150, "kvar": -300}, "-300 kvar, outside its -240"),
        ("%cutin=30 %cutout=30", {"kw": 50}, "50 kW, outside its 180 to 500"),
        ("%cutin=30 %cutout=30 varfollowinverter=yes", {"kvar": 10}, "outside its 0 to 0"),
    ],
)
def test_a_foreign_dispatch_may_not_ask_more_at_low_power(small, properties, asked, fault):
    with pytest.raises(dssopf.InputError, match=fault):
        dssopf.validate(small(f"{LOAD}\n{BATTERY} {properties}"), dispatch={"b": asked})


def test_pv_regains_its_output_as_the_voltage_recovers():
    summary, table = run(FAULTS / "pv_low_voltage.dss", certify=True)
    assert summary["objective"]["opendss"] == pytest.approx(141.813, rel=1e-5)
    assert table.kw["pvsystem.pv"] == pytest.approx(800) and summary["lower_bound"] <= 141.8134


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("control", ["p", "q"])
def test_pv_that_stays_under_its_vminpu_is_given_what_it_delivers(
    small, plain, control, formulation
):
    path = small(f"{LOAD}\nnew pvsystem.pv bus1=far kv=12.47 pmpp=500 kva=550 vminpu=1.03")
    summary, table = run(path, control=control, formulation=formulation)
    kw, kvar = table.loc["pvsystem.pv", ["kw", "kvar"]]
    circuit = plain(path, f"edit pvsystem.pv kvar={float(500 * kvar / kw)!r}")
    assert given_kva(circuit, "pvsystem.pv") == pytest.approx(complex(kw, kvar), abs=0.05)
    assert kw < 470 and summary["status"] == "stalled"


def test_a_foreign_dispatch_may_not_ask_full_power_under_vminpu(small):
    path = small(f"{LOAD}\nnew pvsystem.pv bus1=far kv=12.47 pmpp=500 kva=550 vminpu=1.03")
    judged = dssopf.validate(path, dispatch={"pv": {"kw": 500, "kvar": 0}})
    assert [row["kind"] for row in judged.summary["violations"]] == ["max_kva", "max_kw"]


@pytest.mark.parametrize("formulation", ["exact", "nlp", "lindistflow"])
def test_an_empty_battery_that_cannot_earn_stays_idle(formulation):
    settings = {"objective": "cost", "control": "storage", "hours": 4, "formulation": formulation}
    path = FAULTS / "battery_starts_empty.dss"
    summary, table = run(path, prices_per_kwh=[0.4, 0.4, 0.1, 0.3], **settings)
    assert table.opendss_kwh.max() < 0.01 and summary["max_energy_error_kwh"] < 0.01


def test_a_battery_with_one_setpoint_is_held_to_its_energy(small):
    path, settings = small(f"{LOAD}\n{BATTERY}"), {"control": "storage", "storage_end_pct": 0}
    bounds = {"b": {"min_kw": 150, "max_kw": 150}}
    _, table = run(path, hours=2, units=bounds, **settings)
    assert table.opendss_kwh.iloc[-1] == pytest.approx(600 - 2 * 155 / 0.9)
    with pytest.raises(dssopf.InputError, match="can hold"):
        dssopf.solve(path, hours=3, units=bounds, **settings)


@pytest.mark.parametrize("formulation", ["exact", "nlp", "lindistflow"])
def test_a_lowest_power_factor_holds_for_storage_both_ways(small, formulation):
    settings = {"objective": "cost", "control": "storage,q", "formulation": formulation}
    path = small(f"{LOAD}\n{BATTERY}")
    _, table = run(path, min_pf=0.95, hours=2, prices_per_kwh=[0.1, 0.4], **settings)
    assert table.kw.iloc[0] < -100 and table.kw.iloc[1] > 100
    assert (abs(table.kw) / np.hypot(table.kw, table.kvar)).tolist() == pytest.approx([0.95] * 2)


@pytest.mark.parametrize("formulation", ["exact", "milp"])
def test_an_autotransformers_tap_is_a_control(formulation):
    path = FAULTS / "autotransformer_ltc.dss"
    summary, table = run(path, control="taps", formulation=formulation)
    assert summary["objective"]["opendss"] == pytest.approx(567.466, rel=1e-5)
    again = dssopf.validate(path, dispatch={"t1": {"tap_position": 16}})
    assert again.summary["losses_kw"]["opendss"] == pytest.approx(567.466, rel=1e-5)
    assert table.tap["autotrans.t1"] == 1.1


@pytest.mark.parametrize(
    ("winding", "taps"),
    [
        (2, "mintap=0.9 maxtap=1.05 numtaps=15"),
        (2, "mintap=0.9 maxtap=1.1 numtaps=15"),
        (2, "mintap=0.95 maxtap=1.15 numtaps=20"),
        (1, "mintap=0.925 maxtap=1.1 numtaps=14"),
    ],
)
def test_the_best_tap_on_any_winding_has_opendss_tap_number(small, plain, winding, taps):
    body = "new transformer.t buses=[far low] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1"
    body += f" wdg={winding} {taps}\n"
    body += f"new regcontrol.t transformer=t winding=2 tapwinding={winding} band=60\n"
    body += "new line.last bus1=low bus2=end linecode=oh length=3 units=km\n"
    path = small(body + "new load.d bus1=end kv=12.47 kw=1200 kvar=700 vminpu=0.8")
    summary, table = run(path, control="taps")
    tap, position = table.loc["transformer.t", ["tap", "tap_position"]]
    circuit = plain(path, f"edit transformer.t wdg={winding} tap={tap}")
    assert circuit.RegControls.First and circuit.RegControls.TapNumber == position
    assert circuit.Losses[0] / 1e3 == pytest.approx(summary["losses_kw"]["opendss"])
    assert summary["losses_kw"]["opendss"] < 0.97 * summary["losses_kw"]["before"]


def test_a_bank_may_give_what_it_gives_now_and_no_bound_lies_above_that():
    summary, _ = run(FAULTS / "capvars_above_nameplate.dss", control="capvars", certify=True)
    assert summary["objective"]["opendss"] == pytest.approx(1.650735, rel=1e-5)
    assert summary["lower_bound"] <= 1.650736


@pytest.mark.slow
def test_an_open_phase_does_not_make_the_certificate_deny_a_validated_dispatch():
    summary, _ = run(FAULTS / "open_phase.dss", certify=True)
    assert "no dispatch" not in summary["certificate"]["reason"]
    assert (summary["lower_bound"] or 0) <= summary["objective"]["opendss"]


def test_the_certificate_uses_tolerated_limits(small):
    heavy = "new load.d bus1=far kv=12.47 kw=9000 kvar=5000 vminpu=0.6"
    path = small(f"{heavy}\nnew pvsystem.pv bus1=far kv=12.47 pmpp=300 kva=500 vminpu=0.6")
    summary, _ = run(path, existing_violations="tolerate", certify=True)
    assert summary["min_voltage_pu"] < 0.9 and 0 <= summary["gap"] < 0.01


@pytest.mark.parametrize("formulation", ["exact", "lindistflow"])
def test_tolerating_works_with_a_unit_that_stays_under_its_vminpu(small, formulation):
    heavy = "new load.d bus1=far kv=12.47 kw=9000 kvar=5000 vminpu=0.6"
    path = small(f"{heavy}\nnew pvsystem.pv bus1=far kv=12.47 pmpp=500 kva=520")
    summary, table = run(path, existing_violations="tolerate", formulation=formulation)
    assert summary["objective"]["opendss"] <= summary["objective"]["before"]
    assert table.before_kw["pvsystem.pv"] <= table.kw["pvsystem.pv"] < 480


def test_at_each_step_a_bank_may_give_what_it_gives_untouched(small):
    """The load falls, so the voltage and the bank's vars rise above those of the snapshot."""
    shape = "new loadshape.day npts=2 interval=1 mult=[1 0.5]\n"
    body = f"{shape}{LOAD} kw=2000 kvar=3000 daily=day\nnew capacitor.c bus1=far kv=12.47 kvar=600"
    summary, table = run(small(body, source_pu=1.049), control="capvars", hours=2)
    assert table.kvar.iloc[1] > 610
    assert summary["objective"]["opendss"] <= summary["objective"]["before"] * (1 + 1e-7)
