"""The chance-constrained program 2.7 of Ólafsson and Wright (2006), for the fluence x of a whole course.

Each of N fractions falls in scenario k with probability pₖ, and each entry of the matrix has an error of its own with
the deviation σⱼ. So voxel i's total dose has

    mean μᵢ = Σₖ pₖ·(Aₖx)ᵢ     and variance  sᵢ² = (Σₖ pₖ·((Aₖx)ᵢ − μᵢ)² + Σⱼ σⱼ²xⱼ²) / N.

A row of the program is gᵢ = ±(μᵢ − bᵢ) + κ·sᵢ, where κ = Φ⁻¹(1 − δ), or κ = 0 for a cost on the expected dose. The
paper's penalty form 3.1 is τ(x) = c·x + Σᵢ wᵢ·(gᵢ)₊, with the weight ν on each limit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.limits.limit import Stack
from bixel.solvers.terms import Vector


class Scenarios(Protocol):
    """The matrices Aₖ."""

    def doses(self, x: Vector) -> Vector:
        """Scenarios × rows."""

    def gradient(self, y: Vector, squared: bool = False) -> Vector:
        """Σₖ Aₖᵀ yₖ."""


@dataclass(frozen=True, eq=False)
class Moments:
    mean: Vector
    deviation: Vector
    departures: Vector  # of each scenario's dose from the mean
    excess: Vector  # g


@dataclass(frozen=True, eq=False)
class ChanceModel:
    stack: Stack  # its weights are w
    hard: NDArray[np.bool_]  # the rows that are limits
    kappa: Vector
    cost: Vector  # c
    probabilities: Vector
    fractions: int
    errors: Vector  # σ

    @cached_property
    def error_shares(self) -> Vector:
        """Voxels' errors are independent, so a mean has less of them."""
        return self.stack.each([1 / len(limit.rows) if limit.mean else 1.0 for limit in self.stack.limits])

    def moments(self, doses: Vector, x: Vector) -> Moments:
        seen = np.array([self.stack.gather(z) for z in doses])
        mean = self.probabilities @ seen
        seen -= mean
        variance = self.probabilities @ seen**2 + self.error_shares * float(np.square(self.errors * x).sum())
        deviation = np.sqrt(variance / self.fractions)
        return Moments(mean, deviation, seen, self.stack.signs * (mean - self.stack.doses) + self.kappa * deviation)

    def slopes(self, at: Moments) -> tuple[Vector, Vector]:
        """Each g's derivative in each scenario's dose, and in ½·Σ σⱼ²xⱼ²."""
        pull = self.kappa / (self.fractions * np.maximum(at.deviation, 1e-12)) * (at.deviation > 1e-9)
        return self.probabilities[:, None] * (self.stack.signs + pull * at.departures), pull * self.error_shares

    def objective(self, x: Vector, excess: Vector) -> float:
        return float(self.cost @ x + (self.stack.weights * ~self.hard) @ np.maximum(excess, 0))

    def penalised(self, x: Vector, excess: Vector) -> float:
        """τ."""
        return float(self.cost @ x + self.stack.weights @ np.maximum(excess, 0))

    def violation(self, excess: Vector, sign: int = 0) -> float:
        """The worst of the limits; or of the minima or the maxima alone."""
        return float(excess[self.hard & (self.stack.signs != -sign)].max(initial=0))
