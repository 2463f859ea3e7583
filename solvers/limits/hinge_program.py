"""Linear programs of the form  min c·x + Σᵢ wᵢ·(aᵢ·x − bᵢ)₊  over  lower ≤ x ≤ upper, on HiGHS.

An infinite wᵢ makes a constraint. Plans have far more such rows than variables, so HiGHS is given the dual,

    min b·y − lower·p + upper·q   with   Aᵀy − p + q = −c,   0 ≤ y ≤ w,   p, q ≥ 0,

whose basis is only as large as x, and whose multipliers are x. A row joins as a column, and the basis stays warm.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bixel.solvers.limits.limit import Limit, Stack
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.terms import MapTerm, MeanTerm, Rows, Vector

BROKEN_GY = 1e-4  # a row that is exceeded by more than this joins the program


class Rowwise(Operator, Protocol):
    def take(self, rows: Rows) -> Vector:
        """These rows of the matrix, dense."""


class HingeProgram:
    def __init__(self, cost: Vector, lower: Vector, upper: Vector) -> None:
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in (("output_flag", False), ("presolve", "off"), ("solver", "simplex")):
            self._highs.setOptionValue(option, value)
        self._size, self._lower, self._upper = len(cost), lower, upper
        none = np.empty(0, dtype=np.int32)
        self._highs.addRows(len(cost), -cost, -cost, 0, none, none, np.empty(0))
        identity, capped = sparse.eye_array(len(cost), format="csr"), np.isfinite(upper)
        self.add(-identity, -lower, np.full(len(cost), np.inf))
        self.add(identity, np.where(capped, upper, 0), np.where(capped, np.inf, 0))

    def add(self, rows: Any, bounds: Vector, weights: Vector) -> None:
        added = sparse.csr_array(rows)
        starts, places = added.indptr.astype(np.int32), added.indices.astype(np.int32)
        self._highs.addCols(len(bounds), bounds, 0 * bounds, weights, added.nnz, starts, places, added.data)

    def start_from(self, other: "HingeProgram") -> None:
        """Take the basis of a solved program with the same shape."""
        self._highs.setBasis(other._highs.getBasis())

    def solve(self) -> tuple[Vector, float]:
        """The minimiser and the minimum."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()  # a warm basis may be too ill-conditioned
            self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise ArithmeticError(f"HiGHS did not solve a linear program: {self._highs.modelStatusToString(status)}.")
        x = np.clip(self._highs.getSolution().row_dual, self._lower, self._upper)
        return x, -float(self._highs.getObjectiveValue())

    def solve_lazily(
        self, excess: Callable[[Vector], Vector], add: Callable[[Rows], None], held: NDArray[np.bool_]
    ) -> tuple[Vector, float]:
        """Solve as if every row were there. `add` is called for the most exceeded of those that are not `held`."""
        while True:
            x, value = self.solve()
            broken = np.where(held, 0, excess(x))
            places = np.flatnonzero(broken > BROKEN_GY)
            if not len(places):
                return x, value
            # The worst of each stretch: neighbouring rows are neighbouring voxels, and say much the same.
            step = -(-len(places) // max(self._size, held.sum() // 2))
            stretches = np.pad(places, (0, -len(places) % step), mode="edge").reshape(-1, step)
            chosen = stretches[np.arange(len(stretches)), broken[stretches].argmax(axis=1)]
            held[chosen] = True
            add(chosen)


def linear_costs(objective: Objective, rows: int) -> tuple[Vector, list[Limit]]:
    """An objective whose powers are 1, as a cost for each row's dose and a list of weighted hinges."""
    costs, hinges = np.zeros(rows), []
    for term in objective.terms:
        penalty, mean, count = term.penalty, isinstance(term, MeanTerm), len(term.rows)
        if not penalty.dose:
            costs[term.rows] += penalty.over / count
            continue
        sides: Sequence[tuple[int, float]] = ((1, penalty.over), (-1, penalty.under))
        dose = penalty.dose + term.above if isinstance(term, MapTerm) else penalty.dose
        hinges += [Limit(term.rows, sign, dose, mean, w if mean else w / count) for sign, w in sides if w]
    return costs, hinges


def stack_rows(matrix: Rowwise, stack: Stack, chosen: Rows) -> Vector:
    """The dose that each beamlet gives to the chosen rows of a stack."""
    rows = matrix.take(np.maximum(stack.voxels[chosen], 0))
    if len(places := np.flatnonzero(stack.voxels[chosen] == -2)):
        points = np.searchsorted(stack.points, chosen[places])
        pairs = zip(stack.edge.corners[points].T.astype(np.int64), stack.edge.weights[points].T, strict=True)
        rows[places] = sum(weights[:, None] * matrix.take(corners) for corners, weights in pairs)
    for place in np.flatnonzero(stack.voxels[chosen] == -1):
        rows[place] = matrix.gradient(stack.scatter(1.0 * (np.arange(len(stack)) == chosen[place])))
    return rows
