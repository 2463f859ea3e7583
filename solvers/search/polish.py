"""A local polish that needs no derivative: compass searches, from the best point and then from hops away from it."""

from collections.abc import Callable, Generator

import numpy as np

from bixel.solvers.terms import Vector

# Steps are shares of the box's widths.
FIRST_STEP = 0.05
HOPS = (0.01, 0.3)  # the shortest and the longest; lengths are drawn evenly on a log scale
HOPELESS_STEP = 5e-4  # a search that is not the best by then is given up
LAST_STEP = 1e-6

Best = Callable[[], tuple[Vector, float]]
Steps = Generator[Vector, float, None]  # yields a point, and is sent its value


def polish(best: Best, low: Vector, high: Vector, resolution: float, random: np.random.Generator) -> Steps:
    """Goes on for ever. `best` gives the best sample so far, whoever found it."""
    widths, polished = high - low, np.inf
    finest = max(LAST_STEP, resolution / widths.max())
    while True:
        (x, value), step = best(), FIRST_STEP
        if value >= polished:
            step = float(np.exp(random.uniform(*np.log(HOPS))))
            x = np.clip(x + step * widths * random.standard_normal(len(x)), low, high)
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
