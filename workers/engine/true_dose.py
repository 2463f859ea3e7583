"""The true dose of one direction: the pencil beam with whole kernels, and its correction for density.

Each pass takes the points a vector at a time, from their coordinates to their dose, and keeps nothing of them.
"""

from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Image, Singles
from bixel.datasets.linac.machine import Machine
from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import inlined, kernel
from bixel.workers import lanes
from bixel.workers.engine import pencil
from bixel.workers.engine.fans import Edges, Fans, Lattice, between, bilinear, depth_at, linear, outside
from bixel.workers.engine.planes import EXACT, RIM_MM, Planes, Precision
from bixel.workers.engine.rays import View, in_vectors, projected
from bixel.workers.engine.transport import ELECTRON_REACH_MM, PHOTON_REACH_MM, Transport


class Sums:
    """Doses at some points, to which directions are added."""

    def __init__(self, points_mm: Singles, plans: int = 1) -> None:
        self._count = len(points_mm)
        self.points = in_vectors(points_mm.T) if self._count else np.empty((3, 0), dtype=np.float32)
        self.rows = np.zeros((plans, self.points.shape[1]), dtype=np.float32)

    @property
    def doses(self) -> Singles:
        """Plans × points. Where the pencil beam gives almost nothing, the correction can make them negative."""
        return self.rows[:, : self._count]


class Direction:
    """For any fluence on cells with the given edges. It has the pencil beam if it has a `precision`."""

    def __init__(
        self,
        image: Image,
        machine: Machine,
        view: View,
        edges: Edges,
        precision: Precision | None = EXACT,
        *,
        transport: bool = True,
    ) -> None:
        near_mm = ELECTRON_REACH_MM if transport else RIM_MM
        far_mm = max(PHOTON_REACH_MM, machine.radii_mm[-1] if precision else 0)
        self._machine, self._fans = machine, Fans.of(image, view, edges, near_mm, far_mm)
        self._planes = precision and Planes(machine, pencil.nearest_ssd(machine, self._fans.ssd_mm), *edges, precision)
        self._transport = Transport(machine, self._fans, edges, outlined=not image.is_box) if transport else None

    def add_pencil(self, fluence: Floats, sums: Sums, plan: int = 0) -> None:
        if planes := self._planes:
            machine, view = self._machine, self._fans.view
            rim = machine.off_axis[0, -1] if machine.off_axis is not None else 0.0
            beam = np.array([view.sad_mm, machine.softening, rim, 1 / planes.pixel_mm], dtype=np.float32)
            pixels = planes.of(fluence.astype(np.float32)), planes.window, planes.u.places, planes.v.places
            _add_pencil(
                sums.points, view.frame, self._fans.arrays, pixels, pencil.curves(machine), beam, sums.rows, plan
            )

    def corrections(self, fluence: Floats) -> list[Lattice]:
        return self._transport.corrections(fluence) if self._transport else []

    def add_corrections(self, corrections: list[Lattice], sums: Sums, plan: int = 0) -> None:
        for own in corrections:
            window = np.array([own.axis(0)[[0, -2]], own.axis(1)[[0, -1]]], dtype=np.float32)  # less the sweeps' wall
            view, span = self._fans.view, own.axis(2)[[0, -1]]
            _add_lattice(sums.points, view.frame, own.values, own.box, window, span, view.sad_mm, sums.rows, plan)

    def dose(self, fluence: Floats, points_mm: Singles) -> Singles:
        self.add_pencil(fluence, sums := Sums(points_mm))
        self.add_corrections(self.corrections(fluence), sums)
        return np.asarray(sums.doses[0])


@inlined
def _inverse_square(u: Any, v: Any, t: Any, sad: float) -> Any:
    return sad**4 / (t * t * (sad * sad + u * u + v * v))


@inlined
def _pixel(places: Singles, along: Any) -> Any:
    along = lanes.clip(along, 0, len(places) - 1.01)
    whole = lanes.floor(along)
    return linear(np.int64(places.ctypes.data), lanes.splat(0), 0, whole, along - whole)


@kernel
def _add_pencil(
    points: Singles, frame: Singles, fans: Any, pixels: Any, curves: Singles, beam: Singles, doses: Singles, plan: int
) -> None:
    (planes, window, us, vs), (sad, softening, rim, per_mm) = pixels, beam
    _, rows, width = planes.shape
    for first in range(0, points.shape[1], LANES):
        u, v, t = projected(points, first, frame)
        beyond = outside(window, u, v)
        if not lanes.any_less(beyond, 0):
            continue
        depth = depth_at(fans, u, v, t)
        if softening:
            depth *= 1 + softening * lanes.least(lanes.root(u * u + v * v), rim)
        depth = lanes.clip(depth * (1 / pencil.CURVE_MM), 0, curves.shape[1] - 1.01)
        a = lanes.least(_pixel(us, (u - window[0, 0]) * per_mm), width - 1.001)
        b = lanes.least(_pixel(vs, (v - window[1, 0]) * per_mm), rows - 1.001)
        i, j, d, dose = lanes.floor(a), lanes.floor(b), lanes.floor(depth), lanes.splat(0)
        for k in range(3):
            weight = linear(np.int64(curves.ctypes.data), lanes.splat(k), curves.shape[1], d, depth - d)
            dose += weight * bilinear(np.int64(planes.ctypes.data) + 4 * k * rows * width, j, width, i, a - i, b - j)
        dose = lanes.if_less(beyond, 0, dose * _inverse_square(u, v, t, sad), 0)
        lanes.store_row(doses, plan, first, lanes.load_row(doses, plan, first) + dose)


@kernel
def _add_lattice(
    points: Singles,
    frame: Singles,
    values: Singles,
    box: Singles,
    window: Singles,
    span: Floats,
    sad: float,
    doses: Singles,
    plan: int,
) -> None:
    for first in range(0, points.shape[1], LANES):
        u, v, t = projected(points, first, frame)
        beyond = lanes.greatest(outside(window, u, v), lanes.greatest(span[0] - t, t - span[1]))
        if lanes.any_less(beyond, 0):
            dose = lanes.if_less(beyond, 0, between(values, box, u, v, t) * _inverse_square(u, v, t, sad), 0)
            lanes.store_row(doses, plan, first, lanes.load_row(doses, plan, first) + dose)
