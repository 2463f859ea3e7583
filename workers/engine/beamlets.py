"""Which beamlets a beam has: the cells of a square lattice in the isocentre plane that see the target."""

import math

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.solvers.compiled import kernel


def covering(
    seen: Singles, beamlet_mm: float, margin_mm: float, field_mm: tuple[float, float], *, edge_on_axis: bool = False
) -> Floats:
    """The centres (u, v), row by row, of the beamlets within `margin_mm` of a projected point and inside the field.

    Centres are multiples of `beamlet_mm`, so one beamlet lies on the central axis. With `edge_on_axis`, the rows' edges
    are.
    """
    half_u, half_v = (max(0, math.floor((side / beamlet_mm - 1) / 2 + 1e-9)) for side in field_mm)
    rows = 2 * max(1, math.floor(field_mm[1] / beamlet_mm / 2 + 1e-9)) if edge_on_axis else 2 * half_v + 1
    chosen = np.zeros((rows, 2 * half_u + 1), dtype=np.bool_)
    _mark(seen, beamlet_mm, 0.5 + margin_mm / beamlet_mm - 1e-4, chosen)
    v, u = np.nonzero(chosen)
    return beamlet_mm * np.stack([u - half_u, v - (rows - 1) / 2], axis=1).astype(np.float64)


@kernel
def _mark(seen: Singles, pitch: float, reach: float, chosen: NDArray[np.bool_]) -> None:
    rows, columns = chosen.shape
    for n in range(len(seen)):
        u, v = seen[n, 0] / pitch + columns // 2, seen[n, 1] / pitch + (rows - 1) / 2
        for j in range(max(0, math.ceil(v - reach)), min(rows, math.floor(v + reach) + 1)):
            for i in range(max(0, math.ceil(u - reach)), min(columns, math.floor(u + reach) + 1)):
                chosen[j, i] = True


def edges_of(numbers: NDArray[np.int32], corner: Floats, beamlet_mm: float) -> tuple[Floats, Floats]:
    """Those of the cells of `lattice_of`, along u and along v."""
    u, v = (first + beamlet_mm * (np.arange(n + 1) - 0.5) for first, n in zip(corner, numbers.shape[::-1], strict=True))
    return u, v


def lattice_of(positions_mm: Floats, beamlet_mm: float) -> tuple[NDArray[np.int32], Floats]:
    """The beamlets' numbers on their lattice (v, u), −1 where there is none, and the position of its first cell."""
    corner = positions_mm.min(axis=0)
    u, v = np.rint((positions_mm - corner) / beamlet_mm).astype(np.int64).T
    numbers = np.full((v.max() + 1, u.max() + 1), -1, dtype=np.int32)
    numbers[v, u] = np.arange(len(positions_mm))
    return numbers, corner
