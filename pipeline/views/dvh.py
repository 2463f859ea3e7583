"""Dose-volume histograms on Matplotlib axes."""

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bixel.pipeline.report.charts import draw_dvh
from bixel.pipeline.views.axes import Names, Plans, Reference, add_legend, chosen, panels, shown

LEGEND_ROWS = 20


def plot_dvh(plans: Plans, structures: Names = None, *, reference: Reference = None, ax: Axes | None = None) -> Axes:
    """Draw the cumulative DVHs of one plan or several on one Matplotlib axes, `ax` or a new one, and return it.

    `plans` is a result or a run folder, a list of them, a dict of them by label, or a cohort. Each plan has a line
    style, and each of `structures` (by default all) a colour. Triangles mark goals. The dose is the one that the
    verdict is on. `reference` is another dose to draw, as in `report`.
    """
    runs = shown(plans, reference)
    names = chosen(runs, structures)
    (axes,) = panels(ax, 1, (7.5, 4.2))
    earlier = axes.get_xlim()[1] if axes.has_data() else 0.0
    draw_dvh(axes, runs, names)
    axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", xlim=(0, max(earlier, axes.get_xlim()[1])))
    axes.grid(True, alpha=0.3)
    entries = [(Line2D([], [], color=runs[0].colours[name]), name) for name in names]
    entries += [(Line2D([], [], color="0.3", dashes=run.dashes), run.label) for run in runs if len(runs) > 1]
    add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(entries) // LEGEND_ROWS)
    return axes
