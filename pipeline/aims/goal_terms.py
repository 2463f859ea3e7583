"""A goal as a solver sees it: a limit on the rows of a case's matrices."""

import math
from dataclasses import replace

from bixel.datasets.store.case import Case
from bixel.pipeline.aims.edges import edge_of, filling_of
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.objectives import structure_rows
from bixel.solvers.limits.limit import Limit

SMALL_PERCENT, SMALL_CC = 1.0, 0.5  # a goal on less than either is an extreme
HOTTEST_PERCENT = 5.0


def wants_more(goal: Goal) -> bool:
    return goal.requirement.comparison.startswith(">")


def dvh_point(goal: Goal) -> tuple[float, float]:
    """The dose in Gy and the volume in percent that a goal speaks of."""
    asked = goal.requirement
    dose, volume = (asked.at, asked.bound) if asked.metric == "V" else (asked.bound, asked.at)
    return goal.to_gy(dose), min(100.0, goal.to_percent(volume))


def excused_percent(goal: Goal) -> float:
    return 100 - dvh_point(goal)[1] if wants_more(goal) else dvh_point(goal)[1]


def is_extreme(goal: Goal) -> bool:
    if not goal.requirement.is_plain:
        return False
    percent = excused_percent(goal)
    small = percent < SMALL_PERCENT or percent * (goal.volume_cc or math.inf) / 100 < SMALL_CC
    return small and goal.requirement.metric != "mean"


def hottest_gy(goal: Goal) -> float | None:
    """The dose that a goal names for a structure's hottest part, if it speaks of that."""
    asked = goal.requirement
    if asked.metric == "RTOG HI":
        return asked.bound * goal.to_gy(asked.at)
    if asked.metric not in ("D", "V"):
        return None
    dose, percent = dvh_point(goal)
    return dose if percent <= HOTTEST_PERCENT or (is_extreme(goal) and not wants_more(goal)) else None


def goal_limit(case: Case, goal: Goal, exclude: tuple[str, ...] = (), *, finely: bool) -> Limit:
    """With `finely` it reads points between the voxel centres, as the verdict does."""
    rows, asked = structure_rows(case, goal.structure, exclude), goal.requirement
    limit = Limit(rows, -1 if wants_more(goal) else 1, dvh_point(goal)[0], mean=asked.metric == "mean")
    if limit.mean:
        return limit
    found = filling_of(case, goal.structure, exclude) if finely else None
    among = len(found[1]) if found else len(rows)
    count = round(excused_percent(goal) * among / 100, 6)
    # "At most" on a D, or "under" on a V, speaks of the last item that would otherwise be excused.
    inclusive = wants_more(goal) if asked.metric == "D" else len(asked.comparison) == 2
    if (excused := min(among - 1, math.floor(count) if inclusive else math.ceil(count) - 1)) > 0:
        return replace(limit, excused=excused, filling=found[0] if found else None)
    return replace(limit, edge=edge_of(case, goal.structure, exclude)[0]) if finely else limit
