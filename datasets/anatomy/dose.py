"""A dose on a case's grid, with finer values where structures need them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid, Indices, Singles
from bixel.datasets.store.case import Case

COARSEST_MM = 2.2  # between nodes
MAX_NODES = 400_000


@dataclass(frozen=True, eq=False)
class Refinement:
    """Some nodes of a lattice that holds the voxel centres, and `factors` times as many along each array axis."""

    grid: Grid
    factors: tuple[int, ...]
    nodes: Indices  # sorted C-order indices into `lattice`

    @classmethod
    def of(cls, case: Case) -> "Refinement":
        """The nodes in and around the structures: smallest structure first, and each whole or not at all.

        They depend on the case alone, so every job reads the same dose in a structure.
        """
        grid = case.grid
        assert grid is not None
        factors = tuple(math.ceil(step / COARSEST_MM) for step in grid.spacing_mm)
        nodes = np.empty(0, dtype=np.int64)
        lattice = cls(grid, factors, nodes).lattice
        for name in sorted(case.structures, key=case.volume_cc) if max(factors) > 1 else ():
            if 0 < case.volume_cc(name) < MAX_NODES * lattice.voxel_cc:
                more = np.sort(np.concatenate([nodes, _around(case, name, lattice, factors)]), kind="stable")
                more = more[np.diff(more, prepend=-1) > 0]
                nodes = more if len(more) <= MAX_NODES else nodes
        return cls(grid, factors, nodes)

    @property
    def lattice(self) -> Grid:
        shape = (np.array(self.grid.shape) - 1) * self.factors + 1
        return Grid.of(shape, np.divide(self.grid.spacing_mm, self.factors), self.grid.origin_mm)

    @cached_property
    def points_mm(self) -> Singles:
        return self.lattice.points_mm(self.nodes).astype(np.float32)


def _around(case: Case, name: str, lattice: Grid, factors: tuple[int, ...]) -> Indices:
    """The corners of the lattice's cells that the structure touches, but for those in the air around the patient."""
    shape, spacing = case.shape_of(name), np.array(lattice.spacing_mm)
    least, most = (shape.grid.bounds_mm - lattice.origin_mm) / spacing
    low, high = np.floor(least).astype(np.int64), np.ceil(most).astype(np.int64)
    cells = Grid.of(high - low, spacing, lattice.origin_mm + (low + 0.5) * spacing)
    marked = np.pad(shape.onto(cells) > 0, (0, 1))
    for axis in range(3):
        turned = np.moveaxis(marked, axis, 0)
        turned[1:] |= turned[:-1].copy()
    steps = (np.array(np.nonzero(marked)) + low[:, None]).clip(0, np.array(lattice.shape)[:, None] - 1)
    if not case.structures_only:
        voxels = tuple((step + factor // 2) // factor for step, factor in zip(steps, factors, strict=True))
        steps = steps[:, case.calculated[voxels]]
    return np.asarray(np.ravel_multi_index(tuple(steps), lattice.shape))


@dataclass(frozen=True, eq=False)
class Dose:
    """In Gy. A voxel that has no matrix row and holds 0 was not calculated, and takes no part in interpolation."""

    values: Floats  # in `case.shape`
    refinement: Refinement | None = None
    fine: Floats | Singles | None = None  # at `refinement.points_mm`
    source: Callable[[Singles], Floats] | None = None  # the dose at any points, where that is not interpolated
