"""The same beamlets in several scenarios, one matrix under another, as a `bixel.solvers.operator.Operator`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.solvers.operator import Operator, PlainOperator
from bixel.workers.threads import in_threads


class StackedMatrix(PlainOperator):
    def __init__(self, matrices: Sequence[Operator], threads: int) -> None:
        self.matrices, self._threads = matrices, threads
        self._starts = np.cumsum([0, *(matrix.rows for matrix in matrices)])
        self.rows, self.beamlets = int(self._starts[-1]), matrices[0].beamlets

    def dose(self, x: Floats) -> Floats:
        return np.concatenate(in_threads(lambda matrix: matrix.dose(x), self.matrices, self._threads))

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        pairs = [pair for pair in zip(self.matrices, np.split(y, self._starts[1:-1]), strict=True) if pair[1].any()]
        slopes = in_threads(lambda pair: pair[0].gradient(pair[1], squared), pairs, self._threads)
        return sum(slopes, start=np.zeros(self.beamlets))

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple[Operator, Indices] | None:
        """Just the given rows, with no padding. A scenario whose own working set would not pay stays whole."""
        pairs = list(zip(self.matrices, np.split(rows, self._starts[1:-1]), strict=True))
        found = in_threads(lambda pair: pair[0].restricted(pair[1], beamlets, uses), pairs, self._threads)
        if not any(found):
            return None
        parts = [
            _Picked(own[0], np.flatnonzero(own[1] >= 0)) if own else _Picked(matrix, np.flatnonzero(chosen))
            for own, (matrix, chosen) in zip(found, pairs, strict=True)
        ]
        return StackedMatrix(parts, self._threads), np.flatnonzero(rows)


class _Picked(PlainOperator):
    """Some rows of a matrix."""

    def __init__(self, matrix: Operator, picked: Indices) -> None:
        self._matrix, self._picked, self.rows, self.beamlets = matrix, picked, len(picked), matrix.beamlets

    def dose(self, x: Floats) -> Floats:
        return self._matrix.dose(x)[self._picked]

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        whole = np.zeros(self._matrix.rows)
        whole[self._picked] = y
        return self._matrix.gradient(whole, squared)


class Diagonal(PlainOperator):
    """Some columns of a diagonal matrix."""

    def __init__(self, entries: Floats, columns: Indices) -> None:
        self._entries, self._columns, self.rows, self.beamlets = entries[columns], columns, len(entries), len(columns)

    def dose(self, x: Floats) -> Floats:
        return np.bincount(self._columns, self._entries * x, self.rows).astype(np.float64, copy=False)

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        return y[self._columns] * self._entries ** (1 + squared)
