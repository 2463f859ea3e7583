"""From CT numbers to electron density relative to water."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bixel.datasets.anatomy.grid import Singles

# (HU, density): a generic curve, not a scanner's calibration. Up to soft tissue, density follows attenuation. Bone
# attenuates a CT's X-rays more than its electrons account for, so the slope above is about half.
_TISSUE = ((-1000.0, 0.001), (0.0, 1.0), (100.0, 1.07), (1500.0, 1.85), (3000.0, 2.6))
# A metal's number varies with the tube's voltage, so the curve is nearly level across each one's range.
_TITANIUM = ((6000.0, 3.6), (8500.0, 3.8))
_STEEL = ((11_500.0, 6.6), (13_500.0, 7.0))
_BEYOND_ANY_METAL = (47_800.0, 25.0)
DEFAULT_TABLE = (*_TISSUE, *_TITANIUM, *_STEEL, _BEYOND_ANY_METAL)
# Of the CTs that Bixel exports, from vacuum on. They do not name their table, so a change would misread earlier ones.
EXPORT_TABLE = ((-1001.0, 0.0), *_TISSUE, _BEYOND_ANY_METAL)

DENSE_HU = 2000  # no CT's scale ends lower
TOP_OF_12_BITS_HU, TOP_OF_16_BITS_HU = 4095, 30_000  # the first at most, and the second at least
PLATEAU_VOXELS = 8  # noise leaves fewer at the highest number of a CT that is not clipped
DRAWN_VALUES = 20  # a drawn phantom has no more different numbers in its metal, and a scan has far more
OVERSHOOT_HU = 100  # so far past a table's end, the density is off by about 0.05


def density_of(hounsfield: NDArray[Any], table: ArrayLike = DEFAULT_TABLE) -> Singles:
    """Linear between the table's (HU, density) rows, and constant beyond its ends."""
    rows = np.asarray(table, dtype=np.float64)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    density = np.empty(hounsfield.shape, dtype=np.float32)
    for index, plane in enumerate(hounsfield):  # a whole CT in float64 would double the peak memory
        density[index] = np.interp(plane, rows[:, 0], rows[:, 1])
    return density


def densest(hounsfield: NDArray[Any], table: ArrayLike = DEFAULT_TABLE) -> NDArray[Any]:
    """Those of the numbers that `doubts_about_metal` looks at, for a CT that is read slice by slice."""
    return np.asarray(hounsfield[hounsfield >= min(DENSE_HU, _last_row(table)[0])])


def doubts_about_metal(
    hounsfield: NDArray[Any], table: ArrayLike = DEFAULT_TABLE, *, may_be_clipped: bool = True
) -> list[str]:
    """Notes on what is denser than the CT's scale, or the table, can tell."""
    values, counts = np.unique(densest(hounsfield, table), return_counts=True)
    if not len(values):
        return []
    top, (last_hu, last_density), notes = float(values[-1]), _last_row(table), []
    ends_a_scale = top <= TOP_OF_12_BITS_HU or top >= TOP_OF_16_BITS_HU
    is_level = top >= DENSE_HU and counts[-1] >= PLATEAU_VOXELS
    if may_be_clipped and is_level and (ends_a_scale or len(values) > DRAWN_VALUES):
        notes.append(
            f"The CT seems clipped at its top: {counts[-1]:,} voxels have its highest number, {top:,.0f} HU, and get "
            f"the density {density_of(np.array([[top]]), table).item():.2f}. Titanium has 3.7 and steel 6.8, so the "
            "dose behind metal may read too high. Give a CT with an extended scale, or override the metal's density."
        )
    if beyond := int(counts[values > last_hu + OVERSHOOT_HU].sum()):
        notes.append(
            f"The density table ends at {last_hu:,.0f} HU, but the CT goes up to {top:,.0f} HU, with {beyond:,} voxels "
            f"well beyond the table. They get the density {last_density:g}, so the dose behind them may read too "
            "high. Add rows for dense bone and metal."
        )
    return notes


def _last_row(table: ArrayLike) -> list[float]:
    rows = np.asarray(table, dtype=np.float64)
    return list(rows[rows[:, 0].argmax()].tolist())
