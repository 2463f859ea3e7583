"""The beams that a worker keeps in memory, and the matrix that streams the others from the store."""

import ctypes
import os
import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from cachetools import LRUCache
from distributed import get_worker
from distributed.system import MEMORY_LIMIT
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.errors import InputError
from bixel.datasets.linac.machines import checked_machine
from bixel.datasets.store.beam import Beam, read_blocks, read_positions, read_records
from bixel.datasets.store.blocks import Blocks, padded
from bixel.datasets.store.case import Case
from bixel.solvers.operator import Operator, PlainOperator
from bixel.workers.engine.beamlets import edges_of, lattice_of
from bixel.workers.engine.factored import Factored
from bixel.workers.engine.planes import Planes, Precision
from bixel.workers.kept import clear_all
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.matrices.factored_matrix import FactoredBeam, FactoredMatrix
from bixel.workers.threads import in_threads

# Dask cannot spill our beams. It pauses a worker at 80% of its memory and kills it at 95%.
FULL = 0.65

Piece = Blocks | FactoredBeam  # one beam in memory


def _reuse_freed_memory() -> None:
    """Dask has glibc hand every freed vector back to the system, and the page faults then cost more than the sums."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        with suppress(OSError, AttributeError):
            trim_threshold, mmap_threshold, libc = -1, -3, ctypes.CDLL(None)
            libc.mallopt(trim_threshold, 64 << 20)
            libc.mallopt(mmap_threshold, 16 << 20)


_reuse_freed_memory()


@dataclass(frozen=True)
class BeamSet:
    """Names stored beams. It is what travels to a worker; the matrices never do."""

    store: Path
    case_id: str
    rows: int  # padded to whole blocks
    beams: tuple[Beam, ...]

    @classmethod
    def of(cls, case: Case, beams: Sequence[Beam] = ()) -> "BeamSet":
        return cls(case.path, case.id, padded(len(case.order)), tuple(beams))

    @property
    def beamlets(self) -> int:
        return sum(beam.beamlets for beam in self.beams)

    @property
    def nbytes(self) -> int:
        return sum(beam.nbytes for beam in self.beams)

    def split(self, x: Floats) -> list[Floats]:
        """One value a beamlet, beam by beam."""
        return [x[columns] for columns in self.columns()]

    def columns(self) -> list[slice]:
        stops = np.cumsum([0, *(beam.beamlets for beam in self.beams)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(stops)]


class _Resident:
    """This process's beams, least recently used first. Whatever it holds can be read again from the store."""

    def __init__(self) -> None:
        self._held = LRUCache[tuple[str, str], Piece](np.inf)  # the limit is the process's free memory
        self._lock = threading.Lock()

    def clear(self) -> None:
        with self._lock:
            self._held.clear()

    def hold(self, wanted: BeamSet, threads: int, limit: int) -> list[Piece | None]:
        """The wanted beams, with None for those that find no room.

        A wanted beam is never dropped for another: a pass reads them in turn, so each would be gone just when needed.
        """
        keys = [(wanted.case_id, beam.key) for beam in wanted.beams]
        with self._lock:
            # Looking them up makes the wanted beams the last to go.
            absent = {key: beam for key, beam in zip(keys, wanted.beams, strict=True) if self._held.get(key) is None}
            if absent:
                admitted = self._admit(absent, len(set(keys)) - len(absent), room(limit))
                loaded = in_threads(lambda key: _read(wanted, absent[key]), admitted, threads)
                self._held.update(zip(admitted, loaded, strict=True))
            return [self._held.get(key) for key in keys]

    def _admit(self, absent: dict[tuple[str, str], Beam], staying: int, free: float) -> list[tuple[str, str]]:
        needed = sum(beam.nbytes for beam in absent.values())
        while needed > free and len(self._held) > staying:
            free += self._held.popitem()[1].nbytes
        if needed > free:
            free -= 2 * max(beam.nbytes for beam in absent.values())  # for the beams that pass through
        sizes = np.cumsum([beam.nbytes for beam in absent.values()])
        return list(absent)[: np.searchsorted(sizes, free, side="right")]


RESIDENT = _Resident()


def _read(wanted: BeamSet, beam: Beam) -> Piece:
    check_visible(wanted.store)
    return read_piece(wanted.store, beam, wanted.rows)


def cells_of(store: Path, beam: Beam) -> tuple[tuple[Floats, Floats], NDArray[np.int32]]:
    """Of a computed beam: the edges of its cells, and each cell's beamlet or −1."""
    if beam.factored and "edges_mm" in beam.factored:
        u, v = (np.array(edges) for edges in beam.factored["edges_mm"])
        return (u, v), np.arange(beam.beamlets, dtype=np.int32).reshape(len(v) - 1, -1)
    positions = read_positions(store, beam)
    assert positions is not None and beam.beamlet_mm
    numbers, corner = lattice_of(positions, beam.beamlet_mm)
    return edges_of(numbers, corner, beam.beamlet_mm), numbers


@lru_cache(maxsize=2)
def read_owners(store: Path, name: str) -> Indices:
    return Case(store).voxels_of(name)


def read_piece(store: Path, beam: Beam, rows: int) -> Piece:
    if not beam.factored:
        return read_blocks(store, beam, rows)
    assert beam.engine is not None
    (u, v), numbers = cells_of(store, beam)
    ssd, *precision = itemgetter("ssd", "pixel_mm", "tolerance", "reach_mm")(beam.factored)
    machine = checked_machine(beam.engine["machine"], beam.engine["machine_key"])
    planes = Planes(machine, ssd, u, v, Precision(*precision))
    records = read_records(store, beam, rows, (planes.v.pixels - 1) * planes.u.pixels - 2)
    owners = read_owners(store, name) if (name := beam.factored.get("owners")) else None
    return FactoredBeam.of(Factored(planes, *records, rows, beam.scale, ssd), numbers, owners)


def side_by_side(pieces: Sequence[Piece], threads: int = 1, spare_bytes: float = np.inf) -> Operator:
    """A job's beams are all of one kind."""
    kind: Any = BlockMatrix if isinstance(pieces[0], Blocks) else FactoredMatrix
    matrix: Operator = kind(pieces, threads, spare_bytes)
    return matrix


def check_visible(store: Path) -> None:
    if not (store / "zarr.json").is_file():
        raise InputError(
            f"A worker on {socket.gethostname()} cannot see the case store {store}. Keep the store, or BIXEL_CACHE, on "
            "a file system that every node shares."
        )


def room(limit: int) -> float:
    """The bytes that this process may still fill with beams."""
    return float(FULL * limit - psutil.Process().memory_info().rss)


def resources() -> tuple[int, int]:
    """The threads and the memory limit of the worker that runs this task. Outside a worker, nothing is kept."""
    try:
        worker = get_worker()
    except ValueError:
        return 1, 0
    return worker.state.nthreads, worker.memory_manager.memory_limit or MEMORY_LIMIT


def matrix_of(wanted: BeamSet, threads: int | None = None) -> Operator:
    """The beams as a matrix in this process: resident where they fit, and else read again for each pass."""
    return matrices_of([wanted], threads)[0]


def matrices_of(sets: Sequence[BeamSet], threads: int | None = None) -> list[Operator]:
    """The same for sets that are used together, so that none drives another out."""
    available, limit = resources()
    threads, every = threads or available, tuple(beam for wanted in sets for beam in wanted.beams)
    pieces, matrices = iter(RESIDENT.hold(replace(sets[0], beams=every), threads, limit)), []
    spare_bytes = room(limit) / len(sets)
    for wanted in sets:
        held = [next(pieces) for _ in wanted.beams]
        resident = [blocks for blocks in held if blocks is not None]
        whole = len(resident) == len(held)
        matrices.append(
            side_by_side(resident, threads, spare_bytes) if whole else StreamedMatrix(wanted, held, threads)
        )
    return matrices


class StreamedMatrix(PlainOperator):
    """A `bixel.solvers.operator.Operator` for beams that do not all fit in memory."""

    def __init__(self, wanted: BeamSet, held: list[Piece | None], threads: int) -> None:
        self.rows, self.beamlets = wanted.rows, wanted.beamlets
        self._wanted, self._held, self._threads = wanted, held, threads

    def _pieces(self) -> Iterator[tuple[Operator, slice]]:
        for beam, blocks, columns in zip(self._wanted.beams, self._held, self._wanted.columns(), strict=True):
            yield side_by_side([blocks or _read(self._wanted, beam)], self._threads), columns

    def dose(self, x: Floats) -> Floats:
        return sum((piece.dose(x[columns]) for piece, columns in self._pieces()), start=np.zeros(self.rows))

    def gradient(self, y: Floats, squared: bool = False) -> Floats:
        return np.concatenate([piece.gradient(y, squared) for piece, _ in self._pieces()])


def forget_all() -> None:
    """The beams in memory, and all that is `Kept`."""
    RESIDENT.clear()
    clear_all()
