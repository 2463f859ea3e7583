"""Indices of conformity, gradient and homogeneity. docs/goals.md defines them."""

import math
from typing import TYPE_CHECKING

from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.evaluation.dvh import doses_at_volumes, volume_at_dose

if TYPE_CHECKING:
    from bixel.pipeline.evaluation.evaluation import Evaluation


def index_of(seen: "Evaluation", goal: Goal) -> float:
    """Infinite where it would divide by 0."""
    asked, name = goal.requirement, goal.structure
    doses, weights = seen.doses(name)
    if asked.metric == "HI":
        high, median, low = doses_at_volumes(doses, [2, 50, 98])
        return _ratio(high - low, median) * (100 if asked.unit else 1)
    level = goal.to_gy(asked.at)
    if asked.metric == "RTOG HI":
        return seen.dose_at(name, 0) / level
    whole, target = seen.case.by_voxels(name), float(weights.sum())
    covered = target * volume_at_dose(doses, level) / 100
    isodose = max(covered, seen.isodose_volume(level, whole_voxels=whole))  # the two are sampled apart
    if asked.metric == "GI":
        return _ratio(seen.isodose_volume(level / 2, whole_voxels=whole), isodose)
    return isodose / target if asked.metric == "CI" else covered and covered**2 / (target * isodose)


def _ratio(above: float, below: float) -> float:
    return above / below if below else math.inf
