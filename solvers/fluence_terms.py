"""The terms of an objective that are functions of the fluence x, and not of its dose."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from bixel.solvers.compiled import kernel
from bixel.solvers.terms import Rows, Vector

ROUGHEST = 8.0  # the power by which a sweep's roughest rows stand for its roughest one


class FluenceTerm(Protocol):
    @property
    def left(self) -> Rows:
        """One beamlet of each pair of neighbours that it reads."""

    @property
    def weight(self) -> float: ...

    def add(self, x: Vector, g: Vector) -> float:
        """The term's value; its gradient is added to g."""

    def stiffness(self, beamlets: int) -> Vector: ...

    def weighted(self, weight: float) -> Self: ...

    def renumbered(self, places: Rows) -> Self:
        """With a weight of 1, its part on some whole beams. `places` has each beamlet's new number, or −1."""


@dataclass(frozen=True, eq=False)
class Smoothness:
    """weight times the mean of (xᵢ − xⱼ)² over the pairs of neighbouring beamlets."""

    left: Rows
    right: Rows
    weight: float

    def add(self, x: Vector, g: Vector) -> float:
        return _add_steps(x, self.left, self.right, self.weight / max(1, len(self.left)), g)

    def stiffness(self, beamlets: int) -> Vector:
        neighbours = np.bincount(np.concatenate([self.left, self.right]), minlength=beamlets)
        return 2 * self.weight / max(1, len(self.left)) * neighbours.astype(np.float64)

    def weighted(self, weight: float) -> Self:
        return replace(self, weight=weight)

    def renumbered(self, places: Rows) -> Self:
        kept = np.flatnonzero(places[self.left] >= 0)
        return replace(
            self,
            left=places[self.left[kept]],
            right=places[self.right[kept]],
            weight=len(kept) / max(1, len(self.left)),
        )


@kernel
def _add_steps(x: Vector, left: Rows, right: Rows, share: float, g: Vector) -> float:
    value = 0.0
    for pair in range(len(left)):
        i, j = np.uint64(left[pair]), np.uint64(right[pair])
        step = x[i] - x[j]
        value += step * step
        g[i] += 2 * share * step
        g[j] -= 2 * share * step
    return share * value


@dataclass(frozen=True, eq=False)
class Rises:
    """weight times the sum over the sweeps of what their roughest rows rise by: the fluence that the leaves need. A
    field that is too wide for them has several sweeps."""

    left: Rows  # with `right`, the steps along the rows. −1 is outside the field, where there is no fluence
    right: Rows
    rows: Rows  # each step's
    sweeps: Rows  # each row's
    weight: float
    softness: float  # a step smaller than this fluence counts as its square, so that the term is smooth

    def add(self, x: Vector, g: Vector) -> float:
        return _add_rises(x, self.left, self.right, self.rows, self.sweeps, self.weight, self.softness, g)

    def stiffness(self, beamlets: int) -> Vector:
        return np.zeros(beamlets)

    def weighted(self, weight: float) -> Self:
        return replace(self, weight=weight)

    def renumbered(self, places: Rows) -> Self:
        left, right = (np.append(places, -1)[side] for side in (self.left, self.right))
        kept = np.maximum(left, right) >= 0
        return replace(self, left=left[kept], right=right[kept], rows=self.rows[kept], weight=1.0)


@kernel
def _add_rises(
    x: Vector, left: Rows, right: Rows, rows: Rows, sweeps: Rows, weight: float, softness: float, g: Vector
) -> float:
    rises, slopes = np.zeros(len(sweeps)), np.empty(len(left))
    for n in range(len(left)):
        step = (x[right[n]] if right[n] >= 0 else 0.0) - (x[left[n]] if left[n] >= 0 else 0.0)
        size = np.sqrt(step * step + softness * softness)
        rises[rows[n]] += (size - softness) / (2 * softness)  # a row falls by as much as it rises
        slopes[n] = step / (2 * size)
    most, value = np.zeros(sweeps[-1] + 1), 0.0
    for row in range(len(sweeps)):
        most[sweeps[row]] += rises[row] ** ROUGHEST
    for sweep in range(len(most)):
        most[sweep] **= 1 / ROUGHEST
        value += most[sweep]
    for row in range(len(sweeps)):
        rises[row] = weight * (rises[row] / (most[sweeps[row]] + 1e-30)) ** (ROUGHEST - 1)
    for n in range(len(left)):
        if right[n] >= 0:
            g[right[n]] += rises[rows[n]] * slopes[n]
        if left[n] >= 0:
            g[left[n]] -= rises[rows[n]] * slopes[n]
    return weight * softness * value
