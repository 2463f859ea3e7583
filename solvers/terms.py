"""The terms of an objective, as functions of the dose z on the rows of a matrix.

Every term penalises a shortfall or an excess d > 0 by weight·dᵖ. For p < 2 that has no bounded curvature at 0, so a
solver may round the corner by `softness` ε, to (d² + ε²)^(p/2) − εᵖ. With ε = 0 it is the true term.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.compiled import kernel

Vector = NDArray[np.float64]
Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Penalty:
    """under·(dose − z)₊^under_power + over·(z − dose)₊^over_power."""

    dose: float
    under: float = 0.0
    over: float = 0.0
    under_power: float = 2.0
    over_power: float = 2.0

    @property
    def sharp(self) -> bool:
        return (self.under > 0 and self.under_power < 2) or (self.over > 0 and self.over_power < 2)

    def add(self, z: Vector, rows: Rows, share: float, softness: float, y: Vector) -> float:
        """`share` times the sum over `rows`; its derivative is added to y."""
        under, over = share * self.under, share * self.over
        return _add_penalty(z, rows, self.dose, under, over, self.under_power, self.over_power, softness, y)

    def of(self, value: float, softness: float) -> tuple[float, float]:
        """The penalty of one number, and its derivative."""
        slope = np.zeros(1)
        return self.add(np.array([value]), np.zeros(1, dtype=np.int64), 1.0, softness, slope), float(slope[0])

    def stiffness(self, z: Vector, softness: float) -> Vector:
        """A positive guess at the second derivative near each z, to scale a solver's steps by."""
        guess = np.zeros(len(z))
        floor = max(softness, 0.02 * self.dose, 1e-3)
        for weight, power, sign in ((self.under, self.under_power, -1), (self.over, self.over_power, 1)):
            if weight:
                excess = sign * (z - self.dose)
                bend = power * weight * (1.0 if power == 2 else np.maximum(excess, floor) ** (power - 2))
                guess = np.maximum(guess, bend * np.where(excess > -floor, 1, 0.02))
        return guess

    def near(self, z: Vector, margin: float) -> NDArray[np.bool_]:
        return ((self.under > 0) & (z < self.dose + margin)) | ((self.over > 0) & (z > self.dose - margin))


@kernel
def _add_penalty(
    z: Vector, rows: Rows, dose: float, under: float, over: float, p: float, q: float, softness: float, y: Vector
) -> float:
    value = 0.0
    if (p == 2 or under == 0) and (q == 2 or over == 0):
        for row in rows.view(np.uint64):
            excess = z[row] - dose
            pull = over * max(excess, 0.0) + under * min(excess, 0.0)
            value += pull * excess
            y[row] += 2 * pull
        return value
    for row in rows.view(np.uint64):
        excess = z[row] - dose
        weight, power = (over, q) if excess > 0 else (under, p)
        if weight == 0 or excess == 0:
            continue
        corner = softness if power < 2 else 0.0
        square = excess * excess + corner * corner
        raised = np.sqrt(square) if power == 1 else square ** (power / 2)
        value += weight * (raised - (corner if power == 1 else corner**power))
        y[row] += weight * power * excess * raised / square
    return value


class Term(Protocol):
    @property
    def rows(self) -> Rows: ...

    @property
    def penalty(self) -> Penalty: ...

    @property
    def convex(self) -> bool: ...

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        """The term's value; its derivative in z is added to y."""

    def stiffness(self, z: Vector, softness: float) -> Vector:
        """A positive guess at the second derivative in each of `rows`."""

    def near(self, z: Vector, margin: float) -> Rows:
        """The rows that the term depends on while no dose moves by more than `margin`."""

    def renumbered(self, places: Rows) -> Self:
        """The term with row r at places[r], and without the rows whose place is −1."""


class Travelling:
    """Pickles `rows` as runs. Rows are sorted by structure, so a term of a million voxels travels in a few bytes."""

    rows: Rows

    def __getstate__(self) -> dict[str, Any]:
        starts = np.flatnonzero(np.diff(self.rows, prepend=-2) != 1)
        return {**self.__dict__, "rows": (self.rows[starts] - starts, np.diff(starts, append=len(self.rows)))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        shifts, lengths = state["rows"]
        self.__dict__.update(state, rows=np.repeat(shifts, lengths) + np.arange(lengths.sum()))


@dataclass(frozen=True, eq=False)
class VoxelTerm(Travelling):
    """The penalty's mean over a structure's voxels: equation 3 of Aleman, Mišić and Sharpe (2013)."""

    rows: Rows
    penalty: Penalty
    voxels: int  # the structure's size, which stays when a working set drops rows
    convex = True

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        return self.penalty.add(z, self.rows, 1 / self.voxels, softness, y)

    def stiffness(self, z: Vector, softness: float) -> Vector:
        return self.penalty.stiffness(z[self.rows], softness) / self.voxels

    def near(self, z: Vector, margin: float) -> Rows:
        return self.rows[self.penalty.near(z[self.rows], margin)]

    def renumbered(self, places: Rows) -> Self:
        rows = places[self.rows]
        return replace(self, rows=rows[rows >= 0])


@dataclass(frozen=True, eq=False)
class VolumeTerm(VoxelTerm):
    """A one-sided voxel term that forgives its `excused` worst voxels: it is zero once a point of the DVH is met."""

    excused: int
    convex = False

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        excess = (z[self.rows] - self.penalty.dose) * (1 if self.penalty.over else -1)
        breaking = np.flatnonzero(excess > 0)
        count = len(breaking) - self.excused
        if count <= 0:
            return 0.0
        mildest = breaking[np.argpartition(excess[breaking], count - 1)[:count]]
        return self.penalty.add(z, self.rows[mildest], 1 / self.voxels, softness, y)


@dataclass(frozen=True, eq=False)
class MapTerm(Travelling):
    """A voxel term with a dose for each voxel. The penalty's own is their mean."""

    rows: Rows
    penalty: Penalty
    voxels: int
    above: Vector  # each row's dose, less the penalty's
    convex = True

    @classmethod
    def of(cls, rows: Rows, doses: Vector, penalty: Penalty, voxels: int | None = None) -> Self:
        return cls(rows, replace(penalty, dose=float(doses.mean())), voxels or len(rows), doses - doses.mean())

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        slopes = np.zeros(len(self.rows))
        value = self.penalty.add(z[self.rows] - self.above, np.arange(len(slopes)), 1 / self.voxels, softness, slopes)
        y[self.rows] += slopes
        return value

    def stiffness(self, z: Vector, softness: float) -> Vector:
        return self.penalty.stiffness(z[self.rows] - self.above, softness) / self.voxels

    def near(self, z: Vector, margin: float) -> Rows:
        return self.rows[self.penalty.near(z[self.rows] - self.above, margin)]

    def renumbered(self, places: Rows) -> Self:
        rows = places[self.rows]
        return replace(self, rows=rows[rows >= 0], above=self.above[rows >= 0])


def generalised_mean(doses: Vector, a: float) -> tuple[float, Vector]:
    """With its derivative in each dose."""
    if a == 1:
        return float(doses.mean()), np.full(len(doses), 1 / len(doses))
    doses = np.maximum(doses, 1e-9)  # a < 1 has a pole at zero dose
    reference = doses.max() if a > 0 else doses.min()  # so that no power overflows
    powers = (doses / reference) ** a
    mean = float(reference * powers.mean() ** (1 / a))
    return mean, mean * powers / (doses * powers.sum())


@dataclass(frozen=True, eq=False)
class MeanTerm(Travelling):
    """The penalty of a structure's generalised mean (Σ zᵃ / v)^(1/a): the mean dose for a = 1, else the gEUD."""

    rows: Rows
    penalty: Penalty
    exponent: float = 1.0

    @property
    def convex(self) -> bool:
        return (self.exponent >= 1 or not self.penalty.over) and (self.exponent <= 1 or not self.penalty.under)

    def _mean(self, z: Vector) -> tuple[float, Vector]:
        return generalised_mean(z[self.rows], self.exponent)

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        mean, derivative = self._mean(z)
        value, slope = self.penalty.of(mean, softness)
        y[self.rows] += slope * derivative
        return value

    def stiffness(self, z: Vector, softness: float) -> Vector:
        mean, derivative = self._mean(z)
        # The true curvature has rank one. A tenth of the voxel term's stands in for it.
        return 0.1 * float(self.penalty.stiffness(np.array([mean]), softness)[0]) * derivative

    def near(self, z: Vector, margin: float) -> Rows:
        return self.rows

    def renumbered(self, places: Rows) -> Self:
        return replace(self, rows=places[self.rows])
