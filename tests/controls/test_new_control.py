"""A control that is defined outside the package is solved, replayed, confirmed and reported."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shunt_reactors
from dss import dss
from shunt_reactors import ShuntReactors

import dssopf
from dssopf.cli.app import run_command
from dssopf.controls import Edit, PowerControl, register, registry

# The cable's charging, here a fixed bank, needs a reactor at light load and none at heavy load.
FEEDER = """\
new loadshape.day npts=4 interval=1 mult=[0.1 1 0.1 1]
new load.town bus1=far kv=12.47 kw=1500 kvar=700 daily=day
new capacitor.cable bus1=far kv=12.47 kvar=700
new reactor.near bus1=mid kv=12.47 kvar=1500
new reactor.far bus1=far kv=12.47 kvar=600
new reactor.choke bus1=far bus2=end r=0.1 x=1
new load.end bus1=end kv=12.47 kw=10
new pvsystem.pv bus1=mid kv=12.47 kva=50 pmpp=40
"""
LIGHT = "set loadmult=0.1"


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "CONTROLS", dict(registry.CONTROLS))
    register(ShuntReactors())


def losses_kw(script, *commands):
    """In plain OpenDSS."""
    engine = dss.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands([f'redirect "{script}"', *commands, "set tolerance=1e-10", "solve"])
    return engine.ActiveCircuit.Losses[0] / 1e3


@pytest.mark.parametrize("formulation", ["exact", "milp"])
def test_one_step_finds_the_best_of_every_setting_in_opendss(small, tmp_path, formulation):
    script = small(FEEDER, after=LIGHT)
    tried = {
        (near, far): losses_kw(
            script, f"reactor.near.enabled={bool(near)}", f"reactor.far.enabled={bool(far)}"
        )
        for near, far in itertools.product((0, 1), repeat=2)
    }
    best = min(tried, key=tried.get)
    assert best == (0, 1)
    solution = dssopf.solve(dssopf.load(script), control="reactors", formulation=formulation)
    assert tuple(solution.dispatch["in_service"]) == best
    result = dssopf.validate(solution, out=tmp_path / "out")
    assert result.summary["validated"]
    assert result.summary["objective"]["opendss"] == pytest.approx(tried[best], rel=1e-6)
    if formulation == "exact":
        assert result.summary["max_voltage_error_pu"] < 1e-7
    table = pd.read_csv(tmp_path / "out/dispatch.csv")
    assert table["element"].tolist() == ["reactor.near", "reactor.far"]
    assert tuple(table["in_service"]) == tuple(table["opendss_in_service"]) == best
    assert tuple(table["before_in_service"]) == (1, 1)
    replayed = losses_kw(script, f'redirect "{tmp_path / "out/dispatch.dss"}"')
    assert replayed == pytest.approx(tried[best], rel=1e-6)


def test_several_steps_switch_it_out_and_in_again(small, tmp_path):
    network = dssopf.load(small(FEEDER))
    solution = dssopf.solve(network, control="reactors,q", hours=4)
    result = dssopf.validate(solution, out=tmp_path / "out")
    assert result.summary["validated"]
    assert result.summary["max_voltage_error_pu"] < 1e-7
    table = pd.read_csv(tmp_path / "out/dispatch.csv").set_index("element").loc["reactor.far"]
    assert table["in_service"].tolist() == table["opendss_in_service"].tolist() == [1, 0, 1, 0]
    again = dssopf.validate(network, dispatch=tmp_path / "out/dispatch.csv", hours=4)
    assert again.summary["objective"]["opendss"] == pytest.approx(
        result.summary["objective"]["opendss"]
    )


def test_its_moves_are_limited_when_solving_and_when_validating(small):
    class Sparing(ShuntReactors):
        def move_limit_and_cost(self, study):
            return 1, 0.0

    network = dssopf.load(small(FEEDER))
    free = dssopf.solve(network, control="reactors", hours=4).dispatch
    register(Sparing())
    result = dssopf.validate(dssopf.solve(network, control="reactors", hours=4))
    far = result.dispatch.set_index("element").loc["reactor.far", "opendss_in_service"]
    assert result.summary["validated"]
    assert abs(np.diff([1, *far])).sum() == 1
    (broken,) = dssopf.validate(network, dispatch=free, hours=4).summary["violations"]
    assert (broken["kind"], broken["where"], broken["value"]) == ("moves", "reactor.far", 3)


def test_a_command_that_does_not_take_fails_the_validation(small):
    class Stuck(ShuntReactors):
        def edit(self, grid, element, setting):
            return Edit({"enabled": True})

    register(Stuck())
    solution = dssopf.solve(dssopf.load(small(FEEDER, after=LIGHT)), control="reactors")
    summary = dssopf.validate(solution).summary
    assert not summary["validated"]
    assert [(v["kind"], v["where"]) for v in summary["violations"]] == [
        ("setpoint", "reactor.near")
    ]


def test_a_foreign_dispatch_may_set_it(small, tmp_path):
    network, commands = dssopf.load(small(FEEDER, after=LIGHT)), tmp_path / "mine.dss"
    commands.write_text("edit reactor.near enabled=no\n")
    for dispatch in ({"near": {"in_service": 0}}, commands):
        result = dssopf.validate(network, dispatch=dispatch)
        assert result.dispatch["opendss_in_service"].tolist() == [0]
        assert not [text for text in result.summary["warnings"] if "alters" in text]
    wrong = {"near": {"in_service": 0.5}, "choke": {"in_service": 0}}
    with pytest.raises(dssopf.InputError, match=r"not one of its .*choke takes no in_service"):
        dssopf.validate(network, dispatch=wrong)


def test_the_command_shows_it(small, tmp_path, capsys):
    flags = ["--control", "reactors", "--out", str(tmp_path / "out")]
    assert run_command(["run", str(small(FEEDER, after=LIGHT)), *flags]) == 0
    assert "in_service" in capsys.readouterr().out.replace("in service", "in_service")


def test_it_is_plotted_over_a_horizon(small):
    result = dssopf.validate(dssopf.solve(dssopf.load(small(FEEDER)), control="reactors", hours=4))
    assert "in_service" in result.plot("schedule").to_json()


@pytest.mark.slow
def test_the_workers_of_a_batch_know_it(small):
    scenarios = pd.DataFrame({"name": ["light", "heavy"], "load_mult": [0.1, 1.0]})
    table = dssopf.batch(dssopf.load(small(FEEDER)), scenarios, control="reactors", workers=2)
    assert table["validated"].all()
    assert (table["objective_opendss"] < table["objective_before"]).all()


def test_other_studies_do_not_change(small):
    result = dssopf.validate(dssopf.solve(dssopf.load(small(FEEDER)), control="q"))
    assert "in_service" not in result.dispatch


def test_a_formulation_without_integers_refuses_it(small):
    with pytest.raises(dssopf.UnsupportedError, match="cannot move reactors"):
        dssopf.solve(dssopf.load(small(FEEDER)), control="reactors", formulation="lindistflow")


def test_a_new_power_control_moves_its_own_class_alone(small):
    class GeneratorVars(PowerControl):
        name, classes, frees = "genvars", ("generator",), ("kvar",)

    register(GeneratorVars())
    script = small(FEEDER + "new generator.g bus1=far kv=12.47 kw=50 maxkvar=20 minkvar=-20")
    result = dssopf.validate(dssopf.solve(dssopf.load(script), control="genvars"))
    assert result.summary["validated"]
    assert result.dispatch["element"].tolist() == ["generator.g"]
    assert result.dispatch["opendss_kvar"].tolist() == pytest.approx([20], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "taps"}, "built in"),
        ({"name": "Two words"}, "lower-case"),
        ({"name": "other"}, "in_service is taken"),
        ({"column": "kw"}, "kw is taken"),
        ({"opendss_property": ""}, "no opendss_property"),
        ({"opendss_property": "enabeld"}, "enabeld"),
    ],
)
def test_a_faulty_control_is_refused(small, change, cause):
    def use():
        register(type("Faulty", (ShuntReactors,), change)())
        dssopf.validate(dssopf.solve(dssopf.load(small(FEEDER)), control="reactors"))

    with pytest.raises(dssopf.InputError, match=cause):
        use()


def test_the_manual_shows_this_control():
    source = Path(shunt_reactors.__file__).read_text("utf-8")
    page = (Path(__file__).parents[2] / "docs/own-control.md").read_text("utf-8")
    assert source[source.index("class ") :] in page
