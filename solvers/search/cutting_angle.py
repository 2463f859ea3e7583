"""The Extended Cutting Angle Method of Beliakov, after Algorithm 2.4 of Koch (2008): global minimisation of a Lipschitz
function on a box, with a lower bound.

Each sample adds a cone to a saw-tooth that lies under the function, and the next sample is the saw-tooth's minimiser.
The cones' slope C is measured in a polyhedral distance. For m variables and a Euclidean constant L they are sure to lie
under the function only with C = L·√(m² + m − 1), and not with the thesis's C = L.
"""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from bixel.solvers.compiled import kernel
from bixel.solvers.search.box_search import STARTS_A_VARIABLE, BoxSearch, minimise
from bixel.solvers.search.sawtooth import Sawtooth
from bixel.solvers.terms import Vector

CAUTION = 1.5  # an estimated constant is this many times the steepest slope between two samples
MEMORY_MB = 512.0


class Ecam(BoxSearch):
    """The ask and tell form of `ecam`. `certified` says whether `lower_bound` rests on a given constant that no two
    samples contradict; `contradiction` is a sentence on the first two that did."""

    def __init__(
        self,
        bounds: ArrayLike | Bounds,
        lipschitz: float | None = None,
        *,
        tolerance: float = 0.0,
        memory_mb: float = MEMORY_MB,
        polish: bool = True,
        seed: int = 0,
        chains: Sequence[Sequence[int]] = (),
        resolution: float = 0.0,
    ) -> None:
        super().__init__(bounds, polish=polish, seed=seed, chains=chains, resolution=resolution)
        if lipschitz is not None and not 0 < lipschitz < math.inf:
            raise ValueError(f"The Lipschitz constant must be a number above 0, not {lipschitz}.")
        m = len(self.low)
        self.lipschitz, self.certified, self.tolerance = lipschitz or 0.0, lipschitz is not None, tolerance
        self.contradiction: str | None = None
        self._stretch = math.sqrt(m * m + m - 1)
        self._blur = resolution * math.sqrt(m) / 2  # how far from its point a value may have been taken
        self._teeth = Sawtooth(self.high - self.low, 1e6 * memory_mb, self._chains)
        self._slope = 0.0  # C of the saw-tooth as it stands
        if self.certified:
            self._starts = m + 1

    def _start(self) -> Vector:
        begun = self.count + len(self._pending)
        return (self.low, self.high)[begun].copy() if len(self.low) == 1 and begun < 2 else self._spread()

    def _propose(self) -> Vector | None:
        if not self._slope:
            return None
        pending = np.reshape(self._pending, (-1, len(self.low))) - self.low
        x = self._teeth.minimiser(pending, self.fun / self._slope)
        return None if x is None else np.minimum(self.low + x, self.high)

    def _learn(self, x: Vector, value: float) -> None:
        if _steeper(self._table, self.count - 1, self.lipschitz, 2 * self._blur):
            self._raise_constant(x, value)
        if self.count < self._starts and not self.certified:
            self._slope = 0.0  # too few samples for an estimate
            return
        slope, first = self._stretch * self.lipschitz, self.count - 1
        if slope != self._slope:
            self._teeth.clear()
            self._slope, first = slope, 0
        for sample in range(first, self.count if slope else 0):
            self._teeth.add(self._table[:-1, sample] - self.low, self._table[-1, sample] / slope, self.fun / slope)

    def _raise_constant(self, x: Vector, value: float) -> None:
        distances = np.linalg.norm(self.points[:-1] - x, axis=1) + 2 * self._blur
        slopes = np.divide(np.abs(self.values[:-1] - value), distances, np.zeros(len(distances)), where=distances > 0)
        other = int(slopes.argmax())
        if slopes[other] <= self.lipschitz:  # two values at one point: no constant explains those
            return
        if self.certified:
            self.contradiction = (
                f"The slope between the samples at {np.round(self.points[other], 6).tolist()} and "
                f"{np.round(x, 6).tolist()} is {slopes[other]:.4g}, which contradicts the Lipschitz constant "
                f"{self.lipschitz:.4g}. The constant was raised, and the lower bound is now an estimate."
            )
        self.lipschitz, self.certified = CAUTION * float(slopes[other]), False
        self._starts = STARTS_A_VARIABLE * len(x)

    def _lowest(self) -> float:
        return min(self.fun, self._slope * self._teeth.lowest()) if self._slope else -math.inf

    @property
    def lower_bound(self) -> float:
        return self._lowest() - self.lipschitz * self._blur

    @property
    def converged(self) -> bool:
        gap = self.fun - self._lowest()
        return self.count >= self._starts and gap <= max(self.tolerance, 1e-12 * abs(self.fun))

    def result(self) -> OptimizeResult:
        result = super().result()
        result.update(certified=self.certified, lipschitz=self.lipschitz, nodes=self._teeth.nodes)
        result.message += (
            f" The lower bound is {'certified by the given constant' if self.certified else 'an estimate'}."
        )
        return result


@kernel
def _steeper(table: Vector, last: int, lipschitz: float, slack: float) -> bool:
    """Whether the slope from the last sample to some earlier one exceeds the constant, beyond rounding."""
    m, found = len(table) - 1, 0
    squares = np.empty(512)
    for first in range(0, last, len(squares)):
        count = min(len(squares), last - first)
        squares[:] = 0
        for axis in range(m):
            line, here = table[axis, first : first + count], table[axis, last]
            for k in range(count):
                squares[k] += (line[k] - here) ** 2
        line, here = table[m, first : first + count], table[m, last]
        for k in range(count):
            rise = max(0.0, abs(line[k] - here) * (1 - 1e-9) - 1e-12 * abs(here) - lipschitz * slack)
            found += rise * rise > lipschitz * lipschitz * squares[k]
    return found > 0


def ecam(
    f: Callable[[Vector], float],
    bounds: ArrayLike | Bounds,
    lipschitz: float | None = None,
    max_evaluations: int = 1000,
    *,
    tolerance: float = 0.0,
    polish: bool = True,
    memory_mb: float = MEMORY_MB,
    seed: int = 0,
) -> OptimizeResult:
    """Minimise f on a box of 1 to 10 variables, given as one pair (low, high) for each.

    `lipschitz` bounds |f(x) − f(y)| / ‖x − y‖₂; left out, it is estimated from the samples. The search ends after
    `max_evaluations`, or once `fun − lower_bound ≤ tolerance`. `polish` gives a third of the evaluations to a local
    search. The answer has `x`, `fun`, `lower_bound`, `certified`, `lipschitz`, `nfev` and `message`.
    """
    search = Ecam(bounds, lipschitz, tolerance=tolerance, memory_mb=memory_mb, polish=polish, seed=seed)
    result = minimise(search, f, max_evaluations)
    if search.contradiction:
        warnings.warn(search.contradiction, RuntimeWarning, stacklevel=2)
    return result
