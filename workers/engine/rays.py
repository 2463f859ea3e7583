"""Divergent rays: where voxels project to, and how much matter lies before them."""

import math
from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid, Image, Indices, Singles
from bixel.solvers.compiled import inlined, kernel

PLANE_MM = 2.0  # depths are exact on planes this far apart (further in a coarse image), and linear between them
SKIN_DENSITY = 0.05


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


def cropped(image: Image) -> Image:
    """The image without the empty air around it, which rays need not walk through."""
    matter = image.density > 0.01
    if not matter.any():
        return image
    spans = [np.flatnonzero(matter.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    density = np.ascontiguousarray(image.density[tuple(slice(span[0], span[-1] + 1) for span in spans)])
    origin = [image.grid.axis_mm(axis)[span[0]] for axis, span in enumerate(spans)]
    return Image(Grid.of(density.shape, image.grid.spacing_mm, origin), density)


def depths(image: Image, view: View, seen: Singles, window: Floats, apart: float = 1) -> tuple[Singles, float]:
    """The radiological depth of each point, in mm of water, and the source-to-surface distance nearest the axis.

    Only points within `window`, [[u low, u high], [v low, v high]], are traced. The others get the depth −1. The
    rays are `apart` times as far apart as usual.
    """
    low, high = bounds(seen, window)
    if low[2] > high[2]:
        return np.full(len(seen), -1, dtype=np.float32), view.sad_mm
    finest = min(image.grid.spacing_mm)
    pitch = max(min(finest, 2.5), finest / 2, 1.5)  # two rays to a voxel are enough in a coarse image
    steps = apart * np.array([pitch, pitch, max(PLANE_MM, 0.4 * finest)])
    # The fan is a fixed lattice about the axis, so a point's depth does not depend on which others are asked for.
    first = steps * np.floor(low / steps)
    counts = ((high - first) / steps).astype(np.int64) + 2
    fan = np.empty((counts[1], counts[0], counts[2]), dtype=np.float32)
    ssd = _trace_fan(image.density, *_in_voxels(image, view), view.sad_mm, first, steps, fan)
    _look_up(fan, first, steps, seen, window, found := np.empty(len(seen), dtype=np.float32))
    return found, ssd


def depths_along_own_rays(image: Image, view: View, seen: Singles) -> tuple[Singles, float]:
    """As `depths`, with a ray for each point. That is quicker for a few thousand scattered ones."""
    return _trace_each(image.density, *_in_voxels(image, view), view.sad_mm, seen)


def fan_depths(image: Image, view: View, first: Floats, steps: Floats, counts: Indices) -> Singles:
    """The radiological depths on a lattice, as (v, u, t). Its first point, steps and counts run (u, v, t)."""
    fan = np.empty((counts[1], counts[0], counts[2]), dtype=np.float32)
    _trace_fan(image.density, *_in_voxels(image, view), view.sad_mm, first, steps, fan)
    return fan


def _in_voxels(image: Image, view: View) -> tuple[Floats, Floats]:
    """The source and the axes in voxel units, (x, y, z), from the image's corner."""
    spacing = np.array(image.grid.spacing_mm[::-1])
    return (view.source_mm - image.grid.origin_mm[::-1]) / spacing + 0.5, view.axes / spacing


@kernel
def _trace_each(density: Singles, source: Floats, axes: Floats, sad: float, seen: Singles) -> tuple[Singles, float]:
    found, direction = np.zeros(len(seen), dtype=np.float32), np.empty(3)
    ssd, nearest = sad, np.inf
    for n in range(len(seen)):
        u, v = seen[n, 0] / sad, seen[n, 1] / sad
        for axis in range(3):
            direction[axis] = axes[2, axis] + u * axes[0, axis] + v * axes[1, axis]
        stretch = math.sqrt(1 + u * u + v * v)
        skin = _trace(density, source, direction, stretch, np.float64(seen[n, 2]), 1.0, found[n : n + 1])
        if skin > 0 and stretch < nearest:
            ssd, nearest = skin * stretch, stretch
    return found, ssd


def bounds(seen: Singles, window: Floats) -> tuple[Floats, Floats]:
    """The least and greatest (u, v, t) of the points within `window`. With none, the least is the greater."""
    found = np.array(_bounds(seen, *window.ravel().tolist()), dtype=np.float64)
    return found[:3], found[3:]


@kernel
def _bounds(seen: Singles, left: float, right: float, low: float, high: float) -> tuple[float, ...]:
    u0 = v0 = t0 = np.inf
    u1 = v1 = t1 = -np.inf
    for n in range(len(seen)):
        u, v, t = seen[n, 0], seen[n, 1], seen[n, 2]
        if left <= u <= right and low <= v <= high:
            u0, v0, t0, u1, v1, t1 = min(u0, u), min(v0, v), min(t0, t), max(u1, u), max(v1, v), max(t1, t)
    return u0, v0, t0, u1, v1, t1


@kernel
def _trace_fan(
    density: Singles, source: Floats, axes: Floats, sad: float, first: Floats, steps: Floats, fan: Singles
) -> float:
    ssd, nearest = sad, np.inf
    direction = np.empty(3)
    for j in range(fan.shape[0]):
        for i in range(fan.shape[1]):
            u, v = (first[0] + steps[0] * i) / sad, (first[1] + steps[1] * j) / sad
            for axis in range(3):
                direction[axis] = axes[2, axis] + u * axes[0, axis] + v * axes[1, axis]
            stretch = math.sqrt(1 + u * u + v * v)
            skin = _trace(density, source, direction, stretch, first[2], steps[2], fan[j, i])
            if skin > 0 and stretch < nearest:
                ssd, nearest = skin * stretch, stretch
    return ssd


@inlined
def _entry(start: float, slope: float, t: float, cells: int) -> tuple[int, int, float, float]:
    """Along one axis: the cell at t, the step between cells, the t of the next wall, and the t between walls."""
    cell = min(max(math.floor(start + slope * t), 0), cells - 1)
    if abs(slope) < 1e-12:
        return cell, 0, np.inf, np.inf
    return cell, (1 if slope > 0 else -1), (cell + (slope > 0) - start) / slope, 1 / abs(slope)


@kernel
def _trace(
    density: Singles, source: Floats, direction: Floats, stretch: float, plane: float, gap: float, out: Singles
) -> float:
    """Walk the ray source + t·direction from wall to wall (Amanatides and Woo), and note its depth at each plane.

    Returns the t of the skin, or 0 for a ray that meets none.
    """
    nz, ny, nx = density.shape
    t, leave = 0.0, np.inf
    for axis, cells in enumerate((nx, ny, nz)):
        if abs(direction[axis]) >= 1e-12:
            a, b = -source[axis] / direction[axis], (cells - source[axis]) / direction[axis]
            t, leave = max(t, min(a, b)), min(leave, max(a, b))
        elif not 0 <= source[axis] < cells:
            leave = 0.0
    filled, depth, skin = 0, 0.0, 0.0
    if t < leave:
        while filled < len(out) and plane <= t:
            out[filled] = 0
            filled, plane = filled + 1, plane + gap
        x, step_x, wall_x, gap_x = _entry(source[0], direction[0], t, nx)
        y, step_y, wall_y, gap_y = _entry(source[1], direction[1], t, ny)
        z, step_z, wall_z, gap_z = _entry(source[2], direction[2], t, nz)
        while filled < len(out) and 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
            here = density[np.uint64(z), np.uint64(y), np.uint64(x)]
            if skin == 0 and here > SKIN_DENSITY:
                skin = t
            wall = min(wall_x, wall_y, wall_z)
            while filled < len(out) and plane <= wall:
                out[np.uint64(filled)] = (depth + here * (plane - t)) * stretch
                filled, plane = filled + 1, plane + gap
            depth, t = depth + here * (wall - t), wall
            if wall == wall_x:
                x, wall_x = x + step_x, wall_x + gap_x
            elif wall == wall_y:
                y, wall_y = y + step_y, wall_y + gap_y
            else:
                z, wall_z = z + step_z, wall_z + gap_z
    for rest in range(filled, len(out)):
        out[rest] = depth * stretch
    return skin


@kernel
def _look_up(fan: Singles, first: Floats, steps: Floats, seen: Singles, window: Floats, found: Singles) -> None:
    rows, width, planes = fan.shape
    values, across, down, one = fan.ravel(), np.uint64(planes), np.uint64(planes * width), np.uint64(1)
    (u0, v0, t0), (per_u, per_v, per_t) = (first[0], first[1], first[2]), (1 / steps[0], 1 / steps[1], 1 / steps[2])
    left, right, low, high = window[0, 0], window[0, 1], window[1, 0], window[1, 1]
    for n in range(len(seen)):
        u, v, t = seen[n, 0], seen[n, 1], seen[n, 2]
        if not (left <= u <= right and low <= v <= high):
            found[n] = -1
            continue
        a, b, c = (u - u0) * per_u, (v - v0) * per_v, (t - t0) * per_t
        i, j, k = min(int(a), width - 2), min(int(b), rows - 2), min(int(c), planes - 2)
        at, a, b, c = np.uint64((j * width + i) * planes + k), a - i, b - j, c - k
        d00, d01 = values[at], values[at + across]
        d10, d11 = values[at + down], values[at + down + across]
        d00, d01 = d00 + c * (values[at + one] - d00), d01 + c * (values[at + across + one] - d01)
        d10, d11 = d10 + c * (values[at + down + one] - d10), d11 + c * (values[at + down + across + one] - d11)
        found[n] = max((1 - b) * (d00 + a * (d01 - d00)) + b * (d10 + a * (d11 - d10)), 0.0)
