"""A plan's CT, masks and dose on one grid, as for a training set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.grid import Grid, average_onto
from bixel.datasets.anatomy.volumes import finite_array
from bixel.datasets.errors import InputError
from bixel.datasets.importers.density import EXPORT_TABLE
from bixel.pipeline.evaluation.evaluation import Evaluation

MOST_VOXELS = 2**28


class Arrays(dict[str, Any]):
    """`hu`, `masks`, `dose` and `affine`, as keys and as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def arrays_of(seen: Evaluation, spacing_mm: ArrayLike | None, shape: Sequence[int] | None) -> Arrays:
    case = seen.case
    if not (case.grid and case.image):
        raise InputError("The case has no CT, so it has no arrays to align. `result.dose` has the dose.")
    grid = case.grid if spacing_mm is None else case.grid.with_spacing(_three(spacing_mm, "spacing_mm").tolist())
    if shape is not None:
        targets = [case.structures[name] for name in seen.prescription or case.targets if name in case.structures]
        middle = case.grid.points_mm(np.concatenate(targets) if targets else case.order).mean(axis=0)[::-1]
        size = _three(shape, "shape").round()
        first = np.rint((middle - grid.origin_mm) / grid.spacing_mm - (size - 1) / 2)
        grid = Grid.of(size, grid.spacing_mm, grid.origin_mm + first * grid.spacing_mm)
    if grid.size > MOST_VOXELS:
        raise InputError(f"The arrays would have {grid.size:,} voxels, and the limit is {MOST_VOXELS:,}.")
    if grid.spacing_mm == case.grid.spacing_mm:  # the same voxels, of which some are left off or added
        dose = average_onto(seen.dose.values.reshape(case.shape), case.grid, grid)
        whole = {
            name: np.isin(np.arange(case.voxels), own).reshape(case.shape) for name, own in case.structures.items()
        }
        masks = {name: average_onto(own, case.grid, grid) > 0.5 for name, own in whole.items()}
    else:
        dose = np.zeros(grid.size, dtype=np.float32)
        inside = np.flatnonzero(average_onto(case.calculated, case.grid, grid))
        dose[inside] = seen.at(grid.points_mm(inside).astype(np.float32))
        masks = {
            name: case.shape_of(name).onto(grid) > 0.5 if len(own) else np.zeros(grid.shape, bool)
            for name, own in case.structures.items()
        }
    hounsfield, densities = np.transpose(EXPORT_TABLE)
    hu = np.interp(average_onto(case.image.density, case.image.grid, grid), densities, hounsfield).clip(-1000)
    affine = np.eye(4)
    affine[:3] = np.c_[np.diag(grid.spacing_mm), grid.origin_mm][::-1]
    return Arrays(hu=hu.astype(np.float32), masks=masks, dose=dose.reshape(grid.shape), affine=affine)


def _three(given: ArrayLike, name: str) -> Any:
    values = finite_array(given, f"`{name}`").astype(np.float64)
    if values.shape not in ((), (3,)) or values.min() < (1 if name == "shape" else 0.01):
        raise InputError(f"`{name}` must be one positive number, or three for z, y and x.")
    return np.broadcast_to(values, 3)
