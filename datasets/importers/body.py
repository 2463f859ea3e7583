"""The body's outline, and what lies outside it."""

from collections.abc import Mapping

import numpy as np

from bixel.datasets.grid import Image, Indices
from bixel.datasets.importers.outline import SOLID_DENSITY, tissue_of

__all__ = ["BODY_SHARE", "SOLID_DENSITY", "body_of", "without_surroundings"]

BODY_SHARE = 0.7


def body_of(image: Image, structures: Mapping[str, Indices]) -> str | None:
    """The structure that outlines the patient, whatever its name: the largest, if it holds most of its slices."""
    name = max(structures, key=lambda key: len(structures[key]), default=None)
    if name is None or not len(voxels := structures[name]):
        return None
    solid = image.density > SOLID_DENSITY
    first, last = np.unravel_index(voxels[[0, -1]], solid.shape)[0]
    inside = np.count_nonzero(solid.ravel()[voxels])
    return name if inside >= BODY_SHARE * np.count_nonzero(solid[first : last + 1]) > 0 else None


def without_surroundings(image: Image, structures: Mapping[str, Indices], notes: list[str] | None = None) -> Image:
    """The image with nothing outside the structures, where one of them is the body. They lie on the image's grid.

    The scanner's couch is not there during treatment, and air that reads as 0.03 would add a centimetre of water.
    matRad and clinical systems do the same. A bolus or a treatment couch counts once it is contoured. Tissue that
    the body's outline misses is kept, and `notes` is told.
    """
    if (body := body_of(image, structures)) is None:
        return image
    outline, drawn = np.zeros((2, *image.grid.shape), dtype=bool)
    outline.ravel()[structures[body]] = True
    for voxels in structures.values():
        drawn.ravel()[voxels] = True
    kept = tissue_of(image, outline, drawn, "HFS", [] if notes is None else notes)
    return Image(image.grid, np.where(kept, image.density, 0).astype(np.float32, copy=False))
