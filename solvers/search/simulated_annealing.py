"""Simulated annealing with the cooling schedule of Koch (2008), section 4.2.1: Tₖ = T₀ / (1 + k·α).

A step is drawn from a Cauchy distribution whose width falls with the temperature. The thesis gives a point outside the
box an infinite value, which refuses it; here it is drawn again, which is the same but costs no evaluation.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from bixel.solvers.search.box_search import BoxSearch, minimise
from bixel.solvers.terms import Vector

FIRST_STEP = 0.25  # of the box's widths, at T₀
COOLED = 100.0  # by default the temperature falls this many times over the evaluations


class Annealing(BoxSearch):
    """The ask and tell form of `annealing`. It has no lower bound."""

    def __init__(
        self,
        bounds: ArrayLike | Bounds,
        temperature: float | None = None,
        cooling: float = 0.1,
        *,
        polish: bool = True,
        seed: int = 0,
        chains: Sequence[Sequence[int]] = (),
        resolution: float = 0.0,
    ) -> None:
        super().__init__(bounds, polish=polish, seed=seed, chains=chains, resolution=resolution)
        if not (temperature is None or 0 < temperature < math.inf) or not 0 < cooling < math.inf:
            raise ValueError(f"The temperature and the cooling must be above 0, not {temperature} and {cooling}.")
        self.temperature, self.cooling = temperature, cooling
        self._current, self._value = self.x, math.inf

    def _warmth(self) -> float:
        return 1 / (1 + self.cooling * max(0, self.count - self._starts))

    def _propose(self) -> Vector:
        x, outside = self._current.copy(), np.ones(len(self.low), dtype=bool)
        widths = np.maximum(FIRST_STEP * self._warmth() * (self.high - self.low), self._resolution)
        while outside.any():
            x[outside] = (self._current + widths * self._random.standard_cauchy(len(x)))[outside]
            outside = (x < self.low) | (x > self.high)
        return x

    def _learn(self, x: Vector, value: float) -> None:
        allowed = 0.0
        if self.count > self._starts:
            first = self.temperature or float(self.values[: self._starts].std())
            allowed = first * self._warmth() * self._random.exponential()  # Metropolis's rule
        if value < self._value + allowed:
            self._current, self._value = x, value


def annealing(
    f: Callable[[Vector], float],
    bounds: ArrayLike | Bounds,
    max_evaluations: int = 1000,
    *,
    temperature: float | None = None,
    cooling: float | None = None,
    polish: bool = True,
    seed: int = 0,
) -> OptimizeResult:
    """Minimise f on a box, as `ecam` does but with `lower_bound` −∞.

    `temperature` is T₀, by default the spread of f over the starting points. `cooling` is α. `polish` gives a third of
    the evaluations to the same local search as in `ecam`; without it, this is the thesis's annealing.
    """
    cooling = COOLED / max(1, max_evaluations) if cooling is None else cooling
    return minimise(Annealing(bounds, temperature, cooling, polish=polish, seed=seed), f, max_evaluations)
