"""Structures that a job makes from others: margins, rings, unions and differences."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from bixel.datasets.anatomy.grid import Grid, Indices, average_onto, fullest
from bixel.datasets.anatomy.shape import CELLS, Shape, lattice
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.job.tables import StructureTable


def with_derived(case: Case, tables: Sequence[StructureTable]) -> Case:
    """The case with more structures. Each may be made from those before it."""
    for table in tables:
        if table.name in case.structures:
            raise InputError(f"The case has a structure {table.name!r} already. Give the derived one another name.")
        if case.grid is None and table.margin_mm is not None:
            raise InputError(
                f"The {table.type} {table.name!r} needs distances, and the case has no grid to measure on."
            )
        names = [case.structure_name(name) for name in table.of]
        if table.type == "difference":
            voxels = case.voxels_outside(names[0], names[1:])
        else:
            voxels = np.unique(np.concatenate([case.structures[name] for name in names]))
        names = [name for name in names if len(case.structures[name])]
        whole_voxels = not table.margin_mm and case.shapes.keys().isdisjoint(names)
        empty = not names or (table.type == "difference" and names[0] != case.structure_name(table.of[0]))
        if case.grid and not (whole_voxels or empty):
            shape = _shape(case, case.grid, table, names)
            if len(voxels := _voxels(case, case.grid, table, shape, voxels)):
                case = case.with_shapes(case.shapes | {table.name: shape})
        case = case.with_structures({table.name: voxels})
    return case


def _shape(case: Case, grid: Grid, table: StructureTable, names: Sequence[str]) -> Shape:
    from bixel.pipeline.aims.margins import grown, less, united  # Numba is slow to import

    shapes, margin_mm = [case.shape_of(name) for name in names], table.margin_mm or 0.0
    bounds = np.array([shape.grid.bounds_mm for shape in (shapes[:1] if table.type == "difference" else shapes)])
    cells = lattice(grid, [bounds.min((0, 1)) - max(margin_mm, 0), bounds.max((0, 1)) + max(margin_mm, 0)], 2 * CELLS)
    parts = (shape.onto(cells) for shape in shapes)
    if table.type == "difference":
        first = next(parts)
        return Shape.of(cells, less(first, reduce(united, parts, np.zeros_like(first))))
    shares = reduce(united, parts)
    if margin_mm:
        outer, inner = grown(shares, cells, margin_mm, table.gap_mm)
        # Air has no dose, so a margin ends at the skin.
        shares = np.minimum(outer, np.maximum(shares, average_onto(case.calculated, grid, cells)))
        if table.type == "ring":
            shares -= inner
    return Shape.of(cells, shares)


def _voxels(case: Case, grid: Grid, table: StructureTable, shape: Shape, source: Indices) -> Indices:
    """As many as keep the volume. A margin holds `source`, a ring avoids it, and what shrinks stays within it."""
    shares, count = shape.onto(grid).ravel() * case.calculated.ravel(), max(1, round(shape.volume_cc / grid.voxel_cc))
    own = np.zeros(case.voxels, dtype=bool)
    own[source] = True
    if table.type == "ring":
        ranks = shares * ~own
    elif table.type == "difference" or (table.margin_mm or 0) < 0:
        ranks = shares * own
    else:
        ranks, count = shares + own, max(count, len(source))
    return fullest(ranks if ranks.any() else shares, count)
