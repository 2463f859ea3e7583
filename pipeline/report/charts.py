"""Line charts. They hold no user text, which needs fonts, and no mathtext, which is not thread-safe."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from PIL import Image

from bixel.datasets.errors import InputError
from bixel.pipeline.aims.goals import bind_goal
from bixel.pipeline.evaluation.dvh import cumulative_percent, dose_levels
from bixel.pipeline.job.method import METHOD_NAMES, method_named
from bixel.pipeline.report.markup import data_uri, number
from bixel.pipeline.report.styles import Shown

INK, RULE, ACCENT = "#475569", "#e2e8f0", "#0f4c81"
WIDTH_INCHES, DPI = 6.4, 180


def new_chart(x_label: str, y_label: str, height_inches: float, left_inches: float = 0.6) -> Axes:
    # Fixed margins: a layout engine would draw everything twice.
    figure = Figure(figsize=(WIDTH_INCHES, height_inches), dpi=DPI, facecolor="white")
    figure.set_layout_engine("none")
    left, bottom = left_inches / WIDTH_INCHES, 0.46 / height_inches
    axes = figure.add_axes((left, bottom, 0.975 - left, 0.975 - bottom), facecolor="white")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(INK)
    axes.tick_params(length=0, pad=5, labelsize=8.5, labelcolor=INK)
    axes.grid(True, color=RULE, linewidth=0.7)
    axes.set_axisbelow(True)
    axes.locator_params(nbins=7, steps=[1, 2, 5, 10])
    for axis, label, place in (
        (axes.xaxis, x_label, (0.5, -0.27 / (height_inches * (0.975 - bottom)))),
        (axes.yaxis, y_label, ((0.18 - left_inches) / (WIDTH_INCHES * (0.975 - left)), 0.5)),
    ):
        axis.set_label_text(label, color=INK, fontsize=9)
        axis.set_label_coords(*place)
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 6)))
    axes.set_title("", y=1)  # a placed title saves measuring every tick label
    return axes


def chart_uri(axes: Axes) -> str:
    canvas = FigureCanvasAgg(axes.figure)  # type: ignore[arg-type]
    pixels, size = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
    return data_uri(Image.frombuffer("RGBA", size, pixels).convert("RGB"), compress_level=1)


def dvh_chart(runs: Sequence[Shown], names: Sequence[str]) -> str:
    axes = new_chart("Dose (Gy)", "Volume (%)", 3.7)
    draw_dvh(axes, runs, names)
    return chart_uri(axes)


def draw_dvh(axes: Axes, runs: Sequence[Shown], names: Sequence[str]) -> None:
    """Curves and goals. `bixel.plot_dvh` draws with this too."""
    levels = dose_levels(max(run.result.evaluation.highest() for run in runs))
    right = levels[-1]
    for run in runs:
        structures, seen = run.result.case.structures, run.result.evaluation
        for name in reversed(names):  # targets on top
            if len(structures.get(name, ())):
                percent = cumulative_percent(seen.doses(name)[0], levels)
                end = np.count_nonzero(percent) + 1
                axes.plot(levels[:end], percent[:end], color=run.colours[name], linewidth=1.6, dashes=run.dashes)
        for name, dose_gy, volume, at_least in _goal_points(run):
            if name in names and dose_gy < 1.25 * levels[-1]:
                right = max(right, dose_gy)
                marker = "^" if at_least else "v"
                axes.plot(dose_gy, volume, marker, color=run.colours[name], ms=7.5, mec="white", mew=0.7, clip_on=False)
    axes.set(xlim=(0, 1.03 * right), ylim=(0, 102))


def _goal_points(run: Shown) -> list[tuple[str, float, float, bool]]:
    """Structure, dose, volume and direction of each goal that is a point on a DVH."""
    points = []
    for checked in run.verdict["goals"]:
        with suppress(InputError):  # a dose in % is not drawn
            goal = bind_goal(run.result.case, checked["structure"], checked["require"], None)
            asked = goal.requirement
            dose, volume = (asked.at, asked.bound) if asked.metric == "V" else (asked.bound, asked.at)
            if asked.metric in ("D", "V") and goal.to_percent(volume) <= 100:
                points.append((goal.structure, goal.to_gy(dose), goal.to_percent(volume), ">" in asked.comparison))
    return points


def convergence_chart(runs: Sequence[Shown]) -> str:
    """The objective against iterations or solves; between runs, where those differ in cost, against seconds."""
    column = "seconds" if len(runs) > 1 else "iteration"
    method = runs[0].result.summary["method"]
    label = method_named(method).steps if column == "iteration" and method in METHOD_NAMES else column.capitalize()
    axes = new_chart(label, "Objective", 2.7, left_inches=0.95)
    values = np.concatenate([run.result.history["objective"] for run in runs])
    values = values[np.isfinite(values)]
    if len(values) and 0 < 30 * values.min() < values.max():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    for run in runs:
        x, y = run.result.history[column], run.result.history["objective"]
        axes.plot(x, y, color=ACCENT, linewidth=1.6, dashes=run.dashes, marker="o", markevery=[-1], markersize=4)
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=column == "iteration", min_n_ticks=1))
    return chart_uri(axes)
