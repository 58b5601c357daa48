"""Each phase of an inverter, a battery or a controllable load has a setpoint of its own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dssopf
from dssopf.cli.app import run_command

STORED = Path(__file__).parents[1] / "stored"
UNBALANCE = """
new loadshape.demand npts=3 interval=1 mult=[0.3 1.0 0.4]
new load.a bus1=far.1 phases=1 kv=7.2 kw=700 kvar=260 daily=demand
new load.b bus1=far.2 phases=1 kv=7.2 kw=150 kvar=-60 daily=demand
new load.c bus1=mid.3 phases=1 kv=7.2 kw=300 kvar=80 daily=demand
"""
RATINGS = {
    "pvsystem": "pmpp={0} kva={1}",
    "storage": "kwrated={0} kva={1} kwhrated={1} %stored=50",
    "load": "kw={0} kvar={2} model=2",
    "generator": "kw={0} kvar=0 kva={1}",
}
PHASES = {"wye": ("1", "2", "3"), "delta": ("1.2", "2.3", "3.1")}
PRICES = {"objective": "cost", "hours": 3, "prices_per_kwh": [0.1, 0.4, 0.2]}


def whole(kind="pvsystem", conn="wye", name="u"):
    rating = RATINGS[kind].format(600, 750, 300)
    return f"new {kind}.{name} bus1=far phases=3 conn={conn} kv=12.47 {rating}\n"


def one_phase_units(kind, conn):
    kv, rating = 12.47 / (3**0.5 if conn == "wye" else 1), RATINGS[kind].format(200, 250, 100)
    return "".join(
        f"new {kind}.u{nodes[0]} bus1=far.{nodes} phases=1 conn={conn} kv={kv} {rating}\n"
        for nodes in PHASES[conn]
    )


def run(path, **settings):
    validation = dssopf.validate(dssopf.solve(path, **settings))
    assert validation.validated, validation.summary["violations"]
    return validation


def objective(validation):
    return validation.summary["objective"]["opendss"]


@pytest.mark.parametrize("conn", PHASES)
@pytest.mark.parametrize("kind", RATINGS)
def test_it_reaches_the_objective_of_one_phase_units(small, kind, conn):
    settings = {"control": "loads" if kind == "load" else "p,q"}
    if kind == "load":
        settings["objective"] = "unbalance"
    path = small(UNBALANCE + whole(kind, conn))
    rules = {"u": {"per_phase": True}} if kind == "generator" else {}
    split, equal = run(path, per_phase=True, units=rules, **settings), run(path, **settings)
    apart = run(small(UNBALANCE + one_phase_units(kind, conn), name="apart.dss"), **settings)
    assert objective(split) == pytest.approx(objective(apart), rel=1e-5, abs=1e-10)
    assert objective(split) < 0.99 * objective(equal)
    assert split.summary["status"] == "optimal" and split.max_voltage_error_pu < 1e-6
    assert split.summary["objective"]["before"] == equal.summary["objective"]["before"]
    assert list(split.dispatch.element) == list(equal.dispatch.element)
    phases, row = split.dispatch_phases, split.dispatch.set_index("element").loc[f"{kind}.u"]
    assert list(phases.to_node) == ([0, 0, 0] if conn == "wye" else [2, 3, 1])
    assert (row.kw, row.opendss_kvar) == pytest.approx((phases.kw.sum(), phases.kvar.sum()))
    assert any("one-phase generator" in note for note in split.summary["notes"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "formulation", ["nlp", "sdp-bfm", "sdp-bim", "socp", "lindistflow", "milp"]
)
def test_every_formulation_treats_the_phases_as_one_phase_units(small, formulation):
    settings = {"control": "p,q", "formulation": formulation}
    split = run(small(UNBALANCE + whole() + whole("storage", "delta")), per_phase=True, **settings)
    units = one_phase_units("pvsystem", "wye") + one_phase_units("storage", "delta")
    apart = dssopf.solve(small(UNBALANCE + units), **settings)
    assert split.summary["objective"]["model"] == pytest.approx(apart.objective, rel=2e-3, abs=1e-3)


def test_the_phases_share_the_rating_and_the_studys_bounds(small):
    path = small(UNBALANCE + whole())
    free = run(path, per_phase=True, control="p,q").dispatch_phases
    assert np.hypot(free.kw, free.kvar).max() == pytest.approx(250)
    bounded = run(path, per_phase=True, control="p,q", units={"u": {"max_kvar": 90}})
    assert bounded.dispatch_phases.kvar.max() == pytest.approx(30)


def test_a_generator_and_a_unit_that_is_ruled_out_stay_balanced(small):
    path = small(UNBALANCE + whole() + whole(name="v") + whole("generator", name="g"))
    done = run(path, per_phase=True, units={"v": {"per_phase": False}})
    assert set(done.dispatch_phases.element) == {"pvsystem.u"}
    assert any("stay equal" in note and "generator.g" in note for note in done.summary["notes"])


@pytest.mark.parametrize("formulation", ["exact", "nlp", "lindistflow"])
@pytest.mark.slow
def test_a_batterys_phases_share_its_energy(small, formulation):
    path = small(UNBALANCE + whole("storage"))
    settings = {"control": "storage,q", "formulation": formulation, "vmin": 0.9, **PRICES}
    split, equal = run(path, per_phase=True, **settings), run(path, **settings)
    assert objective(split) < objective(equal) and split.summary["max_energy_error_kwh"] < 1e-3
    kwh = split.dispatch.opendss_kwh
    assert (kwh.max(), kwh.iloc[-1]) == pytest.approx((750, 375), abs=0.01)
    # No one-phase battery with a third of the energy could give phase 1 so much.
    assert split.dispatch_phases.query("node == 1").kw.sum() > 50


@pytest.mark.parametrize("time", [[], ["--hours", "3"]])
def test_its_files_reopen_and_validate_again(small, tmp_path, time):
    path, out = (
        small(UNBALANCE + whole() + whole("storage", "delta") + whole("load")),
        tmp_path / "out",
    )
    flags = ["--per-phase", "--control", "p,q,loads", "--out", str(out)]
    assert run_command(["run", str(path), *flags, *time]) == 0
    saved, settings = dssopf.load_result(out), {"hours": 3} if time else {}
    assert len(saved.dispatch_phases) == 9 * (3 if time else 1)
    for again in (
        dssopf.validate(path, out / "dispatch.csv", **settings),
        dssopf.validate(path, out / "dispatch.dss", controls="live"),
        dssopf.validate(path, saved.dispatch, dispatch_phases=saved.dispatch_phases, **settings),
    ):
        assert again.validated and not again.summary["warnings"]
        assert objective(again) == pytest.approx(objective(saved), rel=1e-7)
        ours, theirs = (
            v.dispatch_phases.sort_values("element", kind="stable") for v in (again, saved)
        )
        assert list(ours.kvar) == pytest.approx(list(theirs.kvar), abs=1e-6)
    with pytest.raises(dssopf.InputError, match="only the sum of its phases"):
        dssopf.validate(path, saved.dispatch, **settings)
    assert run_command(["run", str(path), *flags[1:], *time]) == 0
    assert dssopf.load_result(out).dispatch_phases.empty


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"kvar": [100, 0, 0]}, "add up to 100 kvar, but the dispatch gives it 90"),
        ({"kvar": [200, -100, -10]}, r"row 1: pvsystem.u.phase1 is asked for 282.\d+ kVA"),
        ({"node": [1, 2, 4]}, "row 3: pvsystem.u has no phase from node 4"),
        ({"to_node": [2, 0, 0]}, "no phase from node 1 to node 2"),
        ({"node": [1, 2, 2]}, "row 3: pvsystem.u.phase2 is a duplicate"),
        ({"element": ["u", "u"], "node": [1, 2], "kvar": [45, 45]}, "no row for pvsystem.u.phase3"),
        ({"element": ["u", "u", "a"]}, "load.a takes no setpoints by phase"),
        ({"kvars": [1, 2, 3]}, "unknown column 'kvars'"),
    ],
)
def test_a_bad_table_of_phases_is_named(small, columns, words):
    phases = pd.DataFrame({"element": ["u"] * 3, "node": [1, 2, 3], "kvar": [60, 20, 10]} | columns)
    with pytest.raises(dssopf.InputError, match=words):
        dssopf.validate(small(UNBALANCE + whole()), {"u": {"kvar": 90}}, dispatch_phases=phases)


def test_the_terminal_and_the_report_show_the_phases(small, tmp_path, capsys):
    pytest.importorskip("plotly")
    flags = ["--per-phase", "--report", "--out", str(tmp_path / "out")]
    assert run_command(["run", str(small(UNBALANCE + whole())), *flags]) == 0
    assert "Dispatch by phase" in capsys.readouterr().out
    assert "Setpoints by phase" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_stored_per_phase_result_opens_and_validates():
    folder = STORED / "per-phase-1"
    stored = dssopf.load_result(folder)
    assert list(stored.dispatch_phases.node) == [1, 2, 3]
    for name in ("dispatch.csv", "dispatch.dss"):
        again = dssopf.validate(STORED / "per-phase.dss", folder / name)
        assert again.validated and objective(again) == pytest.approx(objective(stored))


def test_an_inverter_on_its_curve_stays_balanced_while_controllers_act(small, tmp_path):
    curve = """
    new xycurve.vv npts=4 xarray=[0.9 0.98 1.02 1.1] yarray=[1 0 0 -1]
    new invcontrol.c mode=voltvar vvc_curve1=vv derlist=[pvsystem.u]
    set maxcontroliter=200
    """
    path, active = small(UNBALANCE + whole() + curve + whole("storage")), {"controllers": "active"}
    done = run(path, per_phase=True, control="p,q", hours=2, **active)
    assert set(done.dispatch_phases.element) == {"storage.u"}
    done.save(tmp_path / "out")
    again = dssopf.validate(path, tmp_path / "out" / "dispatch.dss", **active)
    assert again.validated and objective(again) == pytest.approx(objective(done))


def test_it_is_applied_to_the_users_engine_and_undone_again(small):
    dss = pytest.importorskip("opendssdirect").NewContext()
    dss.Text.Command(f'redirect "{small(UNBALANCE + whole())}"')
    network = dssopf.load(dss)
    for per_phase in (True, False, True):
        solution = dssopf.solve(network, per_phase=per_phase)
        solution.apply(dss)
        dss.Solution.Solve()
        assert dss.Circuit.Losses()[0] / 1e3 == pytest.approx(solution.objective, rel=1e-6)
