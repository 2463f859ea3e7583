"""The scenarios' matrices: whole, or cut down to the rows that a chance program reads; and the tasks on them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from cachetools import LRUCache

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.store.beam import read_blocks
from bixel.datasets.store.blocks import LANES, Blocks
from bixel.solvers.chance.descent import Descent, begin, one_round
from bixel.solvers.chance.model import ChanceModel
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace
from bixel.workers.graph.halting import halter
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.matrices.stacked_matrix import Diagonal, StackedMatrix
from bixel.workers.resident import BeamSet, check_visible, matrices_of, resources
from bixel.workers.tasks.beams import matrix_of_factored
from bixel.workers.threads import in_threads

KEPT_RUNS = 2


def _numbers(every: BeamSet, subset: BeamSet) -> list[int]:
    """Where some beams lie among all."""
    number_of = {beam.key: number for number, beam in enumerate(every.beams)}
    return list(range(len(every.beams))) if subset == every else [number_of[beam.key] for beam in subset.beams]


@dataclass(frozen=True, eq=False)
class InScenarios:
    """A placement's `Make`: some of the unshifted beams, with the same in each scenario and their errors below."""

    scenarios: tuple[BeamSet, ...]
    errors: Floats  # σ of each beamlet, or empty

    def __call__(self, subset: BeamSet) -> Operator:
        numbers, spans = _numbers(self.scenarios[0], subset), self.scenarios[0].columns()
        matrices = matrices_of([replace(own, beams=tuple(own.beams[n] for n in numbers)) for own in self.scenarios])
        if len(self.errors):
            matrices.append(Diagonal(self.errors, np.r_[tuple(spans[number] for number in numbers)]))
        return StackedMatrix(matrices, 1)  # each matrix has all the threads in its turn


@dataclass(frozen=True, eq=False)
class Cut:
    """Names some row blocks of each scenario's beams."""

    run: str  # unique to the run
    scenarios: tuple[BeamSet, ...]
    blocks: Indices


_HELD = LRUCache[str, dict[tuple[int, tuple[int, ...]], BlockMatrix]](KEPT_RUNS)
_LOCK = threading.Lock()


def cut_matrix(cut: Cut, scenario: int, numbers: tuple[int, ...]) -> BlockMatrix:
    """Of the beams with these numbers. One is read at a time, so that their whole matrices are never all in memory."""
    with _LOCK:
        held = _HELD.setdefault(cut.run, {})
    if (scenario, numbers) not in held:
        beams = cut.scenarios[scenario]
        check_visible(beams.store)
        pieces = [read_blocks(beams.store, beams.beams[number], beams.rows).only(cut.blocks) for number in numbers]
        held[scenario, numbers] = BlockMatrix(pieces)
    return held[scenario, numbers]


def release(run: str) -> None:
    with _LOCK:
        _HELD.pop(run, None)


def costs_and_peaks(beams: BeamSet, costs: Floats, targets: Indices) -> tuple[Floats, Floats]:
    """For each beamlet: the cost of its dose, and the most that it gives to a target voxel."""
    check_visible(beams.store)
    in_target = np.zeros(beams.rows, dtype=bool)
    in_target[targets] = True
    blocks, found = np.unique(targets // LANES), []
    for beam in beams.beams:
        whole = matrix_of_factored(beams.store, beam) if beam.factored else read_blocks(beams.store, beam, beams.rows)
        assert isinstance(whole, Blocks)
        part, peaks = whole.only(blocks), np.zeros(beam.beamlets)
        lanes = np.repeat(in_target.reshape(-1, LANES)[blocks], np.diff(part.indptr), axis=0)
        np.maximum.at(peaks, part.indices, part.scale * (part.data * lanes).max(axis=1))
        found.append((BlockMatrix([whole]).gradient(costs), peaks))
    by_cost, by_peak = zip(*found, strict=True)
    return np.concatenate(by_cost), np.concatenate(by_peak)


def stacked(cut: Cut, subset: BeamSet | None = None) -> StackedMatrix:
    """All scenarios of the nominal beams in `subset`, or of all."""
    numbers, threads = _numbers(cut.scenarios[0], subset or cut.scenarios[0]), resources()[0]
    matrices = in_threads(lambda k: cut_matrix(cut, k, tuple(numbers)), range(len(cut.scenarios)), threads)
    small = sum(beam.nbytes for matrix in matrices for beam in matrix.beams) < 4e6  # waking a thread would cost more
    return StackedMatrix(matrices, 1 if small else threads)


@dataclass(frozen=True)
class _ByScenario:
    """A `bixel.solvers.chance.model.Scenarios`."""

    matrix: Operator
    count: int

    def doses(self, x: Floats) -> Floats:
        return self.matrix.dose(x).reshape(self.count, -1)

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        return self.matrix.gradient(y.ravel(), squared)


def led_round(
    matrix: Operator,
    halt: Callable[[], bool],
    model: ChanceModel,
    state: Descent | Floats | None,
    enough: float,
    limit: float,
) -> Descent:
    scenarios, late = _ByScenario(matrix, len(model.probabilities)), halter(limit)
    state = state if isinstance(state, Descent) else begin(model, scenarios, state)
    return one_round(model, scenarios, state, enough, Pace(halt=lambda: late() or halt()))


def round_task(cut: Cut, model: ChanceModel, state: Descent | Floats | None, enough: float, limit: float) -> Descent:
    return led_round(stacked(cut), lambda: False, model, state, enough, limit)
