"""The beam-subset graph: Algorithms 3 to 6 of Aleman, Mišić and Sharpe (2013), with beams resident on their workers.

One evaluation is: a partial dose on each worker, a tree of sums, the penalty, and a piece of the gradient on each
worker. Only vectors travel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.grid import Floats, Indices, Singles
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.workers.pool import Future, Pool, WorkerInfo
from bixel.workers.resident import BeamSet, matrix_of

FAN_IN = 8  # partial doses that one task adds up


def assign(sizes: Sequence[int], workers: Sequence[WorkerInfo], before: Mapping[int, str]) -> dict[int, str]:
    """A worker for each beam, so that entries per thread are about equal.

    Beams stay where they were `before` as far as the balance allows, since a move means reading them again.
    """
    threads = {worker.address: worker.threads for worker in workers}
    share = sum(sizes) / sum(threads.values())
    load = dict.fromkeys(threads, 0)
    homes: dict[int, str] = {}
    largest_first = sorted(range(len(sizes)), key=lambda beam: -sizes[beam])
    for beam in largest_first:
        home = before.get(beam, "")
        if home in load and load[home] + sizes[beam] <= share * threads[home]:
            homes[beam] = home
            load[home] += sizes[beam]
    for beam in largest_first:
        if beam not in homes:
            homes[beam] = home = min(load, key=lambda address: (load[address] + sizes[beam]) / threads[address])
            load[home] += sizes[beam]
    return homes


def partial_dose(subset: BeamSet, x: Singles) -> Floats:
    return matrix_of(subset).dose(x.astype(np.float64))


def dose_sum(*doses: Floats) -> Floats:
    return sum(doses[1:], start=doses[0])


def summed(pool: Pool, doses: list[Future], most: int) -> list[Future]:
    """At most so many futures with the same sum, by a tree of tasks. Its order is fixed, and so is its rounding."""
    while len(doses) > most:
        doses = [pool.submit("dose-sum", dose_sum, *doses[i : i + FAN_IN]) for i in range(0, len(doses), FAN_IN)]
    return doses


def penalty(objective: Objective, *doses: Floats) -> tuple[float, Floats]:
    return objective.of_dose(dose_sum(*doses))


def gradient_piece(subset: BeamSet, penalised: tuple[float, Floats], squared: bool) -> tuple[float, Floats]:
    value, y = penalised
    return value, matrix_of(subset).gradient(y, squared)


@dataclass(frozen=True)
class _Subset:
    address: str
    beams: Future
    columns: Indices


class GraphMatrix:
    """A `bixel.solvers.operator.Operator` whose beams are spread over the workers, and follow as those come and go."""

    def __init__(self, pool: Pool, beams: BeamSet) -> None:
        self.rows, self.beamlets = beams.rows, beams.beamlets
        self._pool, self._beams = pool, beams
        self._workers: list[WorkerInfo] = []
        self._homes: dict[int, str] = {}
        self._subsets: list[_Subset] = []
        self._objective: tuple[Objective, Future] | None = None

    def _spread(self) -> list[_Subset]:
        workers = self._pool.workers()
        if workers != self._workers:
            beams, columns = self._beams.beams, self._beams.columns()
            self._workers, self._homes = workers, assign([beam.nbytes for beam in beams], workers, self._homes)
            self._subsets = []
            for address in sorted(set(self._homes.values())):
                mine = sorted(beam for beam, home in self._homes.items() if home == address)
                subset = replace(self._beams, beams=tuple(beams[beam] for beam in mine))
                shared = self._pool.share("beam-subset", subset, on=address)
                self._subsets.append(_Subset(address, shared, np.r_[tuple(columns[beam] for beam in mine)]))
        return self._subsets

    def _partial_doses(self, subsets: list[_Subset], x: Floats) -> list[Future]:
        """At most FAN_IN futures whose sum is the dose."""
        submit, singles = self._pool.submit, x.astype(np.float32)
        doses = [submit("partial-dose", partial_dose, s.beams, singles[s.columns], on=s.address) for s in subsets]
        return summed(self._pool, doses, FAN_IN)

    def _gradient(self, subsets: list[_Subset], penalised: Future, squared: bool) -> tuple[float, Floats]:
        submit = self._pool.submit
        pieces = self._pool.results(
            submit("gradient", gradient_piece, s.beams, penalised, squared, on=s.address) for s in subsets
        )
        gradient = np.empty(self.beamlets)
        for subset, (_, piece) in zip(subsets, pieces, strict=True):
            gradient[subset.columns] = piece
        return pieces[0][0], gradient

    def dose(self, x: Floats) -> Floats:
        return dose_sum(*self._pool.results(self._partial_doses(self._spread(), x)))

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        return self._gradient(self._spread(), self._pool.share("voxel-weights", (0.0, y)), squared)[1]

    def evaluate(self, objective: Objective, x: Floats) -> tuple[float, Floats]:
        subsets = self._spread()
        if self._objective is None or self._objective[0] is not objective:
            self._objective = objective, self._pool.share("objective", replace(objective, smoothness=()))
        penalised = self._pool.submit("penalty", penalty, self._objective[1], *self._partial_doses(subsets, x))
        return self._gradient(subsets, penalised, False)

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple[Operator, Indices] | None:
        return None
