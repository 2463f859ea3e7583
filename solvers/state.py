"""What a fluence solver is told, and what it knows when it pauses."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator, Products
from bixel.solvers.terms import Vector

LEVELLING_STEPS = 3

REASONS = {
    "converged": "Converged: the objective no longer falls by more than the tolerance.",
    "optimal": "Converged: no step lowers the objective at the kernels' precision.",
    "zero": "Converged: every objective is met.",
    "stop_below": "The objective fell under stop_below.",
    "max_iterations": "Reached max_iterations before converging.",
    "time_limit": "Reached the time limit before converging.",
    "local_minimum": "At a local minimum: no neighbouring set of beams is better.",
    "gap": "The lower bound came within `gap` of the best value.",
    "max_evaluations": "Solved max_evaluations sets of angles.",
    "resolution": "The search only returns to angles that it has solved, to within `resolution`.",
    "reduced": "The fields were reduced as far as the job asks.",
    "given": "The plan was calculated as it was given.",
    "limits": "The limits could not be made to hold.",
    "infeasible": "No plan meets the limits with the chance that is asked. This one comes closest.",
    "corrections": "The dose corrections did not settle. The dose is right, but the plan may not be the best.",
    "cancelled": "Cancelled before converging; this is the best plan found until then.",
}


@dataclass(frozen=True)
class Settings:
    tolerance: float = 1e-4
    stop_below: float = -math.inf
    max_iterations: int = 20_000
    rival: float = math.inf  # the solver may give up once it plainly will not get under this value

    def reached(self, state: "State", negligible: float) -> str | None:
        """The reason to end that does not depend on the solver, if there is one."""
        if state.value < self.stop_below:
            return "stop_below"
        if state.value <= negligible:
            return "zero"
        return "max_iterations" if state.iterations >= self.max_iterations else None


@dataclass
class State:
    """A solve in progress. `x` is the best point so far, and `value` its true objective."""

    x: Vector | None = None  # None: the solver chooses its start
    value: float = math.inf
    iterations: int = 0
    evaluations: int = 0
    reason: str | None = None  # a key of REASONS, once the solve has ended
    history: list[tuple[int, float, float]] = field(default_factory=list)  # iteration, seconds, true objective
    seconds: float = 0.0
    private: Any = None  # what only the solver understands; a solve can go on without it

    @classmethod
    def going_on(cls, x: Vector, history: list[tuple[int, float, float]], evaluations: int) -> "State":
        """A solve that continues from an earlier one's point and counts, perhaps under another objective."""
        iterations, seconds, _ = history[-1]
        return cls(x, iterations=iterations, evaluations=evaluations, history=history, seconds=seconds)

    def note(self, x: Vector, value: float, pace: "Pace") -> None:
        """Record a point and its true objective."""
        if not math.isfinite(value):
            raise OverflowError("The objective is too large for floating point. Lower its powers or its weights.")
        if value <= self.value or self.x is None:
            self.x, self.value = x, value
        if not self.history or self.history[-1][0] < self.iterations:
            self.history.append((self.iterations, self.seconds + pace.seconds, self.value))


@dataclass
class Pace:
    """When a solver must hand back: after `pause` seconds at its next good moment, and at once when `halt` says so."""

    pause: float = math.inf
    halt: Callable[[], bool] = lambda: False
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def due(self) -> bool:
        return self.seconds >= self.pause or self.halt()


def levelled_start(matrix: Operator, objective: Objective) -> Vector:
    """An even fluence, with each beamlet then scaled a few times by how far its target voxels are from their dose."""
    wanted = objective.wanted(matrix.rows)
    if restricted := matrix.restricted(wanted > 0, np.ones(matrix.beamlets, dtype=bool), 2 * LEVELLING_STEPS):
        matrix, rows = restricted
        wanted = wanted[rows] * (rows >= 0)
    return levelled(matrix, wanted, matrix.beamlets, objective.gain)


def levelled(matrix: Products, wanted: Vector, beamlets: int, gain: float = 1.0) -> Vector:
    x, aim = np.ones(beamlets), matrix.gradient(wanted, False)
    for _ in range(LEVELLING_STEPS):
        reached = matrix.gradient((wanted > 0) * gain * matrix.dose(x), False)
        x = x * np.divide(aim, reached, out=np.zeros_like(aim), where=reached > 0)
    return x
