"""The sections that are tables and charts. Each serves one run, or several side by side."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from markupsafe import Markup

from bixel.datasets.errors import InputError
from bixel.pipeline.aims.goals import parse_requirement, prescribed_goal
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.job.method import METHOD_NAMES, method_named
from bixel.pipeline.report.charts import ACCENT, Axis, Chart
from bixel.pipeline.report.folders import Folders
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.styles import Shown
from bixel.pipeline.result import Result

MOST_POINTS = 4000  # of one run's history


def overview(runs: Sequence[Shown]) -> str:
    if len(runs) > 1:
        return render("comparison.html", runs)
    result = runs[0].result
    names = sorted(runs[0].colours, key=lambda name: len(result.case.structures[name]))
    maxima = [(round(result.evaluation.dose_at(name, 0), 6), name) for name in names]
    hottest = max(maxima, key=lambda own: own[0], default=None)  # of equals, the smallest structure
    return render("overview.html", runs, technique=_technique(result), machine=_machine(result), hottest=hottest)


def _technique(result: Result) -> str:
    treatments, count = result.treatments or (), len(result.beams)
    if any(np.ptp(one.gantry) for one in treatments):
        kind = "arc"
    elif any(one.moves for one in treatments):
        kind = "sliding window"
    else:
        kind = "field" if result.beams[0].conformal else "step-and-shoot beam" if treatments else "beam"
    return f"{count} {kind}{'s' * (count > 1)}"


def _machine(result: Result) -> str:
    """A file is told by its name alone."""
    names = [one.machine for one in result.treatments or () if one.machine]
    names += filter(None, [result.summary.get("delivery", {}).get("mlc")] if names else [])
    return ", ".join(dict.fromkeys(PurePath(name).name for name in names))


def warnings(runs: Sequence[Shown]) -> str:
    found = [(run, text) for run in runs for text in map(_folders(run).hidden, run.result.summary.get("warnings", ()))]
    return render("warnings.html", runs, warnings=found) if found else ""


def monte_carlo(runs: Sequence[Shown]) -> str:
    found = [run for run in runs if "monte_carlo" in run.result.summary]
    return render("monte_carlo.html", runs, found=found) if found else ""


def goals(runs: Sequence[Shown]) -> str:
    rows: dict[tuple[str, str, bool], list[dict[str, Any] | None]] = {}
    for column, run in enumerate(runs):
        for goal in run.verdict["goals"]:
            cells = rows.setdefault((goal["structure"], goal["require"], "prior" in goal), [None] * len(runs))
            cells[column] = shown_goal(goal)
    for (structure, require, _), cells in rows.items():
        owner = next(run for run, cell in zip(runs, cells, strict=True) if cell)
        cells[:] = [cell or _borrowed(structure, require, owner, run) for run, cell in zip(runs, cells, strict=True)]
    borrowed = any(cell and "borrowed" in cell for cells in rows.values() for cell in cells)
    unchecked = [(run, goal) for run in runs for goal in run.verdict.get("unchecked", ())]
    return render("goals.html", runs, rows=rows, borrowed=borrowed, unchecked=unchecked) if rows or unchecked else ""


def _borrowed(structure: str, require: str, owner: Shown, run: Shown) -> dict[str, Any] | None:
    """Another run's goal, checked on this one's dose. None where its case has no such structure."""
    seen, theirs = run.result.evaluation, owner.result.evaluation
    fractions = theirs.fractions if run.is_reference else seen.fractions or theirs.fractions
    if structure not in seen.case.structures and seen.case.id == theirs.case.id:  # the other job derived it
        seen = Evaluation(theirs.case, seen.dose)
    doses = run.result.summary.get("prescription") or owner.result.summary.get("prescription", {})
    try:
        goal = prescribed_goal(seen.case, structure, require, doses, fractions)
        return shown_goal(seen.goals([goal])[0]) | {"borrowed": True}
    except InputError:
        return None


def delivery(runs: Sequence[Shown]) -> str:
    plans = []
    for run in runs:
        if facts := run.result.summary.get("delivery"):
            pairs = zip(run.result.summary["goals"], facts["goals"], strict=True)
            both = [(shown_goal(ideal), shown_goal(sequenced)) for ideal, sequenced in pairs]
            differ = any(ideal["shown"] != sequenced["shown"] for ideal, sequenced in both)
            plans.append((run, facts, _beam_labels(run), both if differ else []))
    return render("delivery.html", runs, plans=plans) if plans else ""


def _beam_labels(run: Shown) -> list[str]:
    """The beam that stands in for an arc knows only where that starts."""
    beams, treatments = run.result.beams, run.result.treatments
    if not (treatments and is_stand_in(beams[0])):
        return [beam.label for beam in beams]
    ends = (f"° to {one.gantry[-1] % 360:g}°" if np.ptp(one.gantry) else "°" for one in treatments)
    return [beam.label.replace("°", end, 1) for beam, end in zip(beams, ends, strict=True)]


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
    return render("convergence.html", runs, chart=_convergence_chart(recorded)) if recorded else ""


def _convergence_chart(runs: Sequence[Shown]) -> Markup:
    """The objective against iterations or solves; between runs, where those differ in cost, against seconds."""
    column = "seconds" if len(runs) > 1 else "iteration"
    method = runs[0].result.summary["method"]
    label = method_named(method).steps if column == "iteration" and method in METHOD_NAMES else column.capitalize()
    steps, values = (np.concatenate([run.result.history[key] for run in runs]) for key in (column, "objective"))
    values = values[np.isfinite(values)]
    objective = Axis.about("Objective", values, 0.06, log=bool(len(values) and 0 < 30 * values.min() < values.max()))
    chart = Chart("The objective during the solve", Axis.about(label, steps, whole=len(runs) == 1), objective, 2.6)
    for run in runs:
        x, y = run.result.history[column], run.result.history["objective"]
        kept = np.linspace(0, len(x) - 1, min(len(x), MOST_POINTS)).round().astype(int)
        chart.line(x[kept], y[kept], ACCENT, dashes=run.dashes)
        chart.dots(x[-1], y[-1], ACCENT)
    return chart.html()


def terms(runs: Sequence[Shown]) -> str:
    rows: dict[tuple[str, int], list[float | None]] = {}
    for column, run in enumerate(runs):
        labels = []
        for term in run.result.summary.get("terms", ()):
            labels.append(term["label"])  # two terms of one run may share a label
            rows.setdefault((term["label"], labels.count(term["label"])), [None] * len(runs))[column] = term["value"]
    return render("terms.html", runs, rows=rows) if rows else ""


def provenance(runs: Sequence[Shown]) -> str:
    return render("provenance.html", runs, jobs=[_folders(run).hidden(_shown_job(run)) for run in runs])


def _folders(run: Shown) -> Folders:
    return Folders(tomllib.loads(run.result.job_text))


def _shown_job(run: Shown) -> str:
    """A report gets passed on, and a DICOM folder is often named after its patient."""
    if "dicom" not in run.result.case.links:
        return run.result.job_text
    paths = r"(?m)^(case|plan|output|goals|series|structure_set|density_table) = .*$"
    return re.sub(paths, r"# \1: see job.toml in the run folder", run.result.job_text)
