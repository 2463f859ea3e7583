"""A beam's radiological depths, on lattices of its rays: a fine one about the field, and a coarse one beyond.

The pencil beam and the transport read the same two.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Image, Singles
from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import inlined, kernel
from bixel.workers import lanes
from bixel.workers.engine.rays import View, in_vectors, march

NEAR_MM, FAR_MM = 2.5, 10.0  # between rays, and between planes
BESIDE_MM = 60.0  # how far the coarse fan goes past the image, for the scatter that the air there does not give
SKIN_DENSITY = 0.05
LEAST_WIDTH = LANES + 4  # a sweep's vector of cells may read the row before its own, but not itself

Edges = tuple[Floats, Floats]  # of a map's cells, along u and v


@dataclass(frozen=True, eq=False)
class Lattice:
    """`values` run (t, v, u), and the others (u, v, t)."""

    values: Singles
    first: Floats
    steps: Floats

    @property
    def box(self) -> Singles:
        """For `between`."""
        return np.array([self.first, 1 / self.steps], dtype=np.float32)

    def axis(self, axis: int) -> Floats:
        return np.asarray(self.first[axis] + self.steps[axis] * np.arange(self.values.shape[2 - axis]))


@inlined
def between(values: Singles, box: Singles, u: Any, v: Any, t: Any) -> Any:
    """Trilinear. Beyond the lattice, it is the value on its face."""
    planes, rows, width = values.shape
    a = lanes.clip((u - box[0, 0]) * box[1, 0], 0, width - 1.001)
    b = lanes.clip((v - box[0, 1]) * box[1, 1], 0, rows - 1.001)
    c = lanes.clip((t - box[0, 2]) * box[1, 2], 0, planes - 1.001)
    i, j, k = lanes.floor(a), lanes.floor(b), lanes.floor(c)
    front = np.int64(values.ctypes.data)
    near = bilinear(front, k * rows + j, width, i, a - i, b - j)
    far = bilinear(front + 4 * rows * width, k * rows + j, width, i, a - i, b - j)
    return near + (c - k) * (far - near)


@inlined
def linear(address: Any, row: Any, width: int, column: Any, along: Any) -> Any:
    left, right = lanes.gather_pair(address, row, width, column)
    return left + along * (right - left)


@inlined
def bilinear(address: Any, row: Any, width: int, column: Any, along: Any, down: Any) -> Any:
    above = linear(address, row, width, column, along)
    return above + down * (linear(address + 4 * width, row, width, column, along) - above)


@inlined
def outside(window: Singles, u: Any, v: Any) -> Any:
    """How far beyond [[u low, u high], [v low, v high]]. It is negative within."""
    along_u = lanes.greatest(window[0, 0] - u, u - window[0, 1])
    return lanes.greatest(along_u, lanes.greatest(window[1, 0] - v, v - window[1, 1]))


@inlined
def depth_at(fans: Any, u: Any, v: Any, t: Any) -> Any:
    """`fans` is `Fans.arrays`."""
    near, near_box, window, far, far_box = fans
    beyond = outside(window, u, v)
    if not lanes.any_less(beyond, 0):
        return between(far, far_box, u, v, t)
    depth = between(near, near_box, u, v, t)
    if lanes.any_less(-1e-9, beyond):
        return lanes.if_less(beyond, 0, depth, between(far, far_box, u, v, t))
    return depth


@dataclass(frozen=True, eq=False)
class Fans:
    view: View
    near: Lattice
    far: Lattice
    windows: Singles  # of the two

    @classmethod
    def of(cls, image: Image, view: View, edges: Edges, near_mm: float, far_mm: float) -> Self:
        """They reach so far beyond the field."""
        windows = [np.array([(own[0] - mm, own[-1] + mm) for own in edges]) for mm in (near_mm, max(near_mm, far_mm))]
        corners = _corners(image, view)
        near = _traced(image, view, corners, windows[0], NEAR_MM, 2 * NEAR_MM)
        far = _traced(image, view, corners, windows[1], FAR_MM, BESIDE_MM) if far_mm > near_mm else near
        return cls(view, near, far, np.array(windows, dtype=np.float32))

    @property
    def arrays(self) -> tuple[Singles, ...]:
        return self.near.values, self.near.box, self.windows[0], self.far.values, self.far.box

    @property
    def ssd_mm(self) -> float:
        """Along the ray nearest the axis that meets the skin."""
        fan, sad = self.near, self.view.sad_mm
        apart = np.where(fan.values[-1] > SKIN_DENSITY * NEAR_MM, np.hypot(fan.axis(0), fan.axis(1)[:, None]), np.inf)
        if apart.min() == np.inf:
            return sad
        ray = fan.values.reshape(len(fan.values), -1)[:, apart.argmin()]
        within = int(np.argmax(ray > SKIN_DENSITY * NEAR_MM))
        return float(fan.axis(2)[within] * math.hypot(1, apart.min() / sad) - ray[within])

    def depths(self, seen: Singles) -> tuple[Singles, float]:
        """Of points (u, v, t), or −1 where the fans do not reach; and the source-to-surface distance."""
        if not len(seen):
            return np.empty(0, dtype=np.float32), self.ssd_mm
        rows = in_vectors(seen.T)
        _look_up(self.arrays, self.windows[1], rows)
        return rows[0, : len(seen)], self.ssd_mm


def depths_along_own_rays(image: Image, view: View, seen: Singles) -> tuple[Singles, float]:
    """As `Fans.depths`, with a ray for each point. That is quicker for a few thousand scattered ones."""
    rays = in_vectors(seen.T[[0, 1, 2, 2]])
    rays[2] = max(_corners(image, view)[:, 2].min(), 1)
    rays[3] = np.maximum(rays[3] - rays[2], 0)
    axis = Fans.of(image, view, (np.zeros(1), np.zeros(1)), NEAR_MM, 0)
    return march(image, view, rays, 2)[1, : len(seen)], axis.ssd_mm


def _corners(image: Image, view: View) -> Floats:
    points = np.array(list(itertools.product(*image.grid.bounds_mm.T[::-1])), dtype=np.float32)
    return view.project(points).astype(np.float64)


def _traced(image: Image, view: View, corners: Floats, window: Floats, step_mm: float, beside_mm: float) -> Lattice:
    """The lattice is fixed about the axis. Its rays come in fours along u and v, as the transport needs them."""
    nearest, furthest, (low, high) = corners[:, 2].min(), corners[:, 2].max(), window.T
    # Rays are closer together for a patient far beyond the isocentre, so that cells keep their size in the tissue.
    zoom = 2.0 ** round(math.log2(view.sad_mm / min(max(view.sad_mm, nearest), max(furthest, view.sad_mm / 2))))
    steps = step_mm * np.array([zoom, zoom, 1])
    if nearest > 1:  # otherwise the source is beside the image, whose shadow then has no bounds
        shadow = corners[:, :2].min(axis=0) - zoom * beside_mm, corners[:, :2].max(axis=0) + zoom * beside_mm
        low, high = np.clip([low, high], *shadow)
    first = steps * (np.floor(np.append(low, max(nearest, 2 * step_mm)) / steps - 0.5) + np.array([0.5, 0.5, -1]))
    counts = np.ceil((np.append(high, furthest) - first) / steps).astype(np.int64) + np.array([1, 1, 2])
    width, rows = np.maximum(4 * ((counts[:2] + 3) // 4), [LEAST_WIDTH, 4])
    rays = np.empty((4, rows, width), dtype=np.float32)
    rays[0], rays[1] = first[0] + steps[0] * np.arange(width), first[1] + steps[1] * np.arange(rows)[:, None]
    rays[2], rays[3] = first[2], step_mm
    return Lattice(march(image, view, rays.reshape(4, -1), max(counts[2], 3)).reshape(-1, rows, width), first, steps)


@kernel
def _look_up(fans: Any, window: Singles, rows: Singles) -> None:
    """The depths take the place of the first row."""
    for first in range(0, rows.shape[1], LANES):
        u, v, t = lanes.load_row(rows, 0, first), lanes.load_row(rows, 1, first), lanes.load_row(rows, 2, first)
        beyond = outside(window, u, v)
        depth = depth_at(fans, u, v, t) if lanes.any_less(beyond, 1e-9) else lanes.splat(0)
        lanes.store_row(rows, 0, first, lanes.if_less(0, beyond, -1, depth))
