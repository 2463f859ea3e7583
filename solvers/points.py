"""Points between voxel centres, whose dose is interpolated from the rows around them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.compiled import inlined, kernel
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


@dataclass(frozen=True, eq=False)
class Filling:
    """Many points, listed by the cells between voxel centres, so that a cell which keeps a bound is passed over
    whole."""

    corners: NDArray[np.int32]  # cells × 8 rows, with x running fastest
    counted: NDArray[np.float32]  # 0 for a corner that has no dose of its own, and else 1
    spans: NDArray[np.int32]  # cells × (first point, stop)
    places: NDArray[np.uint8]  # points × how far along its cell each lies in z, y and x, in 255ths
    unseen: NDArray[np.float32]  # what each point's excess is known to have beyond the interpolated one
    most_unseen: NDArray[np.float32]  # in each cell

    def knowing(self, excess: Vector, z: Vector, sign: int, dose: float) -> "Filling":
        """With each point's true excess at the dose z."""
        return self._with(self.unseen + excess - self.excess(z, sign, dose, -np.inf)[0])

    def remembering(self, earlier: "Filling", share: float) -> "Filling":
        return self._with(self.unseen + share / 2 * (earlier.unseen - self.unseen))

    def _with(self, unseen: NDArray[np.floating[Any]]) -> "Filling":
        unseen = unseen.astype(np.float32)
        return replace(self, unseen=unseen, most_unseen=np.maximum.reduceat(unseen, self.spans[:, 0]))

    def excess(self, z: Vector, sign: int, dose: float, least: float) -> tuple[Vector, NDArray[np.int32]]:
        """The excesses that are above `least`, and for each its cell and its point."""
        return _passing(
            z,
            self.corners,
            self.counted,
            self.spans,
            self.places,
            self.unseen,
            self.most_unseen,
            float(sign),
            dose,
            least,
        )

    def add(self, slopes: Vector, found: NDArray[np.int32], y: Vector) -> None:
        _spread_found(slopes, found, self.corners, self.counted, self.places, y)

    def near(self, z: Vector, sign: int, dose: float) -> NDArray[np.int32]:
        return np.ravel(self.corners[(sign * z[self.corners]).max(axis=1) + self.most_unseen > sign * dose])

    def renumbered(self, places: Rows) -> "Filling":
        corners = places[self.corners].astype(np.int32)
        kept = np.flatnonzero(corners.min(axis=1) >= 0)
        return Filling(
            corners[kept], self.counted[kept], self.spans[kept], self.places, self.unseen, self.most_unseen[kept]
        )


@inlined
def _weigh(place: NDArray[np.uint8], counted: NDArray[np.float32], weights: Vector) -> None:
    c, b, a, total = place[0] / 255, place[1] / 255, place[2] / 255, 1e-30
    for k in range(8):
        weights[k] = counted[k] * (1e-9 + (c if k & 4 else 1 - c) * (b if k & 2 else 1 - b) * (a if k & 1 else 1 - a))
        total += weights[k]
    for k in range(8):
        weights[k] /= total


@kernel
def _passing(
    z: Vector,
    corners: NDArray[np.int32],
    counted: NDArray[np.float32],
    spans: NDArray[np.int32],
    places: NDArray[np.uint8],
    unseen: NDArray[np.float32],
    most_unseen: NDArray[np.float32],
    sign: float,
    dose: float,
    least: float,
) -> tuple[Vector, NDArray[np.int32]]:
    excess, found, count, e = np.empty(len(places)), np.empty((len(places), 2), dtype=np.int32), 0, np.empty(8)
    weights = np.empty(8)
    for cell in range(len(corners)):
        worst, whole = -np.inf, 0.0
        for k in range(8):
            e[k] = sign * (z[corners[cell, k]] - dose)
            worst, whole = max(worst, e[k]), whole + counted[cell, k]
        if worst + most_unseen[cell] <= least:
            continue
        for n in range(spans[cell, 0], spans[cell, 1]):
            if whole == 8:
                c, b, a = places[n, 0] / 255, places[n, 1] / 255, places[n, 2] / 255
                e0, e2 = e[0] + a * (e[1] - e[0]), e[2] + a * (e[3] - e[2])
                e4, e6 = e[4] + a * (e[5] - e[4]), e[6] + a * (e[7] - e[6])
                own = (1 - c) * (e0 + b * (e2 - e0)) + c * (e4 + b * (e6 - e4))
            else:
                _weigh(places[n], counted[cell], weights)
                own = 0.0
                for k in range(8):
                    own += weights[k] * e[k]
            own += unseen[n]
            excess[count], found[count, 0], found[count, 1] = own, cell, n
            count += own > least
    return excess[:count], found[:count]


@kernel
def _spread_found(
    slopes: Vector,
    found: NDArray[np.int32],
    corners: NDArray[np.int32],
    counted: NDArray[np.float32],
    places: NDArray[np.uint8],
    y: Vector,
) -> None:
    weights = np.empty(8)
    for n in range(len(slopes)):
        if slopes[n] != 0:
            _weigh(places[found[n, 1]], counted[found[n, 0]], weights)
            for k in range(8):
                y[corners[found[n, 0], k]] += weights[k] * slopes[n]
