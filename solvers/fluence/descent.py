"""The default solver: minimise F(x) = objective(A x) over x ≥ 0, by projected L-BFGS on a working set.

Near the optimum most voxels are far from any penalty and about half of the beamlets are zero. So the solver works in
rounds. A round starts with a full pass, which gives the true value and gradient at x₀. It then iterates on a stand-in W
for A that holds only the voxels near a penalty and the beamlets that are open or about to open:

    F̃(x) = objective(A x₀ + W (x − x₀)) + c · (x − x₀),    with c such that ∇F̃(x₀) = ∇F(x₀) on those beamlets.

A full pass checks the round's step, and shortens it where the stand-in was too hopeful. F̃ and F agree to first order,
so the rounds come to rest only at the optimum of F, whatever W leaves out.

A solve can be paused between rounds: all that it knows is in its `State`. It can also be shared by a `Team`.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.fluence import lbfgs
from bixel.solvers.fluence.lbfgs import Function, Memory, Point
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace, Settings, State, levelled_start
from bixel.solvers.team import Team
from bixel.solvers.terms import Vector

SHORTEST_ROUND, LONGEST_ROUND = 12, 150
GROWTH = 1.0  # a round is this share of the iterations so far, since steps shrink as they go
MARGIN = 0.02  # of the dose level: voxels this near to a penalty are in the working set
OPENING = 0.3  # a closed beamlet is in it while its scaled gradient is under this many times the open ones' r.m.s.
HOPE = 3.0  # a rival is out of reach when it lies this many times further than the solve is expected to get
FIRST_SOFTNESS, LAST_SOFTNESS = 1e-2, 1e-7  # of the dose level


@dataclass
class _Course:
    """The solver's own part of a `State`."""

    x: Vector  # with a softened objective, this is not always the best point for the true one
    softness: float
    memory: Memory
    root: Vector  # the scale of each variable
    margin: float
    scaled_at: int = -1
    stage_began: int = 0  # the iteration at which `softness` was set
    stage_value: float = np.inf  # the true objective at that time
    trail: tuple[tuple[int, float], ...] = ()  # (iteration, softened value) after each round since then


def descend(matrix: Operator, objective: Objective, state: State, settings: Settings, pace: Pace) -> State:
    """Go on with a solve until it ends or `pace` asks for a pause."""
    state = replace(state, history=list(state.history))
    course: _Course = state.private or _begin(matrix, objective, state)
    state.private = course = replace(course, memory=course.memory.copy())  # a task may be run again on its input
    # A higher power makes the same miss in Gy a smaller share of the objective.
    power = max((max(term.penalty.under_power, term.penalty.over_power, 2) for term in objective.terms), default=2)
    negligible = 1e-9 * 0.01**power * objective.value(0 * course.x, np.zeros(matrix.rows))
    z = matrix.dose(course.x)
    if state.value == np.inf and course.trail:  # the caller has changed the objective, which is no gain and no loss
        jump = replace(objective, softness=course.softness).value(course.x, z) - course.trail[-1][1]
        course.trail = tuple((iteration, value + jump) for iteration, value in course.trail)
        course.scaled_at = -1
    state.note(course.x, objective.value(course.x, z), pace)
    while not (reason := settings.reached(state, negligible)):
        z, value, moved = _round(matrix, replace(objective, softness=course.softness), course, z, state, settings, pace)
        state.note(course.x, objective.value(course.x, z) if course.softness else value, pace)
        course.trail += ((state.iterations, value),)
        reason = settings.reached(state, negligible)
        if not reason and not pace.halt():
            reason = _verdict(course, state, objective, settings, moved)
        if reason or pace.due():
            break
    state.reason = reason
    state.seconds += pace.seconds
    return state


def _begin(matrix: Operator, objective: Objective, state: State) -> _Course:
    x = levelled_start(matrix, objective) if state.x is None else state.x
    level = objective.dose_level
    softness = FIRST_SOFTNESS * level if objective.sharp else 0.0
    size = objective.team.sum(len(x))
    memory = Memory(len(x), 48 if size < 4000 else 24 if size < 20_000 else 10)  # a long one saves iterations
    return _Course(x, softness, memory, np.ones(len(x)), MARGIN * level, stage_began=state.iterations)


def _verdict(course: _Course, state: State, objective: Objective, settings: Settings, moved: bool) -> str | None:
    value = course.trail[-1][1]
    gain = _recent_gain(course) if moved else 0.0
    if gain <= settings.tolerance * value:
        return None if _sharpen(course, state, objective, settings) else "converged" if moved else "optimal"
    return "dropped" if value - HOPE * gain > settings.rival else None


def _recent_gain(course: _Course) -> float:
    """What the last quarter of the iterations gained.

    At the rate 1/k², the slowest that is usual here, that is about what is still to be had.
    """
    now, value = course.trail[-1]
    span = max(16, (now - course.stage_began) // 4)
    earlier = [old for iteration, old in course.trail if iteration <= now - span]
    return earlier[-1] - value if earlier else np.inf


def _sharpen(course: _Course, state: State, objective: Objective, settings: Settings) -> bool:
    """Make the corners of powers under 2 sharper, for as long as that lowers the true objective."""
    enough = settings.tolerance * state.value
    # The softened objective is a lower bound. While it is far off, a stage without gain proves nothing.
    close = state.value - course.trail[-1][1] <= 30 * enough
    if course.softness <= LAST_SOFTNESS * objective.dose_level or (
        close and course.stage_value - state.value <= enough
    ):
        return False
    course.softness /= 4
    course.stage_began, course.stage_value, course.trail, course.scaled_at = state.iterations, state.value, (), -1
    return True


def _round(
    matrix: Operator, objective: Objective, course: _Course, z: Vector, state: State, settings: Settings, pace: Pace
) -> tuple[Vector, float, bool]:
    """Move `course.x`. Returns its dose, its value, and whether any step was possible."""
    value, y = objective.of_dose(z)
    gradient = matrix.gradient(y)
    start = Point(course.x, objective.joined(value, objective.add_fluence_terms(course.x, gradient)), gradient)
    state.evaluations += 1
    done = state.iterations - course.stage_began
    if done >= 3 * course.scaled_at + 1:
        _rescale(course, matrix, objective, z)
        course.scaled_at = done
    count = int(np.clip(GROWTH * done, SHORTEST_ROUND, LONGEST_ROUND))
    count = min(count, settings.max_iterations - state.iterations)
    stand_in = stand_in_for(matrix, objective, course.margin, _open(objective, course, start), start, z, y, count)
    # Where the stand-in leads nowhere, the whole matrix has the last word.
    for function in filter(None, (stand_in, whole(matrix, objective))):
        end = _iterate(function, start, course, count, state, settings, pace, objective.team)
        if end is start:
            continue
        new_z = matrix.dose(end.x)
        new_value = objective.value(end.x, new_z)
        if function is stand_in:
            _adapt(course, objective, (start.value - new_value) / (start.value - end.value))
        x, new_z, new_value = _best_on_segment(objective, start, z, end.x, new_z, new_value)
        if new_value < start.value:
            course.x = x
            return new_z, new_value, True
        course.memory.count = 0
    return z, start.value, False


def _iterate(
    function: Function,
    point: Point,
    course: _Course,
    count: int,
    state: State,
    settings: Settings,
    pace: Pace,
    team: Team,
) -> Point:
    def counted(x: Vector) -> tuple[float, Vector]:
        state.evaluations += 1
        return function(x)

    for _ in range(count):
        moved = None if pace.halt() else lbfgs.step(counted, point, course.root, course.memory, team)
        if moved is None:
            break
        point = moved
        state.iterations += 1
        if point.value < settings.stop_below * (1 - 1e-4) and not course.softness:
            break
    return point


def _rescale(course: _Course, matrix: Operator, objective: Objective, z: Vector) -> None:
    """Jacobi scaling, by the diagonal of the Hessian."""
    near = objective.near(z, 5 * course.margin)  # the others add little, and would make this a whole pass
    diagonal = matrix.gradient(objective.stiffness(z) * (near if near.any() else 1), squared=True)
    for term in objective.smoothness:
        diagonal += term.stiffness(len(diagonal))
    root = lbfgs.jacobi_scale(diagonal, objective.team)
    course.memory.rescale(root / course.root)
    course.root = root


def whole(matrix: Operator, objective: Objective) -> Function:
    def function(x: Vector) -> tuple[float, Vector]:
        value, gradient = matrix.evaluate(objective, x)
        return objective.joined(value, objective.add_fluence_terms(x, gradient)), gradient

    return function


def _open(objective: Objective, course: _Course, start: Point) -> NDArray[np.bool_]:
    """The beamlets that are open, or about to open."""
    pull = start.gradient * course.root
    free = (start.x > 0) | (pull < 0)
    squares, count = objective.team.total(np.array([np.square(pull[free]).sum(), free.sum()]))
    return np.asarray(free | (pull < OPENING * np.sqrt(squares / max(1, count))))


def stand_in_for(
    matrix: Operator,
    objective: Objective,
    margin: float,
    beamlets: NDArray[np.bool_],
    start: Point,
    z: Vector,
    y: Vector,
    uses: int,
) -> Function | None:
    """F̃ of the module's docstring."""
    restricted = matrix.restricted(objective.near(z, margin), beamlets, uses)
    if restricted is None:
        return None
    small, rows = restricted
    local = objective.on_rows(rows, len(z))
    local = replace(local, offset=local.corrected(z[rows]))
    own = small.gradient(y[rows])
    objective.add_fluence_terms(start.x, own)
    correction = (start.gradient - own) * beamlets

    def function(x: Vector) -> tuple[float, Vector]:
        step = x - start.x
        value, gradient = small.evaluate(local, step)
        gradient += correction
        rest = local.add_fluence_terms(x, gradient) + float(np.einsum("i,i", correction, step))
        return local.joined(value, rest), gradient * beamlets

    return function


def _adapt(course: _Course, objective: Objective, kept_promise: float) -> None:
    """Widen the working set when the true gain fell short of the stand-in's, and narrow it again when not."""
    factor = 2.0 if kept_promise < 0.7 else 0.7 if kept_promise > 0.9 else 1.0
    course.margin = float(np.clip(factor * course.margin, MARGIN / 4 * objective.dose_level, objective.dose_level))


def _best_on_segment(
    objective: Objective, start: Point, z: Vector, x: Vector, new_z: Vector, value: float
) -> tuple[Vector, Vector, float]:
    """Shorten a step that gained too little. Dose is linear in the fluence, so this needs no pass over the matrix."""
    step = x - start.x
    slope = objective.team.sum(float(np.einsum("i,i", start.gradient, step)))
    best, share = (x, new_z, value), 1.0
    for _ in range(8):
        if slope >= 0 or value <= start.value + 0.1 * share * slope:
            break
        share *= float(np.clip(-share * slope / (2 * (value - start.value - share * slope)), 0.1, 0.7))
        x, between = start.x + share * step, z + share * (new_z - z)
        value = objective.value(x, between)
        best = min(best, (x, between, value), key=lambda trial: trial[2])
    return best
