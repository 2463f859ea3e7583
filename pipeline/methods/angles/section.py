"""The section on a search over continuous angles: where it sampled, and how its two bounds moved."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bixel.pipeline.report.charts import ACCENT, INK, Axis, Chart
from bixel.pipeline.report.markup import colour_bar, render
from bixel.pipeline.report.palettes import RANK, hex_of, palette
from bixel.pipeline.report.styles import Shown

BEST = "#e11d48"
SHADES = 16


def angle_search(runs: Sequence[Shown]) -> str:
    searches = [
        (run, facts, _samples_chart(facts["samples"]), _bounds_chart(run, facts["samples"]))
        for run in runs
        if (facts := run.result.summary.get("angles"))
    ]
    return render("angles/section.html", runs, searches=searches, bar=colour_bar(palette(RANK))) if searches else ""


def _samples_chart(samples: list[dict[str, Any]]) -> str:
    gantry, couch, values = (np.array([sample[key] for sample in samples]) for key in ("gantry", "couch", "value"))
    if couch.any():
        x, y = gantry, couch
        axes = Axis.about("Gantry (°)", x), Axis.about("Couch (°)", y)
    elif gantry.shape[1] == 2:
        x, y = gantry[:, :1], gantry[:, 1:]
        axes = Axis.about("Gantry of the first free beam (°)", x), Axis.about("Gantry of the second (°)", y)
    else:
        x, y = gantry, np.broadcast_to(values[:, None], gantry.shape)
        better = [values.min(), np.quantile(values, 0.8)]
        axes = Axis.about("Gantry of each free beam (°)", x), Axis.about("Value of the set", better)
    chart, shades = Chart("The sampled angles", *axes), SHADES * np.searchsorted(np.sort(values), values) // len(values)
    for shade in np.unique(shades)[::-1]:  # the best on top
        chart.dots(x[shades == shade], y[shades == shade], hex_of(palette(RANK)[255 * shade // (SHADES - 1)]), 5)
    chart.rings(x[values.argmin()], y[values.argmin()], BEST, 13, 2)
    return chart.html()


def _bounds_chart(run: Shown, samples: list[dict[str, Any]]) -> str:
    seconds, best = run.result.history["seconds"], run.result.history["objective"]
    bounds = np.array([sample["lower_bound"] for sample in samples], dtype=np.float64)
    axes = Axis.about("Seconds", seconds), Axis.about("Value", np.concatenate([best, bounds]))
    chart = Chart("The best value and the lower bound over time", *axes)
    steps = np.repeat(seconds, 2)[1:]  # each value holds until the next
    chart.line(steps, np.repeat(best, 2)[:-1], ACCENT)
    chart.line(steps, np.repeat(bounds, 2)[:-1], INK, 1.5, (4, 2))
    return chart.html()
