"""The lower level of the angle search: linear program 3.7 of Koch (2008), and with it 3.2 and 3.3.

    min  costs of the dose + ν·s   with each limit kept to within s,   wⱼ ≤ α·mean(w),   w, s ≥ 0.

The thesis has no s. With it, angles at which the limits cannot be met get a finite value, which falls as they come
nearer to it. ν is large enough that s = 0 otherwise, but for limits that can only just be met.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bixel.solvers.limits.hinge_program import HingeProgram, Rowwise, linear_costs, stack_rows
from bixel.solvers.limits.limit import Limit, Stack
from bixel.solvers.objective import Objective
from bixel.solvers.terms import Rows, Vector

PENALTY = 30.0  # ν, in sums of the objective's weights


def solve_segments(
    matrix: Rowwise, objective: Objective, limits: Sequence[Limit], alpha: float | None
) -> tuple[Vector, float]:
    """The segments' weights, and the penalised value."""
    n, (costs, hinges) = matrix.beamlets, linear_costs(objective, matrix.rows)
    stack = Stack([*hinges, *(replace(limit, weight=np.inf) for limit in limits)], matrix.rows)
    hard = np.isinf(stack.weights)
    nu = PENALTY * sum(term.penalty.under + term.penalty.over for term in objective.terms)
    program = HingeProgram(np.append(matrix.gradient(costs), nu), np.zeros(n + 1), np.full(n + 1, np.inf))
    if alpha is not None:
        program.add(np.c_[np.eye(n) - alpha / n, np.zeros(n)], np.zeros(n), np.full(n, np.inf))

    def add(chosen: Rows) -> None:
        signs = stack.signs[chosen]
        rows = np.c_[signs[:, None] * stack_rows(matrix, stack, chosen), -1.0 * hard[chosen]]
        program.add(rows, signs * stack.doses[chosen], stack.weights[chosen])

    def excess(x: Vector) -> Vector:
        return stack.excess(matrix.dose(x[:n])) - np.where(hard, x[n], 0.0)

    x, value = program.solve_lazily(excess, add, np.zeros(len(stack), dtype=bool))
    return x[:n], value
