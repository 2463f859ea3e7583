"""Where a target meets the skin: its part in the build-up, and the air that it may swell or move into."""

import math
from typing import NamedTuple

import numpy as np

from bixel.datasets.anatomy.grid import Grid, Image, Indices, Singles, average_onto

BUILD_UP_MM = 5.0
SKIN_DENSITY = 0.5


class AtSkin(NamedTuple):
    """Points, one (x, y, z) a row."""

    deep_mm: Singles  # the target's voxels beneath the build-up
    shallow_mm: Singles  # its other voxels
    flash_mm: Singles  # the air within the flash of it


def at_skin(voxels: Indices, grid: Grid, image: Image, flash_mm: float) -> AtSkin:
    """Air counts only if it is open to the side of its slice, so lungs and cavities have no skin."""
    from scipy import ndimage

    steps, spacing = np.array(np.unravel_index(voxels, grid.shape)), np.array(grid.spacing_mm)
    reach = np.array([math.ceil((flash_mm + 2 * BUILD_UP_MM) / step) for step in spacing])
    low = np.array([max(steps[0].min() - reach[0], 0), -reach[1], -reach[2]])
    high = np.array([min(steps[0].max() + reach[0] + 1, grid.shape[0]), *(reach + grid.shape)[1:]])
    around = Grid.of(high - low, spacing, grid.origin_mm + low * spacing)
    clear = average_onto(image.density, image.grid, around) < SKIN_DENSITY
    spaces = ndimage.label(clear, np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0))))[0]
    steps -= low[:, None]
    ends = np.clip([steps.min(axis=1) - reach, steps.max(axis=1) + reach + 1], 0, around.shape)
    box = tuple(map(slice, *ends.tolist()))
    air, near = (spaces == spaces[:, :1, :1])[box], around.part(box)
    target = np.zeros(near.shape, dtype=bool)
    target[*(steps - np.array([[own.start] for own in box]))] = True
    # A depth is to the centre of a voxel of air, which lies half a voxel beyond the skin.
    depth = ndimage.distance_transform_edt(~air, spacing) - spacing[1:].min() / 2 if air.any() else np.inf
    shallow = target & (depth < BUILD_UP_MM)
    flash = air & ~target
    if flash_mm and flash.any():
        gap = ndimage.distance_transform_edt(~target, spacing)
        flash &= (gap <= flash_mm + BUILD_UP_MM + spacing.max()) & (
            ndimage.distance_transform_edt(air, spacing) <= flash_mm
        )
    parts = target & ~shallow, shallow, flash & bool(flash_mm)
    return AtSkin(*(near.points_mm(np.flatnonzero(part)).astype(np.float32) for part in parts))
