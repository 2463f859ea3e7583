"""What the solvers need of a dose matrix, wherever it lives."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.objective import Objective
from bixel.solvers.terms import Rows, Vector


class Products(Protocol):
    def dose(self, x: Vector) -> Vector: ...

    def gradient(self, y: Vector, squared: bool) -> Vector: ...


class Operator(Protocol):
    """A matrix A with entries ≥ 0, of `rows` voxels by `beamlets`."""

    rows: int
    beamlets: int

    def dose(self, x: Vector) -> Vector:
        """A x."""

    def gradient(self, y: Vector, squared: bool = False) -> Vector:
        """Aᵀ y, or the same with each entry of A squared."""

    def evaluate(self, objective: Objective, x: Vector) -> tuple[float, Vector]:
        """The objective's dose terms at A x, and their gradient in x."""

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple["Operator", Rows] | None:
        """A cheap stand-in that holds at least the given rows and zeroes other beamlets, and the rows that it holds.

        Its entries may be rounded, and −1 stands for an empty row. None where it would not pay in `uses` evaluations.
        It is good until the next one is made.
        """


class PlainOperator:
    """A base for an `Operator` with no fused pass, and unless it makes its own, no working set."""

    def dose(self, x: Vector) -> Vector:
        raise NotImplementedError

    def gradient(self, y: Vector, squared: bool = False) -> Vector:
        raise NotImplementedError

    def evaluate(self, objective: Objective, x: Vector) -> tuple[float, Vector]:
        value, y = objective.of_dose(self.dose(x))
        return value, self.gradient(y)

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple[Operator, Rows] | None:
        return None
