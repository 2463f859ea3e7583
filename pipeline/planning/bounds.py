"""A job's limits and goals, and Bixel's own ceiling and floors, as the bounds of a `Problem`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bixel.datasets.anatomy.dose import Dose
from bixel.pipeline.aims.goal_terms import dvh_point, goal_limit, is_extreme
from bixel.pipeline.aims.goals import Goal, bind_goal
from bixel.pipeline.aims.limits import MET_GY, NamedLimit
from bixel.pipeline.aims.prescription import FLOOR, FLOOR_PERCENT
from bixel.pipeline.aims.style import HOMOGENEOUS
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.limits import as_judged, ceiling_as_judged
from bixel.pipeline.job.tables import USUAL_ROUNDS
from bixel.pipeline.planning.indirect import Standing, limits_for
from bixel.pipeline.planning.weighed import weighed_limit
from bixel.pipeline.study.study import Study
from bixel.solvers.limits.limit import Limit
from bixel.solvers.optimise.bounds import Bound, Kind


@dataclass(frozen=True, eq=False)
class JobBound:
    bound: Bound
    as_judged: Callable[[Evaluation], Limit]
    goal: int | None = None  # its place among the study's goals


def bounds_of(study: Study) -> list[JobBound]:
    if not study.steered:
        return limit_bounds(study)
    goals = [replace(_of_goal(study, goal, rank_of(goal, study)), goal=n) for n, goal in enumerate(study.goals)]
    for n, goal in enumerate(study.indirect, len(study.goals)):
        name, rank = f"{goal.structure} {goal.requirement.text}", rank_of(goal, study)
        goals += [
            JobBound(_bound(study, goal, limit, rank, name), judged, n) for limit, judged in limits_for(study, goal)
        ]
    goals = [own for own in goals if not (own.goal is not None and study.is_traded(study.every_goal[own.goal]))]
    goals += [
        JobBound(Bound(limit, Kind.WEIGHED, (3,), f"the trade-off of {traded.name}", traded.weight), judged)
        for traded in study.traded
        if traded.weight
        for limit, judged in [weighed_limit(study, traded)]
    ]
    own = [_of_goal(study, goal, (2, math.inf, 2), ", as in the dose to mimic") for goal in study.mimicked]
    return [*limit_bounds(study), _ceiling(study), *goals, *(own or (_floors(study) if study.derive != "none" else ()))]


def limit_bounds(study: Study) -> list[JobBound]:
    return [
        JobBound(Bound(limit, Kind.LIMIT, (0,), f"the limit {named.text}", slack=MET_GY), judged)
        for named in study.limits
        for limit, judged in [_standing(study, named)]
    ]


def _standing(study: Study, named: NamedLimit) -> Standing:
    """Earlier courses are to a solver what a judgement shows when this course gives no dose."""
    if not (beneath := study.beneath(named.goal)):
        return named.limit, partial(as_judged, named=named)
    judged = partial(as_judged, named=named, beneath=beneath, finely=not study.on_matrices)
    return judged(Evaluation(study.case, Dose(np.zeros(study.case.shape)))), judged


def rank_of(goal: Goal, study: Study) -> tuple[float, ...]:
    """Of goals with no priority, a target's coverage follows priority 1. Maxima, and then the rest, follow all."""
    if goal.priority:
        return 2, goal.priority, 0
    if _covers(goal, study):
        return 2, 1, 1
    return 2, math.inf, not is_extreme(goal) and goal.structure not in study.prescription


def _covers(goal: Goal, study: Study) -> bool:
    return goal.requirement.is_of_coverage and goal.structure in study.prescription


def _of_goal(study: Study, goal: Goal, rank: tuple[float, ...], remark: str = "") -> JobBound:
    limit = goal_limit(study.case, goal, finely=not study.on_matrices)
    named = NamedLimit(goal.structure, "", limit, relax=True, goal=goal)
    limit, judged = _standing(study, named)
    return JobBound(_bound(study, goal, limit, rank, named.text + remark), judged)


def _bound(study: Study, goal: Goal, limit: Limit, rank: tuple[float, ...], name: str) -> Bound:
    covers = _covers(goal, study) and goal not in study.mimicked
    kind = Kind.PRIORITY if goal.priority else Kind.COVERAGE if covers else Kind.GOAL
    effort = 4.0 ** (min(study.job.solver.rounds or USUAL_ROUNDS, 2 * USUAL_ROUNDS) - USUAL_ROUNDS)
    return Bound(limit, kind, rank, name, goal.weight * effort)


def _floors(study: Study) -> Iterator[JobBound]:
    """For each target whose coldest part no goal speaks of. It follows the target's own coverage."""
    for name, dose in study.prescription.items():
        own = [goal for goal in study.goals if goal.structure == name and _covers(goal, study)]
        own = [goal for goal in own if not ((study.earlier and goal.prior) or study.is_traded(goal))]
        if not any(dvh_point(goal)[1] >= FLOOR_PERCENT - 1 for goal in own):
            floor = min([FLOOR * dose, *(FLOOR / 0.95 * dvh_point(goal)[0] for goal in own)])
            goal = bind_goal(study.case, name, f"D{FLOOR_PERCENT}% >= {floor:.6g} Gy", None)
            goal = replace(goal, prior=False)
            yield _of_goal(study, goal, (2, min((g.priority or 1 for g in own), default=1), 1), ", Bixel's own floor")


def ceiling_gy(study: Study) -> float:
    own = (table.dose for table in study.aims.tables if table.type == "ceiling")
    return max(HOMOGENEOUS.ceiling * study.level, study.ceiling_gy, *own)


def _ceiling(study: Study) -> JobBound:
    case, most = study.case, ceiling_gy(study)
    limit = Limit(np.arange(len(case.order)), 1, most, excused=1 if case.grid else 0)
    bound = Bound(limit, Kind.CEILING, (1,), f"D0.1cc <= {most:.3g} Gy, Bixel's own ceiling")
    return JobBound(bound, partial(ceiling_as_judged, limit=limit))
