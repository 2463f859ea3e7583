"""The section on a search over continuous angles: where it sampled, and how its two bounds moved."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bixel.pipeline.report.charts import ACCENT, INK, chart_uri, new_chart
from bixel.pipeline.report.markup import colour_bar, palette, render
from bixel.pipeline.report.styles import Shown

BEST = "#e11d48"


def angle_search(runs: Sequence[Shown]) -> str:
    searches = [
        (run, facts, _samples_chart(facts["samples"]), _bounds_chart(run, facts["samples"]))
        for run in runs
        if (facts := run.result.summary.get("angles"))
    ]
    return (
        render("angles/section.html", runs, searches=searches, bar=colour_bar(palette("viridis"))) if searches else ""
    )


def _samples_chart(samples: list[dict[str, Any]]) -> str:
    gantry, couch, values = (np.array([sample[key] for sample in samples]) for key in ("gantry", "couch", "value"))
    if couch.any():
        axes, x, y = new_chart("Gantry (°)", "Couch (°)", 3.7), gantry, couch
    elif gantry.shape[1] == 2:
        axes = new_chart("Gantry of the first free beam (°)", "Gantry of the second (°)", 3.7)
        x, y = gantry[:, :1], gantry[:, 1:]
    else:
        axes = new_chart("Gantry of each free beam (°)", "Value of the set", 3.7, left_inches=0.95)
        x, y = gantry, np.broadcast_to(values[:, None], gantry.shape)
        axes.set_ylim(*(values.min() + np.array([-0.05, 1]) * (np.quantile(values, 0.8) - values.min() or 1)))
    worst_first = np.argsort(-values, kind="stable")
    colours = palette("viridis")[(255 * np.searchsorted(np.sort(values), values) / len(values)).astype(int)] / 255
    axes.scatter(x[worst_first], y[worst_first], 11, np.repeat(colours[worst_first], x.shape[1], axis=0), linewidths=0)
    axes.plot(x[values.argmin()], y[values.argmin()], "o", ms=10, mfc="none", mec=BEST, mew=1.5, clip_on=False)
    return chart_uri(axes)


def _bounds_chart(run: Shown, samples: list[dict[str, Any]]) -> str:
    axes, history = new_chart("Seconds", "Value", 3.7, left_inches=0.95), run.result.history
    bounds = np.array([sample["lower_bound"] for sample in samples], dtype=np.float64)
    axes.step(history["seconds"], history["objective"], where="post", color=ACCENT, linewidth=1.6)
    axes.step(history["seconds"], bounds, where="post", color=INK, linewidth=1.2, dashes=(4, 2))
    return chart_uri(axes)
