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
    return dose_gy if asked.unit == "Gy" else 100 * dose_gy / goal.gy_per_hundred()


def check_goals(goals: Iterable[Goal], case: Case, dose: Floats) -> list[dict[str, Any]]:
    """Each goal's value, in the unit of its bound, and whether it is met."""
    flat, checked = dose.ravel(), []
    for goal in goals:
        asked, value = goal.requirement, value_of(goal, flat[case.structures[goal.structure]])
        met = asked.met_by(value)
        checked.append(
            {"structure": goal.structure, "require": asked.text, "value": value, "unit": asked.unit, "met": met}
        )
    return checked
