"""Dose-volume histograms on Matplotlib axes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bixel.pipeline.evaluation.dvh import cumulative_percent, dose_levels
from bixel.pipeline.report.dvh import goal_points, is_marker
from bixel.pipeline.report.styles import Shown
from bixel.pipeline.views.axes import Names, Plans, Reference, add_legend, chosen, panels, shown

LEGEND_ROWS = 20


def plot_dvh(plans: Plans, structures: Names = None, *, reference: Reference = None, ax: Axes | None = None) -> Axes:
    """Draw the cumulative DVHs of one plan or several on one Matplotlib axes, `ax` or a new one, and return it.

    `plans` is a result or a run folder, a list of them, a dict of them by label, or a cohort. Each plan has a line
    style, and each of `structures` (by default all) a colour. Triangles mark goals. The dose is the one that the
    verdict is on. `reference` is another dose to draw, in any form that `evaluate` takes.
    """
    runs = shown(plans, reference)
    names = chosen(runs, structures)
    (axes,) = panels(ax, 1, (7.5, 4.2))
    earlier = axes.get_xlim()[1] if axes.has_data() else 0.0
    _draw(axes, runs, names)
    axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", xlim=(0, max(earlier, axes.get_xlim()[1])))
    axes.grid(True, alpha=0.3)
    entries = [(Line2D([], [], color=runs[0].colours[name]), name) for name in names]
    entries += [(Line2D([], [], color="0.3", dashes=run.dashes), run.label) for run in runs if len(runs) > 1]
    add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(entries) // LEGEND_ROWS)
    return axes


def _draw(axes: Axes, runs: Sequence[Shown], names: Sequence[str]) -> None:
    """Curves, goals, and on the axis the doses of structures that are too small for a curve."""
    levels = dose_levels(max(run.result.evaluation.highest() for run in runs))
    right = levels[-1]
    for run in runs:
        seen = run.result.evaluation
        for name in reversed([name for name in names if len(seen.case.structures.get(name, ()))]):  # targets on top
            if all(is_marker(other, name) for other in runs):
                axes.plot(seen.mean(name), 0, "D", color=run.colours[name], ms=5, mec="white", mew=0.7, clip_on=False)
                continue
            percent = cumulative_percent(seen.doses(name)[0], levels)
            end = np.count_nonzero(percent) + 1
            axes.plot(levels[:end], percent[:end], color=run.colours[name], linewidth=1.6, dashes=run.dashes)
        for name, dose_gy, volume, at_least, _ in goal_points(run, 1.25 * levels[-1]):
            if name in names:
                right = max(right, dose_gy)
                marker = "^" if at_least else "v"
                axes.plot(dose_gy, volume, marker, color=run.colours[name], ms=7.5, mec="white", mew=0.7, clip_on=False)
    axes.set(xlim=(0, 1.03 * right), ylim=(0, 102))
