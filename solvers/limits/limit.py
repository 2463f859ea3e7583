"""Hard limits on dose, and one-sided linear costs: both are lists of rows  sign·(dose − bound) ≤ 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bixel.solvers.terms import Penalty, Rows, Travelling, Vector


@dataclass(frozen=True, eq=False)
class Limit(Travelling):
    """A maximum (`sign` 1) or a minimum (−1) on each of `rows`, or on their mean. `dose` may differ by row.

    It is also a `bixel.solvers.terms.Term`: `weight` times the sum of the squared excess.
    """

    rows: Rows
    sign: int
    dose: float | Vector
    mean: bool = False
    weight: float = 1.0
    convex = True

    def excess(self, z: Vector) -> Vector:
        doses = z[self.rows]
        return self.sign * ((doses.mean(keepdims=True) if self.mean else doses) - self.dose)

    def halved(self) -> Self:
        """As a term, this one is its part of ½·Σ weight·r²."""
        return replace(self, weight=self.weight / 2)

    @property
    def penalty(self) -> Penalty:
        total = self.weight * (1 if self.mean else len(self.rows))
        return Penalty(
            float(np.mean(self.dose)) if len(self.rows) else 0.0, total * (self.sign < 0), total * (self.sign > 0)
        )

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        excess = np.maximum(self.excess(z), 0)
        y[self.rows] += 2 * self.sign * self.weight / (len(self.rows) if self.mean else 1) * excess
        return self.weight * float(np.square(excess).sum())

    def stiffness(self, z: Vector, softness: float) -> Vector:
        bend = 2 * self.weight * np.where(self.excess(z) > -0.005 * self.penalty.dose, 1, 0.02)
        return np.full(len(self.rows), 0.1 * bend[0] / len(self.rows)) if self.mean else bend

    def near(self, z: Vector, margin: float) -> Rows:
        return self.rows if self.mean else self.rows[self.excess(z) > -margin]

    def renumbered(self, places: Rows) -> Self:
        kept = places[self.rows] >= 0
        dose = self.dose[kept] if isinstance(self.dose, np.ndarray) and not self.mean else self.dose
        return replace(self, rows=places[self.rows[kept]], dose=dose)


class Stack:
    """Limits one under another: a row for each voxel of each, and one for each mean."""

    def __init__(self, limits: Sequence[Limit], rows: int) -> None:
        self.limits, self.rows = tuple(limits), rows
        self.sizes = np.array([1 if limit.mean else len(limit.rows) for limit in limits], dtype=np.int64)
        self.starts = np.cumsum([0, *self.sizes])
        self.signs, self.weights = (self.each([getattr(limit, key) for limit in limits]) for key in ("sign", "weight"))
        doses = (np.broadcast_to(limit.dose, size) for limit, size in zip(limits, self.sizes.tolist(), strict=True))
        self.doses = np.concatenate([self.weights[:0], *doses])
        self.voxels = np.concatenate([self.starts[:0], *([-1] if limit.mean else limit.rows for limit in limits)])
        self.means = {int(at): limit.rows for at, limit in zip(self.starts, limits, strict=False) if limit.mean}

    def __len__(self) -> int:
        return len(self.voxels)

    def each(self, values: Sequence[float]) -> Vector:
        """One value a limit, repeated for each of its rows."""
        return np.repeat(np.array(values, dtype=np.float64), self.sizes)

    def split(self, values: Vector) -> list[Vector]:
        return np.split(values, self.starts[1:-1]) if self.limits else []

    def gather(self, z: Vector) -> Vector:
        """The dose that each row speaks of."""
        doses = z[self.voxels]
        for place, rows in self.means.items():
            doses[place] = z[rows].mean()
        return np.asarray(doses)

    def scatter(self, values: Vector) -> Vector:
        """The transpose of `gather`."""
        y = np.bincount(self.voxels + 1, values, self.rows + 1)[1:].astype(np.float64, copy=False)
        for place, rows in self.means.items():
            y[rows] += values[place] / len(rows)
        return np.asarray(y)

    def excess(self, z: Vector) -> Vector:
        return np.asarray(self.signs * (self.gather(z) - self.doses))
