"""Fluence at the skin. Where a beam sees only a target's build-up, or the air beyond, it follows that further in.

So the field stays open for a patient who swells or moves, and no fluence is piled up where the dose is still building.
"""

import numpy as np

from bixel.datasets.anatomy.grid import Indices, Singles
from bixel.datasets.anatomy.skin import AtSkin, at_skin
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machines import checked_machine
from bixel.datasets.store.beam import Beam
from bixel.pipeline.study.study import Study
from bixel.workers.engine.rays import View
from bixel.workers.resident import BeamSet, cells_of

SHALLOW = 0.05  # of the targets: with less in the build-up, it can go cold without costing their coverage


def flash_pairs(study: Study, beams: BeamSet) -> tuple[Indices, Indices] | None:
    """Beamlets, and for each the one that it is to follow."""
    case, table = study.case, study.job.beams
    if not (table and table.targets and case.grid and case.image and beams.beams[0].engine):
        return None
    if not (table.flash_mm or study.derive != "none"):
        return None
    voxels = np.concatenate([case.structures[name] for name in table.targets])
    parts = at_skin(voxels, case.grid, case.image, table.flash_mm or 0.0)
    if not len(parts.flash_mm) and len(parts.shallow_mm) <= SHALLOW * (len(parts.shallow_mm) + len(parts.deep_mm)):
        return None
    found = [
        own.start + _pairs(study, beams, beam, parts) for beam, own in zip(beams.beams, beams.columns(), strict=True)
    ]
    followers, leaders = np.concatenate(found, axis=1)
    return (followers, leaders) if len(followers) else None


def _pairs(study: Study, beams: BeamSet, beam: Beam, parts: AtSkin) -> Indices:
    from scipy import ndimage

    assert beam.engine and study.case.grid
    machine = checked_machine(beam.engine["machine"], beam.engine["machine_key"])
    axes = beam_axes(beam.gantry, beam.couch, study.case.position, beam.collimator)
    view, ((u, v), numbers) = View(axes, np.array(beam.isocentre_mm), machine.sad_mm), cells_of(beams.store, beam)
    cell = np.diff(v).mean(), np.diff(u).mean()
    # Cells that are smaller than voxels may lie between the points.
    closing = np.ones([1 + 2 * (size < max(study.case.grid.spacing_mm)) for size in cell], dtype=bool)

    def shadow(points_mm: Singles) -> np.ndarray:
        seen, cells = view.project(points_mm), np.zeros((len(v) + 1, len(u) + 1), dtype=bool)
        cells[np.searchsorted(v, seen[:, 1]), np.searchsorted(u, seen[:, 0])] = True
        return np.asarray((cells | ndimage.binary_closing(cells, closing))[1:-1, 1:-1] & (numbers >= 0))

    deep = shadow(parts.deep_mm)
    outer = shadow(np.concatenate([parts.shallow_mm, parts.flash_mm])) & ~deep
    if not deep.any():
        return np.empty((2, 0), dtype=np.int64)
    nearest = ndimage.distance_transform_edt(~deep, cell, return_distances=False, return_indices=True)
    return np.array([numbers[outer], numbers[*nearest][outer]], dtype=np.int64)
