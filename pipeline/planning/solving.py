"""One set of beams on the workers, and descents on it as the job's [solver] table says."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.delivery.calculation import maps_of, row_doses
from bixel.pipeline.job.tables import SolverTable
from bixel.pipeline.scenarios.motion import Motion
from bixel.pipeline.study.uncertainty import target_rows
from bixel.pipeline.work.run import Run
from bixel.solvers.chance.scenario_objective import View
from bixel.solvers.fluence.descent import descend
from bixel.solvers.fluence.projected_gradient import ProjectedGradient, Steps
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.correction import Correction
from bixel.solvers.state import Settings, State
from bixel.workers.graph import placement
from bixel.workers.graph.spread_solve import OnGraph
from bixel.workers.resident import BeamSet, matrix_of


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
    """Where scenarios steer, a dose is stacked: the unshifted case's rows come first, so a goal reads it like any
    other."""

    run: Run
    beams: BeamSet
    of_beamlets: bool = True  # whether the beams have any, and not only cells for leaves to draw on

    def __post_init__(self) -> None:
        self.table, self.variables = self.run.study.job.solver, self.beams.beamlets
        self.motion = Motion(self.run, self.beams, beamlets=self.of_beamlets) if self.run.study.optimise else None
        self.where: str = self.table.placement
        if self.where == "auto":
            workers, nbytes = self.run.pool.workers(), (self.motion or self.beams).nbytes
            count = max(len(workers), self.run.expected_workers)
            self.where = placement.choose(nbytes, len(self.beams.beams), workers[0], count)
        self.placed = self._placed(self.motion.make if self.motion else matrix_of)

    def _placed(self, make: placement.Make) -> placement.Placement:
        if self.where == "graph":
            return OnGraph(self.run.pool, self.beams, self._told, make)
        return placement.InTask(self.run.pool, self.beams, make)

    def _told(self, iterations: int, value: float) -> None:
        self.run.progress.step("Solve", iterations, objective=value)

    def fresh(self) -> State:
        level = self.table.first_fluence
        return State(None if level is None else np.full(self.beams.beamlets, level))

    def solve(
        self,
        objective: Objective,
        state: State,
        settings: Settings,
        deadline: float,
        solver: placement.Solver | None = None,
        report: Callable[[State], None] = lambda _: None,
    ) -> State:
        """Minimise the objective as it stands, and report each time that the solver hands back."""
        state, placed = replace(state, reason=None), self.placed
        if self.motion:
            posed = self.motion.posed(objective)
            if solver and self.of_beamlets and set(posed.views) == {View.UNSHIFTED}:  # it may read the matrix's rows
                offset = None if objective.offset is None else objective.offset[: self.beams.rows]
                placed, objective = self._placed(matrix_of), replace(objective, offset=offset)
            else:
                objective, solver = posed, None if self.of_beamlets else solver
        while state.reason is None:
            with self.run.stage("solve"):
                state = placed.advance(
                    solver or solver_of(self.table), objective, state, settings, deadline - time.monotonic()
                )
            if state.reason is None and time.monotonic() >= deadline:
                state.reason = "time_limit"
            report(state)
        return state

    def corrected(self, objective: Objective, x: Floats) -> Objective:
        """The objective, made exact for that fluence. A search compares all its sets of beams under one such."""
        study, own = self.run.study, self.placed.dose(x)
        with self.run.stage("forward"):
            true = row_doses(study.case, [maps_of(self.beams, x)], self.run.pool)[0]
        found = Correction.first(own, true, target_rows(study), 0.0)
        return replace(objective, gain=found.gain, offset=found.offset)
