"""A feeder, imported from OpenDSS."""

from __future__ import annotations

import logging
import os
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import dss_models
from dssopf.errors import DssopfWarning, InputError, suggest
from dssopf.lazy import pd
from dssopf.network import tables
from dssopf.network.arrays import Frozen
from dssopf.network.grid import Grid
from dssopf.network.topology import Topology
from dssopf.opendss import engine
from dssopf.opendss.feeder import Feeder, read_feeder
from dssopf.opendss.preprocessor import read_script, script_from_text
from dssopf.opendss.script import Script
from dssopf.wrapper import unwrap

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class LoadedFeeder:
    """The record behind a `Network`."""

    feeder: Feeder
    freeze_unsupported: bool
    study: Path | None  # a bundled feeder's own
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Network(Frozen):
    """An immutable feeder in its base state, from `load`. Its tables are pandas DataFrames.

    It can be pickled, to pass it between processes that run the same version of dssopf. Do not
    store a pickle: a later version may not read it.
    """

    _record: LoadedFeeder

    @property
    def _feeder(self) -> Feeder:
        return self._record.feeder

    @property
    def _grid(self) -> Grid:
        return self._feeder.grid

    @cached_property
    def _topology(self) -> Topology:
        return Topology.of(self._grid)

    @property
    def name(self) -> str:
        """The name of the feeder's script."""
        return self._feeder.script.name

    @property
    def notes(self) -> tuple[str, ...]:
        """What the import skipped, left out or assumed."""
        return (*self._feeder.notes, *self._feeder.warnings)

    @property
    def left_out(self) -> tuple[str, ...]:
        """Every disabled, open or dead element, bus and node."""
        return self._feeder.left_out

    @property
    def buses(self) -> pd.DataFrame:
        """Each bus, with its nodes, base voltage, distance from the source and coordinates."""
        return tables.buses(self._grid, self._topology)

    @property
    def nodes(self) -> pd.DataFrame:
        """Each conductor of each bus, as a phase, a neutral or dead."""
        return tables.nodes(self._grid)

    @property
    def branches(self) -> pd.DataFrame:
        """Lines, switches, transformers and other series elements."""
        return tables.branches(self._grid, self._topology)

    @property
    def sources(self) -> pd.DataFrame:
        """The voltage and current sources."""
        return tables.sources(self._grid)

    @property
    def shunts(self) -> pd.DataFrame:
        """Capacitors, reactors and other linear elements that are not in series."""
        return tables.shunts(self._grid)

    @property
    def loads(self) -> pd.DataFrame:
        """Each load, with its connection, power, load model and voltage band."""
        return tables.loads(self._grid)

    @property
    def units(self) -> pd.DataFrame:
        """Generators, PV systems and storage, with their capability."""
        return tables.units(self._grid)

    @property
    def regulators(self) -> pd.DataFrame:
        """Each transformer that has a RegControl, with its tap and its range."""
        return tables.regulators(self._grid)

    @property
    def capacitors(self) -> pd.DataFrame:
        """Each shunt capacitor bank, with its rating and the states of its steps."""
        return tables.capacitors(self._grid)

    @property
    def is_radial(self) -> bool:
        """One source and no loop of buses. Elements in parallel between two buses make no loop."""
        return len(self._topology.sources) == 1 and not len(self._topology.loop_edges)

    def admittance(self, element: str) -> pd.DataFrame:
        """A linear element's primitive admittance matrix.

        Parameters
        ----------
        element
            The full name of a branch, shunt or source, such as "line.650632".

        Returns
        -------
        pandas.DataFrame
            In siemens, with rows and columns labelled by node.

        Raises
        ------
        InputError
            No such element exists.
        """
        elements = self._grid.elements
        i = _find(element, elements.index, "branch, shunt or source")
        labels = np.append(self._grid.nodes.name, "ground")[elements.node[elements.ports(i)]]
        return pd.DataFrame(elements.block(i).copy(), labels, labels)

    def neighbours(self, bus: str) -> list[str]:
        """The names of the buses that a closed branch joins to a bus.

        Parameters
        ----------
        bus
            The name of the bus, in any letter case.
        """
        graph, i = self._topology, self._bus(bus)
        others = np.union1d(
            graph.end[graph.closed & (graph.start == i)],
            graph.start[graph.closed & (graph.end == i)],
        )
        return list(self._grid.buses.name[others])

    def path(self, bus: str) -> list[str]:
        """The shortest chain of buses from a source to a bus; empty if it is cut off.

        Parameters
        ----------
        bus
            The name of the bus, in any letter case.
        """
        return list(self._grid.buses.name[self._topology.path(self._bus(bus))])

    def downstream(self, bus: str) -> list[str]:
        """The names of the buses that are fed only through a bus.

        Parameters
        ----------
        bus
            The name of the bus, in any letter case.
        """
        return list(self._grid.buses.name[self._topology.downstream(self._bus(bus))])

    def _bus(self, name: str) -> int:
        return _find(name, {bus: i for i, bus in enumerate(self._grid.buses.name)}, "bus")

    def to_networkx(self) -> Any:
        """A MultiGraph of buses, with an edge for each closed branch, keyed by its name."""
        import networkx

        graph, topology = networkx.MultiGraph(name=self.name), self._topology
        graph.add_nodes_from(self.buses.to_dict("index").items())
        branches, buses = self.branches.to_dict("index"), self._grid.buses.name
        for edge in np.flatnonzero(topology.closed):
            name = self._grid.elements.name[topology.element[edge]]
            graph.add_edge(
                buses[topology.start[edge]], buses[topology.end[edge]], name, **branches[name]
            )
        return graph

    def edited(self, commands: str) -> Network:
        """Import the same script again, followed by more OpenDSS commands.

        Parameters
        ----------
        commands
            OpenDSS commands, one on each line.

        Returns
        -------
        Network
            A new network. This one is unchanged.

        Raises
        ------
        InputError
            A command is wrong, or is one that dssopf refuses.

        Examples
        --------
        >>> light = dssopf.load("ieee13_pv").edited("set loadmult=0.5")
        """
        record, feeder = self._record, self._feeder
        script = feeder.script.followed_by(script_from_text(commands, "the edit"))
        return _imported(
            script, feeder.timeout_s, record.freeze_unsupported, record.study, time.perf_counter()
        )

    def __repr__(self) -> str:
        grid = self._grid
        counts = {
            "buses": len(grid.buses),
            "nodes": len(grid.nodes),
            "branches": grid.elements.series.sum(),
            "loads": (grid.devices.kind == "load").sum(),
            "units": grid.devices.is_unit.sum(),
        }
        return f"<Network {self.name}: {', '.join(f'{n} {of}' for of, n in counts.items())}>"


def _find(name: str, index: dict[str, int], what: str) -> int:
    key = str(name).lower()
    if key not in index:
        raise InputError("unknown_element", f"no {what} is named '{name}'{suggest(key, index)}")
    return index[key]


def load(
    feeder: Any,
    *,
    freeze_unsupported: bool = False,
    engine_timeout: float = engine.DEFAULT_TIMEOUT_S,
) -> Network:
    """Import a feeder, and solve its base state in OpenDSS.

    Parameters
    ----------
    feeder
        The path of an OpenDSS script or of its folder, the name of a bundled feeder, or an
        OpenDSSDirect.py or dss-python engine that holds a circuit.
    freeze_unsupported
        Hold an element that dssopf cannot model at its solved current, instead of refusing it.
    engine_timeout
        The time limit of each call into OpenDSS, in seconds.

    Returns
    -------
    Network
        The feeder in its base state. Its `notes` say what was skipped or assumed.

    Raises
    ------
    InputError
        A file is missing, or the script has a mistake.
    UnsupportedError
        The feeder has an element that dssopf cannot model.
    EngineError
        OpenDSS aborts, runs out of time or does not converge.

    Examples
    --------
    >>> dssopf.load("ieee13_pv")
    <Network ieee13_pv.dss: 16 buses, 41 nodes, 17 branches, 15 loads, 5 units>
    """
    started, study = time.perf_counter(), None
    if not engine_timeout > 0:
        raise InputError("bad_setting", "engine_timeout must be above 0 seconds")
    engine.start()
    if not isinstance(feeder, str | os.PathLike):
        from dssopf.opendss.in_memory import capture

        script = capture(feeder, engine_timeout)
    elif (
        isinstance(feeder, str)
        and feeder.lower() in dss_models.FEEDERS
        and not Path(feeder).is_file()
    ):
        script, study = (
            read_script(dss_models.path(feeder.lower())),
            dss_models.study(feeder.lower()),
        )
    else:
        script = _user_script(feeder)
    return _imported(script, engine_timeout, freeze_unsupported, study, started)


def _user_script(path: str | os.PathLike[str]) -> Script:
    try:
        return read_script(path)
    except InputError as fault:
        bundled = suggest(os.fspath(path), dss_models.FEEDERS)
        if (
            fault.code == "file_not_found"
            and os.fspath(path).replace("_", "").isalnum()
            and "mean" not in fault.message
        ):
            raise InputError(fault.code, fault.message + bundled) from None
        raise


def _imported(
    script: Script, timeout_s: float, freeze: bool, study: Path | None, started: float
) -> Network:
    feeder = read_feeder(script, timeout_s, freeze)
    for warning in feeder.warnings:
        warnings.warn(warning, DssopfWarning, stacklevel=3)
    log.info("loaded %s: %d nodes", script.name, len(feeder.grid.nodes))
    return Network(LoadedFeeder(feeder, freeze, study, time.perf_counter() - started))


def feeder_of(network: Network) -> Feeder:
    """What the layers under the public interface work on."""
    return unwrap(network).feeder


def as_network(feeder: Any) -> Network:
    return feeder if isinstance(feeder, Network) else load(feeder)
