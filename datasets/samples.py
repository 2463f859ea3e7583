"""Points that stand for a structure's volume, each for an equal part of it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.grid import Floats, Indices, Singles
from bixel.datasets.shape import FULL, Shape

FEWEST, MOST = 10_000, 150_000
IN_ONE_CC = 20_000  # the count grows with the cube root of the volume
SLIVER = 0.08  # a cell that is filled less, beside the fullest, gets no point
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
