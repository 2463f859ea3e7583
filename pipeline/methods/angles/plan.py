"""The bilevel search over continuous beam angles of Koch (2008). The upper level is ECAM or simulated annealing; each
of its points is a task that solves the lower level."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.beam import beam_label
from bixel.pipeline.aims.limits import MET_GY
from bixel.pipeline.methods.angles.space import AngleSpace, Direction
from bixel.pipeline.methods.angles.table import AnglesTable
from bixel.pipeline.planning.model import Program
from bixel.pipeline.planning.planner import finish_chosen, finish_program
from bixel.pipeline.planning.search_aims import Pressures, is_steered, search_aims, tuned
from bixel.pipeline.planning.solving import Solving, settings_of, solver_of
from bixel.pipeline.study.directions import Directions
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run, deadline_in
from bixel.solvers.search.box_search import STARTS_A_VARIABLE, BoxSearch
from bixel.solvers.search.cutting_angle import Ecam
from bixel.solvers.search.simulated_annealing import COOLED, Annealing
from bixel.solvers.state import State
from bixel.workers.graph.placement import dose_task
from bixel.workers.graph.window import Task, Window, expected_threads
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
            search.collect(list(search.window)[:1])
        if reason == "time_limit":
            search.collect(search.window.finished())
    finally:
        search.window.drop(search.window)
    return search.finish(reason)


def upper_level(table: AnglesTable, space: AngleSpace, seed: int) -> BoxSearch:
    common: dict[str, Any] = {
        "polish": table.polish,
        "seed": seed,
        "chains": space.chains,
        "resolution": table.resolution,
    }
    if table.algorithm == "ecam":
        return Ecam(space.bounds, table.lipschitz, memory_mb=table.memory_mb, **common)
    return Annealing(space.bounds, table.temperature, table.cooling or COOLED / table.max_evaluations, **common)


def window_size(threads: int) -> int:
    """The sets that are out at once. While the oldest is solved, every other thread has three to work on.

    Each is chosen without the others' values, so a search on one or two threads keeps only one in hand.
    """
    return max(threads + 1, 3 * (threads - 1))


class _Search:
    """Values are told in the order in which their sets were asked for, so no outcome depends on which ends first."""

    def __init__(self, run: Run) -> None:
        study, job, first = run.study, run.study.job, run.study.candidates[0]
        assert isinstance(job.search, AnglesTable) and isinstance(first, BeamSpec) and job.beams and job.beams.gantry
        self.run, self.table, self.first = run, job.search, first
        self.space = AngleSpace(self.table, Directions(study.case, first.optics, self.table))
        self.first_point = self.space.point(job.beams.gantry, job.beams.couch)
        self.first_set = self.space.beams(self.first_point)
        for gantry, couch in zip(self.table.fixed, self.table.fixed_couch, strict=False):
            if not self.space.directions.allowed(gantry, couch):
                label = beam_label(gantry, couch, 0)
                run.progress.warn(f"The fixed beam at {label} may collide, or enters through an end of the CT.")
        self.settings = settings_of(job.solver)
        self.began, self.deadline = time.monotonic(), deadline_in(self.table.time_limit)
        self.pressure = run.resumed.memo.get("pressure", []) if run.resumed else self._tuned()
        level: SegmentLevel | FluenceLevel = (
            SegmentLevel(study.aims.at, tuple(named.at_centres for named in study.limits), self.table.alpha)
            if self.table.lower_level == "lp"
            else FluenceLevel(
                search_aims(study, self.pressure).at,
                solver_of(job.solver),
                replace(self.settings, stop_below=-math.inf),
            )
        )
        self.level = run.pool.share("lower-level", level)
        self.size = window_size(expected_threads(run.pool, run.expected_workers))
        self.window: Window[Beams] = Window(run.pool, spare=1)
        self.points: list[list[float]] = []
        self.samples: list[dict[str, Any]] = []
        self.history: list[tuple[int, float, float]] = []
        self.best: Answer | None = None
        self._begin()

    def _tuned(self) -> Pressures:
        if self.table.lower_level == "lp" or not is_steered(self.run.study):
            return []
        specs = [replace(self.first, gantry=gantry, couch=couch) for gantry, couch in self.first_set]
        beams = self.run.beam_set(list(self.run.useful_beams(specs).values()))
        return tuned(Solving(self.run, beams), self.run.study.aims.on(beams), State(), self.deadline)

    def _begin(self) -> None:
        self.window.drop(self.window)
        self.upper = upper_level(self.table, self.space, self.run.study.job.solver.seed)
        self.start: Floats | None = self.first_point
        self.waiting: dict[Beams, list[Floats]] = {}  # the points that each set in the window stands for
        self.values: dict[Beams, float] = {}
        self.repeats = 0

    def resume(self, plan: Plan) -> None:
        self.points, self.samples, self.history = plan.memo["points"], plan.facts["angles"]["samples"], plan.history
        if not self._retraced():
            self._begin()
            for point, sample in zip(self.points, self.samples, strict=True):
                self.values[self.space.beams(np.array(point))] = sample["value"]
                self.upper.tell(point, sample["value"])
            self.start = None if self.first_set in self.values else self.start
        self.best = Answer(plan.beams.beams, plan.x, self.upper.fun)
        self.began -= self.history[-1][1]

    def _retraced(self) -> bool:
        """Go the same way again with the known values, so as to end as an unbroken run. Other workers go another."""
        for point, sample in zip(self.points, self.samples, strict=True):
            self.fill()
            beams = next(iter(self.window), None)
            if beams is None or self.waiting[beams][0].tolist() != point:
                return False
            self.window.drop([beams])
            self._tell(beams, sample["value"])
            self._bound()  # reading it tidies ECAM's heap, which decides ties
        return True

    def ended(self) -> str | None:
        if self.best is None or self.first_set not in self.values:  # no answer is to be worse than the start
            return None
        if self.best.value < self.settings.stop_below:
            return "stop_below"
        # A constant that is far too low would close the gap before any two samples could contradict it.
        tested = len(self.samples) >= STARTS_A_VARIABLE * len(self.space.bounds)
        if tested and self.best.value - self.upper.lower_bound <= self.table.gap * self.best.value:
            return "gap"
        if not self.window and (len(self.samples) >= self.table.max_evaluations or self.repeats >= MOST_REPEATS):
            return "max_evaluations" if self.repeats < MOST_REPEATS else "resolution"
        return "time_limit" if time.monotonic() >= self.deadline else None

    def fill(self) -> None:
        wanted = max(self.start is not None, min(self.size, self.table.max_evaluations - len(self.values)))
        while len(self.window) < wanted and self.repeats < MOST_REPEATS:
            x, self.start = self.upper.ask() if self.start is None else self.start, None
            beams = self.space.beams(x)
            self.repeats = (self.repeats + 1) * (beams in self.values or beams in self.waiting)
            if beams in self.values:
                self.upper.tell(x, self.values[beams])
            elif beams in self.waiting:
                self.waiting[beams].append(x)
            else:
                self.window.put(beams, Task(partial(self._submit, beams), turn=len(self.values) + len(self.window)))
                self.waiting[beams] = [x]

    def _submit(self, beams: Beams, home: str) -> Future:
        case, specs = self.run.study.case, [replace(self.first, gantry=gantry, couch=couch) for gantry, couch in beams]
        return self.run.pool.submit("angles", solve_angles, case.path, case.id, specs, self.level, on=home)

    def _tell(self, beams: Beams, value: float) -> Floats:
        """Returns the first point that stood for the set."""
        self.values[beams], points = value, self.waiting.pop(beams)
        for x in points:
            self.upper.tell(x, value)
        return points[0]

    def collect(self, sets: list[Beams]) -> None:
        if not sets:
            return
        with self.run.stage("search"):
            answers: list[Answer] = self.window.take(sets)
        for beams, answer in zip(sets, answers, strict=True):
            self._record(self._tell(beams, answer.value), answer)
        if isinstance(self.upper, Ecam) and self.upper.contradiction:
            self.run.progress.warn(self.upper.contradiction)
        plan = self.plan(None)
        self.run.progress.step("Search", len(self.samples), self.table.max_evaluations, self.history[-1][2])
        self.run.offer(plan, None)

    def _record(self, x: Floats, answer: Answer) -> None:
        if self.best is None or answer.value < self.best.value:
            self.best = answer
        gantry, couch = map(list, zip(*self.space.moved(x), strict=True))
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
            memo={"points": list(self.points), "pressure": self.pressure},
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
            return finish_program(self.run, plan, self._program(plan))
        return finish_chosen(self.run, plan)

    def _program(self, plan: Plan) -> Program:
        pool, study, x = self.run.pool, self.run.study, plan.x
        specs = [BeamSpec.of(beam) for beam in plan.beams.beams]

        def dose(x: Floats) -> Floats:
            return np.asarray(pool.result(pool.submit("plan-dose", dose_task, plan.beams, x)))

        def within(excess: Sequence[Floats]) -> Floats | None:
            nonlocal x
            z, limits = dose(x), (n.limit for n in study.limits)
            moved = tuple(
                replace(n, dose=n.dose - n.sign * (true - n.excess(z))) for n, true in zip(limits, excess, strict=True)
            )
            level = SegmentLevel(study.aims.at, moved, self.table.alpha)
            x = pool.result(pool.submit("angles", solve_angles, study.case.path, study.case.id, specs, level)).x
            z = dose(x)
            return x if all(limit.excess(z).max() <= MET_GY for limit in moved) else None

        return within
