"""Dose over CT in three planes through the target.

A plane is a picture with SVG contours on top, both laid out in mm. That is several times quicker than a Matplotlib
figure, and the contours stay sharp in print and can name their structure.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image

from bixel.datasets.case import TISSUE_DENSITY
from bixel.datasets.grid import Floats, Grid, Indices
from bixel.pipeline.report.markup import colour_bar, data_uri, palette, render
from bixel.pipeline.report.styles import BODY_COLOUR, Shown
from bixel.pipeline.result import Result

MARGIN_MM = 18
PIXELS = 520  # along a plane's longer side
WHITE_DENSITY = 1.9
FADE = (0.03, 0.25)  # the colour wash comes in between these shares of the highest dose


@dataclass(frozen=True)
class View:
    """Axes are those of arrays, (z, y, x). DICOM's x runs to the patient's left, y to the back and z to the head."""

    name: str
    normal: int
    down: int
    across: int
    sign: int  # -1 where the coordinate falls down the page
    sides: str  # top, right, bottom, left


VIEWS = (View("Axial", 0, 1, 2, 1, "ALPR"), View("Coronal", 1, 0, 2, -1, "SLIR"), View("Sagittal", 2, 0, 1, -1, "SPIA"))


@dataclass(frozen=True)
class Plane:
    view: View
    at_mm: float
    box: tuple[float, float, float, float]  # left, top, width and height on the page, in mm
    picture: str
    contours: dict[str, str]  # an SVG path for each structure that the plane cuts


def dose_wash() -> NDArray[np.uint8]:
    """RGBA colours from no dose to the highest. `bixel.plot_dose` has them too."""
    wash = palette("turbo", 0.08, 0.93)
    wash[:, 3] = np.interp(np.linspace(0, 1, 256), FADE, (0, 180))
    return wash


def dose_planes(runs: Sequence[Shown]) -> str:
    drawn = [(run, run.result.case.grid) for run in runs if run.result.case.grid]
    if not drawn:
        return ""
    top_gy = max(run.result.evaluation.highest() for run, _ in drawn) or 1.0
    wash = dose_wash()
    rows = [(run, planes_of(run.result, grid, top_gy, wash)) for run, grid in drawn]
    capped = any(
        run.result.evaluation.dose.values.max() > top_gy for run, _ in drawn
    )  # by tissue that is in no structure
    ticks = [t for t in MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(0, top_gy) if t < 0.88 * top_gy]
    cut = [name for name in runs[0].colours if any(name in plane.contours for _, row in rows for plane in row)]
    bar = colour_bar(wash)
    return render(
        "planes.html",
        runs,
        rows=rows,
        top_gy=top_gy,
        capped=capped,
        ticks=ticks,
        bar=bar,
        cut=cut,
        body_colour=BODY_COLOUR,
    )


def planes_of(result: Result, grid: Grid, top_gy: float, wash: NDArray[np.uint8]) -> list[Plane]:
    shares, centre = result.evaluation.dose.values.reshape(grid.shape) / top_gy, centre_of(result, grid)
    return [plane_of(result, grid, view, centre[view.normal], shares, wash) for view in VIEWS]


def plane_of(
    result: Result,
    grid: Grid,
    view: View,
    step: int,
    shares: Floats,
    wash: NDArray[np.uint8],
    only: Container[str] = (),
) -> Plane:
    """`shares`, from 0 to 1, in the colours of `wash` over the CT. With `only`, a close view of those structures."""
    case, at_mm = result.case, float(grid.axis_mm(view.normal)[step])
    cuts = {
        name: _cut(voxels, grid, view, step) for name, voxels in case.structures.items() if not only or name in only
    }
    masks = {name: mask for name, mask in cuts.items() if mask.any()}
    left, right, top, bottom = _window(result, grid, view, step, list(masks.values()), close=bool(only))
    pixel_mm = max(right - left, bottom - top) / PIXELS
    across, down = _pixel_centres(left, right, pixel_mm), view.sign * _pixel_centres(top, bottom, pixel_mm)
    grey = np.zeros((len(down), len(across)))
    if case.image:
        grey = _sample(case.image.density, case.image.grid, view, at_mm, down, across) / WHITE_DENSITY
    colour = Image.fromarray(_bytes(_sample(shares, grid, view, at_mm, down, across)))
    colour.putpalette(wash.tobytes(), "RGBA")
    picture = Image.alpha_composite(Image.fromarray(_bytes(grey)).convert("RGBA"), colour.convert("RGBA"))
    uri = data_uri(picture.convert("RGB"), "jpeg", quality=92, subsampling=0)
    contours = {name: _outline(mask, grid, view) for name, mask in masks.items()}
    return Plane(view, at_mm, (left, top, right - left, bottom - top), uri, contours)


def centre_of(result: Result, grid: Grid) -> list[int]:
    """Along each axis, the slice nearest the targets' centroid that cuts one. With no target, the hottest voxel."""
    targets = [result.case.structures[name] for name in result.case.targets]
    voxels = np.concatenate(targets) if targets else np.array([result.dose.argmax()])
    return [int(steps[np.abs(steps - steps.mean()).argmin()]) for steps in np.unravel_index(voxels, grid.shape)]


def _window(
    result: Result, grid: Grid, view: View, step: int, masks: Sequence[NDArray[np.bool_]], *, close: bool
) -> list[float]:
    """Left, right, top and bottom on the page, in mm: about the body contour, or else all tissue, couch included."""
    across, down, image = grid.axis_mm(view.across), grid.axis_mm(view.down), result.case.image
    rest = result.dose.reshape(grid.shape).take([step], view.normal).squeeze(view.normal) > 0
    if image:
        at_mm = float(grid.axis_mm(view.normal)[step])
        rest = _sample(image.density, image.grid, view, at_mm, down, across) > TISSUE_DENSITY
    has_body = close or any(2 * mask.sum() > rest.sum() for mask in masks)
    shown = np.logical_or.reduce(masks if has_body else [rest, *masks])
    if not shown.any():
        shown = ~shown
    edges = []
    for axis, mm in ((view.across, across[shown.any(axis=0)]), (view.down, view.sign * down[shown.any(axis=1)])):
        margin = MARGIN_MM + grid.spacing_mm[axis] / 2
        edges += [float(mm.min()) - margin, float(mm.max()) + margin]
    return edges


def _pixel_centres(low: float, high: float, pixel_mm: float) -> Floats:
    count = max(1, round((high - low) / pixel_mm))
    return low + (np.arange(count, dtype=np.float64) + 0.5) * (high - low) / count


def _sample(values: NDArray[Any], grid: Grid, view: View, at_mm: float, down: Floats, across: Floats) -> Floats:
    """Trilinear values on a plane's pixels; zero outside the grid."""
    for axis, mm in ((view.normal, np.array([at_mm])), (view.across, across), (view.down, down)):
        last = grid.shape[axis] - 1
        steps = (mm - grid.origin_mm[axis]) / grid.spacing_mm[axis]
        inside = np.abs(steps - last / 2) <= last / 2 + 0.5
        share, below = np.modf(steps.clip(0, last))
        index, shape = below.astype(np.intp), [-1 if other == axis else 1 for other in range(3)]
        lower, upper = values.take(index, axis), values.take(np.minimum(index + 1, last), axis)
        values = lower * (inside * (1 - share)).reshape(shape) + upper * (inside * share).reshape(shape)
    return values.squeeze(view.normal)


def _bytes(shares: Floats) -> NDArray[np.uint8]:
    return (255 * shares + 0.5).clip(0, 255).astype(np.uint8)


def _cut(voxels: Indices, grid: Grid, view: View, step: int) -> NDArray[np.bool_]:
    mask = np.zeros(grid.size, dtype=bool)
    mask[voxels] = True
    return np.asarray(mask.reshape(grid.shape).take(step, view.normal))


def _outline(mask: NDArray[np.bool_], grid: Grid, view: View) -> str:
    axes = [view.across, view.down]
    origin, spacing = np.take(grid.origin_mm, axes), np.take(grid.spacing_mm, axes)
    loops = []
    for line in contour_generator(z=np.pad(mask, 1)).lines(0.5):  # padded, so that every line closes
        points = (origin + (np.asarray(line) - 1) * spacing) * (1, view.sign)
        loops.append("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in points.tolist()) + "Z")
    return "".join(loops)
