"""Indices of conformity, gradient and homogeneity. docs/goals.md defines them."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.lesions import lesions_in, nearest_lesions
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.evaluation.dvh import doses_at_volumes, volume_at_dose

if TYPE_CHECKING:
    from bixel.pipeline.evaluation.evaluation import Evaluation


def index_of(seen: "Evaluation", goal: Goal) -> float:
    """Infinite where it would divide by 0."""
    asked, name = goal.requirement, goal.structure
    if asked.metric == "HI":
        high, median, low = doses_at_volumes(seen.doses(name)[0], [2, 50, 98])
        return _ratio(high - low, median) * (100 if asked.unit else 1)
    if asked.metric == "RTOG HI":
        return seen.dose_at(name, 0) / goal.to_gy(asked.at)
    target, covered, isodose, half = _volumes(seen, goal, tuple(seen.prescription))
    if asked.metric == "GI":
        return _ratio(half, isodose)
    return isodose / target if asked.metric == "CI" else covered and covered**2 / (target * isodose)


def spare_volume(seen: "Evaluation", goal: Goal, targets: tuple[str, ...]) -> float:
    """By how much the isodose that an index speaks of could grow before it is at the goal's bound."""
    (target, covered, isodose, half), asked = _volumes(seen, goal, targets), goal.requirement
    if asked.metric == "GI":
        return asked.bound * isodose - half
    return (asked.bound * target if asked.metric == "CI" else _ratio(covered**2, target * asked.bound)) - isodose


def _volumes(seen: "Evaluation", goal: Goal, targets: tuple[str, ...]) -> tuple[float, float, float, float]:
    """The target, its part within the isodose, the isodose, and for a gradient index half the isodose."""
    (doses, weights), level = seen.doses(goal.structure), goal.to_gy(goal.requirement.at)
    region, whole = region_of(seen.case, goal.structure, targets), seen.case.by_voxels(goal.structure)
    covered = float(weights.sum()) * volume_at_dose(doses, level) / 100
    isodose = max(covered, seen.isodose_volume(level, region, whole_voxels=whole))  # the two are sampled apart
    half = seen.isodose_volume(level / 2, region, whole_voxels=whole) if goal.requirement.metric == "GI" else 0.0
    return float(weights.sum()), covered, isodose, half


def region_of(case: Case, structure: str, targets: tuple[str, ...]) -> NDArray[np.bool_] | None:
    """The voxels that lie nearer to the structure's own lesions than to others. None where that is all of them."""
    if not case.grid or (found := _lesions(case, targets or case.targets)) is None:
        return None
    inside, nearest = found
    voxels = case.structures[structure]
    own = np.unique(nearest.ravel()[voxels[inside[voxels]] if inside[voxels].any() else voxels])
    return np.isin(nearest, own) if len(own) <= nearest.max() else None


@lru_cache(maxsize=2)
def _lesions(case: Case, targets: tuple[str, ...]) -> tuple[NDArray[np.bool_], NDArray[np.int16]] | None:
    assert case.grid
    voxels = np.concatenate([case.order[:0], *(case.structures.get(name, case.order[:0]) for name in targets)])
    if len(lesions := lesions_in(voxels, case.grid)) < 2:
        return None
    inside = np.zeros(case.voxels, dtype=bool)
    inside[voxels] = True
    return inside, nearest_lesions(lesions, case.grid)


def _ratio(above: float, below: float) -> float:
    return above / below if below else math.inf
