"""Another dose, dressed as a result so that the report can lay it beside ours."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bixel.pipeline.aims.goals import Goal, prescribed_goal
from bixel.pipeline.doses import GivenDose, noted_dose_on
from bixel.pipeline.result import Result
from bixel.pipeline.verdict import verdict_in


def reference_for(result: Result, given: GivenDose | None) -> Result | None:
    """The given dose, the job's, or else the one that Monte Carlo checks; with the result's goals checked on it."""
    summary: dict[str, Any] = {"fractions": result.evaluation.fractions, "prescription": result.evaluation.prescription}
    layout = None
    if given is None or (isinstance(given, Sequence) and not given):
        job = tomllib.loads(result.job_text)
        mimic = {} if "reference" in job else job.get("mimic", {})
        paths, layout = job.get("reference") or mimic.get("dose", []), mimic.get("layout")
        given = paths if paths and all(Path(path).exists() for path in paths) else None
    if given is not None:
        seen, summary["warnings"] = noted_dose_on(result.case, given, layout)
        dose = seen.dose
    elif result.own_engine:
        dose, summary["label"], summary["warnings"] = result.own_engine, "dose of Bixel's own engine", []
    else:
        return None
    other = replace(result, dose=dose.values, sequenced_dose=None, judged=dose, summary=summary)
    lines = zip(other.evaluation.goals(goals_of(result)), verdict_in(result.summary)["goals"], strict=True)
    summary["goals"] = [line | {key: own[key] for key in own.keys() & {"prior"}} for line, own in lines]
    return other


def goals_of(result: Result) -> list[Goal]:
    doses, fractions = result.summary.get("prescription", {}), result.evaluation.fractions
    return [
        replace(
            prescribed_goal(result.case, line["structure"], line["require"], doses, fractions),
            prior="prior" not in line,
        )
        for line in verdict_in(result.summary)["goals"]
    ]
