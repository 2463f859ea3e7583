"""What a job's matrices will take, before any is computed."""

import math
import shutil
from dataclasses import replace

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.store.beam import Beam, find_beam
from bixel.datasets.store.blocks import LANES
from bixel.datasets.store.case import Case
from bixel.pipeline.study.beams import Candidate
from bixel.workers.engine.factored import RECORD_BYTES
from bixel.workers.tasks.beams import BeamSpec, anatomy_of, machine_of

# A factored beam's pass takes as long as one over a matrix of SLOWER times its size and PLANES_BYTES more, counting
# what a matrix gains from a working set.
SLOWER, PLANES_BYTES = 10, 12e6
MOST_MATRIX_BYTES = 3e9
LARGE_BYTES = 1e9
CUBE_MM = 4.0  # under leaves, the voxels of so small a cube may share their dose
SAMPLED_BEAMS, SAMPLED_BLOCKS = 12, 250
BLOCK_BYTES = 2 * LANES + 4


def factored_if_better(case: Case, candidates: list[Candidate], *, brief: bool) -> list[Candidate]:
    """Factored beams in place of matrices, where they are faster or the matrices would not fit.

    A `brief` solve, of a few hundred iterations, does not repay the time that matrices take to compute.
    """
    specs, own = [c for c in candidates if isinstance(c, BeamSpec)], RECORD_BYTES * len(case.order)
    if brief and specs:
        return [replace(spec, factored=True) for spec in specs]
    if not specs or _at_most(specs[0], len(case.order)) <= max(own, PLANES_BYTES):
        return candidates
    matrix = float(np.mean([_sampled(case, spec) for spec in specs[:: -(-len(specs) // 3)]]))
    if matrix > SLOWER * own + PLANES_BYTES or (matrix > own and len(specs) * matrix > MOST_MATRIX_BYTES):
        return [replace(spec, factored=True) for spec in specs]
    return candidates


def check_size(case: Case, candidates: list[Candidate], copies: int = 1) -> str | None:
    """A line on the memory and the disk that a large job needs. Refuses one that the disk cannot hold.

    Each beam is computed `copies` times, for shifts of the patient.
    """
    found = {c: c if isinstance(c, Beam) else find_beam(case.path, c.key(case.id)) for c in candidates}
    wanted = [spec for spec, beam in found.items() if beam is None and isinstance(spec, BeamSpec)]
    free = shutil.disk_usage(case.path).free
    new = copies * sum(_at_most(spec, len(case.order)) for spec in wanted)
    stored = sum(beam.nbytes for beam in found.values() if beam)
    if wanted and (new > min(5 * LARGE_BYTES, free) or stored >= LARGE_BYTES):
        sample = np.random.default_rng(0).permutation(len(wanted))[:SAMPLED_BEAMS]
        new = copies * len(wanted) * float(np.mean([_sampled(case, wanted[place]) for place in sample]))
        if new > free:
            raise InputError(
                f"{copies * len(wanted)} beams to compute need about {new / 1e9:.3g} GB of disk, and {case.path} has "
                f"{free / 1e9:.3g} GB free. Lower cutoff_mm (the reported dose stays right), use a coarser grid_mm or "
                "fewer beams, or keep the store on a larger disk."
            )
    elif not all(spec.factored for spec in wanted):  # of matrices, that was only a loose bound
        new = 0.0
    matrices = new + stored
    if matrices < LARGE_BYTES:
        return None
    return (
        f"Estimated memory: {matrices / 1e9:.3g} GB of matrices over all workers, and up to half as much again to "
        f"solve; what does not fit is read from the store.\nEstimated disk: {new / 1e9:.3g} GB more, of "
        f"{free / 1e9:.3g} GB free."
    )


def matrix_bytes(case: Case, candidates: list[Candidate]) -> float:
    """From a few of them."""
    sample = candidates[:: -(-len(candidates) // 3)]
    return len(candidates) * float(np.mean([c.nbytes if isinstance(c, Beam) else _sampled(case, c) for c in sample]))


def _at_most(spec: BeamSpec, rows: int) -> float:
    """As if the beam reached every voxel."""
    if spec.factored:
        return RECORD_BYTES * rows
    return rows / LANES * BLOCK_BYTES * math.pi * (spec.optics.cutoff_mm / spec.optics.beamlet_mm + 2) ** 2


def _sampled(case: Case, spec: BeamSpec) -> float:
    """From the beamlets within the cut-off of each of a sample of row blocks."""
    if spec.factored:
        return RECORD_BYTES * len(case.order)
    anatomy = anatomy_of(case.path, case.id)
    view = anatomy.view(spec, machine_of(spec.optics))
    positions, rows = anatomy.beamlets(view, spec.optics), len(anatomy.points_mm)
    if not len(positions):
        return 0.0
    firsts = LANES * np.linspace(0, (rows - 1) // LANES, SAMPLED_BLOCKS).astype(np.int64)
    seen = view.project(anatomy.points_mm[np.minimum(firsts[:, None] + np.arange(LANES), rows - 1).ravel()])
    blocks, count = seen[:, :2].reshape(-1, LANES, 2), 0
    for block in blocks:
        low, high = block.min(axis=0) - (reach := spec.optics.cutoff_mm), block.max(axis=0) + reach
        u, v = (positions[((low <= positions) & (positions <= high)).all(axis=1), None] - block).T
        count += int((u * u + v * v <= reach**2).any(axis=0).sum())
    return rows / LANES * (4 + BLOCK_BYTES * count / len(blocks))
