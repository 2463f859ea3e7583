"""The section on simulated courses of treatment."""

from collections.abc import Sequence
from typing import Any

from bixel.pipeline.report.charts import Axis, Chart
from bixel.pipeline.report.dvh import VOLUME
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.styles import Shown


def courses(runs: Sequence[Shown]) -> str:
    found = [(run, facts, _bands(run, facts)) for run in runs if (facts := run.result.summary.get("courses"))]
    return render("courses.html", runs, simulations=found) if found else ""


def _bands(run: Shown, facts: dict[str, Any]) -> str:
    levels = facts["levels"]
    chart = Chart("The range of the dose–volume histograms", Axis("Dose (Gy)", 0, levels[-1]), VOLUME)
    for name, (least, median, most) in facts["dvh"].items():
        chart.band(levels, least, most, run.colours[name])
        chart.line(levels, median, run.colours[name], 1.3)
    return chart.html()
