"""What the global searches on a box share: the ask and tell form, the samples, the starting points and the polish."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult
from scipy.stats import qmc

from bixel.solvers.terms import Vector

MOST_VARIABLES = 10
POLISH_SHARE = 1 / 3  # of the evaluations
STARTS_A_VARIABLE = 8

# The polish's steps are shares of the box's widths.
FIRST_STEP = 0.05
HOPS = (0.01, 0.3)  # the shortest and the longest; lengths are drawn evenly on a log scale
NEAR_HOPS = (0.01, 0.1)  # the same, for the points that make up the polish's share while it waits
HOPELESS_STEP = 5e-4  # a search that is not the best by then is given up
LAST_STEP = 1e-6

Best = Callable[[], tuple[Vector, float]]
Steps = Generator[Vector, float, None]  # yields a point, and is sent its value


class BoxSearch(ABC):
    """`ask` for a point, and `tell` its value. Many points may be out at once, and come back in any order.

    `tell` also takes points that were never asked for, which is how a search resumes. `chains` lists variables that f
    is symmetric in, so that only their rising order is searched. `resolution` is the step to which the caller rounds.
    """

    def __init__(
        self,
        bounds: ArrayLike | Bounds,
        *,
        polish: bool = True,
        seed: int = 0,
        chains: Sequence[Sequence[int]] = (),
        resolution: float = 0.0,
    ) -> None:
        self.low, self.high = _box(bounds)
        self._chains, self._resolution = [list(chain) for chain in chains], resolution
        for chain in self._chains:
            if np.ptp(self.low[chain]) or np.ptp(self.high[chain]):
                raise ValueError(f"The variables {chain} are interchangeable, so they need the same bounds.")
        self.x, self.fun, self.count = self.low.copy(), math.inf, 0
        self._table = np.empty((len(self.low) + 1, 64))  # a column is a point and its value
        self._pending: list[Vector] = []
        self._random = np.random.default_rng(seed)
        self._even = qmc.Halton(len(self.low), seed=seed)
        self._starts = STARTS_A_VARIABLE * len(self.low)
        steps = _polish(lambda: (self.x, self.fun), self.low, self.high, resolution, self._random)
        self._polish = steps if polish else None
        self._polishing: Vector | None = None
        self._polish_value: Any = None
        self._polish_count = self._hop_count = 0

    @property
    def points(self) -> Vector:
        """Those that were told, one a row."""
        return self._table[:-1, : self.count].T

    @property
    def values(self) -> Vector:
        """The function at `points`."""
        return self._table[-1, : self.count]

    @property
    def lower_bound(self) -> float:
        """A value that the function is nowhere under, as far as the search can tell."""
        return -math.inf

    @property
    def converged(self) -> bool:
        """Whether the best value is within the tolerance of `lower_bound`."""
        return False

    def ask(self) -> Vector:
        """The next point to evaluate. Many may be out at once."""
        x: Vector | None = None
        if self.count + len(self._pending) < self._starts or not self.count:
            x = self._start()
        elif self._polish and self._polishing is None and self._polish_count < POLISH_SHARE * self.count:
            x = self._polishing = self._polish.send(self._polish_value)
            self._polish_count += 1
        elif self._polish_lags():
            x = _hop(self.x, self.low, self.high, NEAR_HOPS, self._random)[0]
            self._hop_count += 1
        else:
            x = self._propose()
        x = self._spread() if x is None else x
        self._pending.append(x)
        return x.copy()

    def _polish_lags(self) -> bool:
        """A compass search has one point out at a time. Among many, that is less than the polish's share."""
        out = len(self._pending)
        owed = POLISH_SHARE * (self.count + out - self._starts)
        return self._polishing is not None and POLISH_SHARE * out >= 1 and self._polish_count + self._hop_count < owed

    def tell(self, x: ArrayLike, value: float) -> None:
        """Give the function's value at a point, in any order, and even at one that was never asked for."""
        point, value = np.array(x, dtype=np.float64), float(value)
        if point.shape != self.low.shape:
            raise ValueError(f"The search has {len(self.low)} variables, but was told the point {point.tolist()}.")
        if not math.isfinite(value):
            raise ValueError(f"The function is {value} at {point.tolist()}. It must be finite on the whole box.")
        key = point.tobytes()
        asked = next((place for place, other in enumerate(self._pending) if other.tobytes() == key), None)
        if asked is not None:
            if self._pending.pop(asked) is self._polishing:
                self._polishing, self._polish_value = None, value
        else:
            if not ((self.low <= point) & (point <= self.high)).all():
                raise ValueError(f"The point {point.tolist()} lies outside the bounds.")
            # So a resumed search neither draws its old points again, nor thinks that it owes the polish.
            self._even.fast_forward(1)
            self._random.random()
            self._polish_count = max(self._polish_count, int(POLISH_SHARE * self.count))
        if self.count == self._table.shape[1]:
            self._table = np.concatenate([self._table, np.empty_like(self._table)], axis=1)
        self._table[:-1, self.count], self._table[-1, self.count] = point, value
        self.count += 1
        if value < self.fun:
            self.x, self.fun = point, value
        self._learn(point, value)

    def _start(self) -> Vector:
        return self._spread()

    def _spread(self) -> Vector:
        """The next point of a sequence that fills the box evenly."""
        x: Vector = self.low + (self.high - self.low) * self._even.random(1)[0]
        for chain in self._chains:
            x[chain] = np.sort(x[chain])
        return x

    @abstractmethod
    def _propose(self) -> Vector | None:
        """The method's next point; None leaves the choice to `_spread`."""

    @abstractmethod
    def _learn(self, x: Vector, value: float) -> None: ...

    def result(self) -> OptimizeResult:
        """The best point so far, in the form that `ecam` returns."""
        message = "The bounds met." if self.converged else "The evaluations ran out."
        return OptimizeResult(
            x=self.x, fun=self.fun, lower_bound=self.lower_bound, nfev=self.count, success=True, message=message
        )


def minimise(search: BoxSearch, f: Callable[[Vector], float], max_evaluations: int) -> OptimizeResult:
    if max_evaluations < 1:
        raise ValueError(f"max_evaluations must be at least 1, not {max_evaluations}.")
    while search.count < max_evaluations and not search.converged:
        x = search.ask()
        search.tell(x, np.asarray(f(x.copy())).item())
    return search.result()


def _polish(best: Best, low: Vector, high: Vector, resolution: float, random: np.random.Generator) -> Steps:
    """Compass searches, which need no derivative: from the best point, and then from hops away from it.

    Goes on for ever. `best` gives the best sample so far, whoever found it.
    """
    widths, polished = high - low, np.inf
    finest = max(LAST_STEP, resolution / widths.max())
    while True:
        (x, value), step = best(), FIRST_STEP
        if value >= polished:
            x, step = _hop(x, low, high, HOPS, random)
            value = yield x
        while step >= finest and (step >= HOPELESS_STEP or value < polished):
            before = value
            for axis in range(len(x)):
                for sign in random.permutation([-1, 1]):
                    trial = x.copy()
                    trial[axis] = min(max(x[axis] + sign * step * widths[axis], low[axis]), high[axis])
                    if trial[axis] != x[axis] and (found := (yield trial)) < value:
                        x, value = trial, found
                        break
            step *= 1 if value < before else 0.4
        polished = min(polished, value)


def _hop(
    x: Vector, low: Vector, high: Vector, lengths: tuple[float, float], random: np.random.Generator
) -> tuple[Vector, float]:
    step = float(np.exp(random.uniform(*np.log(lengths))))
    return np.clip(x + step * (high - low) * random.standard_normal(len(x)), low, high), step


def _box(bounds: ArrayLike | Bounds) -> tuple[Vector, Vector]:
    pairs = np.array(np.transpose([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds, float, ndmin=2)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError("bounds must hold one pair (low, high) for each variable.")
    if len(pairs) > MOST_VARIABLES:
        raise ValueError(
            f"There are {len(pairs)} variables, and the search takes {MOST_VARIABLES} at most. To choose more beam "
            'angles, use method = "add-drop".'
        )
    for number, (low, high) in enumerate(pairs):
        if not -math.inf < low < high < math.inf:
            raise ValueError(f"The bounds of variable {number}, ({low:g}, {high:g}), are reversed, empty or infinite.")
    return pairs[:, 0].copy(), pairs[:, 1].copy()
