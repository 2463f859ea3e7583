"""Moving weights toward the goals that a plan misses, over a few warm-started rounds."""

import time
from collections.abc import Sequence
from dataclasses import replace

from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.prescription import dvh_point, pressed, wants_more
from bixel.pipeline.evaluation.dvh import dose_at_volume
from bixel.pipeline.planning.assessment import Assessment, assess
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.solving import Solving
from bixel.solvers.state import State

MOST_ROUNDS = 50  # by then a goal outweighs all else by more than floating point can tell
STEP = 4.0  # what a missed goal's weight is multiplied by in each round


def solve_toward_goals(solving: Solving, state: State, deadline: float) -> Plan:
    """Solve to the end. Objectives that were derived from a prescription are then tuned; a user's own never are.

    Each round is judged on its delivered dose. The one that comes nearest to the goals is returned.
    """
    run, study = solving.run, solving.run.study
    if not study.aims.goal_terms:
        return solving.finish(state, deadline)
    earlier = run.resumed.facts if solving.offers and run.resumed else {}
    factors: list[float] = earlier.get("goal_weights", [1.0] * len(study.goals))
    shifts: list[float] = earlier.get("goal_shifts", [0.0] * len(study.goals))
    tried: list[tuple[float, Plan]] = []
    last = min(study.job.solver.rounds or 1, MOST_ROUNDS)
    for number in range(min(earlier.get("rounds", 1), last), last + 1):
        solving.facts = {"goal_weights": factors, "goal_shifts": shifts, "rounds": number}
        solving.objective = replace(solving.objective, terms=pressed(study.aims, solving.facts).terms)
        plan = solving.finish(state, deadline, roughly=True)
        with run.stage("forward"):
            seen = assess(study, plan, run.pool)
        solving.correct_by(seen)
        misses = [0.0 if row["met"] else _miss(goal, seen) for goal, row in zip(study.goals, seen.goals, strict=True)]
        run.progress.note(f"Round {number}: {misses.count(0)} of {len(misses)} goals met.")
        tried.append((_badness(study.goals, misses, study.aims.doses), replace(plan, assessed=seen)))
        if not any(misses) or plan.solver["reason"] in ("time_limit", "max_iterations", "stop_below"):
            break
        if number < last and time.monotonic() >= deadline:
            plan = replace(plan, solver=plan.solver | {"reason": "time_limit"})
            break
        factors = [factor * STEP if miss else factor for factor, miss in zip(factors, misses, strict=True)]
        shifts = [shift_of(goal, seen) for goal in study.goals]
        state = State.going_on(plan.x, plan.history, plan.solver["evaluations"])
    # Whichever round is kept, it is the last that says why the solve ended, and so whether it can be resumed.
    nearest = min(tried, key=lambda pair: pair[0])[1]
    solving.facts = {key: nearest.facts[key] for key in solving.facts}
    solving.objective = replace(solving.objective, terms=pressed(study.aims, solving.facts).terms)
    return replace(nearest, solver=nearest.solver | {"reason": plan.solver["reason"]})


def _reached(goal: Goal, seen: Assessment) -> float:
    """The judged dose, in Gy, at the volume that the goal speaks of."""
    if goal.requirement.metric == "mean":
        return seen.judged.mean(goal.structure)
    return seen.judged.dose_at(goal.structure, dvh_point(goal)[1])


def shift_of(goal: Goal, seen: Assessment) -> float:
    """By how many Gy a goal fares worse than the solver thinks, which sees whole voxels and the ideal fluence."""
    doses = seen.ideal.dose.values.ravel()[seen.study.case.structures[goal.structure]]
    own = float(doses.mean()) if goal.requirement.metric == "mean" else dose_at_volume(doses, dvh_point(goal)[1])
    return max(0.0, (own - _reached(goal, seen)) * (1 if wants_more(goal) else -1))


def _miss(goal: Goal, seen: Assessment) -> float:
    """By how much of its dose a goal is missed."""
    wanted = dvh_point(goal)[0]
    return max(1e-6, abs(_reached(goal, seen) - wanted) / max(wanted, 1e-6))


def _badness(goals: Sequence[Goal], misses: Sequence[float], targets: dict[str, float]) -> float:
    """A missed goal counts for itself and for its distance. Coverage of a target counts most."""
    return sum(
        (3 if goal.structure in targets and wants_more(goal) else 1) * (0.1 + min(miss, 1))
        for goal, miss in zip(goals, misses, strict=True)
        if miss
    )
