"""A lower bound on a convex objective's minimum, from any point: it proves that a beam set cannot beat a rival.

By convexity F(x*) ≥ F(x) + g·(x* − x), with g = ∇F(x). That is unbounded below over x* ≥ 0, but a rival's value R
confines x*. A term over·mean((z − dose)₊^p) is at most F, so if F(x*) ≤ R, Jensen's inequality gives

    mean(z*) ≤ dose + (R/over)^(1/p)     on that term's voxels.

Adding these up, each divided by its right side, gives c·x* ≤ n for n such terms. So either F(x*) > R, or

    F(x*) ≥ F(x) − g·x + n·minᵢ(gᵢ/cᵢ, 0).
"""

import numpy as np

from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.terms import Vector, VoxelTerm


def cannot_beat(matrix: Operator, objective: Objective, x: Vector, rival: float) -> bool:
    """True only if no x ≥ 0 has an objective under `rival`."""
    if rival <= 0:  # no term is negative
        return True
    caps = [term for term in objective.terms if isinstance(term, VoxelTerm) and term.penalty.over]
    if not objective.convex or not caps:
        return False
    value, gradient = matrix.evaluate(objective, x)
    value += objective.add_fluence_terms(x, gradient)
    weights, budget = np.zeros(matrix.rows), float(len(caps))
    for term in caps:
        highest = term.penalty.dose + (rival / term.penalty.over) ** (1 / term.penalty.over_power)
        weights[term.rows] += 1 / (len(term.rows) * highest)
    if objective.offset is not None:
        budget -= float((weights * objective.offset).sum())
    costs, falling = objective.gain * matrix.gradient(weights), gradient < 0
    if (costs[falling] <= 0).any():
        return False
    steepest = float((gradient[falling] / costs[falling]).min(initial=0))
    return bool(value - (gradient * x).sum() + max(budget, 0) * steepest > rival)
