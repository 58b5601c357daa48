"""Build and solve an optimal power flow."""

from typing import Any, Unpack

from dssopf.api.keywords import SolveKeywords
from dssopf.api.network import Network, as_network
from dssopf.api.settings import StudyFile, study_of
from dssopf.api.solution import Solution
from dssopf.errors import InputError, UnsupportedError
from dssopf.problem.study import Study
from dssopf.solving.opf import Opf
from dssopf.solving.switching import needs_search, solve_switching
from dssopf.wrapper import unwrap


class Model:
    """A problem that is built but not solved, from `build`.

    With a formulation on CVXPY, append constraints of your own to `constraints`, written in `kw`,
    `kvar`, `voltage_sq`, `losses_kw` and `source_kw`. With any other, those raise
    `UnsupportedError`.
    """

    def __init__(self, network: Network, study: Study) -> None:
        loaded = unwrap(network)
        self._network, self._opf = network, Opf(loaded.feeder, study, loaded.seconds)
        self._problem, self._model = self._opf.problems[0], self._opf.solver.model

    @property
    def _convex(self) -> Any:
        if not hasattr(self._model, "constraints"):
            name = self._problem.study.formulation
            raise UnsupportedError(
                "not_on_cvxpy", f"{name} is not built on CVXPY, so it takes no constraints"
            )
        return self._model

    @property
    def constraints(self) -> list[Any]:
        """Your own CVXPY constraints, which hold in every later `solve`."""
        return self._convex.constraints

    @property
    def kw(self) -> dict[str, Any]:
        """The active power that each controlled device injects, by element name."""
        return self._by_element(self._convex.kw)

    @property
    def kvar(self) -> dict[str, Any]:
        """The reactive power that each controlled device injects, by element name."""
        return self._by_element(self._convex.kvar)

    def _by_element(self, values: Any) -> dict[str, Any]:
        names = self._problem.grid.devices.name[self._problem.controls.device]
        return {name: values[i] for i, name in enumerate(names)}

    @property
    def voltage_sq(self) -> dict[str, Any]:
        """The square of each limited voltage in pu, by names such as "671.1" or "701.1-2"."""
        names = self._problem.limits.voltage.name
        squares = self._convex.expose("voltage_sq", len(names))
        return {name: squares[i] for i, name in enumerate(names)}

    @property
    def losses_kw(self) -> Any:
        """The losses of the series elements, as a CVXPY expression."""
        return self._convex.expose("losses_kw", 1)[0]

    @property
    def source_kw(self) -> Any:
        """The power that the voltage sources supply, as a CVXPY expression."""
        return self._convex.expose("source_kw", 1)[0]

    def solve(self, *, start: Solution | None = None) -> Solution:
        """Solve the problem, with any constraints that were added.

        Parameters
        ----------
        start
            The solution of a similar problem, as a warm start.

        Returns
        -------
        Solution
            The dispatch and the model's prediction.

        Raises
        ------
        InputError
            One of your constraints is not convex.
        SolverError
            The solver gives no answer.
        """
        _check_start(start)
        return Solution(self._network, self._opf.solve(unwrap(start) if start else None))


def _check_start(start: object) -> None:
    if start is not None and not isinstance(start, Solution):
        raise InputError("bad_setting", f"start must be a Solution, not {type(start).__name__}")


def build(network: Any, *, study: StudyFile = None, **settings: Unpack[SolveKeywords]) -> Model:
    """Build the optimal power flow of one snapshot, so that you can add constraints to it.

    Parameters
    ----------
    network
        A `Network`, or anything that `load` takes.
    study
        The path of a study file.
    **settings
        The study's keys, as for `solve`. They override the file.

    Returns
    -------
    Model
        The problem, not yet solved.

    Raises
    ------
    InputError
        A setting is wrong, or `hours` is given.
    UnsupportedError
        The formulation cannot represent the problem.

    Examples
    --------
    >>> model = dssopf.build("ieee13_pv", formulation="lindistflow")
    >>> model.constraints.append(model.kvar["pvsystem.pv1"] <= 100)
    >>> model.solve().status
    'optimal'
    """
    network = as_network(network)
    chosen = study_of(network, study, settings)
    if chosen.hours is not None:
        raise InputError("bad_setting", "build takes one snapshot; use solve for a horizon")
    if needs_search(unwrap(network).feeder, chosen):
        message = "build takes one configuration; use solve for control switches or unserved load"
        raise InputError("bad_setting", message)
    return Model(network, chosen)


def solve(
    network: Any,
    *,
    study: StudyFile = None,
    start: Solution | None = None,
    **settings: Unpack[SolveKeywords],
) -> Solution:
    """Solve the optimal power flow, for one snapshot or over a horizon.

    Parameters
    ----------
    network
        A `Network`, or anything that `load` takes.
    study
        The path of a study file.
    start
        The solution of a similar problem, as a warm start.
    **settings
        Any key of the study file, such as `objective`, `control`, `vmin` or `hours`, and any
        option of the formulation. They override the file. The manual's page "Commands and
        settings" lists the keys.

    Returns
    -------
    Solution
        The dispatch and the model's prediction, not yet validated. Limits that cannot be met
        raise no error: the `status` is then "infeasible".

    Raises
    ------
    InputError
        A setting or the study file is wrong.
    UnsupportedError
        The formulation cannot represent the problem.
    SolverError
        The solver gives no answer.

    Examples
    --------
    >>> solution = dssopf.solve("ieee13_pv", objective="losses", vmax=1.05)
    >>> solution.status, round(solution.objective, 1)
    ('optimal', 38.8)
    """
    network = as_network(network)
    return solve_study(network, study_of(network, study, settings), start)


def solve_study(network: Network, study: Study, start: Solution | None = None) -> Solution:
    loaded = unwrap(network)
    if needs_search(loaded.feeder, study):
        _check_start(start)
        return Solution(network, solve_switching(loaded.feeder, study, loaded.seconds))
    return Model(network, study).solve(start=start)
