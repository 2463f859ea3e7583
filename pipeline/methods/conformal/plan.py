"""Conformal planning after Engel and Tabbert (2005): angles, wedges, leaves and weights in one pass."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.store.beam import beam_label
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.delivery.calculation import by_rows
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.limits import excess_by_row
from bixel.pipeline.job.tables import COVERAGE
from bixel.pipeline.methods.conformal.field_source import FieldSource
from bixel.pipeline.methods.conformal.regions import Choice, choose_voxels, regions_of, weight_problem
from bixel.pipeline.methods.conformal.table import ConformalTable
from bixel.pipeline.planning.bounds import bounds_of
from bixel.pipeline.planning.planner import finish_chosen
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run, deadline_in
from bixel.solvers.conformal.field_search import Fields, FieldSearch, Name, basic_positions, coarse_sets, shaped, wedged
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.bounds import Kind
from bixel.solvers.optimise.problem import Problem
from bixel.workers.graph.placement import dose_task
from bixel.workers.tasks.fields import beam_of, compute_field

GREEDY_FROM = 12  # fields; and at least GREEDY_STEPS above the wanted count
GREEDY_STEPS = 4
SEARCHES, LIMIT_STEP, MOST_FACTOR = 3, 5.0, 20.0  # at the most, an organ weighs as much as a target
NEAR_GY = 0.1  # a limit that is kept by less may be broken in the true dose


def plan_conformal(run: Run) -> Plan:
    """The paper's plan. If it misses a goal or a limit, other fields are tried, and then other weights."""
    study, planner, factors = run.study, Planner(run), dict[str, float]()
    tried = [_searched(planner, run.resumed)]
    while (steps := _steps(study, tried[-1])) and len(tried) < SEARCHES and not planner.late():
        factors |= {name: min(MOST_FACTOR, step * factors.get(name, 1.0)) for name, step in steps.items()}
        run.progress.note(f"Choosing fields again, with more importance on {', '.join(steps)}.")
        deadline, planner = planner.deadline, Planner(run, factors=factors)
        planner.deadline = deadline
        tried.append(_searched(planner, None))
    if not steps or tried[-1].solver["reason"] == "time_limit":
        return tried[-1]
    within = [plan for plan in tried if not _broken(study, plan)]
    return min([*within, _weighed(run, tried[-1])], key=lambda plan: _standing(study, plan))


def _searched(planner: "Planner", earlier: Plan | None) -> Plan:
    fields = planner.resumed(earlier) if earlier else None
    if fields is None:
        fields = planner.managed()
        if planner.table.leaves == "fast":
            fields = planner.with_basic_positions(fields)
        planner.curve = [(len(fields.names), fields.value)]
    return planner.finish(planner.reduced(fields))


def _seen(study: Study, plan: Plan) -> Evaluation:
    assert plan.dose is not None
    return Evaluation(study.case, Dose(study.case.spread(plan.dose)))


def _steering(study: Study) -> list[Goal]:
    """Without the coverage that a prescription implies: the targets' importance stands for that."""
    return [goal for goal in study.goals if goal.requirement.text != COVERAGE] if study.steered else []


def _broken(study: Study, plan: Plan) -> list[str]:
    seen = _seen(study, plan)
    return [named.structure for named in study.limits if excess_by_row(seen, named).max() > -NEAR_GY]


def _steps(study: Study, plan: Plan) -> dict[str, float]:
    """For the structures of missed goals and broken limits, what their importance is to grow by."""
    goals, steps = _steering(study), dict.fromkeys(_broken(study, plan), LIMIT_STEP)
    for goal, line in zip(goals, _seen(study, plan).goals(goals), strict=True):
        if not line["met"]:
            step = (1.25 + abs(line["value"] / (goal.requirement.bound or 1.0) - 1)) ** 2
            steps[goal.structure] = max(step, steps.get(goal.structure, 1.0))
    return steps


def _standing(study: Study, plan: Plan) -> tuple[float, ...]:
    """The less, the better: rank by rank, how many goals are missed; and then by how much."""
    seen, goals = _seen(study, plan), {n for n, goal in enumerate(study.goals) if goal in _steering(study)}
    bounds = [own for own in bounds_of(study) if own.goal in goals or own.bound.kind == Kind.LIMIT]
    problem = Problem(Objective(()), tuple(own.bound for own in bounds), study.level, exact=False)
    misses = problem.misses([own.as_judged(seen) for own in bounds], by_rows(study.case, seen.dose.values))
    return *problem.standing(misses), float(misses.clip(0).sum())


def _weighed(run: Run, plan: Plan) -> Plan:
    plan = finish_chosen(run, replace(plan, facts={"conformal": plan.facts["conformal"]}, memo={}))
    return replace(plan, dose=run.pool.result(run.pool.submit("plan-dose", dose_task, plan.beams, plan.x)))


class Planner:
    """`like` is a planner of the same case whose voxels and bounds are to be used, so that objectives compare.
    `factors` multiply the regions' importance."""

    def __init__(self, run: Run, like: "Planner | None" = None, factors: dict[str, float] | None = None) -> None:
        study, job = run.study, run.study.job
        assert isinstance(job.search, ConformalTable) and job.beams
        self.run, self.table = run, job.search
        if factors and self.table.mlc and not study.was_set("search", "leaves"):  # open fields can spare little
            self.table = self.table.model_copy(update={"leaves": "organs"})
        self.began, self.deadline = time.monotonic(), deadline_in(self.table.time_limit)
        regions = regions_of(study.case, study.prescription, self.table)
        regions = [replace(r, importance=r.importance * (factors or {}).get(r.name, 1.0)) for r in regions]
        choice = like.choice if like else choose_voxels(study.case, regions, self.table.voxels, job.solver.seed)
        self.source = FieldSource(run, self.table, choice)
        wedges, moves = len(self.table.wedges), ("gantry", "couch")[: 1 + self.table.noncoplanar]
        self.sets = coarse_sets(self.table.noncoplanar, wedges)
        if job.beams.gantry:
            given = [Name(beam.gantry, beam.couch) for beam in study.candidates]
            self.sets, moves = [given, wedged(given, wedges)], ()
            self._check_directions(given)
        self.coarse, doses = self.source.doses(self.sets[-1])
        if not self.coarse:
            size = " × ".join(f"{side:g}" for side in self.source.setup.field_mm)
            raise InputError(
                f"The target with its margin is too large for the MLC's {size} mm, from every allowed direction. Raise "
                'field_mm under [beams], or use method = "fmo" with several couch_z.'
            )
        fitting = {name[:2] for name in self.coarse}
        for gantry, couch, *_ in self.sets[0] if job.beams.gantry else ():
            if (gantry, couch) not in fitting and self.source.allowed(gantry, couch):
                run.progress.warn(
                    f"The field at {beam_label(gantry, couch, 0)} is dropped: it is too large for the MLC."
                )
        if like:
            self.source.voxels = like.source.voxels
        else:
            visible = self.source.visible
            choice = choice.only(visible)
            self.source.voxels = weight_problem(study.case, choice, doses[:, visible], self.table.tighten)
            self.source.keep_voxels(visible)
        self.choice: Choice = choice
        in_target = self.choice.of_kind("target").astype(np.float64)
        reshape = self._next_positions if self.table.leaves == "slow" else None
        self.search = FieldSearch(self.source, in_target, self.late, moves, wedges, self.table.step, reshape)
        self.history: list[tuple[int, float, float]] = []
        self.curve: list[tuple[int, float]] = []  # fields and objective, from the optimum down
        self.hurried = False

    def _check_directions(self, given: list[Name]) -> None:
        forbidden = [name for name in given if not self.source.allowed(name.gantry, name.couch)]
        why = "a collision (see max_tilt and max_couch_below), or rays that enter through an end of the CT"
        if len(forbidden) == len(given):
            raise InputError(f"No direction in [beams] is allowed: each has {why}. Choose others, or leave them out.")
        for name in forbidden:
            self.run.progress.warn(f"Gantry {name.gantry:g}°, couch {name.couch:g}° is dropped: it has {why}.")

    def late(self) -> bool:
        self.hurried = self.hurried or time.monotonic() >= self.deadline
        return self.hurried

    def managed(self) -> Fields:
        """The optimal plan, however many fields it has."""
        sets, p = list(self.sets), self.table.parts
        if self.table.leaves == "slow":
            sets += [shaped(self.coarse, basic_positions(p, 1, p)), shaped(self.coarse, basic_positions(p, p, 1))]
        if self.table.leaves == "organs":
            sets += [shaped(self.coarse, [(n, 0), (n, 1)]) for n in range(len(self.source.setup.organ_outlines))]
        fields = self.offered(self.search.grown(Fields([], np.empty(0), np.inf), sets))
        if not fields.names:
            raise InputError("No field gives the target any dose. Check isocentre_mm and targets in [beams].")
        return self._last(fields, self.search.refined(fields))

    def _next_positions(self, name: Name) -> list[Name]:
        """The basic positions that differ from a field's by one step of one index."""
        p = self.table.parts
        whole, own = (0, p, 0, p), name.shape or (0, p, 0, p)
        return shaped([name], [s for s in basic_positions(p, 1, 1) if np.abs(np.subtract(s or whole, own)).sum() == 1])

    def with_basic_positions(self, fields: Fields) -> Fields:
        """The fast method: choose a few open fields first, and only then divide them."""
        count, p = self.table.orientations, self.table.parts
        fields = self._last(fields, self.search.reduced(fields, count, max(GREEDY_FROM, count + GREEDY_STEPS)))
        sizes = [(p - i, p) for i in range(1, p)] + [(1, p - i) for i in range(1, p)]
        return self.offered(self.search.grown(fields, [shaped(fields.names, basic_positions(p, *s)) for s in sizes]))

    def _last(self, fields: Fields, steps: Iterable[Fields]) -> Fields:
        for fields in steps:
            self.offered(fields)
        return fields

    def reduced(self, fields: Fields) -> Fields:
        count, epsilon = self.table.count or 1, self.table.epsilon
        # The fast method has chosen its orientations, and their segments stay on them.
        search = (
            replace(self.search, moves=(), reshape=self._next_positions) if self.table.leaves == "fast" else self.search
        )
        for fewer in search.reduced(fields, count, max(GREEDY_FROM, count + GREEDY_STEPS)):
            self.curve.append((len(fewer.names), fewer.value))
            if epsilon is not None and fewer.value > (1 + epsilon) * self.curve[0][1]:
                break
            fields = self.offered(fewer)
        return fields

    def offered(self, fields: Fields) -> Fields:
        self.history.append((self.source.solves, time.monotonic() - self.began, fields.value))
        self.run.progress.step("Fields", len(self.history), objective=fields.value)
        self.run.offer(self.plan(fields, fields.x @ self.source.doses(fields.names)[1], None), None)
        return fields

    def plan(self, fields: Fields, dose: Floats, reason: str | None) -> Plan:
        """`dose` is on the chosen voxels."""
        voxels, source = self.source.voxels, self.source
        values = np.bincount(self.choice.region, voxels.importance * voxels.miss(dose) ** 2, len(self.choice.regions))
        facts: dict[str, Any] = {
            "terms": {
                f"{r.name}: importance {r.importance:g}": v
                for r, v in zip(self.choice.regions, values.tolist(), strict=True)
            },
            "conformal": {"voxels": len(dose), "fields_computed": source.computed, "reduction": list(self.curve)},
        }
        counts = {"iterations": source.iterations, "evaluations": source.solves}
        beams = [beam_of(field, self.run.study.case.id) for field in source.fields(fields.names)]
        return Plan(
            self.run.beam_set(beams),
            fields.x,
            list(self.history),
            {"name": "wop", "placement": "task", "reason": reason, **counts},
            facts=facts,
            memo={"names": fields.names} if self.curve and not self.hurried else {},
        )

    def resumed(self, plan: Plan) -> Fields | None:
        """A run that was stopped in its field reduction goes on from there. Any other starts again."""
        if not plan.memo:
            return None
        names = [Name(gantry, couch, wedge, tuple(shape)) for gantry, couch, wedge, shape in plan.memo["names"]]
        self.history, self.curve = plan.history, plan.facts["conformal"]["reduction"]
        self.began, self.source.solves = self.began - plan.history[-1][1], plan.history[-1][0]
        return Fields(names, plan.x, plan.history[-1][2])

    def finish(self, fields: Fields) -> Plan:
        """Compute the fields on all voxels and at the full resolution, and weigh them once more."""
        pool, case, names = self.run.pool, self.run.study.case, sorted(fields.names)
        with self.run.stage("forward"):
            computing = (pool.submit("dose", compute_field, case.path, case.id, f) for f in self.source.fields(names))
            beams = pool.results(computing)
            doses = np.array(
                pool.results(pool.submit("plan-dose", dose_task, self.run.beam_set([b]), np.ones(1)) for b in beams)
            )
        weights = self.source.solve(doses[:, self.choice.rows], fields.weights(names))
        dose = weights.x @ doses
        self.history.append((self.source.solves, time.monotonic() - self.began, weights.value))
        reason = "time_limit" if self.hurried else "reduced"
        plan = self.plan(Fields(names, weights.x, weights.value), dose[self.choice.rows], reason)
        return replace(plan, beams=self.run.beam_set(beams), dose=dose)
