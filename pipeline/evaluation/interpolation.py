"""A dose at any points: trilinear, between the fine nodes where there are some, and else between voxel centres."""

import math
from typing import Any

import numpy as np

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.store.case import Case
from bixel.solvers.compiled import inlined, kernel

REACH = 2  # in voxels: how far a point with no calculated voxel around it looks for one


class Interpolator:
    def __init__(self, case: Case, dose: Dose) -> None:
        assert case.grid is not None
        self._grid, self._values = case.grid, np.ascontiguousarray(dose.values, dtype=np.float64).reshape(case.shape)
        self._calculated = case.calculated
        # Nodes are kept in one block for each voxel that has any, with NaN for those that are missing.
        self._factors, self._slots = np.ones(3, dtype=np.int64), np.empty((0, 0, 0), dtype=np.int32)
        self._blocks = np.empty((0, 1, 1, 1))
        if dose.refinement and dose.fine is not None and len(dose.fine):
            self._factors = np.array(dose.refinement.factors)
            steps = np.array(np.unravel_index(dose.refinement.nodes, dose.refinement.lattice.shape))
            voxels, within = (tuple(part) for part in np.divmod(steps, self._factors[:, None]))
            self._slots = np.zeros(case.shape, dtype=np.int32)
            self._slots[voxels] = 1
            used = np.flatnonzero(self._slots)
            self._slots.ravel()[used] = np.arange(1, len(used) + 1)
            self._blocks = np.full((len(used) + 1, *self._factors), np.nan)
            self._blocks[self._slots[voxels], *within] = dose.fine

    def __call__(self, points_mm: Singles) -> Floats:
        steps, gy = self._grid.steps_of(points_mm), np.empty(len(points_mm))
        _interpolate(steps, self._values, self._calculated, self._factors, self._slots, self._blocks, gy)
        return gy


@inlined
def _between_voxels(z: float, y: float, x: float, values: Any, calculated: Any) -> float:
    """Weights are renormalised over the voxels that were calculated."""
    nz, ny, nx = values.shape
    k, j, i = int(z), int(y), int(x)
    total, weights, first = 0.0, 0.0, values[k, j, i]  # sums are of differences, so that an even dose stays exact
    for c in range(k, min(k + 2, nz)):
        for b in range(j, min(j + 2, ny)):
            for a in range(i, min(i + 2, nx)):
                if calculated[c, b, a] or values[c, b, a] != 0:
                    weight = (1 - abs(z - c)) * (1 - abs(y - b)) * (1 - abs(x - a))
                    if weights == 0:
                        first = values[c, b, a]
                    total += weight * (values[c, b, a] - first)
                    weights += weight
    if weights > 0:
        return float(first + total / weights)
    nearest, least = 0.0, math.inf
    for c in range(max(k - REACH + 1, 0), min(k + REACH + 1, nz)):
        for b in range(max(j - REACH + 1, 0), min(j + REACH + 1, ny)):
            for a in range(max(i - REACH + 1, 0), min(i + REACH + 1, nx)):
                apart = (z - c) ** 2 + (y - b) ** 2 + (x - a) ** 2
                if calculated[c, b, a] and apart < least:
                    nearest, least = values[c, b, a], apart
    return nearest


@kernel
def _interpolate(steps: Any, values: Any, calculated: Any, factors: Any, slots: Any, blocks: Any, gy: Any) -> None:
    nz, ny, nx = values.shape
    fz, fy, fx = factors[0], factors[1], factors[2]
    for n in range(len(gy)):
        z = min(max(float(steps[0, n]), 0.0), nz - 1.0)
        y = min(max(float(steps[1, n]), 0.0), ny - 1.0)
        x = min(max(float(steps[2, n]), 0.0), nx - 1.0)
        k, j, i = int(z), int(y), int(x)
        total, weights = 0.0, 0.0
        if slots.size:
            w, v, u = (z - k) * fz, (y - j) * fy, (x - i) * fx
            for c in range(int(w), int(w) + 2):
                for b in range(int(v), int(v) + 2):
                    for a in range(int(u), int(u) + 2):
                        weight = (1 - abs(w - c)) * (1 - abs(v - b)) * (1 - abs(u - a))
                        if weight > 0:
                            dk, dj, di = int(c >= fz), int(b >= fy), int(a >= fx)
                            node = blocks[slots[k + dk, j + dj, i + di], c - dk * fz, b - dj * fy, a - di * fx]
                            if not math.isnan(node):
                                total += weight * node
                                weights += weight
        if weights < 1 - 1e-9:
            total += (1 - weights) * _between_voxels(z, y, x, values, calculated)
        gy[n] = total
