"""Solving for the fluence of one set of beams, as the job's [solver] table says. Every method uses this."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bixel.datasets.grid import Floats
from bixel.pipeline.job.tables import SolverTable
from bixel.pipeline.planning.correction import by_rows, corrected, full_dose_of
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.solvers.fluence.descent import descend
from bixel.solvers.fluence.projected_gradient import ProjectedGradient, Steps
from bixel.solvers.objective import Objective
from bixel.solvers.state import Settings, State
from bixel.workers.graph import placement
from bixel.workers.resident import BeamSet

FIRST_CORRECTION = 8  # iterations; the next come each time that they have tripled
MOST_CORRECTIONS = 16
AGREEMENT = 0.01  # between the corrected objective that was minimised and the true one

Report = Callable[[State], None]


def solver_of(table: SolverTable) -> placement.Solver:
    if table.name == "lbfgs":
        return descend
    assert table.line_search and table.steps
    return ProjectedGradient(table.line_search, Steps(**table.steps.model_dump()))


def settings_of(table: SolverTable) -> Settings:
    assert table.tolerance is not None
    return Settings(table.tolerance, -math.inf if table.stop_below is None else table.stop_below, table.max_iterations)


@dataclass
class Solving:
    """One set of beams, placed on the workers. `objective` follows the corrections for a cut-off."""

    run: Run
    beams: BeamSet
    objective: Objective

    def __post_init__(self) -> None:
        self.table, self.variables = self.run.study.job.solver, self.beams.beamlets
        self.where: str = self.table.placement
        if self.where == "auto":
            workers = self.run.pool.workers()
            count = max(len(workers), self.run.expected_workers)
            self.where = placement.choose(self.beams.nbytes, len(self.beams.beams), workers[0], count)
        self.placed = placement.PLACEMENTS[self.where](self.run.pool, self.beams)

    def fresh(self) -> State:
        level = self.table.first_fluence
        return State(None if level is None else np.full(self.beams.beamlets, level))

    def resumed(self) -> State:
        """From the run's checkpoint, if it has one."""
        earlier = self.run.resumed
        return State.going_on(earlier.x, earlier.history, earlier.solver["evaluations"]) if earlier else self.fresh()

    def plan_of(self, state: State) -> Plan:
        assert state.x is not None
        counts = {"reason": state.reason, "iterations": state.iterations, "evaluations": state.evaluations}
        return Plan(self.beams, state.x, state.history, {"name": self.table.name, "placement": self.where, **counts})

    def dose(self, x: Floats) -> Floats:
        """By rows, with the latest correction."""
        return self.objective.corrected(self.placed.dose(x))

    def solve(
        self,
        state: State,
        settings: Settings,
        deadline: float,
        report: Report = lambda _: None,
        solver: placement.Solver | None = None,
    ) -> State:
        """Minimise `objective` as it stands, and report each time that the solver hands back."""
        state = replace(state, reason=None)
        while state.reason is None:
            with self.run.stage("solve"):
                limit = deadline - time.monotonic()
                state = self.placed.advance(solver or solver_of(self.table), self.objective, state, settings, limit)
            if state.reason is None and time.monotonic() >= deadline:
                state.reason = "time_limit"
            report(replace(state, reason=None))
        return state

    def correct(self, x: Floats, *, everywhere: bool = False) -> tuple[Floats, Floats]:
        """Make `objective` exact at x. Returns the matrix's dose by rows, and the full dose by voxels."""
        cut, full = self.placed.dose(x), full_dose_of(self.run, self.beams, x, everywhere=everywhere)
        self.objective = corrected(self.objective, cut, by_rows(self.run.study.case, full))
        return cut, full

    def finish(self, state: State, deadline: float, report: Report) -> Plan:
        """Solve to the end, and return the plan with its dose."""
        if self.run.study.full_kernels:
            return self._finish_with_corrections(state, deadline, report)
        plan = self.plan_of(self.solve(state, settings_of(self.table), deadline, report))
        return replace(plan, dose=self.placed.dose(plan.x))

    def _finish_with_corrections(self, state: State, deadline: float, report: Report) -> Plan:
        settings, first, count = settings_of(self.table), state.iterations, 0
        if first and state.x is not None:  # resumed: without its correction, the solver would undo the plan
            self.correct(state.x)
        while True:
            pause = _next_correction(first, state.iterations, settings.max_iterations)
            state = self.solve(state, replace(settings, max_iterations=pause), deadline, report)
            assert state.x is not None
            paused = state.reason == "max_iterations" and pause < settings.max_iterations
            cut, full = self.correct(state.x, everywhere=not paused)
            value, count = self.objective.value(state.x, cut), count + 1
            self.run.progress.note(f"With full kernels the objective is {value:.6g}; the solver had {state.value:.6g}.")
            # A plan that meets every objective leaves only rounding, which no correction can agree on.
            scale = max(value, 1e-8 * self.objective.value(0 * state.x, 0 * cut))
            agreed = abs(value - state.value) <= max(AGREEMENT, settings.tolerance) * scale
            reason = state.reason
            if reason == "stop_below":
                ended = value < settings.stop_below
            else:
                ended = not paused and (agreed or reason in ("time_limit", "max_iterations"))
            if not ended and not paused and count >= MOST_CORRECTIONS:
                reason, ended = "corrections", True
            if ended:
                plan = self.plan_of(replace(state, reason=reason))
                facts = {"corrected_objective": state.value, "corrections": count}
                return replace(plan, dose=cut, full_dose=full, facts=facts)
            state = replace(state, value=math.inf)


def _next_correction(first: int, now: int, most: int) -> int:
    """Where a solve ends at `most` iterations, the last correction comes shortly before, so that it still holds."""
    last = most - max(FIRST_CORRECTION, most // 8)
    return min(first + max(FIRST_CORRECTION, 3 * (now - first)), last) if now < last else most
