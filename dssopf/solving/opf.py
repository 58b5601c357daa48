"""The one path from a study to its solution, for a snapshot and for a horizon."""

import time
from collections.abc import Sequence
from typing import Any

from dssopf.formulations import FORMULATIONS
from dssopf.formulations.base import Bound, SolverResult
from dssopf.formulations.horizon import StepSolver
from dssopf.opendss import engine
from dssopf.opendss.feeder import Feeder
from dssopf.problem.intertemporal import idle_move_keys
from dssopf.problem.per_phase import per_phase_devices
from dssopf.problem.study import Study
from dssopf.solving.repair import repaired
from dssopf.solving.result import OpfResult
from dssopf.validation.horizon import read_horizon


class Opf:
    """A study that is built, and can be solved any number of times."""

    def __init__(self, feeder: Feeder, study: Study, load_s: float) -> None:
        started = time.perf_counter()
        self.study, self.horizon = study, read_horizon(feeder, study)
        self.horizon = self.horizon.split(*per_phase_devices(self.horizon.feeder.grid, study))
        engine.prepare(feeder.script)  # it compiles the circuit for the replay while we solve
        self.problems = self.horizon.problems()
        solver = StepSolver
        if self.problems[0].controllers_act:
            from dssopf.formulations.exact.active_solver import ActiveStepSolver

            solver = ActiveStepSolver
        self.solver = solver(self.problems, self.horizon.stores, self.horizon.step_h)
        self._load_s, self._build_s = load_s, time.perf_counter() - started

    def solve(self, start: OpfResult | None = None) -> OpfResult:
        """`start`, the result of a similar study, is a warm start."""
        started, notes = time.perf_counter(), self._unused_settings()
        steps = self.solver.solve(self._starts(start))
        rounds: list[dict[str, Any]] = []
        if self.study.repair and FORMULATIONS[self.study.formulation].kind == "exact":
            notes.append("an exact formulation needs no repair")
        elif self.study.repair:
            steps, rounds = repaired(self.horizon, self.solver, steps)
        if self.study.repair:
            steps = self.solver.no_worse_than_base(steps)
        solved = time.perf_counter()
        seconds = {"load": self._load_s, "solve": self._build_s + solved - started}
        bound = None
        if self.study.certify and self.horizon.clock:
            bound = Bound(None, reason="certify works for one snapshot, not for a horizon")
        elif self.study.certify and self.problems[0].controllers_act:
            bound = Bound(None, reason="certify works only with fixed controllers")
        elif self.study.certify:
            from dssopf.formulations.conic.certificate import lower_bound

            bound = lower_bound(self.problems[0], steps[0])
            seconds["certify"] = time.perf_counter() - solved
        return OpfResult(self.horizon, self.problems, steps, seconds, bound, rounds, notes)

    def _starts(self, start: OpfResult | None) -> Sequence[SolverResult | None]:
        if start and len(start.steps) == len(self.problems):
            return start.steps
        if start and not self.horizon.clock:
            return [start.overall]
        return [None] * len(self.problems)

    def _unused_settings(self) -> list[str]:
        unused = idle_move_keys(self.problems[0]) if self.horizon.clock else []
        if self.study.switches:
            unused.append(("switches", "switch"))
        if self.study.max_switch_moves is not None:
            unused.append(("max_switch_moves", "switch"))
        if self.study.storage_end_pct is not None and not self.solver.storage:
            unused.insert(0, ("storage_end_pct", "storage's kW"))
        return [f"{key} has no effect, as no {what} is a control" for key, what in unused]
