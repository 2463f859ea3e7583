"""A matrix whose beams are spread over a team, as its members see it. Only doses and dot products travel."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.solvers.operator import Operator, PlainOperator
from bixel.solvers.team import Team

Value = TypeVar("Value")
_END, _DOSE, _GRADIENT, _SQUARED, _RESTRICT = range(5)


class SharedMatrix(PlainOperator):
    """An `Operator` on this member's beamlets, whose dose is that of all. Every member makes the same calls."""

    def __init__(self, own: Operator, team: Team, picked: Indices | None = None) -> None:
        self._own, self._team, self._picked = own, team, picked
        self.rows, self.beamlets = own.rows if picked is None else len(picked), own.beamlets

    def dose(self, x: Floats) -> Floats:
        z = self._own.dose(x)
        return self._team.total(z if self._picked is None else z[self._picked] * (self._picked >= 0))

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        if self._picked is not None:
            y = np.bincount(self._picked + 1, y, self._own.rows + 1)[1:].astype(np.float64, copy=False)
        return self._own.gradient(y, squared)

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple[Operator, Indices] | None:
        """A member whose own working set would not pay keeps its whole beams. It still sends only the chosen rows."""
        found = self._own.restricted(rows, beamlets, uses)
        length = self._team.sum(len(found[1]) if found else 0) / (self._team.sum(bool(found)) or 1)
        if found:
            return SharedMatrix(found[0], self._team), found[1]
        if not length:
            return None
        chosen = np.flatnonzero(rows)
        picked = np.pad(chosen, (0, round(length) - len(chosen)), constant_values=-1)
        return SharedMatrix(self._own, self._team, picked), picked


class LedMatrix(PlainOperator):
    """An `Operator` on all beamlets, for a solver that runs on the first member alone while the others serve it."""

    def __init__(self, own: Operator, team: Team, columns: Indices, beamlets: int, level: int = 0) -> None:
        self._own, self._team, self._columns, self.rows, self.beamlets = own, team, columns, own.rows, beamlets
        self._level = level  # 1 for a working set
        self._working: tuple[LedMatrix, Indices] | None = None

    @classmethod
    def of(cls, own: Operator, team: Team, columns: Indices, beamlets: int) -> "LedMatrix":
        return cls(SharedMatrix(own, team), team, columns, beamlets)

    def lead(self, work: Callable[[Operator], Value]) -> Value:
        value = work(self)
        self._team.total(np.zeros(3))
        return value

    def serve(self) -> None:
        while (asked := self._team.total(np.zeros(3)))[0] != _END:
            (self._working[0] if asked[2] and self._working else self)._done(int(asked[0]), float(asked[1]), None)

    def _asked(self, operation: int, vector: Floats, size: float = 0.0) -> Floats:
        size = size or float(np.abs(vector).max(initial=0)) or 1.0  # float32 has less range
        self._team.total(np.array([operation, size, self._level], dtype=np.float64))
        return self._done(operation, size, vector if operation == _RESTRICT else vector / size)

    def _done(self, operation: int, size: float, vector: Floats | None) -> Floats:
        length = self.beamlets if operation == _DOSE else self.rows
        vector = self._team.total(np.zeros(length) if vector is None else vector)
        if operation == _DOSE:
            return size * self._own.dose(vector[self._columns])
        if operation == _RESTRICT:
            found = self._own.restricted(vector > 0, np.ones(len(self._columns), dtype=bool), round(size))
            self._working = found and (LedMatrix(found[0], self._team, self._columns, self.beamlets, 1), found[1])
            return vector
        slopes = np.zeros(self.beamlets)
        slopes[self._columns] = self._own.gradient(vector, operation == _SQUARED)
        return size * self._team.total(slopes)

    def dose(self, x: Floats) -> Floats:
        return self._asked(_DOSE, x)

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        return self._asked(_SQUARED if squared else _GRADIENT, y)

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple[Operator, Indices] | None:
        self._asked(_RESTRICT, rows.astype(np.float64), uses)
        return self._working
