"""From a structure's slabs to the share of each voxel that they fill."""

from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid, Indices, Singles, fullest
from bixel.datasets.anatomy.shape import Shape, lattice
from bixel.datasets.importers.dicom.slabs import Slabs


@dataclass(frozen=True)
class Shares:
    """The share of each voxel in a box of the grid."""

    box: tuple[slice, ...]
    values: Singles

    def voxels(self, grid: Grid) -> Indices:
        if not self.values.any():
            return np.empty(0, dtype=np.int64)
        steps = np.unravel_index(fullest(self.values), self.values.shape)
        moved = tuple(step + side.start for step, side in zip(steps, self.box, strict=True))
        return np.asarray(np.ravel_multi_index(moved, grid.shape), dtype=np.int64)


def overlap(low_mm: Floats, high_mm: Floats, grid: Grid, axis: int) -> Singles:
    """The share of each of the grid's cells (rows) that each interval (columns) fills."""
    centres, step = grid.axis_mm(axis)[:, None], grid.spacing_mm[axis]
    length = np.minimum(centres + step / 2, high_mm) - np.maximum(centres - step / 2, low_mm)
    share: Singles = np.where(length > 1e-4 * step, length / step, 0).astype(np.float32)
    return share


def _bounds_mm(slabs: Slabs) -> Floats:
    rise = np.sort(slabs.bounds_mm * slabs.slope, axis=0).sum(axis=1)
    return np.column_stack([[slabs.low_mm.min(), slabs.high_mm.max()] - rise[::-1], slabs.bounds_mm[:, ::-1]])


def shape_of(slabs: Slabs, grid: Grid, shares: Shares) -> Shape:
    """`shares` are those on the dose grid, which serve for a structure too large for a finer one."""
    cells = lattice(grid, _bounds_mm(slabs))
    if cells.spacing_mm != grid.spacing_mm:
        grid, shares = cells, shares_of(slabs, cells)
    return Shape.of(grid.part(shares.box), shares.values)


def shares_of(slabs: Slabs, grid: Grid) -> Shares:
    spacing, origin = np.array(grid.spacing_mm), np.array(grid.origin_mm)
    least, most = (_bounds_mm(slabs) - origin) / spacing + 0.5
    low, high = np.clip([np.floor(least), np.ceil(most)], 0, grid.shape).astype(np.int64)
    box = Grid.of(high - low, spacing, origin + low * spacing)
    values = np.zeros(box.shape, dtype=np.float32)
    lift = np.zeros((1, 1))
    if any(slabs.slope):
        lift = slabs.slope[0] * box.axis_mm(2) + slabs.slope[1] * box.axis_mm(1)[:, None]
    z, step = box.axis_mm(0), spacing[0]
    for plane, bottom, top in zip(slabs.planes, slabs.low_mm, slabs.high_mm, strict=True) if values.size else ():
        layers = np.flatnonzero((z + lift.max() + step / 2 > bottom) & (z + lift.min() - step / 2 < top))
        if len(layers):
            heights = z[layers, None, None] + lift
            weight = (np.minimum(heights + step / 2, top) - np.maximum(heights - step / 2, bottom)) / step
            values[layers] += np.where(weight > 1e-4, weight, 0).astype(np.float32) * plane.shares(box)
    return Shares(tuple(map(slice, low.tolist(), high.tolist())), values)
