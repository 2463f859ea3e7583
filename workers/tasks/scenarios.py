"""The scenarios' matrices of a robust plan, cut down to the rows that its program reads, and the tasks on them."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bixel.datasets.beam import read_blocks
from bixel.datasets.blocks import LANES
from bixel.datasets.grid import Floats, Indices
from bixel.solvers.chance.descent import Descent, begin, one_round
from bixel.solvers.chance.model import ChanceModel
from bixel.solvers.state import Pace
from bixel.workers.graph.placement import halter
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.pool import Pool
from bixel.workers.resident import BeamSet, check_visible, resources
from bixel.workers.threads import in_threads

KEPT_RUNS = 2


@dataclass(frozen=True, eq=False)
class Cut:
    """Names some row blocks of each scenario's beams."""

    run: str  # unique to the run
    scenarios: tuple[BeamSet, ...]
    blocks: Indices


_HELD: OrderedDict[str, dict[int, BlockMatrix]] = OrderedDict()
_LOCK = threading.Lock()


def cut_matrix(cut: Cut, scenario: int) -> BlockMatrix:
    """Read one beam at a time, so that the whole matrices are never in memory together."""
    with _LOCK:
        held = _HELD.setdefault(cut.run, {})
        while len(_HELD) > KEPT_RUNS:
            _HELD.popitem(last=False)
    if scenario not in held:
        beams = cut.scenarios[scenario]
        check_visible(beams.store)
        held[scenario] = BlockMatrix([read_blocks(beams.store, b, beams.rows).only(cut.blocks) for b in beams.beams])
    return held[scenario]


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
        whole = read_blocks(beams.store, beam, beams.rows)
        part, peaks = whole.only(blocks), np.zeros(beam.beamlets)
        lanes = np.repeat(in_target.reshape(-1, LANES)[blocks], np.diff(part.indptr), axis=0)
        np.maximum.at(peaks, part.indices, part.scale * (part.data * lanes).max(axis=1))
        found.append((BlockMatrix([whole]).gradient(costs), peaks))
    by_cost, by_peak = zip(*found, strict=True)
    return np.concatenate(by_cost), np.concatenate(by_peak)


class InThreads:
    """A `bixel.solvers.chance.model.Scenarios` in this process, with a thread to a scenario."""

    def __init__(self, cut: Cut) -> None:
        self.threads = resources()[0]
        self.matrices = in_threads(lambda k: cut_matrix(cut, k), range(len(cut.scenarios)), self.threads)
        if sum(beam.nbytes for matrix in self.matrices for beam in matrix.beams) < 4e6:
            self.threads = 1  # waking a thread would cost more

    def doses(self, x: Floats) -> Floats:
        return np.array(in_threads(lambda matrix: matrix.dose(x), self.matrices, self.threads))

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        pieces = in_threads(lambda k: self.matrices[k].gradient(y[k], squared), range(len(y)), self.threads)
        return np.asarray(np.sum(pieces, axis=0))


def scenario_dose(cut: Cut, scenario: int, x: Floats) -> Floats:
    return cut_matrix(cut, scenario).dose(x)


def scenario_gradient(cut: Cut, scenario: int, y: Floats, squared: bool) -> Floats:
    return cut_matrix(cut, scenario).gradient(y, squared)


class OnWorkers:
    """The same with each scenario resident on a worker."""

    def __init__(self, pool: Pool, cut: Cut) -> None:
        self._pool, self._cut, self._count = pool, pool.share("scenarios", cut), len(cut.scenarios)

    def _homes(self) -> Sequence[tuple[int, str]]:
        workers = self._pool.workers()
        return [(k, workers[k % len(workers)].address) for k in range(self._count)]

    def doses(self, x: Floats) -> Floats:
        submit = self._pool.submit
        return np.array(
            self._pool.results(submit("partial-dose", scenario_dose, self._cut, k, x, on=h) for k, h in self._homes())
        )

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        submit = self._pool.submit
        pieces = (submit("gradient", scenario_gradient, self._cut, k, y[k], squared, on=h) for k, h in self._homes())
        return np.asarray(np.sum(self._pool.results(pieces), axis=0))


def round_task(cut: Cut, model: ChanceModel, state: Descent | Floats | None, enough: float, limit: float) -> Descent:
    scenarios = InThreads(cut)
    state = state if isinstance(state, Descent) else begin(model, scenarios, state)
    return one_round(model, scenarios, state, enough, Pace(halt=halter(limit)))
