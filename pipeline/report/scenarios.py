"""The section on how each goal fares in the scenarios."""

from collections.abc import Sequence
from typing import Any

from bixel.pipeline.aims.goals import parse_requirement
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.sections import shown_goal
from bixel.pipeline.report.styles import Shown

_STEERING = {
    None: "The plan was made without the scenarios.",
    "expected": "The plan was made for the expected objective.",
    "worst": "The plan was made for the worst scenario's objective.",
    "chance": "The plan was made for courses in which each fraction has a scenario of its own.",
}


def scenarios(runs: Sequence[Shown]) -> str:
    known = ((run, run.result.summary.get("scenarios")) for run in runs)
    tables = [(run, _table(facts)) for run, facts in known if facts and facts["each"][0]["goals"]]
    return render("scenarios.html", runs, tables=tables) if tables else ""


def _table(facts: dict[str, Any]) -> dict[str, Any]:
    names, lines = [_name(own) for own in facts["each"]], []
    for goals in zip(*(own["goals"] for own in facts["each"]), strict=True):
        values = [goal["value"] for goal in goals]
        worst = values.index(
            min(values) if parse_requirement(goals[0]["require"]).comparison[0] == ">" else max(values)
        )
        lines.append((shown_goal(goals[0]), shown_goal(goals[worst]), names[worst], sum(goal["met"] for goal in goals)))
    return {"goals": lines, "count": len(names), "steering": _STEERING[facts["optimise"]]}


def _name(scenario: dict[str, Any]) -> str:
    if "shift_mm" in scenario:
        return f"({', '.join(f'{mm:g}' for mm in scenario['shift_mm'])}) mm"
    return str(scenario.get("name", "unshifted"))
