"""A structure as it was drawn, whatever the dose grid: the share that it fills of each cell of a small grid."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bixel.datasets.anatomy.grid import Grid, Indices, Singles, average_onto, fullest

FULL = 255
CELLS = 300_000  # about so many in a shape's box, unless the dose grid has more there
FINEST_MM = 0.25


@dataclass(frozen=True, eq=False)
class Shape:
    grid: Grid
    shares: NDArray[np.uint8]  # FULL where a cell is wholly inside

    @classmethod
    def of(cls, grid: Grid, shares: NDArray[Any]) -> "Shape":
        """From shares of 0 to 1."""
        return cls(grid, (shares.clip(0, 1) * FULL + 0.5).astype(np.uint8)).cropped()

    @classmethod
    def of_voxels(cls, grid: Grid, voxels: Indices) -> "Shape":
        """Whole voxels, as boxes."""
        shares = np.zeros(grid.shape, dtype=np.uint8)
        shares.ravel()[voxels] = FULL
        return cls(grid, shares).cropped()

    def cropped(self) -> "Shape":
        plan = self.shares.max(axis=0, initial=0)
        used = [np.flatnonzero(line) for line in (self.shares.any(axis=(1, 2)), plan.any(axis=1), plan.any(axis=0))]
        box = tuple(slice(steps[0], steps[-1] + 1) if len(steps) else slice(0, 0) for steps in used)
        return Shape(self.grid.part(box), self.shares[box].copy())

    @cached_property
    def volume_cc(self) -> float:
        return int(self.shares.sum(dtype=np.int64)) / FULL * self.grid.voxel_cc

    def without(self, other: "Shape") -> "Shape":
        return Shape.of(self.grid, self.shares / np.float32(FULL) - other.onto(self.grid))

    def within(self, other: "Shape") -> "Shape":
        """Its cells that the other touches."""
        return Shape(self.grid, self.shares * (other.onto(self.grid) > 0)).cropped()

    def onto(self, grid: Grid) -> Singles:
        """The share that it fills of each cell of another grid."""
        return average_onto(self.shares / np.float32(FULL), self.grid, grid)


def lattice(grid: Grid, bounds_mm: ArrayLike, cells: int = CELLS) -> Grid:
    """The grid's voxels within the least and the greatest (z, y, x), each cut into as many cells as can be afforded."""
    spacing, corner = np.array(grid.spacing_mm), grid.bounds_mm[0]
    least, most = np.clip(bounds_mm, *grid.bounds_mm) - corner
    step = max(FINEST_MM, math.cbrt(np.maximum(most - least, FINEST_MM).prod() / cells))
    fine = spacing / np.maximum(1, np.floor(spacing / step + 0.3))
    low, high = np.floor(least / fine + 1e-6), np.ceil(most / fine - 1e-6)
    return Grid.of(np.maximum(high - low, 0), fine, corner + (low + 0.5) * fine)


def resampled(voxels: Indices, source: Grid, target: Grid) -> tuple[Indices, Shape | None]:
    """A mask's voxels on another grid, with its volume kept to half a voxel; and its shape, where they differ."""
    if source == target or not len(voxels):
        return voxels, None
    return placed(Shape.of_voxels(source, voxels), target)


def placed(shape: Shape, target: Grid) -> tuple[Indices, Shape]:
    """The voxels that stand for a shape on a grid, and as much of it as lies within, at a size that can be kept."""
    shares = shape.onto(target)
    within = (shape.grid.bounds_mm.clip(*target.bounds_mm) == shape.grid.bounds_mm).all()
    if shape.grid.size > 4 * CELLS or not within:
        cells = lattice(target, shape.grid.bounds_mm)
        shape = (
            Shape.of(target, shares) if cells.spacing_mm == target.spacing_mm else Shape.of(cells, shape.onto(cells))
        )
    return fullest(shares), shape


def packed(shapes: Mapping[str, Shape]) -> tuple[dict[str, Any], NDArray[np.uint8]]:
    """For a store: where each shape lies, and all their shares end to end."""
    starts = np.cumsum([0, *(shape.grid.size for shape in shapes.values())]).tolist()
    listed = {
        name: {"grid": asdict(s.grid), "start": at} for (name, s), at in zip(shapes.items(), starts, strict=False)
    }
    return listed, np.concatenate([np.empty(0, dtype=np.uint8), *(shape.shares.ravel() for shape in shapes.values())])


def unpacked(listed: Mapping[str, Any], shares: NDArray[np.uint8]) -> dict[str, Shape]:
    places = {name: (Grid.of(**entry["grid"]), entry["start"]) for name, entry in listed.items()}
    return {name: Shape(grid, shares[at : at + grid.size].reshape(grid.shape)) for name, (grid, at) in places.items()}
