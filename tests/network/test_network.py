"""The network's tables, its graph, and that it cannot change."""

import copy
import pickle
from dataclasses import FrozenInstanceError, is_dataclass

import networkx
import numpy as np
import pandas as pd
import pytest
from feeders import plain
from feeders.behaviours import REGULATOR, TIE, TOWN
from feeders.equipment import SPLIT_PHASE

import dssopf

TABLES = [
    "buses",
    "nodes",
    "branches",
    "sources",
    "shunts",
    "loads",
    "units",
    "regulators",
    "capacitors",
]


@pytest.fixture(scope="module")
def workshop():
    return dssopf.load(plain.WORKSHOP)


def test_buses_and_nodes(workshop):
    buses, nodes = workshop.buses, workshop.nodes
    assert buses.nodes[["src", "e", "lv", "home"]].tolist() == [
        (1, 2, 3),
        (2,),
        (1, 2, 3, 4),
        (1, 2),
    ]
    assert buses.base_volts["lv"] == pytest.approx(480 / 3**0.5)
    assert buses.distance_km[["src", "a", "b"]].tolist() == pytest.approx([0, 2, 3.609344])
    assert buses.loc["a", ["x", "y"]].tolist() == [1.5, -2]
    assert buses.x.isna().sum() == len(buses) - 1
    assert nodes[nodes.role != "phase"][["bus", "node", "role"]].values.tolist() == [
        ["lv", 4, "neutral"]
    ]
    assert len(nodes) == plain.solved(plain.WORKSHOP).NumNodes


def test_branches_sources_and_shunts(workshop):
    branches = workshop.branches
    assert branches.terminals["transformer.can"] == ("d.1.0", "home.1.0", "home.0.2")
    assert branches.loc["line.pole", ["from_bus", "to_bus", "rating_amps"]].tolist() == [
        "c",
        "d",
        500,
    ]
    assert branches.rating_stated[["line.pole", "line.coded"]].tolist() == [True, False]
    assert list(branches.index[branches.switch]) == ["line.tie"]
    assert list(branches.index[~branches.closed]) == ["line.tie"]
    assert set(workshop.shunts.index) == {"reactor.shunt", "capacitor.bank"}
    assert workshop.sources.emf_volts["vsource.source"] == pytest.approx(1.02 * 12470 / 3**0.5)
    assert workshop.sources.amps["isource.trickle"] == pytest.approx(1)


def test_devices_and_switching(workshop):
    loads, units = workshop.loads, workshop.units
    assert loads.loc["load.plant", ["bus", "kw", "kvar"]].tolist() == ["lv", 400, 150]
    assert loads.kw["load.home"] == pytest.approx(50 * 0.5 * 0.88)  # pf came after xfkva
    assert loads.connection["load.h"] == "delta"
    capability = units[["rated_kva", "min_kw", "max_kw", "max_kvar"]].round(9).T.to_dict("list")
    assert capability == {
        "generator.dg": [400, 0, 200, 200],
        "pvsystem.roof": [330, 0, 240, 330],
        "storage.battery": [110, -100, 100, 110],
    }
    circuit = plain.solved(plain.WORKSHOP)
    circuit.RegControls.Name = "reg"
    assert workshop.regulators.tap_position["transformer.reg"] == circuit.RegControls.TapNumber
    bank = workshop.capacitors.loc["capacitor.bank"]
    assert (bank.rated_kvar, bank.states) == (pytest.approx(600), (1, 1, 0))


def test_tables_of_a_bare_source(tmp_path):
    (tmp_path / "bare.dss").write_text("new circuit.bare")
    network = dssopf.load(tmp_path)
    assert [len(getattr(network, name)) for name in TABLES] == [1, 3, 0, 1, 0, 0, 0, 0, 0]
    assert network.is_radial
    assert list(network.to_networkx()) == ["sourcebus"]


def test_admittance_is_the_engines(workshop):
    circuit = plain.solved(plain.WORKSHOP)
    circuit.SetActiveElement("line.matrix")
    block = workshop.admittance("Line.Matrix")
    assert list(block.index) == ["a.1", "a.2", "a.3", "b.1", "b.2", "b.3"]
    assert np.array_equal(block.to_numpy().T.ravel(), circuit.ActiveCktElement.Yprim.view(complex))


def test_queries(workshop):
    assert workshop.is_radial
    assert workshop.path("HOME") == ["src", "a", "b", "c", "d", "home"]
    assert set(workshop.neighbours("c")) == {"b", "d", "e", "f", "g"}
    assert set(workshop.downstream("c")) == {"d", "e", "f", "g", "lv", "home"}
    with pytest.raises(dssopf.InputError, match="did you mean 'home'"):
        workshop.path("hone")


def test_a_closed_tie_makes_a_mesh(workshop):
    meshed = workshop.edited("close line.tie 2")
    assert workshop.is_radial
    assert not meshed.is_radial
    assert meshed.path("c") == ["src", "c"]
    assert meshed.downstream("b") == ["h"]
    assert len(networkx.cycle_basis(networkx.Graph(meshed.to_networkx()))) == 1


def test_parallel_lines_are_radial_and_the_shorter_gives_the_distance(small):
    network = dssopf.load(small("new line.short bus1=mid bus2=far linecode=oh length=1 units=km"))
    assert network.is_radial
    assert network.buses.distance_km["far"] == pytest.approx(3)
    assert set(network.to_networkx()["mid"]["far"]) == {"line.tail", "line.short"}


def test_a_cut_off_bus(small):
    network = dssopf.load(small(TOWN + TIE + SPLIT_PHASE, "open line.tail 1\nopen line.tie 1"))
    assert network.path("far") == []
    assert network.downstream("src") == ["mid"]
    assert set(network.buses.index[~network.buses.live]) == {"far", "home"}
    assert networkx.number_connected_components(network.to_networkx()) == 2


def test_the_graph_agrees_with_the_queries():
    network = dssopf.load("ieee123")
    graph, root = network.to_networkx(), network.buses.index[0]
    tree = networkx.bfs_tree(graph, root)
    assert graph.number_of_edges() == network.branches.closed.sum()
    assert graph.nodes[root]["base_volts"] == network.buses.base_volts[root]
    for bus in list(tree)[::7]:
        assert network.path(bus) == networkx.shortest_path(tree, root, bus)
        assert set(network.downstream(bus)) == networkx.descendants(tree, bus)
        assert set(network.neighbours(bus)) == set(graph[bus])


def arrays_in(record):
    for value in record.values() if hasattr(record, "values") else record.__getstate__().values():
        if isinstance(value, np.ndarray):
            yield value
        elif is_dataclass(value) or isinstance(value, dict):
            yield from arrays_in(value)


def pickled(network):
    return pickle.loads(pickle.dumps(network))


@pytest.mark.parametrize("copier", [lambda network: network, pickled, copy.deepcopy])
def test_a_network_cannot_change(copier, workshop):
    network = copier(workshop)
    with pytest.raises(FrozenInstanceError):
        network.name = "other"
    arrays = list(arrays_in(network._feeder))
    assert len(arrays) > 50
    assert not any(array.flags.writeable for array in arrays)
    for name in TABLES:
        before, table = getattr(network, name).copy(deep=True), getattr(network, name)
        for column in range(table.shape[1]):
            table.iat[0, column] = table.iat[-1, column]
        pd.testing.assert_frame_equal(getattr(network, name), before)


def test_a_pickled_network_needs_none_of_its_files(small):
    script = small(REGULATOR)
    network = dssopf.load(script)
    expected, data = dssopf.solve(network), pickle.dumps(network)
    assert len(pickle.dumps(network)) == len(data) < 50_000
    script.unlink()
    with pytest.warns(dssopf.DssopfWarning, match="changed since"):
        summary = dssopf.validate(dssopf.solve(pickle.loads(data))).summary
    assert summary["objective"]["opendss"] == pytest.approx(expected.objective, 1e-6)
