"""The weight optimisation problem of Engel and Tabbert (2005), section 6, by their projected Newton method:

    min f(x) = Σᵥ cᵥ·[(lowerᵥ − dᵥ·x)₊² + (dᵥ·x − upperᵥ)₊²]   over x ≥ 0.

Each iteration takes the free fields (open, or with a negative slope) and the voxels at or past a bound. On those f is a
small quadratic h, whose minimiser gives the direction, and a secant search on f′ gives the step.

The paper minimises h without bounds, and stops the step at the first field that closes, so it closes one field an
iteration. By default h is minimised over x ≥ 0 instead. That is the same direction where no field closes.
"""

from dataclasses import dataclass

import numpy as np

from bixel.solvers.terms import Vector

RIDGE = 1e-11  # on a Hessian with a unit diagonal. It damps the step of dependent fields, and does not move the optimum
MOST_ENTERING = 30  # closed fields that are set free in one iteration: the Hessian's cost grows with their square


@dataclass(frozen=True, eq=False)
class Voxels:
    importance: Vector
    lower: Vector  # −∞ outside the targets
    upper: Vector

    def miss(self, dose: Vector) -> Vector:
        return dose - np.minimum(np.maximum(dose, self.lower), self.upper)

    def value(self, dose: Vector) -> float:
        return float(self.importance @ self.miss(dose) ** 2)


@dataclass(frozen=True, eq=False)
class Weights:
    x: Vector
    value: float
    iterations: int
    converged: bool


def wop(
    doses: Vector,
    voxels: Voxels,
    x: Vector | None = None,
    *,
    tolerance: float = 1e-9,
    sample: float = 1.0,
    bounded: bool = True,
    max_iterations: int = 5000,
) -> Weights:
    """`doses` is fields × voxels. `sample` is the share of the voxels that the Hessian is estimated from.

    The KKT conditions hold to `tolerance`, for fields of unit norm and relative to √f(0).
    """
    x = np.zeros(len(doses)) if x is None else x.astype(np.float64)
    c, random = voxels.importance, np.random.default_rng(0)
    norms = np.sqrt(np.einsum("fv,fv,v->f", doses, doses, c))
    norms[norms == 0] = 1
    enough = 2 * tolerance * np.sqrt(voxels.value(np.zeros(len(c))) or 1.0)
    dose = x[x > 0] @ doses[x > 0]
    for iteration in range(max_iterations):
        miss = voxels.miss(dose)
        slopes = 2 * (doses @ (c * miss)) / norms
        if np.abs(np.where(x > 0, slopes, np.minimum(slopes, 0))).max(initial=0) <= enough:
            return Weights(x, voxels.value(dose), iteration, True)
        entering = np.flatnonzero((x == 0) & (slopes < 0))
        free = np.concatenate([np.flatnonzero(x > 0), entering[np.argsort(slopes[entering])[:MOST_ENTERING]]])
        rows, scale = doses[free], norms[free]
        counted = (dose >= voxels.upper) | (dose <= voxels.lower)
        if sample < 1:
            counted &= random.random(len(c)) < sample
        part = rows[:, counted] * np.sqrt(c[counted] * (2 / sample))
        # A sample can miss the only voxels that hold a field back, so its Hessian is damped by the slope.
        ridge = RIDGE + (sample < 1) * min(1e-3, tolerance * float(np.abs(slopes[free]).max()) / enough)
        z = _direction(part @ part.T / np.outer(scale, scale), ridge, slopes[free], x[free] * scale, bounded) / scale
        ratios = np.divide(x[free], -z, out=np.full(len(z), np.inf), where=z < 0)
        step = _line_search(voxels, dose, z @ rows, min(1.0, float(ratios.min())))
        if step == 0 and sample == 1:
            break
        x[free] = np.where(ratios <= step * (1 + 1e-12), 0, x[free] + step * z)
        dose = x[free] @ rows
    return Weights(x, voxels.value(dose), iteration + 1, False)


def _direction(hessian: Vector, ridge: float, slopes: Vector, x: Vector, bounded: bool) -> Vector:
    from scipy import linalg, optimize  # half a second, which no other method should pay

    factor = linalg.cholesky(hessian + ridge * np.eye(len(x)), check_finite=False)
    pull = linalg.solve_triangular(factor, slopes, trans="T", check_finite=False)
    z: Vector = -linalg.solve_triangular(factor, pull, check_finite=False)
    if not bounded:
        return np.where((z > 0) | (x > 0), z, 0)  # equation 14
    if (x + z).min() < 0:
        z = optimize.nnls(factor, factor @ x - pull, maxiter=100 * len(x))[0] - x
    return z


def _line_search(voxels: Voxels, dose: Vector, change: Vector, step: float) -> float:
    """Shorten the step, by the secant through 0, until f no longer rises at its end."""
    pull = voxels.importance * change
    first = float(pull @ voxels.miss(dose))
    if first >= 0:
        return 0.0
    for _ in range(60):
        last = float(pull @ voxels.miss(dose + step * change))
        if last <= -1e-6 * first:
            break
        step *= max(0.1, first / (first - last))  # a steep far end would otherwise throw the step away
    return step
