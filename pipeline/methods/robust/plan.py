"""Robust planning after Ólafsson and Wright (2006): limits that hold with a given chance, although the patient moves
and the dose is uncertain. With `nominal`, or with no uncertainty, it is their linear program 2.2.

Their program has linear costs and convex limits. Any other is solved like every method's, with the scenarios steering.
"""

import time
import uuid
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.blocks import LANES
from bixel.pipeline.aims.limits import MET_GY, checked
from bixel.pipeline.methods.robust import is_papers
from bixel.pipeline.planning.planner import finish_program, plan_fluence
from bixel.pipeline.scenarios.motion import scenario_sets
from bixel.pipeline.study.starting import starting_fluence
from bixel.pipeline.study.uncertainty import target_rows
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run, deadline_in
from bixel.solvers.chance import descent as chance_descent
from bixel.solvers.chance.descent import Descent
from bixel.solvers.chance.model import ChanceModel
from bixel.solvers.chance.sequential_lp import sequential_lp
from bixel.solvers.limits.hinge_program import linear_costs
from bixel.solvers.limits.limit import Stack
from bixel.solvers.objective import Objective
from bixel.workers.graph import placement
from bixel.workers.graph.beam_subsets import Subsets
from bixel.workers.pool import Stopped
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.scenarios import Cut, costs_and_peaks, cut_matrix, led_round, release, round_task, stacked

PENALTY = 1000.0  # ν, in sums of the objective's weights: so large that no cost buys a violation
PRIORITY = 100.0  # of a limit with relax = false, where not all can be kept
MOST_SLP_ENTRIES = 2e5  # rows × beamlets; past this the method of multipliers is quicker
MOST_ROUNDS = 400


def plan_robust(run: Run) -> Plan:
    if not is_papers(run.study):
        return plan_fluence(run)
    beams = run.beam_set(list(run.useful_beams(run.study.candidates).values()))
    robust = Robust(run, beams)
    run.progress.note(
        f"Solving for {beams.beamlets:,} beamlets in {len(robust.cut.scenarios)} scenarios, by {robust.algorithm}."
    )
    run.closing.callback(release, robust.cut.run)
    found = finish_program(run, first := robust.solve(), robust.within)
    last = robust.last or first
    return replace(found, history=last.history, solver=last.solver, facts=found.facts | last.facts)


class Robust:
    def __init__(self, run: Run, beams: BeamSet) -> None:
        study, pool, table = run.study, run.pool, run.study.job.robust
        assert table and table.fractions and study.job.solver.tolerance is not None
        self.run, self.beams, self.tolerance = run, beams, study.job.solver.tolerance
        sets = [beams] if table.nominal else scenario_sets(run, beams)
        probabilities = np.array([1.0] if table.nominal else table.probabilities)
        self.history = list(run.resumed.history) if run.resumed else []
        self.began, self.deadline = time.monotonic(), deadline_in(study.job.solver.time_limit)
        self.began -= self.history[-1][1] if self.history else 0

        terms = [linear_costs(Objective((term,)), beams.rows) for term in study.aims.terms]
        costs, targets = np.sum([cost for cost, _ in terms], axis=0), target_rows(study)
        by_cost, peaks = zip(
            *pool.results(pool.submit("peaks", costs_and_peaks, s, costs, targets) for s in sets), strict=True
        )
        self.owners = [place for place, (_, hinges) in enumerate(terms) for _ in hinges]
        nu = PENALTY * sum(term.penalty.under + term.penalty.over for term in study.aims.terms)
        rows = [hinge for _, hinges in terms for hinge in hinges]
        rows += [
            replace(named.limit, weight=nu * named.limit.weight * (1 if named.relax else PRIORITY))
            for named in study.limits
        ]
        self.cut = Cut(
            uuid.uuid4().hex, tuple(sets), np.unique(np.concatenate([row.rows_read for row in rows]) // LANES)
        )
        places = np.full(beams.rows, -1)
        places.reshape(-1, LANES)[self.cut.blocks] = np.arange(LANES * len(self.cut.blocks)).reshape(-1, LANES)
        stack = Stack([row.renumbered(places) for row in rows], LANES * len(self.cut.blocks))
        # A target's costs are on its expected dose (2.7e). An organ's, and every limit, hold with the chance 1 − δ.
        uncertain = [study.aims.tables[owner].structure not in study.prescription for owner in self.owners]
        self.model = ChanceModel(
            stack,
            hard=stack.each([place >= len(self.owners) for place in range(len(rows))]) > 0,
            kappa=NormalDist().inv_cdf(1 - table.violation) * stack.each(uncertain + [True] * len(study.limits)),
            cost=probabilities @ np.array(by_cost),
            probabilities=probabilities,
            fractions=table.fractions,
            errors=(0 if table.nominal else table.dose_error) * peaks[0],
        )
        self.last: Plan | None = None
        self.start: Descent | Floats | None = run.resumed.x if run.resumed else starting_fluence(run, beams)
        self.excess = np.empty(0)
        small = len(stack) * beams.beamlets <= MOST_SLP_ENTRIES
        self.algorithm = table.algorithm if table.algorithm != "auto" else "slp" if small else "multipliers"
        self.where, self.steps = "task", list[dict[str, float]]()
        if self.algorithm == "multipliers":
            size = sum(s.nbytes for s in sets) * stack.rows / beams.rows
            workers = pool.workers()
            wanted = study.job.solver.placement
            self.where = (
                placement.choose(size, len(beams.beams), workers[0], len(workers)) if wanted == "auto" else wanted
            )

    def solve(self) -> Plan:
        with self.run.stage("solve"):
            return self.by_slp() if self.algorithm == "slp" else self.by_multipliers()

    def within(self, excess: Sequence[Floats]) -> Floats | None:
        """Solve again. `excess` is by how much the last plan truly passes each limit, which the matrices may not
        show."""
        stack, first = copy(self.model.stack), self.model.stack.starts[len(self.owners)]
        unseen = np.concatenate([np.zeros(first), np.concatenate(excess) - self.excess[first:]])
        stack.doses = stack.doses - stack.signs * unseen
        self.model = replace(self.model, stack=stack)
        self.start = replace(self.start, trail=()) if isinstance(self.start, Descent) else self.start
        before, plan = self.last, self.solve()
        if all(limit["met"] for limit in plan.facts["limits"]):
            return plan.x
        self.last = before
        return None

    def by_slp(self) -> Plan:
        """On the driver, where HiGHS keeps its basis."""
        start = self.start
        assert not isinstance(start, Descent)
        every = tuple(range(len(self.beams.beams)))
        matrices = [cut_matrix(self.cut, scenario, every) for scenario in range(len(self.cut.scenarios))]
        for step in sequential_lp(self.model, matrices, self.tolerance, MET_GY / 2, start):
            violations = {
                name: self.model.violation(step.at.excess, sign) for name, sign in (("lower", -1), ("upper", 1))
            }
            self.steps.append(
                {k: getattr(step, k) for k in ("region", "model", "penalised", "criterion", "rows")} | violations
            )
            self.start = step.x
            plan = self.offered(step.x, step.at.excess, 1)
            if self.run.pool.stop.is_set():
                raise Stopped
            if reason := "converged" if step.last else self.ended():
                return self.finished(plan, reason)
        return self.finished(plan, "max_iterations")

    def by_multipliers(self) -> Plan:
        pool, model, enough = self.run.pool, self.model, MET_GY / 2
        state = self.start
        home, spread = pool.workers()[0].address, Subsets(pool, self.beams, partial(stacked, self.cut))
        shared = pool.share("scenarios", self.cut, on=home), pool.share("program", model, on=home)
        for _ in range(MOST_ROUNDS):
            before, limit = state.iterations if isinstance(state, Descent) else 0, self.deadline - time.monotonic()
            if self.where == "task":
                state = pool.result(pool.submit("solve", round_task, *shared, state, enough, limit, on=home))
            else:
                state = spread.led("solve", led_round, shared[1], state, enough, limit)
            assert isinstance(state, Descent)
            self.start = state
            plan = self.offered(state.x, state.excess, state.iterations - before)
            if reason := "converged" if chance_descent.has_converged(state, self.tolerance, enough) else self.ended():
                return self.finished(plan, reason)
        return self.finished(plan, "max_iterations")

    def ended(self) -> str | None:
        if self.history[-1][0] >= self.run.study.job.solver.max_iterations:
            return "max_iterations"
        return "time_limit" if time.monotonic() >= self.deadline else None

    def offered(self, x: Floats, excess: Floats, iterations: int) -> Plan:
        model, study, self.excess = self.model, self.run.study, excess
        done = iterations + (self.history[-1][0] if self.history else 0)
        self.history.append((done, time.monotonic() - self.began, model.objective(x, excess)))
        self.run.progress.step("Solve", done, objective=self.history[-1][2])
        parts, terms = model.stack.split(excess), {"Cost of all dose": float(model.cost @ x)}
        for owner, hinge, part in zip(self.owners, model.stack.limits, parts, strict=False):
            label = study.aims.term_labels[owner]
            terms[label] = terms.get(label, 0.0) + hinge.weight * float(np.maximum(part, 0).sum())
        facts: dict[str, Any] = {
            "terms": terms,
            "limits": [
                checked(named, part) for named, part in zip(study.limits, parts[len(self.owners) :], strict=True)
            ],
            "robust": {
                "scenarios": len(self.cut.scenarios),
                "violation": study.job.robust and study.job.robust.violation,
                "steps": list(self.steps),
            },
        }
        solver = {
            "name": self.algorithm,
            "placement": self.where,
            "reason": None,
            "iterations": done,
            "evaluations": done,
        }
        plan = Plan(self.beams, x, list(self.history), solver, facts=facts)
        self.run.offer(plan, None)
        return plan

    def finished(self, plan: Plan, reason: str) -> Plan:
        if reason == "converged" and not self.last and not all(limit["met"] for limit in plan.facts["limits"]):
            reason = "infeasible"
        self.last = replace(plan, solver=plan.solver | {"reason": reason})
        return self.last
