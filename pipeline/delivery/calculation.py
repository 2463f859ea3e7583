"""The true dose of maps: as Dask tasks, or on this process's threads."""

from collections.abc import Sequence

import numpy as np
from dask.system import CPU_COUNT

from bixel.datasets.anatomy.dose import Dose, Refinement
from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.store.beam import Beam, read_positions
from bixel.datasets.store.blocks import padded
from bixel.datasets.store.case import Case
from bixel.workers.graph.beam_subsets import summed
from bixel.workers.pool import Pool
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.beams import anatomy_of
from bixel.workers.tasks.forward import dosed_voxels, forward, map_of
from bixel.workers.threads import in_threads, one_blas_thread

Plans = Sequence[Sequence[FluenceMap]]  # each has a map from each of the same directions
NO_DOSE = "The plan gives no dose: none of its beams has monitor units and an open field."


def are_computed(beams: Sequence[Beam]) -> bool:
    """Whether the engine knows the beams, and not only their matrices."""
    return all(beam.engine or beam.conformal for beam in beams)


def maps_of(beams: BeamSet, x: Floats) -> list[FluenceMap]:
    pairs = zip(beams.beams, beams.split(x), strict=True)
    return [map_of(beam, read_positions(beams.store, beam), fluence) for beam, fluence in pairs]


def by_rows(case: Case, dose: Floats) -> Floats:
    rows = np.zeros(padded(len(case.order)))
    rows[: len(case.order)] = dose.ravel()[case.order]
    return rows


def row_doses(case: Case, plans: Plans, pool: Pool | None) -> Floats:
    """Plans × matrix rows."""
    doses = _calculated(case, plans, pool, False, None)
    return np.pad(doses.astype(np.float64), ((0, 0), (0, padded(len(case.order)) - len(case.order))))


def doses_of(case: Case, plans: Plans, pool: Pool | None, refinement: Refinement | None = None) -> list[Dose]:
    """In all tissue, and at the refinement's nodes."""
    voxels, found = dosed_voxels(anatomy_of(case.path, case.id))[0], []
    for dose in _calculated(case, plans, pool, True, refinement.points_mm if refinement else None):
        values = np.zeros(case.voxels)
        values[voxels] = dose[: len(voxels)]
        found.append(Dose(values.reshape(case.shape), refinement, dose[len(voxels) :] if refinement else None))
    return found


def _calculated(case: Case, plans: Plans, pool: Pool | None, everywhere: bool, more_mm: Singles | None) -> Singles:
    alike = list(zip(*plans, strict=True))
    if not alike:
        raise InputError(NO_DOSE)
    if pool is None:
        with one_blas_thread():
            pieces = [alike[first::CPU_COUNT] for first in range(min(CPU_COUNT, len(alike)))]
            first, *others = in_threads(
                lambda p: forward(case.path, case.id, p, everywhere, more_mm), pieces, CPU_COUNT
            )
        return np.maximum(sum(others, start=first), 0)
    threads = sum(worker.threads for worker in pool.workers())
    # Large plans come in more pieces, so that a stop or a lost worker costs less.
    count = min(len(alike), threads * (1 + len(alike) // (8 * threads)))
    pieces = [alike[first::count] for first in range(count)]
    more = None if more_mm is None else pool.share("fine-points", more_mm)
    futures = [pool.submit("forward", forward, case.path, case.id, piece, everywhere, more) for piece in pieces]
    total: Singles = pool.result(summed(pool, futures))
    return np.maximum(total, 0)  # where the pencil beam gives almost nothing, the correction can outweigh it
