"""The method of multipliers (Hestenes and Powell) for hard limits on dose.

Each limit becomes a quadratic penalty that begins a little inside its bound. After each solve, a voxel's threshold
moves in by as much as the voxel is still past the bound, or back out. The shift is the voxel's Lagrange multiplier,
over the penalty's weight. So the limits come to hold with a finite weight, which is raised only when progress stalls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bixel.solvers.limits.limit import Limit
from bixel.solvers.terms import Vector

PROGRESS, GROWTH = 0.5, 3.0  # a weight grows by the second unless its violation has fallen by the first


@dataclass
class Multipliers:
    limits: Sequence[Limit]
    weights: Vector  # one a limit
    shifts: list[Vector]  # in Gy
    violations: Vector

    @classmethod
    def start(cls, limits: Sequence[Limit], weight: float) -> "Multipliers":
        """Each limit weighs as much as an objective of that weight."""
        sizes = [limit.size for limit in limits]
        return cls(limits, weight / np.array(sizes), [np.zeros(size) for size in sizes], np.full(len(sizes), np.inf))

    def terms(self) -> tuple[Limit, ...]:
        return tuple(
            replace(limit, dose=limit.dose - limit.sign * shift, weight=float(weight))
            for limit, weight, shift in zip(self.limits, self.weights, self.shifts, strict=True)
        )

    def update(self, z: Vector, enough: float) -> tuple[float, float]:
        """Returns the worst violation at z, and about how far the objective is from its constrained optimum."""
        gap = 0.0
        for place, limit in enumerate(self.limits):
            excess = limit.excess(z)
            shift, violation = np.maximum(self.shifts[place] + excess, 0), max(0.0, float(excess.max()))
            gap += 2 * self.weights[place] * float(shift @ excess)
            growth = GROWTH if violation > max(enough, PROGRESS * self.violations[place]) else 1.0
            self.weights[place] *= growth
            self.shifts[place], self.violations[place] = shift / growth, violation
        return float(self.violations.max()), abs(gap)
