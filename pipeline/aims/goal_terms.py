"""A goal as a solver sees it: a limit on the rows of a case's matrices, and a term that pulls toward it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.case import Case
from bixel.pipeline.aims.edges import edge_of, filling_of
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.objectives import Aims, structure_rows
from bixel.solvers.limits.limit import Limit

WEIGHTS = {"extreme": 3000.0, "volume": 300.0, "mean": 30.0}
USUAL_PERCENT = 10.0  # a goal on a smaller volume has fewer voxels to pull with, and weighs more
FIRST_SHIFT = {1: 0.02, -1: 0.01}  # a penalty settles just past its threshold, so that starts inside the goal
# A DVH often falls off a cliff where the excused part begins, and there a few points decide over several Gy.
EXCUSED_SHARE = 0.92
SMALL_PERCENT, SMALL_CC = 1.0, 0.5  # a goal on less than either is an extreme


def wants_more(goal: Goal) -> bool:
    return goal.requirement.comparison.startswith(">")


def dvh_point(goal: Goal) -> tuple[float, float]:
    """The dose in Gy and the volume in percent that a goal speaks of."""
    asked = goal.requirement
    dose, volume = (asked.at, asked.bound) if asked.metric == "V" else (asked.bound, asked.at)
    return goal.to_gy(dose), min(100.0, goal.to_percent(volume))


def excused_percent(goal: Goal) -> float:
    return 100 - dvh_point(goal)[1] if wants_more(goal) else dvh_point(goal)[1]


def kind_of(goal: Goal) -> str:
    percent = excused_percent(goal)
    small = percent < SMALL_PERCENT or percent * (goal.volume_cc or math.inf) / 100 < SMALL_CC
    return "mean" if goal.requirement.metric == "mean" else "extreme" if small else "volume"


def goal_limit(case: Case, goal: Goal, exclude: tuple[str, ...] = (), *, finely: bool) -> Limit:
    """With `finely` it reads points between the voxel centres, as the verdict does."""
    rows, asked = structure_rows(case, goal.structure, exclude), goal.requirement
    limit = Limit(rows, -1 if wants_more(goal) else 1, dvh_point(goal)[0], mean=asked.metric == "mean")
    if limit.mean:
        return limit
    # The solver would hide a small hot spot between its points, so it is to leave none.
    whole = not excused_percent(goal) if wants_more(goal) else kind_of(goal) == "extreme"
    if finely and whole and not case.by_voxels(goal.structure):
        return replace(limit, edge=edge_of(case, goal.structure, exclude)[0])
    filling = filling_of(case, goal.structure, exclude) if finely else None
    among = int(np.diff(filling.spans).sum()) if filling else len(rows)
    count = round(excused_percent(goal) * among / 100, 6) * (EXCUSED_SHARE if filling else 1)
    # "At most" on a D, or "under" on a V, speaks of the last item that would otherwise be excused.
    inclusive = wants_more(goal) if asked.metric == "D" else len(asked.comparison) == 2
    if (excused := min(among - 1, math.floor(count) if inclusive else math.ceil(count) - 1)) > 0:
        return replace(limit, excused=excused, among=among, filling=filling)
    return limit


def goal_bound(case: Case, goal: Goal, *, finely: bool) -> Limit:
    """`goal_limit` with the weight that it starts with."""
    limit = goal_limit(case, goal, finely=finely)
    weight = WEIGHTS[kind := kind_of(goal)]
    weight *= max(1, USUAL_PERCENT / excused_percent(goal)) if kind == "volume" else 1
    return replace(limit, weight=goal.weight * weight / limit.size)


def first_shift(limit: Limit) -> float:
    return FIRST_SHIFT[limit.sign] * limit.penalty.dose


def goal_term(case: Case, goal: Goal, *, finely: bool) -> Limit:
    limit = goal_bound(case, goal, finely=finely)
    return replace(limit, dose=limit.dose - limit.sign * first_shift(limit))


def rank_of(goal: Goal, targets: Sequence[str]) -> tuple[float, int]:
    """Of goals with no priority, a target's coverage follows priority 1. Maxima, and then the rest, follow all."""
    if goal.priority:
        return goal.priority, 0
    if wants_more(goal) and goal.structure in targets:
        return 1, 1
    return math.inf, int(kind_of(goal) != "extreme" and goal.structure not in targets)


def pressed(aims: Aims, facts: Mapping[str, Any]) -> Aims:
    """The objective with the weights that a plan's facts give its goals. A goal that is met then counts as 0."""
    terms = list(aims.terms)
    for place, factor in zip(aims.goal_terms, facts.get("goal_weights", ()), strict=False):
        term = terms[place]
        assert isinstance(term, Limit)
        bound = term.dose / (1 - term.sign * FIRST_SHIFT[term.sign])
        terms[place] = replace(term, dose=bound, weight=factor * term.weight)
    return replace(aims, terms=tuple(terms))
