"""Points that stand for a structure's volume, each for an equal part of it; and points on its surface."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.anatomy.shape import FULL, Shape

FEWEST, MOST = 10_000, 150_000
IN_ONE_CC = 20_000  # the count grows with the cube root of the volume
SLIVER = 0.08  # a cell that is filled less, beside the fullest, gets no point
SURFACE_MM, MOST_ON_SURFACE = 1.1, 300_000  # points on a surface lie this close, unless they would be more
_PLASTIC = 1.2207440846057595  # its inverse powers step evenly through a cube (Roberts' sequence)


@dataclass(frozen=True, eq=False)
class Samples:
    points_mm: Singles  # one (x, y, z) a row
    weights: Floats  # in cc, and all the same

    def where(self, kept: NDArray[np.bool_]) -> "Samples":
        return Samples(self.points_mm[kept], self.weights[kept])


@cache
def _scatter() -> Singles:
    return np.asarray((0.5 + _PLASTIC ** -np.c_[1.0:4.0] * np.arange(MOST)) % 1, dtype=np.float32)


def samples_of(shape: Shape) -> Samples:
    """The cells are laid end to end, each as long as it is full, and that line is cut evenly: a point to a piece.

    Points are scattered within their cells. On a lattice, whole planes of them would share one dose.
    """
    if not shape.volume_cc:
        return Samples(np.empty((0, 3), dtype=np.float32), np.empty(0))
    count = int(np.clip(IN_ONE_CC * np.cbrt(shape.volume_cc), FEWEST, MOST))
    padded, scatter = np.pad(shape.shares, 1), _scatter()[:, :count]
    cells = np.flatnonzero(padded > int(SLIVER * padded.max()))
    lengths = padded.ravel()[cells]
    ends = np.cumsum(lengths, dtype=np.float64)
    along = (np.arange(count) + scatter[2].clip(1e-4, 1 - 1e-4)) * (ends[-1] / count)
    chosen = np.searchsorted(ends, along)
    cells, lengths = cells[chosen], lengths[chosen]
    offsets = np.stack([scatter[0], scatter[1], 1 - (ends[chosen] - along) / lengths], dtype=np.float32) - 0.5
    cut = np.flatnonzero(lengths < FULL)
    offsets[:, cut] = _into_filled_part(offsets[:, cut], padded, cells[cut])
    points, grid = np.empty((count, 3), dtype=np.float32), shape.grid
    for axis, steps in enumerate(np.unravel_index(cells, padded.shape)):
        points[:, 2 - axis] = grid.origin_mm[axis] + grid.spacing_mm[axis] * (steps - 1 + offsets[axis])
    return Samples(points, np.full(count, shape.volume_cc / count))


def surface_of(shape: Shape) -> Singles:
    """Points on the surface, where a structure beside a steep dose has its extremes. One (x, y, z) a row.

    A full cell gives a net over each of its open faces, edges and corners included. A cut cell gives one point.
    """
    padded = np.pad(shape.shares, 1)
    cells = np.flatnonzero((padded > int(SLIVER * padded.max())) & (padded < FULL))
    share, normal = _surface(padded, cells)
    cut = np.array(np.unravel_index(cells, padded.shape)) - 1 + normal * (share - 0.5)
    steps = np.concatenate([cut, _on_open_faces(padded, shape.grid.spacing_mm)], axis=1)
    return np.ascontiguousarray((shape.grid.origin_mm + steps.T * shape.grid.spacing_mm)[:, ::-1], dtype=np.float32)


def _on_open_faces(padded: NDArray[np.uint8], spacing_mm: tuple[float, ...]) -> Floats:
    """As fractional indices of the shape's cells, one row an array axis."""
    full, empty = padded == FULL, padded <= int(SLIVER * padded.max())
    faces = []  # for each axis, the lowest corner of each face across it
    for axis in range(3):
        before, after = (np.moveaxis(side, axis, 0) for side in (full, empty))
        opened = np.moveaxis((before[:-1] & after[1:]) | (after[:-1] & before[1:]), 0, axis)
        faces.append(np.array(np.unravel_index(np.flatnonzero(opened), opened.shape)) - (np.c_[:3] != axis))
    area = sum(own.shape[1] * math.prod(spacing_mm) / step for own, step in zip(faces, spacing_mm, strict=True))
    apart = max(SURFACE_MM, math.sqrt(area / MOST_ON_SURFACE))
    # An even number of parts has the cell's centre lines, along which a dose on the same grid bends.
    parts = np.array([1 if step <= apart else 2 * math.ceil(step / apart / 2) for step in spacing_mm])[:, None]
    net = tuple(np.array(padded.shape) * parts[:, 0])
    nodes = []
    for axis, corners in enumerate(faces):
        within = np.indices([1 if n == axis else parts[n, 0] + 1 for n in range(3)]).reshape(3, -1)
        nodes.append(
            np.add.outer(*(np.ravel_multi_index(tuple(own), net) for own in (corners * parts, within))).ravel()
        )
    ordered = np.sort(np.concatenate(nodes))
    return np.asarray(np.array(np.unravel_index(ordered[np.diff(ordered, prepend=-1) > 0], net)) / parts - 0.5)


def _surface(padded: NDArray[np.uint8], cells: Indices) -> tuple[Singles, Singles]:
    """The share of each cell, and the outward normal of the surface in it: zero where the neighbours do not tell."""
    flat, strides = padded.ravel(), (padded[0].size, padded.shape[2], 1)
    fall = np.stack([flat[cells - stride].astype(np.float32) - flat[cells + stride] for stride in strides])
    return np.divide(flat[cells], FULL, dtype=np.float32), fall / np.sqrt((fall * fall).sum(axis=0)).clip(1)


def _into_filled_part(offsets: Singles, padded: NDArray[np.uint8], cells: Indices) -> Singles:
    """Squeeze points toward the inner side of their cells, so that none lies beyond the surface."""
    share, normal = _surface(padded, cells)
    extent = share ** (normal * normal)
    offsets = offsets * extent - np.sign(normal) * (1 - extent) / 2
    moved: Singles = offsets - normal * ((offsets * normal).sum(axis=0) - (share - 0.5)).clip(0)
    return moved


def holds(shape: Shape, points_mm: Singles) -> NDArray[np.bool_]:
    """Which points lie in the shape, or all but on its surface."""
    padded, steps = np.pad(shape.shares, 1), shape.grid.steps_of(points_mm) + 1
    nearest = np.rint(steps)
    cells = np.ravel_multi_index(tuple(nearest.astype(np.intp)), padded.shape, mode="clip")
    shares = padded.ravel()[cells]
    inside: NDArray[np.bool_] = shares == FULL
    cut = np.flatnonzero(~inside & (shares > 0))
    share, normal = _surface(padded, cells[cut])
    inside[cut] = ((steps[:, cut] - nearest[:, cut]) * normal).sum(axis=0) < share - 0.5 + SLIVER
    return inside
