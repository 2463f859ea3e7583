"""A plane through the patient: a picture with SVG lines on top, both laid out in mm.

These show without a script. Where one runs, viewer.js draws the same things again for any slice.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from contourpy import contour_generator
from numpy.typing import NDArray
from PIL import Image

from bixel.datasets.anatomy.grid import Floats, Grid, tissue
from bixel.datasets.anatomy.shape import FULL, Shape
from bixel.pipeline.report.markup import data_uri
from bixel.pipeline.report.palettes import Wash
from bixel.pipeline.report.slices.veil import Veil
from bixel.pipeline.report.slices.volumes import Volume, along, bounds_of
from bixel.pipeline.result import Result

PIXELS = 520  # along a plane's longer side
WHITE_DENSITY = 1.9
ASPECTS = (0.35, 1.4)  # the least and the most width of a plane, over its height
FILLED = 15  # a cell that lies wholly inside a structure
EDGE = 0.499 * FILLED
CELL_MM = 1.3  # a contour needs none finer

Box = tuple[float, float, float, float]  # left, top, width and height on the page, in mm


@dataclass(frozen=True)
class View:
    """Axes are those of arrays, (z, y, x). DICOM's x runs to the patient's left, y to the back and z to the head."""

    name: str
    normal: int
    down: int
    across: int
    sign: int  # -1 where the coordinate falls down the page
    sides: str  # top, right, bottom, left

    def on_page(self, zyx: Floats) -> Floats:
        """Points or directions, as across and down."""
        return np.asarray(zyx[..., [self.across, self.down]] * (1, self.sign))


VIEWS = (View("Axial", 0, 1, 2, 1, "ALPR"), View("Coronal", 1, 0, 2, -1, "SLIR"), View("Sagittal", 2, 0, 1, -1, "SPIA"))


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The part of a case that its planes show."""

    grid: Grid  # of the dose
    bounds_mm: Floats  # the least and the greatest (z, y, x)
    density: Volume | None
    structures: dict[str, Volume]  # how full each cell is, up to FILLED
    veil: Veil | None  # which the volumes here have been through

    @classmethod
    def of(cls, result: Result, veil: Veil | None, only: Collection[str] = ()) -> "Anatomy":
        """About the body contour, or else all tissue, couch included. With `only`, close about those structures."""
        case, grid, image = result.case, result.case.grid, result.case.image
        assert grid is not None
        names = [name for name, voxels in case.structures.items() if len(voxels) and (not only or name in only)]
        shapes = {name: case.shape_of(name) for name in names}
        corners = [shape.grid.bounds_mm for shape in shapes.values()]
        rest = tissue(image, grid).reshape(grid.shape) if image and case.structures_only else case.calculated
        largest = max((len(case.structures[name]) for name in names), default=0)
        if not (only and names) and 2 * largest <= np.count_nonzero(rest):
            corners.append(bounds_of(rest, grid) if rest.any() else grid.bounds_mm)
        low, high = np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))
        margin = max(12.0, 0.08 * float(np.median(high - low)))
        bounds = np.array([low - margin, high + margin])
        density = Volume(image.grid, image.density).within(bounds) if image else None
        structures = {name: _filling(shape) for name, shape in shapes.items()}
        if veil:
            bounds[:, 0] = bounds[:, 0].clip(*veil.slices_mm)
            density = veil.density(density) if density else None
            structures = {name: kept for name, own in structures.items() if (kept := veil.structure(own))}
        return cls(grid, bounds, density, structures, veil)

    def shown(self, values: Floats) -> Volume:
        """As much of a dose as the page may hold."""
        return self.veil.dose(values) if self.veil else Volume(self.grid, values)

    def box(self, view: View) -> Box:
        corners = view.on_page(self.bounds_mm)
        (x, y), (width, height) = corners.mean(axis=0).tolist(), np.ptp(corners, axis=0).tolist()
        width, height = max(width, ASPECTS[0] * height), max(height, width / ASPECTS[1])
        return round(x - width / 2, 1), round(y - height / 2, 1), round(width, 1), round(height, 1)


def _filling(shape: Shape) -> Volume:
    strides = np.minimum(CELL_MM // np.array(shape.grid.spacing_mm), np.array(shape.grid.shape) // 16)
    thinned = Volume(shape.grid, shape.shares).every(strides.clip(1).astype(np.int64))
    return Volume(thinned.grid, thinned.values // ((FULL + 1) // (FILLED + 1)))


@dataclass(frozen=True)
class Plane:
    view: View
    at_mm: float
    box: Box
    picture: str
    contours: dict[str, str]  # an SVG path for each structure that the plane cuts
    isodoses: list[str]  # and for each level


def plane_of(
    anatomy: Anatomy, view: View, step: int, washed: Volume, wash: Wash, levels: Sequence[float] = ()
) -> Plane:
    """`washed` in the colours of `wash` over the CT, with a line at each of `levels`."""
    at_mm, box = float(anatomy.grid.axis_mm(view.normal)[step]), anatomy.box(view)
    (left, top, width, height), pixel_mm = box, max(box[2:]) / PIXELS
    across, down = _pixel_centres(left, width, pixel_mm), view.sign * _pixel_centres(top, height, pixel_mm)

    def sampled(volume: Volume) -> NDArray[np.float32]:
        cut = _cut(volume, view, at_mm)
        return along(along(cut, 1, volume.grid, view.across, across), 0, volume.grid, view.down, down)

    grey = np.zeros((len(down), len(across)), dtype=np.uint8)
    if anatomy.density:
        grey = (sampled(anatomy.density) * (255 / WHITE_DENSITY) + 0.5).clip(0, 255).astype(np.uint8)
    colour = Image.fromarray(wash.shades(sampled(washed)))
    colour.putpalette(wash.colours.tobytes(), "RGBA")
    picture = Image.alpha_composite(Image.fromarray(grey).convert("RGBA"), colour.convert("RGBA"))
    uri = data_uri(picture.convert("RGB"), "jpeg", quality=90, subsampling=0)
    contours = {name: _lines(own, view, at_mm, [EDGE])[0] for name, own in anatomy.structures.items()}
    cut = {name: path for name, path in contours.items() if path}
    return Plane(view, at_mm, box, uri, cut, _lines(washed, view, at_mm, levels))


def centre_of(result: Result, grid: Grid) -> list[int]:
    """Along each axis, the slice nearest the targets' centroid that cuts one. With no target, the hottest voxel."""
    targets = [voxels for name in result.case.targets if len(voxels := result.case.structures[name])]
    voxels = np.concatenate(targets) if targets else np.array([result.dose.argmax()])
    return [int(steps[np.abs(steps - steps.mean()).argmin()]) for steps in np.unravel_index(voxels, grid.shape)]


def _pixel_centres(low: float, length: float, pixel_mm: float) -> Floats:
    count = max(1, round(length / pixel_mm))
    return low + (np.arange(count, dtype=np.float64) + 0.5) * length / count


def _cut(volume: Volume, view: View, at_mm: float) -> NDArray[np.float32]:
    """Down by across, on the volume's own cells."""
    return along(volume.values, view.normal, volume.grid, view.normal, np.array([at_mm])).squeeze(view.normal)


def _lines(volume: Volume, view: View, at_mm: float, levels: Sequence[float]) -> list[str]:
    if not (levels and (cut := _cut(volume, view, at_mm)).any()):
        return [""] * len(levels)
    origin, spacing = view.on_page(np.array([volume.grid.origin_mm, volume.grid.spacing_mm]))
    generator: Any = contour_generator(z=np.pad(cut, 1))  # padded, so that every line closes
    loops = ([(origin + (line - 1) * spacing).round(1) for line in generator.lines(level)] for level in levels)
    return ["".join(f"M{' '.join(map(str, loop.ravel().tolist()))}Z" for loop in own) for own in loops]
