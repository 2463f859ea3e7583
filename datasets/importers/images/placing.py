"""From masks that lie any way in the patient to structures on a case's grids."""

from collections.abc import Mapping

import numpy as np

from bixel.datasets.anatomy.grid import Grid, Indices
from bixel.datasets.anatomy.shape import Shape, lattice, placed
from bixel.datasets.importers.dicom.raster import Shares
from bixel.datasets.importers.images.volume import Volume

SLIVER = 1e-3  # of a voxel: two files' grids differ by their rounding


def place_masks(
    masks: Mapping[str, Volume], ct: Grid, dose: Grid, notes: list[str]
) -> tuple[dict[str, Indices], dict[str, Shape], dict[str, Shares]]:
    """Of each upright mask that meets the CT: its dose voxels, its shape, and its share of the CT's voxels."""
    structures, shapes, shares, beyond = dict[str, Indices](), dict[str, Shape](), dict[str, Shares](), list[str]()
    for name, mask in masks.items():
        drawn = _shape(mask, ct)
        shares[name] = _shares(drawn, ct)
        if not shares[name].values.any():
            beyond.append(name)
            continue
        structures[name], shapes[name] = placed(drawn, dose)
        if _is_cut_off(mask, shapes[name], dose):
            notes.append(f"Structure {name!r} reaches beyond the CT, and is cut off there.")
    if beyond:
        listed = ", ".join(map(repr, beyond))
        notes.append(f"Left out, as they lie wholly outside the CT: {listed}. Check that they are this CT's.")
    return structures, shapes, shares


def _shape(mask: Volume, ct: Grid) -> Shape:
    """Each voxel is a box, however it is turned."""
    if not mask.is_askew:
        return Shape(mask.grid, mask.values)
    cells = lattice(ct, mask.bounds_mm)
    return Shape(cells, mask.sampled(cells, linear=False) if cells.size else np.zeros(cells.shape, dtype=np.uint8))


def _is_cut_off(mask: Volume, kept: Shape, grid: Grid) -> bool:
    whole_cc = np.count_nonzero(mask.values) * abs(np.linalg.det(mask.steps_mm)) / 1000
    return bool(kept.volume_cc < 0.98 * whole_cc and (mask.bounds_mm.clip(*grid.bounds_mm) != mask.bounds_mm).any())


def _shares(shape: Shape, grid: Grid) -> Shares:
    least, most = (shape.grid.bounds_mm - grid.bounds_mm[0]) / grid.spacing_mm
    low, high = np.clip([np.floor(least + SLIVER), np.ceil(most - SLIVER)], 0, grid.shape).astype(np.int64)
    box = tuple(map(slice, low.tolist(), np.maximum(low, high).tolist()))
    values = shape.onto(grid.part(box))
    return Shares(box, values * (values > SLIVER))
