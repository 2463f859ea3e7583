"""The separate parts of some targets, and which of them each voxel lies nearest to."""

import math

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Grid, Indices


def lesions_in(voxels: Indices, grid: Grid) -> list[Indices]:
    """The parts that do not touch, not even at a corner; the largest first."""
    from scipy import ndimage

    voxels = np.unique(voxels)
    if not len(voxels):
        return []
    steps = np.array(np.unravel_index(voxels, grid.shape))
    steps -= steps.min(axis=1, keepdims=True)
    mask = np.zeros(steps.max(axis=1) + 1, dtype=bool)
    mask[*steps] = True
    labels, count = ndimage.label(mask, np.ones((3, 3, 3)))
    return sorted((voxels[labels[*steps] == label] for label in range(1, count + 1)), key=len, reverse=True)


def diameter_mm(volume_cc: float) -> float:
    """Of a sphere."""
    return math.cbrt(6000 * volume_cc / math.pi)


def nearest_lesions(lesions: list[Indices], grid: Grid) -> NDArray[np.int16]:
    """For each voxel, in the grid's shape, a place in the list."""
    from scipy import ndimage

    labels = np.full(grid.shape, -1, dtype=np.int16)
    for place, voxels in enumerate(lesions):
        labels.ravel()[voxels] = place
    nearest = ndimage.distance_transform_edt(labels < 0, grid.spacing_mm, return_distances=False, return_indices=True)
    return np.asarray(labels[*nearest])
