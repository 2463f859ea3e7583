"""Checking a dose against goals."""

from collections.abc import Iterable
from typing import Any

from bixel.datasets.case import Case
from bixel.datasets.grid import Floats
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.evaluation.dvh import dose_at_volume, volume_at_dose


def value_of(goal: Goal, doses: Floats) -> float:
    """The metric of the structure's voxel doses, in the unit of the bound."""
    asked = goal.requirement
    if asked.metric == "V":
        percent = volume_at_dose(doses, goal.to_gy(asked.at))
        return percent * goal.volume_cc / 100 if goal.volume_cc and asked.unit == "cc" else percent
    dose_gy = float(doses.mean()) if asked.metric == "mean" else dose_at_volume(doses, goal.to_percent(asked.at))
    return goal.from_gy(dose_gy)


def checked_goal(goal: Goal, value: float) -> dict[str, Any]:
    asked = goal.requirement
    met = asked.met_by(value)
    return {"structure": goal.structure, "require": asked.text, "value": value, "unit": asked.unit, "met": met}


def check_goals(goals: Iterable[Goal], case: Case, dose: Floats) -> list[dict[str, Any]]:
    """Each goal's value on whole voxels, in the unit of its bound, and whether it is met. A solver steers by these."""
    return [checked_goal(goal, value_of(goal, dose.ravel()[case.structures[goal.structure]])) for goal in goals]
