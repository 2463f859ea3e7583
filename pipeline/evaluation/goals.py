"""Checking a dose against goals."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.biology import effect_of
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.evaluation.dvh import dose_at_volume, volume_at_dose

NO_INDEX = 999.0  # stands in for an index that would divide by 0, as JSON has no infinity


def value_of(goal: Goal, doses: Floats, earlier: Floats | float = 0.0) -> float:
    """The metric of the structure's voxel doses, in the unit of the bound.

    A mean or a model takes what `earlier` courses gave at the same places, as `Goal.from_gy` gives doses.
    """
    asked = goal.requirement
    if asked.metric == "V":
        return goal.from_percent(volume_at_dose(doses, goal.to_gy(asked.at)))
    if asked.metric == "D":
        return goal.from_gy(dose_at_volume(doses, goal.to_percent(asked.at)))
    if asked.parameters:
        share = 100 if asked.metric != "gEUD" and asked.unit else 1
        return share * effect_of(asked.metric, asked.parameters, goal.from_gy(doses) + earlier)
    own = goal.from_gy(doses).mean() if asked.alpha_beta else goal.from_gy(float(doses.mean()))
    return float(own + np.mean(earlier))


def checked_goal(goal: Goal, value: float) -> dict[str, Any]:
    asked = goal.requirement
    value, met = (NO_INDEX, False) if math.isinf(value) else (value, asked.met_by(value))
    return {"structure": goal.structure, "require": asked.text, "value": value, "unit": asked.unit, "met": met}


def check_goals(goals: Iterable[Goal], case: Case, dose: Floats) -> list[dict[str, Any]]:
    """Each goal's value on whole voxels, in the unit of its bound, and whether it is met."""
    return [checked_goal(goal, value_of(goal, dose.ravel()[case.structures[goal.structure]])) for goal in goals]
