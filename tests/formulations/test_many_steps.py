"""Steps that are solved together must agree with the same steps solved one by one."""

import pickle
from dataclasses import replace
from itertools import compress

import numpy as np
import pytest

import dssopf
from dssopf.formulations import horizon
from dssopf.formulations.exact import Options, first_results
from dssopf.formulations.exact.functions import ConstraintResiduals
from dssopf.formulations.exact.subproblem import violation
from dssopf.wrapper import unwrap

STEPS = horizon.MANY_STEPS
SHAPED_SOURCE = "new loadshape.pu npts=2 interval=1 mult=[1.03 1.02]\nedit vsource.source daily=pu"
FEEDER = """
new circuit.town bus1=source basekv=12.47 pu=1.03
new linecode.wire nphases=3 r1=0.5 x1=0.6 r0=1.2 x0=1.8 units=km
new line.a bus1=source bus2=b1 linecode=wire length=3 units=km {rating}
new line.b bus1=b1 bus2=b2 linecode=wire length=3 units=km
new load.power bus1=b1 kv=12.47 kw=900 kvar=400 conn=delta
new load.current bus1=b2.1 phases=1 kv=7.2 kw=500 kvar=250 model=5
new load.zip bus1=b2.2 phases=1 kv=7.2 kw=400 kvar=150 model=8 zipv=[.3 .3 .4 .2 .2 .6 .5]
new load.last bus1=b2.3 phases=1 kv=7.2 kw=450 kvar=200 {last}
new pvsystem.three bus1=b2 kv=12.47 pmpp=1500 kva=1600 {night}
new pvsystem.one bus1=b1.2 phases=1 kv=7.2 pmpp=400 kva=450 {night}
new loadshape.use npts={steps} interval=1 mult=[{use}]
new loadshape.sun npts={steps} interval=1 mult=[{sun}]
batchedit load..* daily=use
batchedit pvsystem..* daily=sun
{more}
set voltagebases=[12.47]
calcvoltagebases
"""


def network(folder, rating="", last="", night="", more=""):
    random = np.random.default_rng(1)
    use, sun = (" ".join(map(str, random.uniform(low, 1, STEPS))) for low in (0.2, 0))
    path = folder / "town.dss"
    path.write_text(FEEDER.format(steps=STEPS, **locals()))
    return dssopf.load(path)


def one_by_one(feeder, monkeypatch, **settings):
    with monkeypatch.context() as patch:
        patch.setattr(horizon, "MANY_STEPS", STEPS + 1)
        return dssopf.solve(feeder, hours=STEPS, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "settings", "binds", "has_infeasible"),
    [
        ({}, {"vmax": 1.1, "vmin": 0.9}, None, False),
        ({}, {"vmin": 1.02, "vmax": 1.035}, "vmax", True),
        ({}, {"vmin": 1.0, "vmax": 1.1}, "vmin", False),
        ({"rating": "normamps=35"}, {"vmax": 1.1}, None, True),
        ({"night": "varfollowinverter=yes"}, {"vmin": 1.015, "vmax": 1.035}, "vmax", True),
        ({"last": "model=7 vminpu=0.8 vmaxpu=1.2"}, {"vmax": 1.035}, "vmax", False),
    ],
)
def test_each_step_agrees_with_its_own_solve(
    tmp_path, monkeypatch, parts, settings, binds, has_infeasible
):
    feeder = network(tmp_path, **parts)
    expected = unwrap(one_by_one(feeder, monkeypatch, **settings))
    found = unwrap(dssopf.solve(feeder, hours=STEPS, **settings))
    together = first_results(found.problems, Options())
    pairs = list(compress(zip(found.steps, expected.steps, strict=True), together))
    assert len(pairs) > STEPS / 4
    limits = ConstraintResiduals.of(expected.problems[0])
    for ours, theirs in pairs:
        assert ours.status == theirs.status
        excess = [violation([limits.values(each.state.volts)]) for each in (ours, theirs)]
        assert excess[0] <= excess[1] + 1e-5
        assert ours.notes == theirs.notes
        if ours.status == "optimal" and not ours.notes:  # with a note, the limits were widened
            assert ours.objective == pytest.approx(theirs.objective, rel=1e-5)
            prices = [{row[:2]: row.shadow_price for row in x.binding} for x in (ours, theirs)]
            assert prices[0] == pytest.approx(prices[1], rel=0.02)
            assert {m[:2] for m in ours.multipliers} == {m[:2] for m in theirs.multipliers}
    assert has_infeasible == any(ours.status == "infeasible" for ours, _ in pairs)
    assert not binds or any(row.kind == binds for ours, _ in pairs for row in ours.binding)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"last": "model=4"},
        {"more": SHAPED_SOURCE},
    ],
    ids=["plain", "a jump in reach", "a shaped source"],
)
def test_the_study_is_the_same_whichever_steps_are_solved_together(tmp_path, monkeypatch, parts):
    feeder = network(tmp_path, **parts)
    solutions = dssopf.solve(feeder, hours=STEPS), one_by_one(feeder, monkeypatch)
    ours, theirs = (dssopf.validate(solution).summary for solution in solutions)
    assert (ours["status"], ours["message"]) == (theirs["status"], theirs["message"])
    assert ours["validated"] == theirs["validated"]
    assert ours["max_voltage_error_pu"] < 1e-7
    assert ours["max_current_error_a"] < 1e-4
    for key in ("model", "opendss"):
        assert ours["objective"][key] == pytest.approx(theirs["objective"][key], rel=1e-6)


def test_other_studies_are_left_to_the_general_method(tmp_path):
    feeder = network(tmp_path)
    problems = unwrap(dssopf.solve(feeder, hours=8)).problems
    assert all(first_results(problems, Options()))
    assert not any(first_results(problems, Options(time_limit=60.0)))
    assert not any(first_results(problems, Options(max_iterations=1)))
    for settings in ({"objective": "import"}, {"control": "p,q"}):
        problems = unwrap(dssopf.solve(feeder, hours=8, **settings)).problems
        assert not any(first_results(problems, Options()))


def test_a_step_s_currents_survive_pickling_and_copying(tmp_path):
    problem = unwrap(dssopf.solve(network(tmp_path), hours=2)).problems[1]
    base, expected = problem.base, problem.grid.state(problem.base.volts)
    for state in (base, pickle.loads(pickle.dumps(base)), replace(base, losses_kw=0.0)):
        assert state.amps == pytest.approx(expected.amps)
        assert state.device_kva == pytest.approx(expected.device_kva)


def test_a_run_of_steps_is_read_like_single_steps(tmp_path):
    result = unwrap(dssopf.solve(network(tmp_path), hours=4))
    written = result.horizon.write([step.dispatch for step in result.steps])
    # Any other command makes the engine read the whole circuit again.
    apart = replace(written, text=written.text.replace("\nsolve\n", "\nget hour\nsolve\n"))
    ours, theirs = (result.horizon.replay(text).states for text in (written, apart))
    for name, values in vars(ours).items():
        assert values == pytest.approx(getattr(theirs, name), rel=1e-12)
    assert len(set(ours.losses_kw)) == 4
