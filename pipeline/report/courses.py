"""The section on simulated courses of treatment."""

from collections.abc import Sequence
from typing import Any

from bixel.pipeline.report.charts import chart_uri, new_chart
from bixel.pipeline.report.markup import render
from bixel.pipeline.report.styles import Shown


def courses(runs: Sequence[Shown]) -> str:
    found = [(run, facts, _bands(run, facts)) for run in runs if (facts := run.result.summary.get("courses"))]
    return render("courses.html", runs, simulations=found) if found else ""


def _bands(run: Shown, facts: dict[str, Any]) -> str:
    axes, levels = new_chart("Dose (Gy)", "Volume (%)", 3.7), facts["levels"]
    for name, (least, median, most) in facts["dvh"].items():
        axes.fill_between(levels, least, most, color=run.colours[name], alpha=0.3, linewidth=0)
        axes.plot(levels, median, color=run.colours[name], linewidth=1)
    axes.set(xlim=(0, levels[-1]), ylim=(0, 102))
    return chart_uri(axes)
