"""The global gamma test of two doses on one grid (Low, Harms, Mutic and Purdy, Med. Phys. 25:656, 1998).

A reference voxel at p passes if, somewhere, the trilinear interpolant E of the evaluated dose has

    |q − p|² / distance² + (E(q) − reference(p))² / tolerance² ≤ 1

where the tolerance is a share of the reference's maximum. The search for q runs over a lattice, nearest first. A
lattice can miss a q but never invents one, so the rate errs only downward.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.store.case import Case
from bixel.solvers.compiled import kernel

STEPS = 10  # lattice steps in the distance criterion
THRESHOLD_PERCENT = 10.0
CRITERIA = ((3, 3), (3, 2), (2, 2))  # % and mm


def percent_passing(case: Case, reference: Floats, dose: Floats) -> list[float]:
    """By each of the CRITERIA, over the voxels in which the dose was calculated."""
    assert case.grid
    known = np.where(case.calculated | (dose > 0), dose, np.nan)
    return [100 * pass_rate(reference, known, case.grid.spacing_mm, *criterion) for criterion in CRITERIA]


def pass_rate(
    reference: ArrayLike,
    evaluated: ArrayLike,
    spacing_mm: Sequence[float],
    dose_percent: float = 3,
    distance_mm: float = 3,
    threshold_percent: float = THRESHOLD_PERCENT,
) -> float:
    """The share that pass, of the voxels with at least `threshold_percent` of the reference's maximum.

    NaN in `evaluated` marks a voxel that was not calculated. It takes no part.
    """
    ours = np.ascontiguousarray(evaluated, dtype=np.float64)
    theirs = np.where(np.isnan(ours), 0, np.asarray(reference, dtype=np.float64))
    if not (highest := float(theirs.max())) > 0:
        raise ValueError("The reference has no dose where the other was calculated.")
    judged = (theirs >= threshold_percent / 100 * highest) & ~np.isnan(ours)
    ball = (np.indices([2 * STEPS + 1] * 3).reshape(3, -1).T - STEPS) / STEPS
    squares = (ball**2).sum(axis=1)
    nearest = np.argsort(squares, kind="stable")[: np.count_nonzero(squares <= 1 + 1e-12)]
    reach = distance_mm / np.asarray(spacing_mm, dtype=np.float64)
    allowed = dose_percent / 100 * highest * np.sqrt(np.maximum(1 - squares[nearest], 0))
    voxels = np.ascontiguousarray(np.argwhere(judged))
    return _passed(ours, voxels, theirs[judged], ball[nearest] * reach, allowed, reach) / len(voxels)


@kernel
def _passed(dose: Floats, voxels: Indices, wanted: Floats, offsets: Floats, allowed: Floats, reach: Floats) -> int:
    nz, ny, nx = dose.shape
    rz, ry, rx, count = math.ceil(reach[0]), math.ceil(reach[1]), math.ceil(reach[2]), 0
    for n in range(len(voxels)):
        k, j, i = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        if abs(dose[k, j, i] - wanted[n]) <= allowed[0]:
            count += 1
            continue
        # No interpolated dose lies beyond those of the voxels around, which ends most hopeless searches early.
        low = high = dose[k, j, i]
        for c in range(max(k - rz, 0), min(k + rz + 1, nz)):
            for b in range(max(j - ry, 0), min(j + ry + 1, ny)):
                for a in range(max(i - rx, 0), min(i + rx + 1, nx)):
                    if not math.isnan(dose[c, b, a]):
                        low, high = min(low, dose[c, b, a]), max(high, dose[c, b, a])
        least = max(low - wanted[n], wanted[n] - high)
        for m in range(1, len(offsets)):
            if allowed[m] < least:
                break
            if abs(_at(dose, k + offsets[m, 0], j + offsets[m, 1], i + offsets[m, 2]) - wanted[n]) <= allowed[m]:
                count += 1
                break
    return count


@kernel
def _at(dose: Floats, z: float, y: float, x: float) -> float:
    nz, ny, nx = dose.shape
    if not (0 <= z <= nz - 1 and 0 <= y <= ny - 1 and 0 <= x <= nx - 1):
        return math.nan
    k, j, i = int(z), int(y), int(x)
    z, y, x = z - k, y - j, x - i
    c, b, a = k + (z > 0), j + (y > 0), i + (x > 0)
    near = (1 - y) * ((1 - x) * dose[k, j, i] + x * dose[k, j, a]) + y * ((1 - x) * dose[k, b, i] + x * dose[k, b, a])
    far = (1 - y) * ((1 - x) * dose[c, j, i] + x * dose[c, j, a]) + y * ((1 - x) * dose[c, b, i] + x * dose[c, b, a])
    return float((1 - z) * near + z * far)
