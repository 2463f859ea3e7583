"""Another dose, dressed as a result so that the report can lay it beside ours."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bixel.pipeline.aims.goals import Goal, prescribed_goal
from bixel.pipeline.doses import GivenDose, noted_dose_on
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.result import Result


def reference_for(result: Result, given: GivenDose | None) -> Result | None:
    """The given dose or else the job's, checked against the result's goals. None where there is none."""
    if given is None or (isinstance(given, Sequence) and not given):
        given = tomllib.loads(result.job_text).get("reference", [])
        if not (given and all(Path(path).exists() for path in given)):
            return None
    seen, notes = noted_dose_on(result.case, given)
    dose = seen.dose
    summary = {"goals": Evaluation(result.case, dose).goals(goals_of(result)), "warnings": notes}
    return replace(result, dose=dose.values, sequenced_dose=None, judged=dose, summary=summary)


def goals_of(result: Result) -> list[Goal]:
    doses, goals = result.summary.get("prescription", {}), result.summary.get("goals", ())
    fractions = result.evaluation.fractions
    return [prescribed_goal(result.case, goal["structure"], goal["require"], doses, fractions) for goal in goals]
