"""Fluence as a sum of edges. An edge at u with the height h adds h to all of its row beyond u: a leaf pair is two."""

from dataclasses import dataclass

import numpy as np

from bixel.solvers.compiled import inlined, kernel
from bixel.solvers.terms import Rows, Vector


@dataclass(frozen=True)
class Cells:
    """Equal cells along each of some rows. A cell holds its mean fluence."""

    first_mm: float
    size_mm: float
    count: int
    rows: int

    def drawn(self, rows: Rows, u: Vector, heights: Vector) -> Vector:
        """Rows × cells. The three arrays broadcast to the shape of `u`."""
        rows, heights = np.broadcast_to(rows, u.shape).flatten(), np.broadcast_to(heights, u.shape).flatten()
        _draw(rows, self._along(u), heights, maps := np.zeros((self.rows, self.count)))
        return maps

    def slopes(self, gradient: Vector, rows: Rows, u: Vector) -> tuple[Vector, Vector]:
        """From a gradient in the cells: that in each edge's height, and in its u for a height of 1."""
        of_height, of_place = _slopes(np.broadcast_to(rows, u.shape).flatten(), self._along(u), gradient)
        return of_height.reshape(u.shape), of_place.reshape(u.shape) / self.size_mm

    def _along(self, u: Vector) -> Vector:
        return np.ravel((u - self.first_mm) / self.size_mm)


@inlined
def _cell(along: float, count: int) -> tuple[int, float]:
    """The cell that an edge lies in, and how far past its start."""
    along = min(along, count) if along > 0 else 0.0
    cell = min(int(along), count - 1)
    return cell, along - cell


@kernel
def _draw(rows: Rows, along: Vector, heights: Vector, maps: Vector) -> None:
    count = maps.shape[1]
    for n in range(len(rows)):
        cell, past = _cell(along[n], count)
        maps[rows[n], cell] += heights[n] * (1 - past)
        if cell + 1 < count:
            maps[rows[n], cell + 1] += heights[n] * past
    for row in maps:
        total = 0.0
        for cell in range(count):
            total += row[cell]
            row[cell] = total


@kernel
def _slopes(rows: Rows, along: Vector, gradient: Vector) -> tuple[Vector, Vector]:
    count, beyond = gradient.shape[1], np.empty_like(gradient)
    for row in range(len(gradient)):
        total = 0.0
        for cell in range(count - 1, -1, -1):
            total += gradient[row, cell]
            beyond[row, cell] = total
    of_height, of_place = np.empty(len(rows)), np.empty(len(rows))
    for n in range(len(rows)):
        cell, past = _cell(along[n], count)
        of_height[n], of_place[n] = beyond[rows[n], cell] - past * gradient[rows[n], cell], -gradient[rows[n], cell]
    return of_height, of_place
