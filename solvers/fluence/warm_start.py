"""The first fluence of a beam that takes another's place: section 4 of Aleman, Mišić and Sharpe (2013)."""

import numpy as np

from bixel.solvers.fluence import lbfgs
from bixel.solvers.operator import Operator
from bixel.solvers.terms import Vector

FIT_ITERATIONS = 40
FIT_GAIN = 1e-3  # it is only a start, so the fit ends once an iteration gains less than this share


def averaged(leaving: Vector, beamlets: int) -> Vector:
    """Equation 5."""
    return np.full(beamlets, leaving.mean())


def least_squares(entering: Operator, dose: Vector, weights: Vector, start: Vector) -> Vector:
    """Warm-LS: the fluence ≥ 0 whose dose is nearest to `dose`, on the rows whose weight is 1."""

    def misfit(x: Vector) -> tuple[float, Vector]:
        residual = weights * (entering.dose(x) - dose)
        return float(np.square(residual).sum()), 2 * entering.gradient(residual)

    root = lbfgs.jacobi_scale(2 * entering.gradient(weights, squared=True))
    point, memory = lbfgs.Point(start, *misfit(start)), lbfgs.Memory(len(start), 8)
    for _ in range(FIT_ITERATIONS):
        before, point = point, lbfgs.step(misfit, point, root, memory) or point
        if before.value - point.value <= FIT_GAIN * point.value:
            break
    return point.x
