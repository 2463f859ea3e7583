"""Another dose, dressed as a result so that the report can lay it beside ours."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from bixel.datasets.errors import InputWarning
from bixel.pipeline.aims.goals import Goal, prescribed_goal
from bixel.pipeline.doses import GivenDose, dose_on
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.result import Result


def reference_for(result: Result, given: GivenDose | None) -> Result | None:
    """The given dose on the result's case, checked against the result's goals. None where there is none."""
    if given is None or (isinstance(given, Sequence) and not given):
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        dose = dose_on(result.case, given).dose
    notes = [str(warning.message) for warning in caught if warning.category is InputWarning]
    summary = {"goals": Evaluation(result.case, dose).goals(goals_of(result)), "warnings": notes}
    return replace(result, dose=dose.values, sequenced_dose=None, judged=dose, summary=summary)


def goals_of(result: Result) -> list[Goal]:
    doses, goals = result.summary.get("prescription", {}), result.summary.get("goals", ())
    fractions = result.evaluation.fractions
    return [prescribed_goal(result.case, goal["structure"], goal["require"], doses, fractions) for goal in goals]
