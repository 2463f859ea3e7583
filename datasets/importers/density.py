"""From CT numbers to electron density relative to water."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bixel.datasets.grid import Singles

# (HU, density): a generic curve, not a scanner's calibration. Up to soft tissue, density follows attenuation. Bone
# attenuates a CT's X-rays more than its electrons account for, so the slope above is about half.
DEFAULT_TABLE = ((-1000.0, 0.001), (0.0, 1.0), (100.0, 1.07), (1500.0, 1.85), (3000.0, 2.6))
# Of the CTs that Bixel exports: the same, with its ends drawn out to vacuum and to beyond any metal.
EXPORT_TABLE = ((-1001.0, 0.0), *DEFAULT_TABLE, (47_800.0, 25.0))


def density_of(hounsfield: NDArray[Any], table: ArrayLike = DEFAULT_TABLE) -> Singles:
    """Linear between the table's (HU, density) rows, and constant beyond its ends."""
    rows = np.asarray(table, dtype=np.float64)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    density = np.empty(hounsfield.shape, dtype=np.float32)
    for index, plane in enumerate(hounsfield):  # a whole CT in float64 would double the peak memory
        density[index] = np.interp(plane, rows[:, 0], rows[:, 1])
    return density
