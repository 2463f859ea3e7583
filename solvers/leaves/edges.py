"""Fluence as a sum of edges. An edge at u with the height h adds h to all of its row beyond u: a leaf pair is two."""

from dataclasses import dataclass

import numpy as np

from bixel.solvers.terms import Rows, Vector


@dataclass(frozen=True)
class Cells:
    """Equal cells along each of some rows. A cell holds its mean fluence."""

    first_mm: float
    size_mm: float
    count: int
    rows: int

    def _places(self, rows: Rows, u: Vector) -> tuple[Rows, Vector]:
        along = np.clip((u - self.first_mm) / self.size_mm, 0, self.count)
        cells = np.minimum(along.astype(np.int64), self.count - 1)
        return rows * (self.count + 1) + cells, along - cells

    def drawn(self, rows: Rows, u: Vector, heights: Vector) -> Vector:
        """Rows × cells. The three arrays broadcast to the shape of `u`."""
        places, past = self._places(rows, u)
        length, late = self.rows * (self.count + 1), heights * past
        steps = np.bincount(places.ravel(), (heights - late).ravel(), length)
        steps[1:] += np.bincount(places.ravel(), late.ravel(), length)[:-1]
        return np.asarray(np.cumsum(steps.reshape(self.rows, -1), axis=1)[:, :-1], dtype=np.float64)

    def slopes(self, gradient: Vector, rows: Rows, u: Vector) -> tuple[Vector, Vector]:
        """From a gradient in the cells: that in each edge's height, and in its u for a height of 1."""
        places, past = self._places(rows, u)
        padded = np.pad(gradient, ((0, 0), (0, 1)))
        beyond, here = np.cumsum(padded[:, ::-1], axis=1)[:, ::-1].ravel()[places], padded.ravel()[places]
        return beyond - past * here, -here / self.size_mm
