"""The dose that each voxel stays under, or above, with a given chance; and limits on that dose.

The mean μ and the deviation s of a course's dose are those of `bixel.solvers.chance.model`. They come from a stacked
dose: the unshifted case's rows, then each scenario's, and last σⱼ·xⱼ for each beamlet if the matrix has errors.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from bixel.solvers.limits.limit import Limit
from bixel.solvers.terms import Vector

LEAST_DEVIATION_GY = 0.002  # rounds the corner that s has where all scenarios agree


@dataclass(frozen=True, eq=False)
class Stacking:
    """How a stacked dose is laid out, and what a course draws from it."""

    probabilities: Vector
    rows: int  # of one scenario
    fractions: int = 1
    kappa: float = 0.0

    def split(self, z: Vector) -> tuple[Vector, Vector]:
        """Views of z: scenarios × rows, and the errors."""
        end = len(self.probabilities) * self.rows
        return z[:end].reshape(len(self.probabilities), self.rows), z[end:]


class Envelope:
    """μ − κ·s, μ and μ + κ·s."""

    def __init__(self, stacking: Stacking, z: Vector) -> None:
        self._stacking, (doses, self._errors) = stacking, stacking.split(z)
        self._mean = stacking.probabilities @ doses
        self._departures = doses - self._mean
        variance = stacking.probabilities @ np.square(self._departures) + self._errors @ self._errors
        self._deviation = np.sqrt(variance / stacking.fractions + LEAST_DEVIATION_GY**2)

    def dose(self, side: int) -> Vector:
        return np.asarray(self._mean + side * self._stacking.kappa * self._deviation)

    def add(self, slopes: dict[int, Vector], y: Vector) -> None:
        """From derivatives in the doses of some sides, to those in the stacked dose."""
        stacking, (by_scenario, by_error) = self._stacking, self._stacking.split(y)
        pull = sum(side * own for side, own in slopes.items()) * stacking.kappa / stacking.fractions / self._deviation
        by_scenario += stacking.probabilities[:, None] * (sum(slopes.values()) + pull * self._departures)
        by_error += pull.sum() * self._errors


@dataclass(frozen=True, eq=False, kw_only=True)
class ChanceLimit(Limit):
    """Of a stacked dose, a limit on the side of its envelope. Of one scenario's dose, an ordinary limit."""

    stacking: Stacking
    unshifted: bool  # whether the unshifted case has to keep it too

    @classmethod
    def of(cls, limit: Limit, stacking: Stacking, *, unshifted: bool) -> Self:
        keys = {field.name: getattr(limit, field.name) for field in fields(Limit)}
        return cls(**keys, stacking=stacking, unshifted=unshifted)

    def excess(self, z: Vector) -> Vector:
        if len(z) <= self.stacking.rows:
            return super().excess(z)
        if self.excused:
            feared = super().excess(Envelope(self.stacking, z).dose(self.sign))
        else:  # a mean, or a point between voxels, varies less than the voxels that it is of
            doses, errors = self.stacking.split(z)
            each = np.array([self.each_excess(dose) for dose in doses])
            errors = errors / np.sqrt(len(self.rows)) if self.mean else errors  # the voxels' are independent
            feared = Envelope(replace(self.stacking, rows=each.shape[1]), np.append(each, errors)).dose(1)
        return np.maximum(feared, super().excess(z)) if self.unshifted else feared
