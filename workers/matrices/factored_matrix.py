"""Factored beams side by side, as a `bixel.solvers.operator.Operator`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.store.blocks import padded
from bixel.solvers.objective import Objective
from bixel.workers.engine.factored import Factored
from bixel.workers.threads import in_threads

LARGEST_WORKING_SHARE = 0.7
MOST_TERM_THREADS = 2  # each has a vector of slopes to fill and add


@dataclass(frozen=True, eq=False)
class FactoredBeam:
    factored: Factored
    numbers: NDArray[np.int32]  # each cell's beamlet, or −1
    cells: Indices  # each beamlet's cell
    owners: Indices | None = None  # for each row, the one whose dose it takes. Only those have records

    @classmethod
    def of(cls, factored: Factored, numbers: NDArray[np.int32], owners: Indices | None = None) -> "FactoredBeam":
        used = np.flatnonzero(numbers >= 0)
        return cls(factored, numbers, used[np.argsort(numbers.ravel()[used])], owners)

    @property
    def nbytes(self) -> int:
        return self.factored.nbytes


class FactoredMatrix:
    """Threads share a pass by beams."""

    def __init__(self, beams: Sequence[FactoredBeam], threads: int = 1, spare_bytes: float = np.inf) -> None:
        self.beams, self.threads, self.spare_bytes = tuple(beams), threads, spare_bytes
        starts = np.cumsum([0, *(len(beam.cells) for beam in beams)]).tolist()
        self._columns = [slice(*pair) for pair in pairwise(starts)]
        self.rows, self.beamlets = padded(beams[0].factored.points), starts[-1]
        owners = beams[0].owners
        self._owners = None if owners is None else np.append(owners, np.arange(len(owners), self.rows))

    def dose(self, x: Floats) -> Floats:
        def part(first: int) -> Singles:
            dose = np.zeros(self.rows, dtype=np.float32)
            for beam, columns in zip(self.beams[first::count], self._columns[first::count], strict=True):
                if x[columns].any():
                    beam.factored.add_dose(np.append(x[columns], 0)[beam.numbers], dose)
            return dose

        count = min(self.threads, len(self.beams))
        total: Floats = np.sum(in_threads(part, range(count), count), axis=0, dtype=np.float64)
        return total if self._owners is None else total[self._owners]

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        if y.shape != (self.rows,):
            raise ValueError(f"The voxel weights have shape {y.shape}, for {self.rows} rows.")
        y = y if self._owners is None else np.bincount(self._owners, y, self.rows).astype(np.float64, copy=False)
        size = float(max(y.max(), -y.min())) or 1.0  # keeps y in float32's range
        singles = (y / size).astype(np.float32)

        def piece(beam: FactoredBeam) -> Floats:
            return beam.factored.gradient(singles, squared).ravel()[beam.cells]

        return size * np.concatenate(in_threads(piece, self.beams, self.threads))

    def evaluate(self, objective: Objective, x: Floats) -> tuple[float, Floats]:
        z, count = self.dose(x), min(self.threads, MOST_TERM_THREADS) if type(objective) is Objective else 1
        parts = [replace(objective, terms=objective.terms[first::count]) for first in range(count)]
        values, slopes = zip(*in_threads(lambda part: part.of_dose(z), parts, count), strict=True)
        return sum(values), self.gradient(sum(slopes[1:], start=slopes[0]))

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple["FactoredMatrix", Indices] | None:
        """Fewer rows. Fewer beamlets would save nothing."""
        if self._owners is not None:
            rows = rows | (np.bincount(self._owners[rows], minlength=self.rows) > 0)
        chosen = np.flatnonzero(rows)
        share = len(chosen) / self.rows
        if not 0 < share < LARGEST_WORKING_SHARE or share * sum(b.nbytes for b in self.beams) > self.spare_bytes:
            return None
        places = np.where(rows, np.cumsum(rows) - 1, -1)
        owners = None if self._owners is None else places[self._owners[chosen]]
        cut = in_threads(
            lambda b: replace(b, factored=b.factored.only(places, len(chosen)), owners=owners), self.beams, self.threads
        )
        matrix = FactoredMatrix(cut, self.threads)
        return matrix, np.pad(chosen, (0, matrix.rows - len(chosen)), constant_values=-1)
