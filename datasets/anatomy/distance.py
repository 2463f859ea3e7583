"""Distances from a structure, in mm."""

import numpy as np

from bixel.datasets.anatomy.grid import Grid, Indices, Singles


def distance_from(voxels: Indices, grid: Grid, reach_mm: float) -> Singles:
    """For each voxel of the grid, in C order, the distance from its centre to the nearest centre of `voxels`.

    It is exact up to `reach_mm`, and may be infinite beyond.
    """
    from scipy import ndimage

    distance = np.full(grid.shape, np.inf, dtype=np.float32)
    if len(voxels):
        mask = np.zeros(grid.shape, dtype=bool)
        mask.ravel()[voxels] = True
        steps, pads = np.unravel_index(voxels, grid.shape), (int(reach_mm / step) + 1 for step in grid.spacing_mm)
        box = tuple(
            slice(max(0, step.min() - pad), step.max() + pad + 1) for step, pad in zip(steps, pads, strict=True)
        )
        distance[box] = ndimage.distance_transform_edt(~mask[box], sampling=grid.spacing_mm)
    return distance.ravel()
