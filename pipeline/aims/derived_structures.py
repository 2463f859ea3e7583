"""Structures that a job makes from others: margins, rings, unions and differences."""

from collections.abc import Sequence

import numpy as np

from bixel.datasets.case import Case
from bixel.datasets.distance import distance_from
from bixel.datasets.errors import InputError
from bixel.datasets.grid import Indices
from bixel.pipeline.job.tables import StructureTable

_ROUNDING_MM = 1e-3


def with_derived(case: Case, tables: Sequence[StructureTable]) -> Case:
    """The case with more structures. Each may be made from those before it."""
    for table in tables:
        if table.name in case.structures:
            raise InputError(f"The case has a structure {table.name!r} already. Give the derived one another name.")
        first, *others = (case.structures[case.structure_name(name)] for name in table.of)
        if table.type == "difference":
            voxels = np.setdiff1d(first, np.concatenate([first[:0], *others]))
        else:
            voxels = np.unique(np.concatenate([first, *others]))
            if table.type != "union":
                voxels = _around(case, table, voxels)
        case = case.with_structures({table.name: voxels})
    return case


def _around(case: Case, table: StructureTable, voxels: Indices) -> Indices:
    if case.grid is None:
        raise InputError(f"The {table.type} {table.name!r} needs distances, and the case has no grid to measure on.")
    assert table.margin_mm is not None
    distance = distance_from(voxels, case.grid, abs(table.margin_mm), inward=table.margin_mm < 0)
    if table.margin_mm < 0:
        return np.flatnonzero(distance > _ROUNDING_MM - table.margin_mm)
    inside = distance <= table.margin_mm + _ROUNDING_MM
    if table.type == "ring":
        inside &= distance > table.gap_mm + _ROUNDING_MM
    return np.sort(case.order[inside[case.order]])  # air has no dose, so a margin ends at the skin
