"""Points between voxel centres, whose dose is interpolated from the rows around them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.compiled import kernel
from bixel.solvers.terms import Rows, Vector


@dataclass(frozen=True, eq=False)
class Points:
    corners: NDArray[np.int32]  # points × 8 rows
    weights: NDArray[np.float32]  # of those rows; a point's add up to 1

    def __len__(self) -> int:
        return len(self.corners)

    def after(self, z: Vector, rows: Rows) -> Vector:
        """The doses of `rows`, and then of the points."""
        return np.concatenate([z[rows], _interpolate(z, self.corners, self.weights)]) if len(self) else z[rows]

    def add(self, slopes: Vector, rows: Rows, y: Vector) -> None:
        """The transpose of `after`, added to y."""
        y[rows] += slopes[: len(rows)]
        if len(self):
            _spread(slopes[len(rows) :], self.corners, self.weights, y)

    def read_by(self, chosen: NDArray[np.bool_], rows: Rows) -> Rows:
        """The rows that the chosen items of `after` depend on."""
        return np.concatenate([rows[chosen[: len(rows)]], self.corners[chosen[len(rows) :]].ravel()])

    def renumbered(self, places: Rows) -> tuple["Points", NDArray[np.bool_]]:
        """Without the points that have a corner whose place is −1; and which are kept."""
        corners = places[self.corners].astype(np.int32)
        kept = np.asarray((corners >= 0).all(axis=1))
        return Points(corners[kept], self.weights[kept]), kept


NO_POINTS = Points(np.empty((0, 8), dtype=np.int32), np.empty((0, 8), dtype=np.float32))


@kernel
def _interpolate(z: Vector, corners: NDArray[np.int32], weights: NDArray[np.float32]) -> Vector:
    doses = np.zeros(len(corners))
    for n in range(len(corners)):
        for k in range(8):
            doses[n] += weights[n, k] * z[corners[n, k]]
    return doses


@kernel
def _spread(slopes: Vector, corners: NDArray[np.int32], weights: NDArray[np.float32], y: Vector) -> None:
    for n in range(len(corners)):
        if slopes[n] != 0:
            for k in range(8):
                y[corners[n, k]] += weights[n, k] * slopes[n]
