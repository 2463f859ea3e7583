"""Projected L-BFGS for x ≥ 0: the two-metric projection method of Bertsekas (1982) with a limited-memory metric.

A variable is bound when it is zero and the gradient pushes it outward. The others move along −H g, where H is the
L-BFGS inverse Hessian of the free variables alone, built on a diagonal scaling. The step is projected onto x ≥ 0, and
shortened until it meets the Armijo condition.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.compiled import kernel
from bixel.solvers.team import ALONE, Team
from bixel.solvers.terms import Vector

Function = Callable[[Vector], tuple[float, Vector]]  # a value and its gradient

ARMIJO = 1e-4
MOST_TRIALS = 25


@dataclass(frozen=True)
class Point:
    x: Vector
    value: float
    gradient: Vector


@dataclass
class Memory:
    """The last steps and the changes of the gradient along them, in a ring."""

    size: int
    length: int
    count: int = 0
    steps: NDArray[np.float32] = field(init=False)
    changes: NDArray[np.float32] = field(init=False)

    def __post_init__(self) -> None:
        self.steps, self.changes = np.zeros((2, self.length, self.size), dtype=np.float32)

    def copy(self) -> "Memory":
        return deepcopy(self)

    def rescale(self, ratio: Vector) -> None:
        """Follow a change of the variables' scale, by new / old."""
        self.steps /= ratio.astype(np.float32)
        self.changes *= ratio.astype(np.float32)


@kernel
def _dot(a: NDArray[np.float32], b: NDArray[np.float32], weights: NDArray[np.float32]) -> float:
    total = np.float32(0)
    for i in range(len(a)):
        total += a[i] * b[i] * weights[i]
    return float(total)


@kernel
def _add_multiple(q: NDArray[np.float32], factor: float, a: NDArray[np.float32]) -> None:
    single = np.float32(factor)
    for i in range(len(q)):
        q[i] += single * a[i]


@kernel
def _direction(
    x: Vector, g: Vector, root: Vector, steps: NDArray[np.float32], changes: NDArray[np.float32], count: int
) -> Vector:
    """The two-loop recursion over the free variables, in the variables x / root."""
    size, length = len(x), len(steps)
    free, q = np.empty(size, dtype=np.float32), np.empty(size, dtype=np.float32)
    for i in range(size):
        free[i] = x[i] > 0 or g[i] < 0
        q[i] = -g[i] * root[i]
    alphas, curvatures = np.zeros(length), np.zeros(length)
    gamma = 0.0
    oldest = max(0, count - length)
    for pair in range(count - 1, oldest - 1, -1):
        k = pair % length
        curvature = _dot(steps[k], changes[k], free)
        if not 1e-30 < curvature < np.inf:
            continue
        if gamma == 0:
            gamma = curvature / _dot(changes[k], changes[k], free)
        curvatures[k] = curvature
        alphas[k] = _dot(steps[k], q, free) / curvature
        _add_multiple(q, -alphas[k], changes[k])
    if gamma > 0:
        for i in range(size):
            q[i] *= np.float32(gamma)
    for pair in range(oldest, count):
        k = pair % length
        if curvatures[k] > 0:
            _add_multiple(q, alphas[k] - _dot(changes[k], q, free) / curvatures[k], steps[k])
    direction = np.empty(size)
    for i in range(size):
        direction[i] = q[i] * root[i] * free[i]
    return direction


def _shared_direction(point: Point, root: Vector, memory: Memory, team: Team) -> Vector:
    """`_direction` on the coefficients of the stored vectors, so that all its dot products are summed at once."""
    free, m = (point.x > 0) | (point.gradient < 0), min(memory.count, memory.length)
    q, steps, changes = (-point.gradient * root * free).astype(np.float32), memory.steps[:m], memory.changes[:m]
    if not m:
        return np.asarray(q * root)
    masked = np.vstack([changes * free, q]).T
    products = team.total(np.vstack([steps @ masked, changes @ masked]).astype(np.float64).ravel())
    sy, yy = products.reshape(2, m, m + 1)
    oldest_first = [pair % memory.length for pair in range(memory.count - m, memory.count)]
    pairs = [k for k in oldest_first if 1e-30 < sy[k, k] < np.inf]
    of_changes, of_steps = np.append(np.zeros(m), 1.0), np.zeros(m)
    for k in reversed(pairs):
        of_changes[k] = -(sy[k] @ of_changes) / sy[k, k]
    gamma = sy[pairs[-1], pairs[-1]] / yy[pairs[-1], pairs[-1]] if pairs else 1.0
    for k in pairs:
        of_steps[k] = -of_changes[k] - (gamma * yy[k] @ of_changes + sy[:, k] @ of_steps) / sy[k, k]
    found = masked @ (gamma * of_changes).astype(np.float32) + of_steps.astype(np.float32) @ steps
    return np.asarray(found * root * free)


@kernel
def _trial(x: Vector, g: Vector, direction: Vector, length: float) -> tuple[Vector, float]:
    """The projected point, and the change that the gradient predicts for it."""
    moved, slope = np.empty(len(x)), 0.0
    for i in range(len(x)):
        moved[i] = max(0.0, x[i] + length * direction[i])
        slope += g[i] * (moved[i] - x[i])
    return moved, slope


@kernel
def _remember(
    x: Vector, g: Vector, new_x: Vector, new_g: Vector, root: Vector, s: NDArray[np.float32], y: NDArray[np.float32]
) -> None:
    for i in range(len(x)):
        s[i] = (new_x[i] - x[i]) / root[i]
        y[i] = (new_g[i] - g[i]) * root[i]


def jacobi_scale(diagonal: Vector, team: Team = ALONE) -> Vector:
    """Each variable's scale, from the diagonal of the Hessian."""
    reaching = diagonal > 0
    # A beamlet that barely reaches any penalised voxel would otherwise be driven to an absurd fluence.
    median = team.sum(float(np.median(diagonal[reaching])) if reaching.any() else 0.0) / team.size
    floor = 1e-3 * median or 1.0
    return 1 / np.sqrt(diagonal + floor)


def step(function: Function, point: Point, root: Vector, memory: Memory, team: Team = ALONE) -> Point | None:
    """One iteration, or None when not even the scaled gradient gives a decrease. root² is the diagonal of H₀."""
    while True:
        if team.size > 1:
            direction = _shared_direction(point, root, memory, team)
        else:
            direction = _direction(point.x, point.gradient, root, memory.steps, memory.changes, memory.count)
        found = _search(function, point, direction, team)
        if found is not None:
            k = memory.count % memory.length
            _remember(point.x, point.gradient, found.x, found.gradient, root, memory.steps[k], memory.changes[k])
            memory.count += 1
            return found
        if not memory.count:
            return None
        memory.count = 0


def _search(function: Function, point: Point, direction: Vector, team: Team) -> Point | None:
    length = 1.0
    for _ in range(MOST_TRIALS):
        x, slope = _trial(point.x, point.gradient, direction, length)
        slope = team.sum(slope)
        if not slope < 0:  # the projection bent the path uphill; a shorter step bends less
            length *= 0.25
            continue
        if -slope < 1e-14 * point.value:
            return None
        value, gradient = function(x)
        if value <= point.value + ARMIJO * slope:
            return Point(x, value, gradient)
        parabola = -slope / (2 * (value - point.value - slope)) if np.isfinite(value) else 0.0
        length *= min(0.5, max(0.02, parabola))
    return None
