"""A position of a bank means the same steps in every formulation."""

import pytest

import dssopf

UNEVEN = """\
new load.town bus1=far kv=12.47 kw=1500 kvar=200
new capacitor.bank bus1=far kv=12.47 numsteps=2 cuf=[15 3.4] states=[0 1]
"""


@pytest.mark.parametrize("formulation", ["exact", "milp"])
def test_steps_that_are_in_service_out_of_order_may_stay(small, formulation):
    solution = dssopf.solve(dssopf.load(small(UNEVEN)), control="caps", formulation=formulation)
    result = dssopf.validate(solution)
    assert result.summary["validated"]
    assert result.summary["status"] == "optimal"
    assert result.dispatch["opendss_states"].tolist() == ["0 1"]
