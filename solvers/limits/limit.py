"""Hard limits on dose, and one-sided linear costs: both are lists of rows  sign·(dose − bound) ≤ 0."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bixel.solvers.points import NO_POINTS, Filling, Points
from bixel.solvers.terms import Penalty, Rows, Travelling, Vector, generalised_mean


@dataclass(frozen=True, eq=False)
class Limit(Travelling):
    """A maximum (`sign` 1) or a minimum (−1) on each of `rows` and each point of `edge`, where `dose` may differ from
    one to the next. Or it is one bound: on the mean of `rows`, or on the worst dose but for so many `excused` ones.

    It is also a `bixel.solvers.terms.Term`: `weight` times the sum of the squared excess of the places that are not
    excused. Where the slopes would add up to more than `price`, the worst places share that, and the others are let be.
    """

    rows: Rows
    sign: int
    dose: float | Vector
    mean: bool = False
    weight: float = 1.0
    edge: Points = NO_POINTS
    excused: int = 0
    filling: Filling | None = None  # points that count in place of the rows
    price: float = math.inf
    exponent: float = 1.0  # of a generalised mean
    beneath: float | Vector = 0.0  # under a mean: a dose that each row has already

    @property
    def convex(self) -> bool:
        return not self.excused

    @property
    def single(self) -> bool:
        return self.mean or bool(self.excused or self.filling)

    @property
    def size(self) -> int:
        """How many bounds it is."""
        return 1 if self.single else len(self.rows) + len(self.edge)

    @property
    def rows_read(self) -> Rows:
        return np.concatenate([self.rows, (self.filling or self.edge).corners.ravel()])

    def each_excess(self, z: Vector) -> Vector:
        if self.filling:
            return self.filling.excess(z, self.sign, self.penalty.dose, -np.inf)[0]
        doses = self.edge.after(z, self.rows)
        return self.sign * (
            (np.array(generalised_mean(doses + self.beneath, self.exponent)[:1]) if self.mean else doses) - self.dose
        )

    def excess(self, z: Vector) -> Vector:
        """Of each bound."""
        each = self.each_excess(z)
        return -np.partition(-each, self.excused)[self.excused : self.excused + 1] if self.single else each

    def passing(self, z: Vector) -> Vector:
        """The excess of the places that pass the dose."""
        if self.filling:
            return self.filling.excess(z, self.sign, self.penalty.dose, 0.0)[0]
        each = self.each_excess(z)
        return each[each > 0]

    @staticmethod
    def capped(excess: Vector, excused: int, most: float) -> tuple[Vector, float]:
        """(excess − θ)₊, and 0 at the `excused` worst places; and θ, the least that keeps their sum within `most`."""
        pulls = np.maximum(excess, 0)
        if excused:
            passing = np.flatnonzero(pulls)
            if len(passing) > excused:
                passing = passing[np.argpartition(pulls[passing], -excused)[-excused:]]
            pulls[passing] = 0
        if pulls.sum() <= most:
            return pulls, 0.0
        falling = -np.sort(-pulls[pulls > 0])
        surplus = float(((np.cumsum(falling) - most) / np.arange(1, len(falling) + 1)).max())
        return np.maximum(pulls - surplus, 0), surplus

    def remembering(self, earlier: "Limit", share: float) -> Self:
        """Where an earlier view of the same places was stricter, with that share of the difference."""
        if self.filling and earlier.filling:
            return replace(self, filling=self.filling.remembering(earlier.filling, share))
        if self.mean or not isinstance(self.dose, np.ndarray):
            return self
        return replace(self, dose=self.dose - self.sign * share * np.maximum(self.sign * (self.dose - earlier.dose), 0))

    def halved(self) -> Self:
        """As a term, this one is its part of ½·Σ weight·r²."""
        return replace(self, weight=self.weight / 2)

    @cached_property
    def penalty(self) -> Penalty:
        total = self.weight * (self.excused + 1 if self.single else self.size)
        return Penalty(
            float(np.mean(self.dose)) if self.size else 0.0, total * (self.sign < 0), total * (self.sign > 0)
        )

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        if self.filling:
            excess, found = self.filling.excess(z, self.sign, self.penalty.dose, 0.0)
        else:
            excess = self.each_excess(z)
        pulls, surplus = self.capped(excess, self.excused, self.price / (2 * self.weight))
        if not (total := float(pulls.sum())):
            return 0.0
        slopes = 2 * self.sign * self.weight * pulls
        if self.mean:
            slopes = slopes * generalised_mean(z[self.rows] + self.beneath, self.exponent)[1]
        if self.filling:
            self.filling.add(slopes, found, y)
        else:
            self.edge.add(slopes, self.rows, y)
        return self.weight * (float(np.einsum("i,i", pulls, pulls)) + 2 * surplus * total)

    def stiffness(self, z: Vector, softness: float) -> Vector:
        near = -0.005 * self.penalty.dose
        if self.mean:
            return np.full(len(self.rows), 0.2 * self.weight / len(self.rows) * (1 if self.excess(z) > near else 0.02))
        dose = self.dose[: len(self.rows)] if isinstance(self.dose, np.ndarray) else self.dose
        bend = 2 * self.weight * (len(self.filling.places) / len(self.rows) if self.filling else 1)
        return bend * np.where(self.sign * (z[self.rows] - dose) > near, 1, 0.02)

    def near(self, z: Vector, margin: float) -> Rows:
        if self.filling:
            return self.filling.near(z, self.sign, self.penalty.dose - self.sign * margin).astype(np.int64)
        return self.rows if self.mean else self.edge.read_by(self.each_excess(z) > -margin, self.rows)

    def renumbered(self, places: Rows) -> Self:
        kept, (edge, kept_points) = places[self.rows] >= 0, self.edge.renumbered(places)
        filling = self.filling and self.filling.renumbered(places)
        each = isinstance(self.dose, np.ndarray) and not (self.mean or self.filling)
        dose = np.asarray(self.dose)[np.r_[kept, kept_points]] if each else self.dose
        return replace(self, rows=places[self.rows[kept]], dose=dose, edge=edge, filling=filling)


class Stack:
    """Limits one under another: a row for each voxel and point of each, and one for each mean."""

    def __init__(self, limits: Sequence[Limit], rows: int) -> None:
        self.limits, self.rows = tuple(limits), rows
        self.sizes = np.array([limit.size for limit in limits], dtype=np.int64)
        self.starts = np.cumsum([0, *self.sizes])
        self.signs, self.weights = (self.each([getattr(limit, key) for limit in limits]) for key in ("sign", "weight"))
        doses = (np.broadcast_to(limit.dose, size) for limit, size in zip(limits, self.sizes.tolist(), strict=True))
        self.doses = np.concatenate([self.weights[:0], *doses])
        voxels = ([-1] if limit.mean else np.r_[limit.rows, np.full(len(limit.edge), -2)] for limit in limits)
        self.voxels = np.concatenate([self.starts[:0], *voxels])  # −1 stands for a mean, and −2 for a point
        self.points = np.flatnonzero(self.voxels == -2)
        edges = [NO_POINTS, *(limit.edge for limit in limits)]
        self.edge = Points(np.concatenate([e.corners for e in edges]), np.concatenate([e.weights for e in edges]))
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
        doses[self.points] = self.edge.after(z, self.points[:0])
        for place, rows in self.means.items():
            doses[place] = z[rows].mean()
        return np.asarray(doses)

    def scatter(self, values: Vector) -> Vector:
        """The transpose of `gather`."""
        y = np.bincount(self.voxels + 2, values, self.rows + 2)[2:].astype(np.float64, copy=False)
        self.edge.add(values[self.points], self.points[:0], y)
        for place, rows in self.means.items():
            y[rows] += values[place] / len(rows)
        return np.asarray(y)

    def excess(self, z: Vector) -> Vector:
        return np.asarray(self.signs * (self.gather(z) - self.doses))
