"""The sections that are tables and charts. Each serves one run, or several side by side."""

import re
from collections.abc import Sequence
from typing import Any

from bixel.datasets.errors import InputError
from bixel.pipeline.aims.goals import parse_requirement
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.report.charts import convergence_chart, dvh_chart
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.styles import ORGAN_COLOURS, Shown

CURVES_A_CHART = len(ORGAN_COLOURS)  # so that no colour comes twice


def overview(runs: Sequence[Shown]) -> str:
    return render("comparison.html" if len(runs) > 1 else "overview.html", runs)


def warnings(runs: Sequence[Shown]) -> str:
    found = [(run, text) for run in runs for text in run.result.summary.get("warnings", ())]
    return render("warnings.html", runs, warnings=found) if found else ""


def dvh(runs: Sequence[Shown]) -> str:
    names = list(runs[0].colours)
    count = -(-len(names) // CURVES_A_CHART)
    groups = [names[i * len(names) // count : (i + 1) * len(names) // count] for i in range(count)]
    return render("dvh.html", runs, charts=[(dvh_chart(runs, group), group) for group in groups]) if names else ""


def goals(runs: Sequence[Shown]) -> str:
    rows: dict[tuple[str, str], list[dict[str, Any] | None]] = {}
    for column, run in enumerate(runs):
        for goal in run.verdict["goals"]:
            cells = rows.setdefault((goal["structure"], goal["require"]), [None] * len(runs))
            cells[column] = shown_goal(goal)
    return render("goals.html", runs, rows=rows) if rows else ""


def delivery(runs: Sequence[Shown]) -> str:
    plans = []
    for run in runs:
        if facts := run.result.summary.get("delivery"):
            pairs = zip(run.result.summary["goals"], facts["goals"], strict=True)
            both = [(shown_goal(ideal), shown_goal(sequenced)) for ideal, sequenced in pairs]
            plans.append((run, facts, [] if is_stand_in(run.result.beams[0]) else both))  # it has no ideal fluence
    return render("delivery.html", runs, plans=plans) if plans else ""


def shown_goal(goal: dict[str, Any]) -> dict[str, Any]:
    return {**goal, "shown": _goal_value(goal)}


def _goal_value(goal: dict[str, Any]) -> str:
    """With enough decimals that a near miss does not read as a pass, nor the reverse."""
    try:
        asked = parse_requirement(goal["require"])
    except InputError:  # written by a version that reads more forms
        return f"{goal['value']:.2f}"
    decimals = next((d for d in range(2, 12) if asked.met_by(round(goal["value"], d)) == goal["met"]), 2)
    return f"{goal['value']:.{decimals}f}"


def limits(runs: Sequence[Shown]) -> str:
    found = [(run, limit) for run in runs for limit in run.verdict["limits"]]
    return render("limits.html", runs, limits=found) if found else ""


def structure_statistics(runs: Sequence[Shown]) -> str:
    tables = [(run, run.result.evaluation.statistics()) for run in runs]
    rows = [(name, run, table[name]) for name in runs[0].colours for run, table in tables if name in table]
    empty = dict.fromkeys(name for run in runs for name in run.result.case.structures if name not in run.colours)
    return render("statistics.html", runs, rows=rows, empty=empty) if rows else ""


def convergence(runs: Sequence[Shown]) -> str:
    solved = [run for run in runs if run.result.summary.get("solver", {}).get("name") != "none"]
    recorded = [run for run in solved if len(run.result.history.get("objective", ()))]
    return render("convergence.html", runs, chart=convergence_chart(recorded)) if recorded else ""


def terms(runs: Sequence[Shown]) -> str:
    rows: dict[tuple[str, int], list[float | None]] = {}
    for column, run in enumerate(runs):
        labels = []
        for term in run.result.summary.get("terms", ()):
            labels.append(term["label"])  # two terms of one run may share a label
            rows.setdefault((term["label"], labels.count(term["label"])), [None] * len(runs))[column] = term["value"]
    return render("terms.html", runs, rows=rows) if rows else ""


def provenance(runs: Sequence[Shown]) -> str:
    return render("provenance.html", runs, jobs=[_shown_job(run) for run in runs])


def _shown_job(run: Shown) -> str:
    """A report gets passed on, and a DICOM folder is often named after its patient."""
    if "dicom" not in run.result.case.links:
        return run.result.job_text
    paths = r"(?m)^(case|plan|output|goals|series|structure_set|density_table) = .*$"
    return re.sub(paths, r"# \1: see job.toml in the run folder", run.result.job_text)
