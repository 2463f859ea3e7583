"""A term that is any smooth function of a structure's doses, known only by its value and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bixel.solvers.terms import Penalty, Rows, Vector

Function = Callable[[Vector], tuple[float, Vector]]

LEAST_GY = 1e-6  # powers and logarithms fail at 0, and a corrected dose can be under it. Below, the term is a tangent
PROBE = 0.02  # of the dose level: the step of the differences that stand for the curvature


@dataclass(frozen=True, eq=False)
class FunctionTerm:
    rows: Rows  # in the order in which the function gets their doses
    function: Function
    weight: float
    level: float  # a usual high dose
    penalty: Penalty  # a quadratic that pulls about as hard: starts, and the weights of limits and goals, go by it
    convex = False  # for all that is known

    @classmethod
    def of(cls, rows: Rows, function: Function, weight: float, wanted: float, level: float) -> Self:
        """`wanted` is the dose of a target, and 0 for any other structure."""
        step = 0.1 * wanted or level

        def pull(sign: int) -> float:
            return (
                weight * max(0.0, sign * float(function(np.full(len(rows), wanted + sign * step))[1].sum())) / step / 2
            )

        penalty = Penalty(wanted, pull(-1) or weight, pull(1)) if wanted else Penalty(0.0, over=pull(1) or weight)
        return cls(rows, function, weight, level, penalty)

    def add(self, z: Vector, softness: float, y: Vector) -> float:
        doses = z[self.rows]
        raised = np.maximum(doses, LEAST_GY)
        value, gradient = self.function(raised)
        y[self.rows] += self.weight * gradient
        return self.weight * max(0.0, value + float(np.einsum("i,i", gradient, doses - raised)))

    def stiffness(self, z: Vector, softness: float) -> Vector:
        """Moving the doses up and down by turns gives the Hessian's diagonal, and moving all alike its rows' sums."""
        doses, step = np.maximum(z[self.rows], LEAST_GY), PROBE * self.level

        def bend(steps: Vector) -> Vector:
            up, down = (self.function(np.maximum(doses + sign * steps, LEAST_GY))[1] for sign in (1, -1))
            return np.asarray(np.abs(up - down) / (2 * step))

        by_turns, alike = bend(np.resize([step, -step], len(doses))), bend(np.full(len(doses), step))
        straight = np.abs(self.function(doses)[1]) / self.level  # for a function with a slope and no curvature
        guess = self.weight * np.maximum.reduce([by_turns, 0.1 * alike, 0.1 * straight])
        return np.asarray(np.maximum(guess, 0.02 * guess.mean() or 1e-12))

    def near(self, z: Vector, margin: float) -> Rows:
        return self.rows

    def renumbered(self, places: Rows) -> Self:
        return replace(self, rows=places[self.rows])

    def slopes(self) -> tuple[float, float]:
        """Along one direction at one uneven dose: the slope that the gradient gives, and that of the values."""
        doses = np.random.default_rng(0).uniform(0.3, 1.15, len(self.rows)) * (self.penalty.dose or self.level)
        gradient = self.function(doses)[1]
        direction, step = np.where(gradient < 0, -1.0, 1.0), 1e-3 * float(doses.min())
        up, down = (self.function(doses + sign * step * direction)[0] for sign in (1, -1))
        lost = abs(up - down) < 1e-5 * max(up, down) and step * np.abs(gradient).sum() < 1e-5 * max(up, down)
        return (0.0, 0.0) if lost else (float(np.abs(gradient).sum()), (up - down) / (2 * step))  # lost in rounding
