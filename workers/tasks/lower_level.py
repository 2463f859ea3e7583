"""The task of the angle search: the best plan for one set of angles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.store.beam import Beam
from bixel.solvers.limits.limit import Limit
from bixel.solvers.limits.segment_program import solve_segments
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace, Settings, State
from bixel.workers.graph.halting import halter
from bixel.workers.graph.placement import Solver
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.resident import side_by_side
from bixel.workers.tasks.beams import BeamSpec, passing_beam

ObjectiveAt = Callable[[Sequence[Beam], Sequence[Floats]], Objective]  # from the beams and their beamlets' positions


@dataclass(frozen=True)
class SegmentLevel:
    objective_at: ObjectiveAt
    limits: tuple[Limit, ...]
    alpha: float | None

    def solve(self, matrix: Operator, objective: Objective) -> tuple[Floats, float]:
        assert isinstance(matrix, BlockMatrix)
        return solve_segments(matrix, objective, self.limits, self.alpha)


@dataclass(frozen=True)
class FluenceLevel:
    objective_at: ObjectiveAt
    solver: Solver
    settings: Settings

    def solve(self, matrix: Operator, objective: Objective) -> tuple[Floats, float]:
        state = self.solver(matrix, objective, State(), self.settings, Pace(halt=halter(math.inf)))
        assert state.x is not None
        return state.x, state.value


@dataclass(frozen=True)
class Answer:
    beams: tuple[Beam, ...]
    x: Floats
    value: float


def solve_angles(store: Path, case_id: str, specs: Sequence[BeamSpec], level: SegmentLevel | FluenceLevel) -> Answer:
    """On one thread, since sets are solved side by side."""
    found = [computed for spec in specs if (computed := passing_beam(store, case_id, spec))]
    if not found:
        raise InputError("Every beam of a set misses the target. Check isocentre_mm and field_mm in [beams].")
    beams, blocks, positions = zip(*found, strict=True)
    return Answer(beams, *level.solve(side_by_side(blocks), level.objective_at(beams, positions)))
