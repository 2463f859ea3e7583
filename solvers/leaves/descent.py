"""Direct aperture optimisation: projected L-BFGS on the leaves and weights of segments or of arcs.

The fluence is a function of these variables, and the objective one of the fluence. So the rounds are those of the
fluence solver: each iterates on a working set of voxels, and a full pass then checks it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bixel.solvers.fluence import lbfgs
from bixel.solvers.fluence.descent import stand_in_for, whole
from bixel.solvers.fluence.lbfgs import Function, Memory, Point
from bixel.solvers.leaves.track import LeafSequence
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace, Settings, State
from bixel.solvers.terms import Vector

FIRST_ROUND, ROUND = 12, 32  # iterations
MEMORY = 24
MARGIN = 0.04  # of the dose level
SOFTNESS = 0.005  # likewise, for powers under 2
FIRMNESS = 10.0  # of the machine's limits, over that of the objective


@dataclass(frozen=True, eq=False)
class LeafDescent:
    """A `Solver`. The matrix has the tracks' beamlets, one track after another. Its start need only be a shape."""

    tracks: tuple[LeafSequence, ...]

    def parts(self, x: Vector) -> Iterator[tuple[LeafSequence, Vector]]:
        return zip(self.tracks, np.split(x, np.cumsum([track.size for track in self.tracks])[:-1]), strict=True)

    def _by_track(self, by_beamlet: Vector) -> list[Vector]:
        return np.split(by_beamlet, np.cumsum([track.beamlets for track in self.tracks])[:-1])

    def fluence(self, x: Vector) -> Vector:
        return np.asarray(np.concatenate([track.fluence(own) for track, own in self.parts(x)]).clip(0))

    def possible(self, x: Vector) -> Vector:
        return np.concatenate([track.possible(own) for track, own in self.parts(x)])

    def scaled(self, x: Vector, factor: float) -> Vector:
        parts = ((track, *track.unpacked(own)) for track, own in self.parts(x))
        return self.possible(np.concatenate([t.packed(left, right, factor * w) for t, left, right, w in parts]))

    def __call__(self, matrix: Operator, objective: Objective, state: State, settings: Settings, pace: Pace) -> State:
        state, level = replace(state, history=list(state.history)), objective.dose_level
        assert state.x is not None
        objective = replace(objective, softness=SOFTNESS * level * objective.sharp)
        x = state.x if state.iterations else self._levelled(matrix, objective, state.x)
        z, margin, memory = matrix.dose(self.fluence(x)), MARGIN * level, Memory(len(x), MEMORY)
        state.value, reason, root = np.inf, None, None
        state.note(x, objective.value(self.fluence(x), z), pace)
        while not reason:
            before = state.value
            count = min(ROUND if state.iterations else FIRST_ROUND, settings.max_iterations - state.iterations)
            if root is None or state.iterations <= FIRST_ROUND:
                root, memory.count = self._scales(matrix, objective, x, z, margin), 0
            found = self.possible(self._round(matrix, objective, x, z, root, memory, margin, count, state, pace))
            new_z = matrix.dose(self.fluence(found))
            if gained := (value := objective.value(self.fluence(found), new_z)) < before:
                x, z = found, new_z
            else:  # voxels outside the working set have spoilt it, or the limits have
                margin, memory.count = 3 * margin, 0
            state.note(x, min(value, before), pace)
            reason = settings.reached(state, 0.0)
            if not reason and not pace.halt() and before - state.value <= settings.tolerance * before:
                reason = "converged" if gained or margin > level else None
            if pace.due():
                break
        state.reason, state.seconds = reason, state.seconds + pace.seconds
        return state

    def _levelled(self, matrix: Operator, objective: Objective, x: Vector) -> Vector:
        """With all weights multiplied by the factor that serves best."""
        z = matrix.dose(self.fluence(x))

        def best(factors: Vector) -> float:
            return float(min(factors, key=lambda factor: objective.of_dose(factor * z)[0]))

        rough = best(np.append(objective.dose_level / (z.max() or 1.0) * np.geomspace(0.5, 4, 8), 1.0))
        return self.scaled(x, best(rough * np.geomspace(0.87, 1 / 0.87, 9)))

    def _scales(self, matrix: Operator, objective: Objective, x: Vector, z: Vector, margin: float) -> Vector:
        near = objective.near(z, 2 * margin)
        diagonal = matrix.gradient(objective.stiffness(z) * (near if near.any() else 1), squared=True)
        diagonal += sum(term.stiffness(len(diagonal)) for term in objective.smoothness)
        pairs = zip(self.parts(x), self._by_track(diagonal), strict=True)
        return np.asarray(np.concatenate([track.curvature(own, part) for (track, own), part in pairs]) ** -0.5)

    def _round(
        self,
        matrix: Operator,
        objective: Objective,
        x: Vector,
        z: Vector,
        root: Vector,
        memory: Memory,
        margin: float,
        count: int,
        state: State,
        pace: Pace,
    ) -> Vector:
        value, y = objective.of_dose(z)
        fluence, gradient, every = self.fluence(x), matrix.gradient(y), np.ones(matrix.beamlets, dtype=bool)
        start = Point(fluence, value + objective.add_fluence_terms(fluence, gradient), gradient)
        of_fluence = stand_in_for(matrix, objective, margin, every, start, z, y, count) or whole(matrix, objective)
        stiffness = [own for _, own in self.parts(FIRMNESS / root**2)]

        def composed(function: Function, x: Vector) -> tuple[float, Vector]:
            state.evaluations += 1
            value, by_beamlet = function(self.fluence(x))
            slopes = []
            for (track, own), part, firm in zip(self.parts(x), self._by_track(by_beamlet), stiffness, strict=True):
                penalty, pull = track.penalty(own, firm)
                value += penalty
                slopes.append(track.gradient(own, part) + pull)
            return value, np.concatenate(slopes)

        point = Point(x, *composed(lambda _: (start.value, start.gradient), x))
        for _ in range(count):
            state.iterations += 1
            if pace.halt() or not (moved := lbfgs.step(lambda x: composed(of_fluence, x), point, root, memory)):
                break
            point = moved
        return point.x
