"""The same beamlets in several scenarios, one matrix under another, as a `bixel.solvers.operator.Operator`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.grid import Floats, Indices
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.workers.threads import in_threads


class StackedMatrix:
    def __init__(self, matrices: Sequence[Operator], threads: int) -> None:
        self.matrices, self._threads = matrices, threads
        self._starts = np.cumsum([0, *(matrix.rows for matrix in matrices)])
        self.rows, self.beamlets = int(self._starts[-1]), matrices[0].beamlets

    def dose(self, x: Floats) -> Floats:
        return np.concatenate(in_threads(lambda matrix: matrix.dose(x), self.matrices, self._threads))

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        pairs = list(zip(self.matrices, np.split(y, self._starts[1:-1]), strict=True))
        return np.asarray(np.sum(in_threads(lambda p: p[0].gradient(p[1], squared), pairs, self._threads), axis=0))

    def evaluate(self, objective: Objective, x: Floats) -> tuple[float, Floats]:
        value, y = objective.of_dose(self.dose(x))
        return value, self.gradient(y)

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple[Operator, Indices] | None:
        return None
