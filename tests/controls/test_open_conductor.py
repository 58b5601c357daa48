"""Behind an open conductor a phase is only fed back, and cannot carry a constant power."""

import pytest
from feeders import plain

import dssopf

pytestmark = pytest.mark.filterwarnings("ignore::dssopf.DssopfWarning")

BRANCH = """
new line.branch bus1=far bus2=end r1=0.3 x1=0.5 r0=0.7 x0=1.5 length=1
new transformer.t buses=[end lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[2000 2000] xhl=5
new load.lv bus1=lv kv=0.48 kw=150 kvar=70
new load.end bus1=end kv=12.47 kw=140 kvar=50
new pvsystem.end bus1=end kv=12.47 pmpp=400 kva=450
new load.far bus1=far kv=12.47 kw=900 kvar=500
new pvsystem.far bus1=far kv=12.47 pmpp=300 kva=500
"""
OPEN = "open line.branch 2 1"


@pytest.mark.parametrize("formulation", ["exact", "nlp"])
def test_devices_that_are_fed_back_are_left_alone(small, formulation):
    path = small(BRANCH + OPEN)
    solution = dssopf.solve(
        path, control="q,loads", existing_violations="tolerate", formulation=formulation
    )
    validation = dssopf.validate(solution)
    assert validation.validated and solution.status == "optimal"
    assert set(solution.dispatch.element) == {"load.far", "pvsystem.far"}
    (note,) = (note for note in validation.summary["notes"] if "too weakly" in note)
    assert "pvsystem.end" in note and "pvsystem.far" not in note
    losses_kw = plain.solved(path, validation.script).Losses[0] / 1e3
    assert solution.objective == pytest.approx(losses_kw, rel=1e-5)
    assert losses_kw < plain.solved(path).Losses[0] / 1e3


@pytest.mark.parametrize("source_pu", [0.8, 1.0, 1.2])
def test_a_low_or_high_voltage_alone_takes_no_control_away(small, source_pu):
    path = small(BRANCH, source_pu=source_pu)
    solution = dssopf.solve(path, control="q,loads", vmin=0.7, vmax=1.3)
    assert len(solution.dispatch) == 5
