"""A slice of the dose over the CT, on Matplotlib axes whose coordinates are the patient's."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.errors import InputError, suggest
from bixel.pipeline.report.palettes import Wash
from bixel.pipeline.report.slices.planes import VIEWS, WHITE_DENSITY, View, centre_of
from bixel.pipeline.report.styles import Shown
from bixel.pipeline.views.axes import (
    Names,
    Plans,
    Reference,
    SomeAxes,
    add_legend,
    chosen,
    is_one,
    panels,
    plain,
    shown,
)

MARGIN_MM = 15.0
_SIDES = ((0.5, 0.96), (0.97, 0.5), (0.5, 0.04), (0.03, 0.5))  # top, right, bottom, left


def plot_dose(
    plans: Plans,
    plane: str = "axial",
    *,
    at_mm: float | None = None,
    index: int | None = None,
    structures: Names = None,
    isodoses: Sequence[float] = (),
    max_gy: float | None = None,
    reference: Reference = None,
    ax: SomeAxes = None,
) -> Any:
    """Draw a slice of the dose that the verdict is on, over the CT and with the outlines of `structures`.

    `plane` is "axial", "coronal" or "sagittal". The slice is the one nearest `at_mm`, a DICOM patient coordinate; or
    that of `index` in the dose array; or else the one through the targets' middle. `isodoses` are lines, in Gy, and
    `max_gy` is the top of the colour scale. `plans` and `reference` are as in `plot_dvh`.

    One plan takes and returns one Matplotlib axes. Several take and return an array of them, and share a colour scale.
    """
    runs, views = shown(plans, reference), {view.name.lower(): view for view in VIEWS}
    if (view := views.get(str(plane).lower())) is None:
        raise InputError(f"There is no plane {plane!r}. {suggest(str(plane), views)}")
    if max_gy is not None and not max_gy > 0:
        raise InputError(f"max_gy must be above 0, not {max_gy!r}.")
    steps, names = [_step(run, view, at_mm, index) for run in runs], chosen(runs, structures)
    steps = [
        steps[0] if run.result.case.id == runs[0].result.case.id else step
        for run, step in zip(runs, steps, strict=True)
    ]
    top_gy = max_gy or max(run.result.evaluation.highest() for run in runs) or 1.0
    every = panels(ax, len(runs), (5.6, 5.0))
    for axes, run, step in zip(every, runs, steps, strict=True):
        wash = _draw(axes, run, view, step, top_gy, np.ravel(isodoses).tolist())
        _outline(axes, run, view, step, names)
        where = f"{view.name}, {'zyx'[view.normal]} = {_grid(run).axis_mm(view.normal)[step]:.4g} mm"
        axes.set_title(f"{plain(run.label)}\n{where}" if len(runs) > 1 else where, fontsize="medium")
    capped = any(run.result.evaluation.dose.values.max() > 1.001 * top_gy for run in runs)
    bar = axes.figure.colorbar(wash, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend="max" if capped else "neither")
    bar.ax.set_facecolor("0.35")  # the wash is seen over tissue
    bar.set_label("Dose (Gy)")
    return every[0] if is_one(plans) and len(runs) == 1 else np.array(every, dtype=object)


def _grid(run: Shown) -> Grid:
    if (grid := run.result.case.grid) is None:
        raise InputError(f"The case {run.result.case.name!r} has matrices but no grid, so its dose has no slices.")
    return grid


def _step(run: Shown, view: View, at_mm: float | None, index: int | None) -> int:
    grid = _grid(run)
    count, (low, high) = grid.shape[view.normal], grid.bounds_mm[:, view.normal]
    if at_mm is not None and index is not None:
        raise InputError("Give the slice by at_mm or by index, and not by both.")
    if index is not None:
        if not isinstance(index, numbers.Integral) or not -count <= index < count:
            raise InputError(f"There is no slice {index!r}: the dose has {count} {view.name.lower()} ones, from 0.")
        return int(index) % count
    if at_mm is None:
        return centre_of(run.result, grid)[view.normal]
    if not low <= at_mm <= high:
        raise InputError(f"at_mm is {at_mm:g}, but the dose's {'zyx'[view.normal]} runs from {low:g} to {high:g} mm.")
    return int(np.abs(grid.axis_mm(view.normal) - at_mm).argmin())


def _draw(axes: Axes, run: Shown, view: View, step: int, top_gy: float, isodoses: Sequence[float]) -> AxesImage:
    def picture(values: ArrayLike, grid: Grid, **colours: Any) -> AxesImage:
        (left, right), (first, last) = grid.bounds_mm[:, view.across], grid.bounds_mm[:, view.down]
        return axes.imshow(
            values,
            origin="lower",
            extent=(left, right, first, last),
            aspect="equal",
            interpolation="bilinear",
            **colours,
        )

    case, grid = run.result.case, _grid(run)
    axes.set_facecolor("black")
    if image := case.image:
        apart = np.abs(image.grid.axis_mm(view.normal) - grid.axis_mm(view.normal)[step])
        if apart.min() <= image.grid.spacing_mm[view.normal]:
            picture(
                image.density.take(apart.argmin(), view.normal), image.grid, cmap="gray", vmin=0, vmax=WHITE_DENSITY
            )
    dose = run.result.evaluation.dose.values.reshape(grid.shape).take(step, view.normal)
    colours = ListedColormap(Wash.of_dose(top_gy).colours / 255)
    wash = picture(dose, grid, cmap=colours, vmin=0, vmax=top_gy, interpolation_stage="data")
    across, down = grid.axis_mm(view.across), grid.axis_mm(view.down)
    if (levels := sorted({gy for gy in isodoses if dose.min() < gy < dose.max()})) and min(dose.shape) > 1:
        lines = axes.contour(across, down, dose, levels, colors="white", linewidths=0.7, linestyles="dashed")
        axes.clabel(lines, fmt="%g", fontsize="x-small")
    patient = np.take(case.calculated, [step], view.normal).squeeze(view.normal)
    patient = patient if patient.any() else ~patient
    across, down = across[patient.any(axis=0)], down[patient.any(axis=1)]
    axes.set_xlim(across[0] - MARGIN_MM, across[-1] + MARGIN_MM)
    axes.set_ylim(*(down[0] - MARGIN_MM, down[-1] + MARGIN_MM)[:: -view.sign])
    axes.set(xlabel=f"{'zyx'[view.across]} (mm)", ylabel=f"{'zyx'[view.down]} (mm)")
    for letter, place in zip(view.sides, _SIDES, strict=True):
        axes.text(*place, letter, transform=axes.transAxes, color="white", ha="center", va="center", fontsize="small")
    return wash


def _outline(axes: Axes, run: Shown, view: View, step: int, names: Sequence[str]) -> None:
    grid, structures, entries = _grid(run), run.result.case.structures, []
    origin, spacing = (np.take(own, [view.across, view.down]) for own in (grid.origin_mm, grid.spacing_mm))
    for name in (name for name in reversed(names) if name in structures):  # targets on top
        steps = np.unravel_index(structures[name], grid.shape)
        if (cut := steps[view.normal] == step).any():
            mask = np.zeros((grid.shape[view.down] + 2, grid.shape[view.across] + 2))  # so that every line closes
            mask[steps[view.down][cut] + 1, steps[view.across][cut] + 1] = 1
            loops = [origin + (np.asarray(line) - 1) * spacing for line in contour_generator(z=mask).lines(0.5)]
            edged = [withStroke(linewidth=2.6, foreground="white", alpha=0.8)]  # or red would be lost on the red wash
            colour = run.colours[name]
            axes.add_collection(LineCollection(loops, colors=colour, linewidths=1.4, path_effects=edged), autolim=False)
            entries.append((Line2D([], [], color=colour), name))
    add_legend(axes, entries[::-1], loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4, ncols=3)
