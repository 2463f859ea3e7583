"""Moving weights toward the goals that a plan misses, over a few warm-started rounds."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bixel.datasets.grid import Floats
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.prescription import dvh_point, pressed, wants_more
from bixel.pipeline.evaluation.dvh import dose_at_volume
from bixel.pipeline.evaluation.verdict import value_of
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.solving import Solving
from bixel.solvers.state import State

MOST_ROUNDS = 50  # by then a goal outweighs all else by more than floating point can tell
STEP = 4.0  # what a missed goal's weight is multiplied by in each round


def solve_toward_goals(solving: Solving, state: State, deadline: float, *, offer: bool = True) -> Plan:
    """Solve to the end. Objectives that were derived from a prescription are then tuned; a user's own never are.

    The round that comes nearest to the goals is returned. Its weights are in `plan.facts["goal_weights"]`.
    """
    run, study = solving.run, solving.run.study
    earlier = run.resumed.facts if offer and run.resumed else {}
    factors: list[float] = earlier.get("goal_weights", [1.0] * len(study.aims.goal_terms))
    tried: list[tuple[float, Plan]] = []
    last = min(study.job.solver.rounds or 1, MOST_ROUNDS)
    for number in range(min(earlier.get("rounds", 1), last), last + 1):
        facts: dict[str, Any] = {"goal_weights": factors, "rounds": number} if factors else {}
        solving.objective = replace(solving.objective, terms=pressed(study.aims, factors).terms)

        def report(state: State, facts: dict[str, Any] = facts) -> None:
            run.progress.step("Solve", state.iterations, objective=state.value)
            if offer:
                plan = replace(solving.plan_of(state), facts=facts)
                run.offer(plan, lambda: solving.dose(plan.x))

        plan = solving.finish(state, deadline, report)
        plan = replace(plan, facts=plan.facts | facts)
        if not factors:
            return plan
        assert plan.dose is not None
        dose = study.case.spread(plan.dose).ravel() if plan.full_dose is None else plan.full_dose
        misses = [_miss(goal, dose[study.case.structures[goal.structure]]) for goal in study.goals]
        run.progress.note(f"Round {number}: {misses.count(0)} of {len(misses)} goals met.")
        tried.append((_badness(study.goals, misses, study.aims.doses), plan))
        if not any(misses) or plan.solver["reason"] in ("time_limit", "max_iterations", "stop_below"):
            break
        if number < last and time.monotonic() >= deadline:
            plan = replace(plan, solver=plan.solver | {"reason": "time_limit"})
            break
        factors = [factor * STEP if miss else factor for factor, miss in zip(factors, misses, strict=True)]
        state = State.going_on(plan.x, plan.history, plan.solver["evaluations"])
    # Whichever round is kept, it is the last that says why the solve ended, and so whether it can be resumed.
    nearest = min(tried, key=lambda pair: pair[0])[1]
    return replace(nearest, solver=nearest.solver | {"reason": plan.solver["reason"]})


def finish_chosen(solving: Solving, plan: Plan) -> Plan:
    """Give a search's plan its dose. Where the search's objective was a stand-in, solve the chosen beams properly.

    That is so under a correction for the cut-off, which was another set's, and under derived weights, which were not
    tuned. It is done even when the search's time is up.
    """
    study = solving.run.study
    if not study.full_kernels and not study.aims.goal_terms:
        return replace(plan, dose=solving.placed.dose(plan.x))
    if study.full_kernels:
        solving.correct(plan.x)
    final = solve_toward_goals(solving, State(plan.x), math.inf, offer=False)
    return replace(plan, x=final.x, dose=final.dose, full_dose=final.full_dose, facts=plan.facts | final.facts)


def _miss(goal: Goal, doses: Floats) -> float:
    """By how much of its dose a goal is missed; 0 if it is met."""
    if goal.requirement.met_by(value_of(goal, doses)):
        return 0.0
    wanted, percent = dvh_point(goal)
    reached = float(doses.mean()) if goal.requirement.metric == "mean" else dose_at_volume(doses, percent)
    return max(1e-6, abs(reached - wanted) / max(wanted, 1e-6))


def _badness(goals: Sequence[Goal], misses: Sequence[float], targets: dict[str, float]) -> float:
    """A missed goal counts for itself and for its distance. Coverage of a target counts most."""
    return sum(
        (3 if goal.structure in targets and wants_more(goal) else 1) * (0.1 + min(miss, 1))
        for goal, miss in zip(goals, misses, strict=True)
        if miss
    )
