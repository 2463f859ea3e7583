"""The chance-constrained program by the method of multipliers and projected L-BFGS. It needs only products with the
scenarios' matrices, so it serves where the linear programs grow too large.

Each w·(g)₊ is the largest y·g over 0 ≤ y ≤ w. A round replaces it by the largest y·g − (y − λ)²/2ρ, which is smooth,
minimises over x, and takes the y that it ends with as the next λ. Where λ no longer moves, x minimises τ itself.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from bixel.solvers.chance.model import ChanceModel, Scenarios
from bixel.solvers.fluence import lbfgs
from bixel.solvers.fluence.lbfgs import Memory, Point
from bixel.solvers.state import Pace
from bixel.solvers.terms import Vector

FIRST_WIDTH, LAST_WIDTH = 0.05, 0.003  # of the dose level: over this much dose a cost's corner is rounded
NARROWING = 0.7
ITERATIONS = 150  # of a round, at most
PROGRESS, GROWTH = 0.7, 1.6  # the limits' ρ grows by the second unless their violation has fallen by the first


@dataclass(frozen=True, eq=False)
class Descent:
    """All that is known between two rounds."""

    x: Vector
    multipliers: Vector
    width: float
    stiffness: float = 1.0  # of the limits, over that of the costs
    iterations: int = 0
    trail: tuple[tuple[float, float], ...] = ()  # the objective and the worst violation after each round
    excess: Vector = field(default_factory=lambda: np.empty(0))  # g at x


def begin(model: ChanceModel, scenarios: Scenarios, x: Vector | None) -> Descent:
    stack, level = model.stack, float(model.stack.doses.max(initial=1))
    if x is None:
        wanted, x = stack.signs < 0, np.ones(len(model.cost))
        reached = float(model.moments(scenarios.doses(x), x).mean[wanted].sum())
        x *= float(stack.doses[wanted].sum()) / reached if reached else 0.0
    return Descent(x, np.zeros(len(stack)), FIRST_WIDTH * level)


def one_round(model: ChanceModel, scenarios: Scenarios, state: Descent, enough: float, pace: Pace) -> Descent:
    """`enough` is the violation at which a limit counts as kept."""
    stack, hard = model.stack, model.hard
    level = float(stack.doses.max(initial=1))
    usual = (float(model.cost @ state.x) / level + stack.weights[~hard].sum()) / max(1, len(stack)) or 1.0
    rho = np.where(hard, 10 * usual * state.stiffness, stack.weights) / state.width

    def function(x: Vector) -> tuple[float, Vector]:
        at = model.moments(scenarios.doses(x), x)
        y = np.clip(state.multipliers + rho * at.excess, 0, stack.weights)
        slopes, error_slopes = model.slopes(at)
        gradient = scenarios.gradient(np.array([stack.scatter(y * k) for k in slopes]))
        value = model.cost @ x + y @ at.excess - 0.5 * np.square(y - state.multipliers) @ (1 / rho)
        return float(value), model.cost + gradient + float(y @ error_slopes) * model.errors**2 * x

    pulled = state.multipliers + rho * model.moments(scenarios.doses(state.x), state.x).excess
    curved = stack.scatter(rho * (((pulled > 0) & (pulled < stack.weights)) + 0.02))
    root = lbfgs.jacobi_scale(scenarios.gradient(model.probabilities[:, None] * curved, squared=True))
    point, memory, count = Point(state.x, *function(state.x)), Memory(len(state.x), 24), 0
    while count < ITERATIONS and not pace.halt() and (moved := lbfgs.step(function, point, root, memory)):
        point, count = moved, count + 1
    excess = model.moments(scenarios.doses(point.x), point.x).excess
    y, violation = np.clip(state.multipliers + rho * excess, 0, stack.weights), model.violation(excess)
    stalled = bool(state.trail) and violation > max(enough, PROGRESS * state.trail[-1][1])
    return replace(
        state,
        x=point.x,
        multipliers=y,
        width=max(LAST_WIDTH * level, NARROWING * state.width),
        stiffness=state.stiffness * (GROWTH if stalled else 1),
        iterations=state.iterations + count,
        trail=(*state.trail, (model.objective(point.x, excess), violation)),
        excess=excess,
    )


def has_converged(state: Descent, tolerance: float, enough: float) -> bool:
    """The objective has settled; and the limits hold, or their violation has settled too."""
    if len(state.trail) < 10:
        return False
    values, violations = np.array(state.trail[-max(4, len(state.trail) // 4) :]).T
    if violations[-1] <= enough:
        return bool(np.ptp(values) <= tolerance * abs(values[-1]) + 1e-12)
    return len(state.trail) >= 40 and bool(np.ptp(violations) <= 0.05 * violations[-1])
