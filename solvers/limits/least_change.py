"""The least change of the right side that makes A x ≤ b, x ≥ 0 solvable: Ketabchi, Moosaei and Xiao (2013).

The least r with A x ≤ b + r is (A x − b)₊ at the minimum of f(x) = ½‖(A x − b)₊‖² over x ≥ 0. The bound x ≥ 0 moves
into the objective, as a penalty ½·c·‖(−x)₊‖² or a barrier −μ·Σ log x, which is tightened in stages. Each is solved
by the generalised Newton method: the Hessian is AᵀDA, where D marks the rows that are exceeded, plus γI, and steps
follow Armijo's rule. Variables are scaled so that each column of A has unit norm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.optimize import OptimizeResult, brentq
from scipy.sparse.linalg import LinearOperator, cg

from bixel.solvers.terms import Vector

Form = Literal["penalty", "barrier"]

MOST_FACTORED = 1500  # columns; with more, conjugate gradients take the place of a Cholesky factor
MOST_STEPS = 500  # of one stage
LEAST_DAMPING = 1e-12
ARMIJO = 1e-4


class System(Protocol):
    """The matrix A."""

    def times(self, x: Vector) -> Vector: ...

    def transposed(self, y: Vector, squared: bool = False) -> Vector: ...

    def gram(self, weights: Vector) -> Vector | None:
        """Aᵀ·diag(weights)·A, or None where it is not to be formed."""


@dataclass(frozen=True)
class Explicit:
    matrix: Any  # dense or SciPy CSR
    factored: bool

    def times(self, x: Vector) -> Vector:
        return np.asarray(self.matrix @ x)

    def transposed(self, y: Vector, squared: bool = False) -> Vector:
        if squared and isinstance(self.matrix, np.ndarray):
            return np.asarray(np.einsum("i,ij,ij->j", y, self.matrix, self.matrix))
        return np.asarray(y @ (self.matrix * self.matrix if squared else self.matrix))

    def gram(self, weights: Vector) -> Vector | None:
        if not self.factored:
            return None
        rows = np.flatnonzero(weights)
        part = self.matrix[rows] * np.sqrt(weights[rows])[:, None]
        return np.asarray((part.T @ part).toarray() if sparse.issparse(part) else part.T @ part)


@dataclass
class Newton:
    """Minimises ½·Σ weights·(A x − b)₊². `halt` is asked before each step."""

    system: System
    b: Vector
    weights: Vector
    form: Form = "penalty"
    tolerance: float = 1e-10
    most_products: int = 2000  # of one solve by conjugate gradients
    most_steps: int = MOST_STEPS
    halt: Callable[[], bool] = lambda: False
    steps: int = 0
    converged: bool = True

    def value(self, excess: Vector) -> float:
        return 0.5 * float(self.weights @ np.maximum(excess, 0) ** 2)

    def solve(self, x: Vector | None = None) -> Vector:
        norms = np.sqrt(self.system.transposed(self.weights, squared=True))
        self._scale = 1 / np.where(norms > 0, norms, 1)
        self._size = np.sqrt(2 * self.value(-self.b))  # of the residual, and so of the scaled variables
        if not self._size:
            return np.zeros(len(norms))
        self._damping, self._nothing = 1e-3, (1e-13 * self._size) ** 2
        u = np.zeros(len(norms)) if x is None else x / self._scale
        u = self._by_penalty(u, int(x is not None)) if self.form == "penalty" else self._by_barrier(u)
        solution: Vector = np.maximum(u, 0) * self._scale
        return solution

    def _excess(self, u: Vector) -> Vector:
        return self.system.times(u * self._scale) - self.b

    def _by_penalty(self, u: Vector, first_stage: int) -> Vector:
        for c in 1e3 ** np.arange(first_stage, 5):

            def bound(u: Vector, c: float = c) -> tuple[float, Vector, Vector]:
                below = np.minimum(u, 0)
                return 0.5 * c * float(below @ below), c * below, np.where(u < 0, c, 0.0)

            # With no variable below 0 yet, a step would see no bound at all.
            u = self._stage(np.where(u == 0, -1e-300, u), bound, max(self.tolerance, 1e-3 / c))
            free, clipped = self.value(self._excess(u)), self.value(self._excess(np.maximum(u, 0)))
            if clipped - free <= self.tolerance * clipped + self._nothing and 1e-3 / c <= self.tolerance:
                break
        return u

    def _by_barrier(self, u: Vector) -> Vector:
        typical = self._size / len(u)
        u = np.maximum(u, 1e-3 * typical) if u.any() else np.full(len(u), typical)
        mu = 0.1 * self.value(self._excess(u)) / len(u)
        while mu > 0 and not self.halt():

            def bound(u: Vector, mu: float = mu) -> tuple[float, Vector, Vector]:
                # The linear part holds back a variable that no row limits.
                far = u / self._size
                return mu * float((far - np.log(far) - 1).sum()), mu * (1 / self._size - 1 / u), mu / u**2

            u = self._stage(u, bound, 1e-3 * mu / (self.value(self._excess(u)) + mu))
            value = self.value(self._excess(u))
            if len(u) * mu <= 10 * self.tolerance * value or value <= self._nothing:
                break
            mu /= 10
        return u

    def _stage(self, u: Vector, bound: Callable[[Vector], tuple[float, Vector, Vector]], tolerance: float) -> Vector:
        """`bound` gives the value, the gradient and the diagonal Hessian of the term that stands for x ≥ 0."""
        excess = self._excess(u)
        for _ in range(self.most_steps):
            if self.halt():
                break
            extra, slope, curvature = bound(u)
            value = self.value(excess) + extra
            gradient = self._scale * self.system.transposed(self.weights * np.maximum(excess, 0)) + slope
            if value <= self._nothing or not gradient.any():
                return u
            direction = self._direction(self.weights * (excess > 0), curvature + self._damping, gradient)
            change, promised = self.system.times(direction * self._scale), -float(gradient @ direction)
            longest = min(1.0, 0.99 / max(float((-direction / u).max()), 1e-300)) if self.form == "barrier" else 1.0
            step = self._first_trial(excess, change, lambda t, u=u, d=direction: bound(u + t * d)[1] @ d, longest)  # type: ignore[misc]
            for _ in range(40):
                gain = value - self.value(excess + step * change) - bound(u + step * direction)[0]
                if gain >= ARMIJO * step * promised:
                    break
                step /= 2
            if not gain > 1e-15 * value:
                return u  # rounding hides any further gain
            u, excess, self.steps = u + step * direction, excess + step * change, self.steps + 1
            if promised <= tolerance * value and (self._damping <= 1e3 * LEAST_DAMPING or tolerance > 1e-7):
                return u
            factor = 0.1 if step > longest / 2 else 0.7 if step > longest / 30 else 2
            self._damping = min(1.0, max(LEAST_DAMPING, self._damping * factor))
        self.converged = False
        return u

    def _first_trial(self, excess: Vector, change: Vector, bound_slope: Callable[[float], float], step: float) -> float:
        """The minimum along the line. Halving alone would keep stopping short of the row that blocks the way."""
        rows = (excess > 0) | (excess + step * change > 0)
        excess, change, pull = excess[rows], change[rows], (self.weights * change)[rows]

        def slope(t: float) -> float:
            return float(pull @ np.maximum(excess + t * change, 0) + bound_slope(t))

        return (
            float(brentq(slope, 0, step, xtol=1e-300, rtol=1e-10, disp=False)) if slope(0) < 0 < slope(step) else step
        )

    def _direction(self, weights: Vector, diagonal: Vector, gradient: Vector) -> Vector:
        scale, system = self._scale, self.system
        if (gram := system.gram(weights)) is not None:
            factor = linalg.cho_factor(gram * np.outer(scale, scale) + np.diag(diagonal), check_finite=False)
            return np.asarray(-linalg.cho_solve(factor, gradient, check_finite=False))

        def product(v: Vector) -> Vector:
            return scale * system.transposed(weights * system.times(scale * v)) + diagonal * v

        jacobi = sparse.diags_array(1 / (scale**2 * system.transposed(weights, squared=True) + diagonal))
        hessian = LinearOperator(jacobi.shape, product, dtype=np.float64)
        return np.asarray(cg(hessian, -gradient, rtol=1e-4, maxiter=self.most_products, M=jacobi)[0])


def repair(
    A: Any,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    form: Form = "penalty",
    linear_solver: Literal["auto", "cholesky", "cg"] = "auto",
    tolerance: float = 1e-10,
) -> OptimizeResult:
    """The least ‖r‖₂ for which A x ≤ b + r has a solution x ≥ 0. A is dense or SciPy sparse.

    With `weights`, one for each row, it is the least Σ weights·r². The answer has `x`, `r` = (A x − b)₊, `fun` = ½ of
    that sum, `nit`, `success` and `message`.
    """
    matrix: Any = sparse.csr_array(A, dtype=np.float64) if sparse.issparse(A) else np.asarray(A, dtype=np.float64)
    right = np.asarray(b, dtype=np.float64).ravel()
    if matrix.ndim != 2 or matrix.shape[0] != len(right) or not matrix.shape[1]:
        raise ValueError(f"A has the shape {matrix.shape}. It needs a row for each of b's {len(right)} entries.")
    shares = np.ones(len(right)) if weights is None else np.asarray(weights, dtype=np.float64)
    if shares.shape != right.shape or not (np.isfinite(shares) & (shares > 0)).all():
        raise ValueError("weights must hold one finite number above 0 for each row.")
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all() or not (right > -np.inf).all():
        raise ValueError("A or b holds a NaN or an infinity. Only b may be +inf, for a row with no bound.")
    if form not in ("penalty", "barrier") or linear_solver not in ("auto", "cholesky", "cg"):
        raise ValueError('form must be "penalty" or "barrier", and linear_solver "auto", "cholesky" or "cg".')
    if sparse.issparse(matrix) and matrix.nnz > 0.1 * np.prod(matrix.shape) and np.prod(matrix.shape) < 5e7:
        matrix = matrix.toarray()  # BLAS is many times quicker
    factored = matrix.shape[1] <= MOST_FACTORED if linear_solver == "auto" else linear_solver == "cholesky"
    newton = Newton(Explicit(matrix, factored), right, shares, form, tolerance)
    x = newton.solve()
    r = np.maximum(matrix @ x - right, 0)
    if 0 < newton.value(r) <= 1e-10 * newton.value(-right):  # perhaps solvable, but for rounding
        # Aim a little inside, where r is exactly 0, and give each row the same say.
        sizes = abs(matrix) @ x + np.abs(np.minimum(right, 1e100))
        even = np.divide(1, sizes**2, out=np.zeros(len(sizes)), where=sizes > 0)
        inside = Newton(newton.system, right - 1e-7 * sizes, even, form, tolerance, most_steps=60).solve(x)
        if (matrix @ inside <= right).all():
            x, r, newton.converged = inside, 0 * r, True
    message = "Converged." if newton.converged else f"A stage did not converge in {MOST_STEPS} Newton steps."
    return OptimizeResult(x=x, r=r, fun=newton.value(r), nit=newton.steps, success=newton.converged, message=message)
