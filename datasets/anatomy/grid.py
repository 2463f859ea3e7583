"""Regular voxel grids in DICOM patient coordinates, and resampling between them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
TISSUE_DENSITY = 0.1  # voxels denser than this get a matrix row even when no structure holds them


@dataclass(frozen=True)
class Grid:
    """The three fields run (z, y, x), as arrays do; points run (x, y, z). Coordinates rise with the index."""

    shape: tuple[int, ...]
    spacing_mm: tuple[float, ...]
    origin_mm: tuple[float, ...]  # the centre of the first voxel

    @classmethod
    def of(cls, shape: Any, spacing_mm: Any, origin_mm: Any) -> Self:
        """A grid from sequences or arrays of any number type."""
        return cls(tuple(map(int, shape)), tuple(map(float, spacing_mm)), tuple(map(float, origin_mm)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def voxel_cc(self) -> float:
        return math.prod(self.spacing_mm) / 1000

    @property
    def bounds_mm(self) -> Floats:
        """The least (z, y, x) that the voxels reach, and the greatest."""
        return np.asarray(self.origin_mm + (np.array([(0, 0, 0), self.shape]) - 0.5) * self.spacing_mm)

    def part(self, box: Sequence[slice]) -> "Grid":
        low, high = np.array([(side.start, side.stop) for side in box]).T
        return Grid.of(high - low, self.spacing_mm, self.origin_mm + low * np.array(self.spacing_mm))

    def steps_of(self, points_mm: Singles) -> Singles:
        """Points as fractional indices, one row an array axis."""
        return np.stack([(points_mm[:, 2 - n] - self.origin_mm[n]) / self.spacing_mm[n] for n in range(3)])

    def axis_mm(self, axis: int) -> Floats:
        """The voxel centres along one array axis."""
        return self.origin_mm[axis] + self.spacing_mm[axis] * np.arange(self.shape[axis], dtype=np.float64)

    def points_mm(self, voxels: Indices) -> Floats:
        """The centres of the given voxels, one (x, y, z) a row."""
        steps = np.unravel_index(voxels, self.shape)
        return np.stack([self.origin_mm[axis] + self.spacing_mm[axis] * steps[axis] for axis in (2, 1, 0)], axis=1)

    def with_spacing(self, spacing_mm: Sequence[float]) -> "Grid":
        """A grid about the same centre that covers this one."""
        old, new = np.array(self.spacing_mm), np.array(spacing_mm, dtype=np.float64)
        shape = np.maximum(1, np.ceil(self.shape * old / new - 1e-6))
        centre = self.origin_mm + old * (np.array(self.shape) - 1) / 2
        return Grid.of(shape, new, np.where(old == new, self.origin_mm, centre - new * (shape - 1) / 2))


@dataclass(frozen=True)
class Image:
    """Electron density relative to water, on a grid of its own."""

    grid: Grid
    density: Singles

    @property
    def is_box(self) -> bool:
        """Whether its matter reaches all its corners, as that of a tank or a stack of slabs does."""
        return bool((self.density[np.ix_(*[[0, -1]] * 3)] > TISSUE_DENSITY / 2).all())

    @cached_property
    def boxes(self) -> Singles:
        """A dozen that hold all the matter, one above another, as (low, high) × (x, y, z) in voxels."""
        found, thickness = [], -(-len(self.density) // 12)
        for first in range(0, len(self.density), thickness):
            if (matter := np.asarray(self.density[first : first + thickness].any(axis=0))).any():
                x, y = (np.flatnonzero(matter.any(axis=axis)) for axis in (0, 1))
                found.append([(x[0], y[0], first), (x[-1] + 1, y[-1] + 1, first + thickness)])
        return np.array(found, dtype=np.float32).reshape(-1, 2, 3)


def _overlap(source: Grid, target: Grid, axis: int) -> Iterator[tuple[slice, Singles]]:
    """Along one axis, for a run of target cells at a time: the source cells near them, and the share of each target
    cell (rows) that each of those (columns) fills."""
    wide, narrow, centres = target.spacing_mm[axis], source.spacing_mm[axis], source.axis_mm(axis)
    reach = wide + narrow
    for ours in np.array_split(target.axis_mm(axis)[:, None], 1 + target.shape[axis] // 1024):
        near = slice(*np.searchsorted(centres, [ours.min(initial=np.inf) - reach, ours.max(initial=-np.inf) + reach]))
        theirs = centres[near]
        length = np.minimum(ours + wide / 2, theirs + narrow / 2) - np.maximum(ours - wide / 2, theirs - narrow / 2)
        yield near, np.where(length > 1e-6 * wide, length / wide, 0).astype(np.float32)


def average_onto(values: NDArray[Any], source: Grid, target: Grid) -> Singles:
    """The mean of `values` over each cell of `target`. Outside `source` they count as zero."""
    result = values.astype(np.float32, copy=False)
    if source == target:
        return result
    result = np.concatenate([result[..., near] @ share.T for near, share in _overlap(source, target, 2)], axis=2)
    result = np.concatenate([share @ result[:, near] for near, share in _overlap(source, target, 1)], axis=1)
    return np.concatenate([np.tensordot(share, result[near], axes=1) for near, share in _overlap(source, target, 0)])


def fullest(share: NDArray[Any], count: int = 0) -> Indices:
    """The voxels that stand for a shape which fills `share` of each: the fullest, as many as keep its volume."""
    flat = share.ravel()
    touched = np.flatnonzero(flat)
    count = count or max(1, round(float(flat[touched].sum(dtype=np.float64))))
    # Ties are spread by a hash of the index: taken in order, they would move the shape toward one corner.
    scatter = touched.astype(np.uint32) * np.uint32(2654435761)
    return np.sort(touched[np.lexsort((scatter, -np.round(flat[touched], 4)))[:count]])


def tissue(image: Image, grid: Grid) -> NDArray[np.bool_]:
    """Which voxels of `grid`, in C order, hold more than air."""
    return average_onto(image.density, image.grid, grid).ravel() > TISSUE_DENSITY
