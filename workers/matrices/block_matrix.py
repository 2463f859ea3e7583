"""The dose matrix of a set of beams in this process's memory."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.store.arrays import aligned_empty
from bixel.datasets.store.blocks import LANES, Blocks, padded
from bixel.solvers.objective import Objective
from bixel.workers.matrices import kernels
from bixel.workers.matrices.layers import Layers, layers_of
from bixel.workers.threads import in_threads

BLOCKS_PER_THREAD = 60_000  # with fewer, waking a thread costs more than it saves
BLOCKS_PER_TILE = 30_000  # 1 MB, which the cache holds
LEAST_SAVED_BLOCKS = 4_000  # for each beam, against the fixed cost of repacking one
REPACK_COST = 6  # of a block, in evaluations of it
LARGEST_WORKING_SHARE = 0.5  # a larger working set saves too little to pay for its making


class BlockMatrix:
    """Beams side by side, as a `bixel.solvers.operator.Operator` on the vector kernels.

    `spare_bytes` is the memory that a working set may take.
    """

    def __init__(self, beams: Sequence[Blocks], threads: int = 1, spare_bytes: float = np.inf) -> None:
        self.beams = tuple(beams)  # the table holds their addresses, so they must live as long as it does
        self.threads, self.spare_bytes = threads, spare_bytes
        if len({len(beam.indptr) for beam in beams}) != 1:
            raise ValueError("The beams do not have the same rows.")
        starts = np.cumsum([0, *(beam.beamlets for beam in beams)])
        self.beamlets = int(starts[-1])
        self.rows = LANES * (len(beams[0].indptr) - 1)
        self._table = np.array([_line(beam, start) for beam, start in zip(beams, starts, strict=False)], dtype=np.int64)
        self._scales = np.array([beam.scale for beam in beams])
        self._before = np.zeros(len(beams[0].indptr), dtype=np.int64)  # the blocks in all earlier rows
        for beam in beams:
            self._before += beam.indptr
        self._layered: tuple[Objective, Layers | None] | None = None
        self._peaks: list[float] | None = None
        self._room: dict[int, tuple[NDArray[np.int32], NDArray[np.uint16]]] = {}  # reused: fresh pages are slow
        self._parts = self._split(self._before)

    def _split(self, work_before: Indices) -> list[tuple[int, int]]:
        """Ranges of row blocks with equal work, one for each thread that is worth waking."""
        count = int(np.clip(work_before[-1] // BLOCKS_PER_THREAD, 1, self.threads))
        cuts = np.searchsorted(work_before, work_before[-1] * np.arange(1, count) / count).tolist()
        return list(pairwise([0, *cuts, len(work_before) - 1]))

    def dose(self, x: Floats) -> Floats:
        if x.shape != (self.beamlets,):
            raise ValueError(f"The fluence has shape {x.shape}, for {self.beamlets} beamlets.")
        z, singles = np.zeros(self.rows), x.astype(np.float32)
        in_threads(
            lambda part: kernels.add_dose(self._table, self._scales, singles, z, *part), self._parts, self.threads
        )
        return z

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        if y.shape != (self.rows,):
            raise ValueError(f"The voxel weights have shape {y.shape}, for {self.rows} rows.")
        y = np.ascontiguousarray(y, dtype=np.float64)
        size = float(max(y.max(), -y.min())) or 1.0

        def piece(part: tuple[int, int]) -> Floats:
            g = np.zeros(self.beamlets)
            kernels.add_gradient(self._table, self._scales, y, size, squared, g, *part)
            return g

        first, *others = in_threads(piece, self._parts, self.threads)
        return sum(others, start=first)

    def evaluate(self, objective: Objective, x: Floats) -> tuple[float, Floats]:
        layers = self._layers(objective)
        if layers is None or x.shape != (self.beamlets,):
            value, y = objective.of_dose(self.dose(x))
            return value, self.gradient(y)
        tile = int(np.clip(BLOCKS_PER_TILE * len(self._before) // (self._before[-1] + 1), 1, 1024))
        arguments = self._table, self._scales, x.astype(np.float32), layers.values, layers.signs, tile

        def piece(part: tuple[int, int]) -> tuple[float, Floats]:
            g = np.zeros(self.beamlets)
            return kernels.add_value_and_gradient(*arguments, g, *part), g

        values, (first, *others) = zip(*in_threads(piece, self._parts, self.threads), strict=True)
        return sum(values), sum(others, start=first)

    def take(self, rows: Indices) -> Floats:
        """These rows, dense."""
        dense, (blocks, lanes) = np.zeros((len(rows), self.beamlets)), np.divmod(rows, LANES)
        for beam, first in zip(self.beams, self._table[:, 4], strict=True):
            owners, places = beam.places(blocks)
            dense[owners, first + beam.indices[places]] = np.float64(beam.scale) * beam.data[places, lanes[owners]]
        return dense

    def _layers(self, objective: Objective) -> Layers | None:
        known = self._layered
        if (
            not known
            or known[0].terms is not objective.terms
            or known[0].offset is not objective.offset
            or known[0].gain != objective.gain
        ):
            self._layered = known = objective, layers_of(objective, self.rows)
        return known[1]

    def restricted(
        self, rows: NDArray[np.bool_], beamlets: NDArray[np.bool_], uses: int
    ) -> tuple["BlockMatrix", Indices] | None:
        chosen = np.flatnonzero(rows)
        # Repacked rows lie further apart than the stored ones, so their blocks are about a quarter emptier.
        expected = 1.25 * np.diff(self._before)[chosen // LANES].sum() / LANES * beamlets.mean()
        too_large = expected > LARGEST_WORKING_SHARE * self._before[-1] or (2 * LANES + 4) * expected > self.spare_bytes
        if too_large or not len(chosen) or self._before[-1] - expected < LEAST_SAVED_BLOCKS * len(self.beams):
            return None
        blocks = padded(len(chosen)) // LANES
        # The stored row blocks that feed the new ones, once for each that they feed.
        sources = chosen[(np.diff(chosen // LANES, prepend=-1) != 0) | (np.arange(len(chosen)) % LANES == 0)] // LANES
        if uses * (self._before[-1] - expected) < REPACK_COST * np.diff(self._before)[sources].sum():
            return None
        if self._peaks is None:
            self._peaks = in_threads(_peak, self.beams, self.threads)
        peaks = self._peaks

        def cut(beam: int) -> Blocks:
            indptr = np.empty(blocks + 1, dtype=np.int32)
            source, factor = self.beams[beam], 65535 / peaks[beam]
            # Room for every block of these rows. Pages that are never written take no memory.
            room = min(np.diff(source.indptr)[sources].sum(), blocks * source.beamlets) + 1
            if beam not in self._room or len(self._room[beam][0]) < room:
                self._room[beam] = np.empty(room, dtype=np.int32), aligned_empty((room, LANES), np.uint16)
            indices, data = self._room[beam]
            line = self._table[beam]
            kernels.repack(line, chosen, beamlets, factor, indptr, indices, data.ctypes.data)
            return Blocks(indptr, indices[: indptr[-1]], data[: indptr[-1]], source.beamlets, source.scale / factor)

        matrix = BlockMatrix(in_threads(cut, range(len(self.beams)), self.threads), self.threads)
        return matrix, np.pad(chosen, (0, LANES * blocks - len(chosen)), constant_values=-1)


def _line(beam: Blocks, first_beamlet: int) -> list[int]:
    arrays = (beam.indptr, beam.indices, beam.data)
    typed = beam.indptr.dtype == beam.indices.dtype == np.int32 and beam.data.dtype in (np.uint16, np.float32)
    if not typed or not all(array.flags.c_contiguous for array in arrays):
        raise ValueError("A beam's arrays must be contiguous, and int32, int32 and uint16 or float32.")
    return [*(array.ctypes.data for array in arrays), LANES * beam.data.itemsize, first_beamlet, beam.beamlets]


def _peak(beam: Blocks) -> float:
    return 65535.0 if beam.data.dtype == np.uint16 else float(beam.data.max(initial=0)) or 1.0
