"""The forward task: the dose of some beams' fluence with whole kernels."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bixel.datasets.beam import read_positions
from bixel.datasets.case import tissue
from bixel.datasets.grid import Floats, Indices, Singles
from bixel.workers.engine.forward import forward_dose
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.beams import Anatomy, BeamSpec, anatomy_of, machine_of


@lru_cache(maxsize=1)
def _whole_body(anatomy: Anatomy) -> tuple[Indices, Singles]:
    """The matrix rows' voxels, and then all other tissue."""
    others = tissue(anatomy.image, anatomy.grid)
    others[anatomy.case.order] = False
    voxels = np.concatenate([anatomy.case.order, np.flatnonzero(others)])
    return voxels, anatomy.grid.points_mm(voxels).astype(np.float32)


def full_dose(beams: BeamSet, fluence: Sequence[Floats], everywhere: bool) -> Singles:
    """One value for each voxel of the case. Tissue that has no matrix row is left at 0 unless `everywhere`."""
    anatomy = anatomy_of(beams.store, beams.case_id)
    wider = everywhere and anatomy.case.structures_only
    voxels, points = _whole_body(anatomy) if wider else (anatomy.case.order, anatomy.points_mm)
    total = np.zeros(len(voxels), dtype=np.float32)
    for beam, x in zip(beams.beams, fluence, strict=True):
        if x.any():
            spec, positions = BeamSpec.of(beam), read_positions(beams.store, beam)
            assert positions is not None
            machine = machine_of(spec.optics)
            view = anatomy.view(spec, machine)
            seen = view.project(points)
            total += forward_dose(anatomy.image, machine, view, seen, positions, spec.optics.beamlet_mm, x)
    dose = np.zeros(anatomy.case.voxels, dtype=np.float32)
    dose[voxels] = total
    return dose
