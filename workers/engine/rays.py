"""Divergent rays: where voxels project to, and how much matter lies before them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid, Image, Singles
from bixel.datasets.store.arrays import aligned_empty
from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import inlined, kernel
from bixel.workers import lanes


@dataclass(frozen=True)
class View:
    """A beam's eye view. A point is (u, v, t): its projection onto the isocentre plane, and its distance from the
    source along the central axis."""

    axes: Floats
    isocentre_mm: Floats
    sad_mm: float

    @property
    def source_mm(self) -> Floats:
        source: Floats = self.isocentre_mm - self.sad_mm * self.axes[2]
        return source

    @property
    def frame(self) -> Singles:
        """For `projected`: three rows that give u·t, v·t and t from (x, y, z, 1)."""
        rows = np.column_stack([self.axes, -self.axes @ self.source_mm])
        return np.asarray(rows * [[self.sad_mm], [self.sad_mm], [1]], dtype=np.float32)

    def project(self, points_mm: Singles) -> Singles:
        _project(points_mm, self.source_mm, self.axes, self.sad_mm, seen := np.empty(points_mm.shape, points_mm.dtype))
        return seen


@kernel
def _project(points: Singles, source: Floats, axes: Floats, sad: float, seen: Singles) -> None:
    for i in range(len(points)):
        x, y, z = points[i, 0] - source[0], points[i, 1] - source[1], points[i, 2] - source[2]
        t = axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z
        if t < 1:  # beside or behind the source: far outside every field
            seen[i, 0], seen[i, 1], seen[i, 2] = 1e6, 1e6, 1
            continue
        zoom = sad / t
        seen[i, 0] = zoom * (axes[0, 0] * x + axes[0, 1] * y + axes[0, 2] * z)
        seen[i, 1] = zoom * (axes[1, 0] * x + axes[1, 1] * y + axes[1, 2] * z)
        seen[i, 2] = t


@inlined
def projected(points: Singles, first: int, frame: Singles) -> tuple[Any, Any, Any]:
    """`View.project` of a vector of points, from rows of x, y and z."""
    x, y, z = lanes.load_row(points, 0, first), lanes.load_row(points, 1, first), lanes.load_row(points, 2, first)
    t = lanes.greatest(frame[2, 0] * x + frame[2, 1] * y + frame[2, 2] * z + frame[2, 3], 1)
    per_t = 1 / t
    u = (frame[0, 0] * x + frame[0, 1] * y + frame[0, 2] * z + frame[0, 3]) * per_t
    v = (frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z + frame[1, 3]) * per_t
    return lanes.if_less(1, t, u, 1e6), v, t


def cropped(image: Image) -> Image:
    """The image without the empty air around it, which rays need not walk through."""
    matter = image.density > 0.01
    if not matter.any():
        return image
    spans = [np.flatnonzero(matter.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    density = np.ascontiguousarray(image.density[tuple(slice(span[0], span[-1] + 1) for span in spans)])
    origin = [image.grid.axis_mm(axis)[span[0]] for axis, span in enumerate(spans)]
    return Image(Grid.of(density.shape, image.grid.spacing_mm, origin), density)


def march(image: Image, view: View, rays: Singles, planes: int) -> Singles:
    """Planes × rays: the radiological depth in mm of water, from the first plane on.

    `rays` has four rows: u, v, the t of the first plane, and the step in t to the next. They come in whole vectors.
    """
    spacing = np.array(image.grid.spacing_mm[::-1])
    source, axes = (view.source_mm - image.grid.origin_mm[::-1]) / spacing + 0.5, view.axes / spacing
    u, v, _, gap = np.abs(rays).max(axis=1)
    parts = max(1, math.ceil(gap * (np.array([u / view.sad_mm, v / view.sad_mm, 1]) @ np.abs(axes)).max()))
    frame = np.vstack([axes[:2] / view.sad_mm, axes[2], source]).astype(np.float32)
    assert image.density.flags.c_contiguous and image.density.dtype == np.float32 and not rays.shape[1] % LANES
    _march(
        image.density,
        image.boxes,
        frame,
        view.sad_mm,
        rays,
        parts,
        depths := aligned_empty((planes, rays.shape[1]), np.float32),
    )
    return depths


def in_vectors(rows: Singles) -> Singles:
    """With the last column repeated until the rows hold whole vectors."""
    return np.pad(np.ascontiguousarray(rows, dtype=np.float32), ((0, 0), (0, -rows.shape[1] % LANES)), mode="edge")


@inlined
def _density(density: Singles, i: Any, j: Any, k: Any) -> Any:
    nz, ny, nx = density.shape
    a, b, c = lanes.clip(i, 0, nx - 1), lanes.clip(j, 0, ny - 1), lanes.clip(k, 0, nz - 1)
    outside = lanes.magnitude(a - i) + lanes.magnitude(b - j) + lanes.magnitude(c - k)
    if not lanes.any_less(outside, 0.5):
        return lanes.splat(0)
    return lanes.if_less(outside, 0.5, lanes.gather(density.ctypes.data, c * ny + b, nx, a), 0)


@inlined
def _between_walls(low: float, high: float, start: Any, step: Any, entry: Any, leave: Any) -> tuple[Any, Any]:
    """Narrow the steps from `entry` to `leave` to those in which one coordinate lies between two walls."""
    per_step = 1 / lanes.if_less(lanes.magnitude(step), 1e-9, 1e-9, step)
    a, b = (low - 0.01 - start) * per_step, (high + 0.01 - start) * per_step
    return lanes.greatest(entry, lanes.least(a, b)), lanes.least(leave, lanes.greatest(a, b))


@inlined
def _steps_in(boxes: Singles, start: Any, step: Any, most: int) -> tuple[int, int]:
    """The last step before any of the rays has met a box, and the first after all have left them."""
    first, last = lanes.splat(most), lanes.splat(0)
    for box in boxes:
        entry, leave = lanes.splat(0), lanes.splat(most)
        for axis in range(3):
            entry, leave = _between_walls(box[0, axis], box[1, axis], start[axis], step[axis], entry, leave)
        first = lanes.if_less(leave, entry, first, lanes.least(first, entry))
        last = lanes.if_less(leave, entry, last, lanes.greatest(last, leave))
    return int(-lanes.largest(0 - first)), int(lanes.largest(last)) + 1


@kernel
def _march(
    density: Singles, boxes: Singles, frame: Singles, sad: float, rays: Singles, parts: int, depths: Singles
) -> None:
    """A step is shorter than a voxel. It is shared between the voxels at its two ends, at the wall that it crosses.

    That is exact, but where a step crosses walls of several axes: it then leaves out the corner between them.
    """
    for first in range(0, rays.shape[1], LANES):
        u, v = lanes.load_row(rays, 0, first), lanes.load_row(rays, 1, first)
        t, step = lanes.load_row(rays, 2, first), lanes.load_row(rays, 3, first) / parts
        dx = u * frame[0, 0] + v * frame[1, 0] + frame[2, 0]
        dy = u * frame[0, 1] + v * frame[1, 1] + frame[2, 1]
        dz = u * frame[0, 2] + v * frame[1, 2] + frame[2, 2]
        x0, y0, z0 = frame[3, 0] + t * dx, frame[3, 1] + t * dy, frame[3, 2] + t * dz
        dx, dy, dz = dx * step, dy * step, dz * step
        per_x, per_y, per_z = dx / (dx * dx + 1e-12), dy / (dy * dy + 1e-12), dz / (dz * dz + 1e-12)
        entry, leave = _steps_in(boxes, (x0, y0, z0), (dx, dy, dz), parts * (len(depths) - 1))
        start, stop = entry // parts + 1, min(leave // parts + 2, len(depths))
        taken = (start - 1) * parts
        i, j, k = lanes.floor(x0 + taken * dx), lanes.floor(y0 + taken * dy), lanes.floor(z0 + taken * dz)
        here, total = _density(density, i, j, k), lanes.splat(0)
        length = step * lanes.root(1 + (u * u + v * v) / (sad * sad))
        for plane in range(start):
            lanes.store_row(depths, plane, first, total)
        for plane in range(start, stop):
            for taken in range((plane - 1) * parts + 1, plane * parts + 1):
                x, y, z = x0 + taken * dx, y0 + taken * dy, z0 + taken * dz
                a, b, c = lanes.floor(x), lanes.floor(y), lanes.floor(z)
                in_x, in_y, in_z = lanes.magnitude(a - i), lanes.magnitude(b - j), lanes.magnitude(c - k)
                past = in_x * (x - lanes.greatest(a, i)) * per_x + in_y * (y - lanes.greatest(b, j)) * per_y
                past += in_z * (z - lanes.greatest(c, k)) * per_z
                there = _density(density, a, b, c)
                total += here + lanes.clip(past / lanes.greatest(in_x + in_y + in_z, 1), 0, 1) * (there - here)
                i, j, k, here = a, b, c, there
            lanes.store_row(depths, plane, first, total * length)
        for plane in range(max(start, stop), len(depths)):
            lanes.store_row(depths, plane, first, total * length)
