"""The generalised Newton method as a fluence solver, for an objective whose terms are all limits."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bixel.solvers.limits.hinge_program import Rowwise, stack_rows
from bixel.solvers.limits.least_change import Explicit, Form, Newton, System
from bixel.solvers.limits.limit import Limit, Stack
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace, Settings, State
from bixel.solvers.terms import Vector

MOST_DENSE = 400  # beamlets; with more, a Cholesky factor costs more than it saves
MOST_DENSE_ENTRIES = 3e7
PRODUCTS, STEPS = 30, 8  # a large problem comes here nearly solved, and the kernels' float32 limits what more can gain


@dataclass(frozen=True)
class _MatrixFree:
    matrix: Operator
    stack: Stack
    gain: float

    def times(self, x: Vector) -> Vector:
        return self.gain * self.stack.signs * self.stack.gather(self.matrix.dose(x))

    def transposed(self, y: Vector, squared: bool = False) -> Vector:
        factors = self.gain**2 if squared else self.gain * self.stack.signs
        return self.matrix.gradient(self.stack.scatter(factors * y), squared)

    def gram(self, weights: Vector) -> None:
        return None


def is_small(beamlets: int, rows: int) -> bool:
    return beamlets <= MOST_DENSE and beamlets * rows <= MOST_DENSE_ENTRIES


@dataclass(frozen=True)
class NewtonRepair:
    """A `Solver`. It factors the Hessian where the problem is small and the matrix is at hand."""

    form: Form

    def __call__(self, matrix: Operator, objective: Objective, state: State, settings: Settings, pace: Pace) -> State:
        stack = Stack([term for term in objective.terms if isinstance(term, Limit)], matrix.rows)
        b = -stack.excess(objective.corrected(np.zeros(matrix.rows)))
        system: System = _MatrixFree(matrix, stack, objective.gain)
        newton = Newton(system, b, 2 * stack.weights, self.form, settings.tolerance, PRODUCTS, STEPS, pace.halt)
        if hasattr(matrix, "take") and is_small(matrix.beamlets, len(stack)):
            rows = stack_rows(cast(Rowwise, matrix), stack, np.arange(len(stack)))
            rows *= objective.gain * stack.signs[:, None]
            newton = Newton(Explicit(rows, factored=True), b, newton.weights, self.form, halt=pace.halt)
        state = replace(state, history=list(state.history), value=np.inf, private=None)
        if state.x is not None:
            state.note(state.x, objective.value(state.x, matrix.dose(state.x)), pace)
        x = newton.solve(state.x)
        state.iterations, state.evaluations = state.iterations + newton.steps, state.evaluations + newton.steps
        state.note(x, objective.value(x, matrix.dose(x)), pace)
        return replace(state, reason=None if pace.halt() else "converged", seconds=state.seconds + pace.seconds)
