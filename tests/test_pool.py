"""The pool maps any task over a list."""

import operator

import pytest

import dssopf
from dssopf.pool import map_in_order
from dssopf.problem.study import make_study


@pytest.mark.parametrize("workers", [None, 2])
def test_results_come_in_the_order_of_the_items(workers):
    finished = []
    results = map_in_order(
        operator.getitem, [5, None, 7], [2, 1, 0], workers, None, finished.append
    )
    assert results == [7, None, 5] and sorted(finished) == [0, 1, 2]


@pytest.mark.slow
def test_a_tasks_own_error_reaches_the_caller():
    with pytest.raises(dssopf.InputError, match="vmin"):
        map_in_order(make_study, {}, [{"vmin": 0.9}, {"vmin": 3}], workers=2)


@pytest.mark.slow
def test_dask_gives_the_same():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert map_in_order(operator.mul, 3, range(5), scheduler=client) == [0, 3, 6, 9, 12]
