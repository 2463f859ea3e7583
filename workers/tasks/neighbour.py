"""The tasks of Add/Drop: solving a start or a neighbour, and weighing beams by a gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.beam import Beam
from bixel.solvers.fluence import warm_start
from bixel.solvers.fluence.lower_bound import cannot_beat
from bixel.solvers.objective import Objective
from bixel.solvers.state import Pace, Settings, State
from bixel.workers.graph.halting import halter
from bixel.workers.graph.placement import Solver
from bixel.workers.resident import BeamSet, matrix_of

ObjectiveOn = Callable[[BeamSet], Objective]


@dataclass(frozen=True)
class Recipe:
    """How every neighbour of a search is solved."""

    solver: Solver
    settings: Settings
    warm_start: str
    early_drop: str
    first_fluence: float | None


@dataclass(frozen=True)
class Neighbour:
    beams: BeamSet
    slot: int  # of the beam that enters
    leaving: Beam
    fluence: list[Floats]  # of the current set
    rival: float  # the current set's objective


def solve_start(beams: BeamSet, objective_on: ObjectiveOn, recipe: Recipe, limit: float) -> State:
    pace, state = Pace(halt=halter(limit)), State(_cold(beams, recipe))
    state = recipe.solver(matrix_of(beams, threads=1), objective_on(beams), state, recipe.settings, pace)
    return replace(state, private=None, history=[])


def _cold(beams: BeamSet, recipe: Recipe) -> Floats | None:
    return None if recipe.first_fluence is None else np.full(beams.beamlets, recipe.first_fluence)


def solve_neighbour(neighbour: Neighbour, objective_on: ObjectiveOn, recipe: Recipe, limit: float) -> State:
    """On one thread: neighbours run side by side, and their values must not depend on how many do."""
    pace, objective = Pace(halt=halter(limit)), objective_on(neighbour.beams)
    matrix = matrix_of(neighbour.beams, threads=1)
    state = State(first_fluence(neighbour, objective, recipe))
    settings = replace(recipe.settings, rival=neighbour.rival) if recipe.early_drop == "estimate" else recipe.settings
    if recipe.early_drop != "bound":
        state = recipe.solver(matrix, objective, state, settings, pace)
    while state.reason is None and not pace.halt():
        # The bound costs three passes, so it is tried each time that the iterations have grown by half.
        most = min(settings.max_iterations, max(16, 3 * state.iterations // 2))
        state = recipe.solver(matrix, objective, state, replace(settings, max_iterations=most), Pace(halt=pace.halt))
        if state.reason == "max_iterations" and most < settings.max_iterations:
            assert state.x is not None
            lost = state.value > neighbour.rival and cannot_beat(matrix, objective, state.x, neighbour.rival)
            state.reason = "dropped" if lost else None
    x = state.x if state.value < neighbour.rival else None  # a loser's fluence need not travel
    return replace(state, x=x, private=None, history=[], seconds=pace.seconds)


def first_fluence(neighbour: Neighbour, objective: Objective, recipe: Recipe) -> Floats | None:
    beams, slot, fluence = neighbour.beams, neighbour.slot, neighbour.fluence
    if recipe.warm_start == "cold":
        return _cold(beams, recipe)
    x = warm_start.averaged(fluence[slot], beams.beams[slot].beamlets)
    if recipe.warm_start == "least-squares":
        leaving, entering = (matrix_of(replace(beams, beams=(b,)), 1) for b in (neighbour.leaving, beams.beams[slot]))
        counted = np.zeros(beams.rows)
        for term in objective.terms:
            counted[term.rows] = 1
        x = warm_start.least_squares(entering, leaving.dose(fluence[slot]), counted, x)
    return np.concatenate([*fluence[:slot], x, *fluence[slot + 1 :]])


def slopes(beams: BeamSet, x: Floats, objective_on: ObjectiveOn) -> tuple[Floats, Floats]:
    """The objective's first derivative and its stiffness in each row's dose."""
    z, objective = matrix_of(beams, threads=1).dose(x), objective_on(beams)
    return objective.of_dose(z)[1], objective.stiffness(z)


def beamlet_slopes(beams: BeamSet, by_row: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The same in each beamlet's fluence. The beams need not be in the plan."""
    matrix = matrix_of(beams, threads=1)
    return matrix.gradient(by_row[0]), matrix.gradient(by_row[1], squared=True)
