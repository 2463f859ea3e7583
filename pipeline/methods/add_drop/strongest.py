"""The strongest beams of an all-beam solve, as a start for a search."""

import math
import time
from dataclasses import replace

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.beam import Beam
from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.work.run import Run
from bixel.solvers.fluence.descent import descend
from bixel.solvers.state import Settings, State

CROWD = 4  # times `count`: among more beams than this, one that goes mostly has a neighbour to stand in
DROPPED_OF_CROWD, DROPPED = 0.25, 0.12
ITERATIONS = 32  # enough for the beams that stay to take over from those that went
HURRIED_ITERATIONS = 12
SETBACK = 1.5  # a drop that raises the objective by more than this factor has left a hole


def strongest(run: Run, aims: Aims, candidates: dict[int, Beam], count: int, deadline: float) -> dict[int, Floats]:
    """`count` candidates and their fluence. The weakest few are dropped, the rest are solved again, and so on.

    Dropping them all at once would keep neighbours that do the same work, and leave other parts of the target bare.
    So past the deadline it hurries, but does not skip to the end.
    """

    def solved(numbers: list[int], x: Floats | None) -> tuple[Solving, State]:
        beams = run.beam_set([candidates[number] for number in numbers])
        objective = aims.on(beams)
        # Smoothness is a mean over the beamlets. Each is to weigh what it will weigh in the end.
        smoothness = tuple(term.weighted(term.weight * len(numbers) / count) for term in objective.smoothness)
        solving = Solving(run, beams)
        settings = Settings(max_iterations=ITERATIONS if time.monotonic() < deadline else HURRIED_ITERATIONS)
        return solving, solving.solve(replace(objective, smoothness=smoothness), State(x), settings, math.inf, descend)

    numbers = list(candidates)
    solving, state = solved(numbers, None)
    while True:
        assert state.x is not None
        fluence, before = dict(zip(numbers, solving.beams.split(state.x), strict=True)), state.value
        run.progress.step("Start", len(candidates) - len(numbers), len(candidates) - count or None)
        if len(numbers) == count:
            return fluence
        weakest_first = [numbers[place] for place in np.argsort(_strengths(solving, aims, state.x), kind="stable")]
        share = DROPPED_OF_CROWD if len(numbers) > CROWD * count or time.monotonic() >= deadline else DROPPED
        dropped = min(len(numbers) - count, math.ceil(share * len(numbers)))
        while True:
            numbers = sorted(weakest_first[dropped:])
            solving, state = solved(numbers, np.concatenate([fluence[number] for number in numbers]))
            if dropped == 1 or state.value <= SETBACK * before:
                break
            dropped //= 2


def _strengths(solving: Solving, aims: Aims, x: Floats) -> list[float]:
    """For each beam, what closing each of its beamlets would cost, to second order."""
    stiffness = solving.placed.gradient(aims.of_dose.on(solving.beams).stiffness(solving.placed.dose(x)), squared=True)
    return [float(part.sum()) for part in solving.beams.split(stiffness * x**2)]
