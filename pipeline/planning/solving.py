"""Solving for the fluence of one set of beams, as the job's [solver] table says. Every method uses this."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from bixel.datasets.grid import Floats
from bixel.datasets.shot import Shot
from bixel.pipeline.delivery.calculation import by_rows, row_doses, shots_of
from bixel.pipeline.job.tables import SolverTable
from bixel.pipeline.planning.assessment import Assessment
from bixel.pipeline.planning.motion import Motion
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.planning.starting import starting_fluence
from bixel.solvers.chance.scenario_objective import View
from bixel.solvers.fluence.descent import descend
from bixel.solvers.fluence.projected_gradient import ProjectedGradient, Steps
from bixel.solvers.objective import Objective
from bixel.solvers.state import Settings, State
from bixel.solvers.terms import Term
from bixel.workers.graph import placement
from bixel.workers.graph.spread_solve import OnGraph
from bixel.workers.resident import BeamSet, matrix_of

FIRST_CORRECTION, CORRECTION_GROWTH = 8, 3  # iterations; the next come each time that they have grown so
MOST_CORRECTIONS = 16
MANY_BEAMS, DEAR_CORRECTIONS = 200, (16, 64)  # with more beams, a correction costs as much as fifty iterations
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
    """One set of beams, placed on the workers. `objective` follows the corrections toward the best engine.

    Where scenarios steer, a dose is stacked: the unshifted case's rows come first, so a goal reads it like any other.
    """

    run: Run
    beams: BeamSet
    objective: Objective
    offers: bool = True  # whether its plans are the run's, and not only a search's means
    facts: dict[str, Any] = field(default_factory=dict)  # of every plan
    exact: ClassVar[bool] = True  # whether its problem is convex, so that limits can be kept to the last digit

    def __post_init__(self) -> None:
        self.solver, self.corrects = solver_of(self.run.study.job.solver), self.run.study.full_kernels
        self.table, self.variables = self.run.study.job.solver, self.beams.beamlets
        self.motion = Motion(self.run, self.beams, beamlets=self.exact) if self.run.study.optimise else None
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

    def resumed(self) -> State:
        """From the run's checkpoint, if it has one; or else from the job's `start_from`."""
        if earlier := self.run.resumed:
            return State.going_on(earlier.x, earlier.history, earlier.solver["evaluations"])
        x = starting_fluence(self.run, self.beams)
        return self.fresh() if x is None else self.started(x)

    def started(self, x: Floats) -> State:
        """From a finished plan. Without its correction, the solver would undo it."""
        cut = self.correct(x) if self.corrects else self.own_dose(x)
        return State(x, history=[(0, 0.0, self.objective.value(self.fluence(x), cut))])

    def plan_of(self, state: State) -> Plan:
        assert state.x is not None
        counts = {"reason": state.reason, "iterations": state.iterations, "evaluations": state.evaluations}
        solver = {"name": self.table.name, "placement": self.where, **counts}
        plan = Plan(self.beams, self.fluence(state.x), state.history, solver, dict(self.facts))
        return self.motion.judged(plan) if self.motion else plan

    def fluence(self, x: Floats) -> Floats:
        """The beamlets' fluence for the solver's variables."""
        return x

    def report(self, state: State) -> None:
        self._told(state.iterations, state.value)
        if self.offers and (x := state.x) is not None:
            self.run.offer(self.plan_of(state), lambda: self.dose(x))

    def dose(self, x: Floats) -> Floats:
        """By rows, with the latest correction."""
        return self.objective.corrected(self.own_dose(x))

    def own_dose(self, x: Floats) -> Floats:
        return self.placed.dose(x)

    def shots(self, x: Floats) -> list[Shot]:
        return shots_of(self.beams, self.fluence(x))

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
        placed, self._posed, solver = self._problem(state, solver)
        while state.reason is None:
            with self.run.stage("solve"):
                limit = deadline - time.monotonic()
                state = placed.advance(solver, self._posed, state, settings, limit)
            if state.reason is None and time.monotonic() >= deadline:
                state.reason = "time_limit"
            report(replace(state, reason=None))
        return state

    def _problem(
        self, state: State, solver: placement.Solver | None
    ) -> tuple[placement.Placement, Objective, placement.Solver]:
        """A solver that the caller picks may read the matrix as linear rows, so it gets no scenarios."""
        objective = self.objective
        if not self.motion:
            return self.placed, objective, solver or self.solver
        z = self.dose(state.x) if state.x is not None and self.run.study.aims.goal_terms else None
        posed = self.motion.posed(objective, z)
        if solver and set(posed.views) == {View.UNSHIFTED}:
            offset = None if objective.offset is None else objective.offset[: self.beams.rows]
            return self._placed(matrix_of), replace(objective, offset=offset), solver
        return self.placed, posed, self.solver

    def correct(self, x: Floats) -> Floats:
        """Make `objective` exact at x. Returns the matrix's own dose by rows."""
        cut = self.own_dose(x)
        with self.run.stage("forward"):
            study, shots = self.run.study, self.shots(x)
            full = row_doses(study.case, [shots], self.run.pool, study.refinement)[0]
            self._correct(cut, self.motion.calculated(shots, full, cut) if self.motion else full)
        return cut

    def correct_by(self, seen: Assessment) -> None:
        if self.corrects:
            cut, full = seen.plan.dose, by_rows(self.run.study.case, seen.ideal.dose.values)
            assert cut is not None
            self._correct(cut, self.motion.guessed(full, self.objective.corrected(cut)) if self.motion else full)

    def _correct(self, cut: Floats, full: Floats) -> None:
        """The objective of gain·z + offset is exact for the plan that gave both doses, and good near it.

        Scatter follows a broad change of fluence in full and a fine one not at all. The gain lies between the two, so
        that either is misjudged by only half, and repeated corrections settle quickly.
        """
        objective = self.objective
        gain = objective.gain if objective.offset is not None else (1 + target_ratio(objective.terms, cut, full)) / 2
        self.objective = replace(objective, gain=gain, offset=full - gain * cut)

    def finish(self, state: State, deadline: float) -> Plan:
        """Solve to the end, and return the plan with its dose."""
        settings, first, count = settings_of(self.table), state.iterations, 0
        if not self.run.study.full_kernels:
            plan = self.plan_of(self.solve(state, settings, deadline, self.report))
            return replace(plan, dose=self.placed.dose(plan.x))
        if not self.run.study.was_set("solver", "tolerance"):  # more digits would be lost in the next correction
            settings = replace(settings, tolerance=max(settings.tolerance, AGREEMENT / 5))
        dear = len(self.beams.beams) > MANY_BEAMS
        if first and state.x is not None:  # resumed: without its correction, the solver would undo the plan
            self.correct(state.x)
        while True:
            pause = _next_correction(first, state.iterations, settings.max_iterations, dear)
            state = self.solve(state, replace(settings, max_iterations=pause), deadline, self.report)
            assert state.x is not None
            paused = state.reason == "max_iterations" and pause < settings.max_iterations
            if dear and count >= len(DEAR_CORRECTIONS) and not paused and state.reason != "stop_below":
                # The assessment comes next, and tells the true dose anyway.
                plan, facts = self.plan_of(state), {"corrected_objective": state.value, "corrections": count}
                return replace(plan, dose=self.own_dose(state.x), facts=plan.facts | facts)
            cut = self.correct(state.x)
            true = replace(self._posed, gain=self.objective.gain, offset=self.objective.offset)
            value, count = true.value(state.x, cut), count + 1
            self.run.progress.note(f"By the true dose the objective is {value:.6g}, not {state.value:.6g}.")
            # A plan that meets every objective leaves only rounding, which no correction can agree on.
            scale = max(value, 1e-8 * true.value(0 * state.x, 0 * cut))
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
                return replace(plan, dose=cut, facts=plan.facts | facts)
            state = replace(state, value=math.inf)


def target_ratio(terms: Sequence[Term], cut: Floats, full: Floats) -> float:
    """How much more the targets get by one dose than by the other."""
    terms = [term for term in terms if term.penalty.under] or terms
    reached = sum(float(cut[term.rows].sum()) for term in terms)
    return sum(float(full[term.rows].sum()) for term in terms) / reached if reached > 0 else 1.0


def _next_correction(first: int, now: int, most: int, dear: bool) -> int:
    """Where a solve ends at `most` iterations, the last correction comes shortly before, so that it still holds."""
    if dear:
        return min([most, *(first + at for at in DEAR_CORRECTIONS if first + at > now)])
    last = most - max(FIRST_CORRECTION, most // 8)
    return min(first + max(FIRST_CORRECTION, CORRECTION_GROWTH * (now - first)), last) if now < last else most
