"""The bilevel search over continuous beam angles of Koch (2008). The upper level is ECAM or simulated annealing; each
of its points is a task that solves the lower level."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.beam import beam_label
from bixel.datasets.grid import Floats
from bixel.pipeline.aims.limits import MET_GY
from bixel.pipeline.methods.angles.space import AngleSpace, Direction
from bixel.pipeline.methods.angles.table import AnglesTable
from bixel.pipeline.planning.delivering import Tightening
from bixel.pipeline.planning.directions import Directions
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.pursuit import finish_chosen
from bixel.pipeline.planning.run import Run, deadline_in
from bixel.pipeline.planning.solving import Solving, settings_of, solver_of
from bixel.solvers.search.box_search import STARTS_A_VARIABLE, BoxSearch
from bixel.solvers.search.cutting_angle import Ecam
from bixel.solvers.search.simulated_annealing import COOLED, Annealing
from bixel.workers.graph.placement import dose_task
from bixel.workers.pool import Future
from bixel.workers.tasks.beams import BeamSpec
from bixel.workers.tasks.lower_level import Answer, FluenceLevel, SegmentLevel, solve_angles

MOST_REPEATS = 500  # points in a row that round to angles already solved
Beams = tuple[Direction, ...]


def plan_angles(run: Run) -> Plan:
    search = _Search(run)
    if run.resumed:
        search.resume(run.resumed)
    try:
        while not (reason := search.ended()):
            search.fill()
            search.collect()
    finally:
        run.pool.cancel(search.running)
    return search.finish(reason)


def _upper_level(table: AnglesTable, space: AngleSpace, seed: int) -> BoxSearch:
    common: dict[str, Any] = {
        "polish": table.polish,
        "seed": seed,
        "chains": space.chains,
        "resolution": table.resolution,
    }
    if table.algorithm == "ecam":
        return Ecam(space.bounds, table.lipschitz, memory_mb=table.memory_mb, **common)
    return Annealing(space.bounds, table.temperature, table.cooling or COOLED / table.max_evaluations, **common)


class _Search:
    def __init__(self, run: Run) -> None:
        study, job, first = run.study, run.study.job, run.study.candidates[0]
        assert isinstance(job.search, AnglesTable) and isinstance(first, BeamSpec) and job.beams and job.beams.gantry
        self.run, self.table, self.first = run, job.search, first
        self.space = AngleSpace(self.table, Directions(study.case, first.optics, self.table))
        self.upper = _upper_level(self.table, self.space, job.solver.seed)
        self.start: Floats | None = self.space.point(job.beams.gantry, job.beams.couch)
        self.first_set = self.space.beams(self.start)
        for gantry, couch in zip(self.table.fixed, self.table.fixed_couch, strict=False):
            if not self.space.directions.allowed(gantry, couch):
                label = beam_label(gantry, couch, 0)
                run.progress.warn(f"The fixed beam at {label} may collide, or enters through an end of the CT.")
        self.settings = settings_of(job.solver)
        level: SegmentLevel | FluenceLevel = (
            SegmentLevel(study.aims.at, tuple(named.at_centres for named in study.limits), self.table.alpha)
            if self.table.lower_level == "lp"
            else FluenceLevel(study.aims.at, solver_of(job.solver), replace(self.settings, stop_below=-math.inf))
        )
        self.level = run.pool.share("lower-level", level)
        self.began, self.deadline = time.monotonic(), deadline_in(self.table.time_limit)
        self.running: dict[Future, Beams] = {}
        self.waiting: dict[Beams, list[Floats]] = {}  # the points that each running set stands for
        self.values: dict[Beams, float] = {}
        self.points: list[list[float]] = []
        self.samples: list[dict[str, Any]] = []
        self.history: list[tuple[int, float, float]] = []
        self.best: Answer | None = None
        self.repeats = 0

    def resume(self, plan: Plan) -> None:
        self.points, self.samples, self.history = plan.memo["points"], plan.facts["angles"]["samples"], plan.history
        for point, sample in zip(self.points, self.samples, strict=True):
            self.values[self.space.beams(np.array(point))] = sample["value"]
            self.upper.tell(point, sample["value"])
        self.best = Answer(plan.beams.beams, plan.x, self.upper.fun)
        self.start = None if self.first_set in self.values else self.start
        self.began -= self.history[-1][1]

    def ended(self) -> str | None:
        if self.best is None or self.first_set not in self.values:  # no answer is to be worse than the start
            return None
        if self.best.value < self.settings.stop_below:
            return "stop_below"
        # A constant that is far too low would close the gap before any two samples could contradict it.
        tested = len(self.samples) >= STARTS_A_VARIABLE * len(self.space.bounds)
        if tested and self.best.value - self.upper.lower_bound <= self.table.gap * self.best.value:
            return "gap"
        if not self.running and (len(self.samples) >= self.table.max_evaluations or self.repeats >= MOST_REPEATS):
            return "max_evaluations" if self.repeats < MOST_REPEATS else "resolution"
        return "time_limit" if time.monotonic() >= self.deadline else None

    def fill(self) -> None:
        """Give every thread a set of its own, and keep one in hand for whichever ends first."""
        case, threads = self.run.study.case, sum(worker.threads for worker in self.run.pool.workers())
        wanted = max(self.start is not None, min(threads + 1, self.table.max_evaluations - len(self.samples)))
        while len(self.running) < wanted and self.repeats < MOST_REPEATS:
            x, self.start = self.upper.ask() if self.start is None else self.start, None
            beams = self.space.beams(x)
            self.repeats = (self.repeats + 1) * (beams in self.values or beams in self.waiting)
            if beams in self.values:
                self.upper.tell(x, self.values[beams])
            elif beams in self.waiting:
                self.waiting[beams].append(x)
            else:
                specs = [replace(self.first, gantry=gantry, couch=couch) for gantry, couch in beams]
                future = self.run.pool.submit("angles", solve_angles, case.path, case.id, specs, self.level)
                self.running[future], self.waiting[beams] = beams, [x]

    def collect(self) -> None:
        """Take the results that are ready, after waiting for one."""
        if not self.running:
            return
        with self.run.stage("search"):
            done = self.run.pool.first_done(self.running)
            answers: list[Answer] = self.run.pool.results(done)
        for future, answer in zip(done, answers, strict=True):
            beams = self.running.pop(future)
            self.values[beams], points = answer.value, self.waiting.pop(beams)
            for x in points:
                self.upper.tell(x, answer.value)
            self._record(points[0], answer)
        if isinstance(self.upper, Ecam) and self.upper.contradiction:
            self.run.progress.warn(self.upper.contradiction)
        plan = self.plan(None)
        self.run.progress.step("Search", len(self.samples), self.table.max_evaluations, self.history[-1][2])
        self.run.offer(plan, None)

    def _record(self, x: Floats, answer: Answer) -> None:
        if self.best is None or answer.value < self.best.value:
            self.best = answer
        gantry, couch = zip(*self.space.moved(x), strict=True)
        self.points.append(x.tolist())
        self.samples.append({"gantry": gantry, "couch": couch, "value": answer.value, "lower_bound": self._bound()})
        self.history.append((len(self.samples), time.monotonic() - self.began, self.best.value))

    def _bound(self) -> float | None:
        """No objective is negative, so 0 is a bound too."""
        return max(0.0, self.upper.lower_bound) if math.isfinite(self.upper.lower_bound) else None

    def plan(self, reason: str | None) -> Plan:
        assert self.best is not None
        facts: dict[str, Any] = {"algorithm": self.table.algorithm, "lower_level": self.table.lower_level}
        facts |= {"value": self.best.value, "lower_bound": self._bound(), "certified": False}
        if isinstance(self.upper, Ecam):
            facts |= {"certified": self.upper.certified, "lipschitz": self.upper.lipschitz}
        name = "highs" if self.table.lower_level == "lp" else self.run.study.job.solver.name
        count = len(self.samples)
        return Plan(
            self.run.beam_set(self.best.beams),
            self.best.x,
            list(self.history),
            {"name": name, "placement": "task", "reason": reason, "iterations": count, "evaluations": count},
            facts={"angles": facts | {"samples": list(self.samples)}},
            memo={"points": list(self.points)},
        )

    def finish(self, reason: str) -> Plan:
        """Only now do beams enter the store: those of the best set."""
        plan = self.plan(reason)
        self.run.offer(plan, None)
        best = min(self.samples, key=lambda sample: sample["value"])
        for couch, (low, high) in zip(best["couch"], self.table.couch_ranges or (), strict=False):
            if not low <= couch <= high:
                self.run.progress.warn(f"A couch stands at {couch:g}°, outside its range, which is not allowed there.")
        self.run.beams([BeamSpec.of(beam) for beam in plan.beams.beams])
        if self.table.lower_level == "lp":
            return self._tightenable(plan)
        return finish_chosen(Solving(self.run, plan.beams, self.run.study.aims.on(plan.beams)), plan)

    def _tightenable(self, plan: Plan) -> Plan:
        """The linear program sees the matrices. What they miss of the true dose goes into its limits."""
        pool, study = self.run.pool, self.run.study
        dose = pool.result(pool.submit("plan-dose", dose_task, plan.beams, plan.x))

        def again(tightening: Tightening) -> Plan:
            tight = tightening.limits([named.limit.excess(dose) for named in study.limits])
            level = SegmentLevel(study.aims.at, tuple(named.limit for named in tight), self.table.alpha)
            specs = [BeamSpec.of(beam) for beam in plan.beams.beams]
            x = pool.result(pool.submit("angles", solve_angles, study.case.path, study.case.id, specs, level)).x
            found = self._tightenable(replace(plan, x=x))
            assert found.dose is not None
            worst = max(float(named.limit.excess(found.dose).max()) for named in tight)
            return replace(found, conflict=worst * (worst > MET_GY))

        return replace(plan, dose=dose, again=again if study.limits else None)
