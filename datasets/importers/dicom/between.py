"""The shapes on the slices between two planes of contours, by blending their distance maps."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from bixel.datasets.anatomy.grid import Floats, Grid, Singles, average_onto
from bixel.datasets.importers.dicom.plane import Plane

FINEST_MM = 0.4
MAX_CELLS = 200  # across


@dataclass(frozen=True)
class Blend:
    """A plane that was not drawn."""

    grid: Grid
    values: Singles

    def shares(self, grid: Grid) -> Singles:
        flat = Grid.of((1, *grid.shape[1:]), (1, *grid.spacing_mm[1:]), (0, *grid.origin_mm[1:]))
        share: Singles = average_onto(self.values[None], self.grid, flat)[0]
        return share


def between(lower: Plane, upper: Plane, places: Floats, sideways_mm: float) -> list[Blend]:
    """A plane at each place from 0 to 1, or none where no part of one plane goes on in the other.

    Parts go on if they overlap, or if they are the only ones and lie within `sideways_mm` of each other.
    """
    bounds = np.concatenate([lower.bounds_mm, upper.bounds_mm])
    low, extent = bounds.min(axis=0), np.ptp(bounds, axis=0)
    step = max(FINEST_MM, float(extent.max()) / MAX_CELLS)
    grid = Grid.of((1, *(np.ceil(extent / step) + 4)[::-1]), (1, step, step), (0, *(low - 1.5 * step)[::-1]))
    ends = np.stack([lower.shares(grid), upper.shares(grid)])
    parts, count = ndimage.label(ends.any(axis=0))
    pairs = [pair for n in range(count) if (pair := ends * (parts == n + 1)).any(axis=(1, 2)).all()]
    if not pairs and count == 2 and ends.any(axis=(1, 2)).all() and step * np.hypot(*_move(ends)) <= sideways_mm:
        pairs = [ends]
    values = np.zeros((len(places), *grid.shape[1:]), dtype=np.float32)
    shift = partial(ndimage.shift, order=1, mode="nearest")
    for pair in pairs:
        move, first, last = _move(pair), _depth(pair[0]), _depth(pair[1])
        for plane, t in zip(values, places, strict=True):
            depth = (1 - t) * shift(first, t * move) + t * shift(last, (t - 1) * move)
            np.maximum(plane, (depth + 0.5).clip(0, 1), out=plane)
    return [Blend(grid, plane) for plane in values] if pairs else []


def _move(pair: Singles) -> Floats:
    move: Floats = np.subtract(ndimage.center_of_mass(pair[1]), ndimage.center_of_mass(pair[0]))
    return move


def _depth(share: Singles) -> Floats:
    """How many cells each centre lies inside the shape; outside it, less than 0."""
    inside = share >= min(0.5, share.max())
    depth = np.where(
        inside, ndimage.distance_transform_edt(inside) - 0.5, 0.5 - ndimage.distance_transform_edt(~inside)
    )
    return np.where(np.abs(depth) < 1, share - 0.5, depth)
