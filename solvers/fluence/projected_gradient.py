"""Projected gradient with six line searches: Algorithm 2 and section 3 of Aleman, Mišić and Sharpe (2013).

Each iteration moves to π(x − λ∇F), where π projects onto x ≥ 0. A line search proposes step lengths λ, and takes one
that meets the condition of sufficient decrease (equation 4),

    F(π(x − λ∇F)) ≤ F(x) − (σ/λ)·‖x − π(x − λ∇F)‖².

The paper's R are distances in x, so λ = R/‖∇F‖. The method ends when an iteration gains less than ε of the objective.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace, Settings, State
from bixel.solvers.terms import Vector

FIRST_FLUENCE = 0.3  # κ
SHORTEST = 1e-12  # of the first step: a search that has shrunk this far has failed
GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Steps:
    """The line searches' parameters, with the paper's values."""

    sigma: float = 1e-4
    first: float | None = None  # R₀: 3 for the forward search, and 50 for the others
    shrink: float = 0.25  # β
    reduced: float = 12.5  # R̄
    reduce_after: int = 3  # m
    grow: float = 8.0  # γ
    distinguish: float = 0.5  # δ·‖∇F‖


@dataclass
class _Line:
    """f(λ) = F(π(x − λ∇F)). Each λ is evaluated once."""

    x: Vector
    value: float
    gradient: Vector
    evaluate: Callable[[Vector], tuple[float, Vector]]  # the objective and the dose
    sigma: float
    tried: dict[float, tuple[float, bool]] = field(default_factory=dict)
    found: tuple[float, Vector, Vector] | None = None  # the latest λ that passed, its point and its dose

    def __post_init__(self) -> None:
        self.unit = 1 / math.sqrt(np.square(self.gradient).sum())
        self.slope = -float(np.square(self.gradient[(self.x > 0) | (self.gradient < 0)]).sum())  # f′(0)

    def __call__(self, step: float) -> float:
        if step not in self.tried:
            point = np.maximum(self.x - step * self.gradient, 0)
            value, dose = self.evaluate(point)
            passed = value < self.value and value <= self.value - self.sigma / step * np.square(point - self.x).sum()
            self.tried[step] = value, bool(passed)
            if passed:
                self.found = step, point, dose
        return self.tried[step][0]

    def passes(self, step: float) -> bool:
        self(step)
        return self.tried[step][1]


def _backtrack(line: _Line, first: float, shrink: float) -> None:
    step = first
    while step > SHORTEST * first and not line.passes(step):
        step *= shrink


def _backtracking(line: _Line, first: float, steps: Steps, iteration: int) -> None:
    _backtrack(line, first, steps.shrink)


def _reduced_step(line: _Line, first: float, steps: Steps, iteration: int) -> None:
    _backtrack(line, first if iteration < steps.reduce_after else steps.reduced * line.unit, steps.shrink)


def _forward(line: _Line, first: float, steps: Steps, iteration: int) -> None:
    if not line.passes(first):
        # The paper divides once and takes that step unchecked. Near the optimum it would climb, so we go on dividing.
        _backtrack(line, first, 1 / steps.grow)
        return
    step = first * steps.grow
    while step < first / SHORTEST and line.passes(step):
        step *= steps.grow


def _golden_section(line: _Line, first: float, steps: Steps, iteration: int) -> None:
    """As in the paper, the longer step is tried first, and the first that passes is taken."""
    low, high = 0.0, first
    near, far = (1 - GOLDEN) * high, GOLDEN * high
    while high - low > SHORTEST * first and not (line.passes(far) or line.passes(near)):
        if line(near) <= line(far) or line(near) >= line.value:
            high, far = far, near
            near = high - GOLDEN * (high - low)
        else:
            low, near = near, far
            far = low + GOLDEN * (high - low)


def _dichotomous(line: _Line, first: float, steps: Steps, iteration: int) -> None:
    low, high = 0.0, first
    while high - low > SHORTEST * first:
        # A fixed δ would keep the interval from ever becoming shorter than 2δ.
        middle, delta = (low + high) / 2, min(steps.distinguish * line.unit, (high - low) / 8)
        if line.passes(middle + delta) or line.passes(middle - delta):
            return
        if line(middle - delta) <= line(middle + delta) or line(middle - delta) >= line.value:
            high = middle + delta
        else:
            low = middle - delta


def _quadratic(line: _Line, first: float, steps: Steps, iteration: int) -> None:
    step = first
    while step > SHORTEST * first and not line.passes(step):
        bend = line(step) - line.value - line.slope * step
        minimiser = -line.slope * step**2 / (2 * bend) if bend > 0 else 0.0
        step = min(minimiser, 0.9 * step) if minimiser > 0 else 0.1 * step


LINE_SEARCHES: dict[str, Callable[[_Line, float, Steps, int], None]] = {
    "backtracking": _backtracking,
    "reduced-step": _reduced_step,
    "forward": _forward,
    "golden-section": _golden_section,
    "dichotomous": _dichotomous,
    "quadratic": _quadratic,
}


@dataclass(frozen=True)
class ProjectedGradient:
    """A solver like `bixel.solvers.fluence.descent.descend`."""

    line_search: str = "reduced-step"
    steps: Steps = field(default_factory=Steps)

    def __call__(self, matrix: Operator, objective: Objective, state: State, settings: Settings, pace: Pace) -> State:
        state = replace(state, history=list(state.history))
        search = LINE_SEARCHES[self.line_search]
        first = self.steps.first or (3.0 if self.line_search == "forward" else 50.0)

        def evaluate(x: Vector) -> tuple[float, Vector]:
            state.evaluations += 1
            z = matrix.dose(x)
            return objective.value(x, z), z

        x = np.full(matrix.beamlets, FIRST_FLUENCE) if state.x is None else state.x
        value, z = evaluate(x)
        state.note(x, value, pace)
        while not (reason := settings.reached(state, 0.0)):
            gradient = matrix.gradient(objective.of_dose(z)[1])
            objective.add_fluence_terms(x, gradient)
            line = _Line(x, value, gradient, evaluate, self.steps.sigma) if gradient.any() else None
            if line and line.slope < 0:
                search(line, first * line.unit, self.steps, state.iterations)
            if not line or not line.found:
                reason = "optimal"
                break
            step, x, z = line.found
            gain, value = (value - line(step)) / value, line(step)
            state.iterations += 1
            state.note(x, value, pace)
            if gain <= settings.tolerance or pace.due():
                reason = settings.reached(state, 0.0) or ("converged" if gain <= settings.tolerance else None)
                break
        state.reason = reason
        state.seconds += pace.seconds
        return state
