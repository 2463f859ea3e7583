"""The forward task: the dose of some shots by the best engine, which is the pencil beam with whole kernels, corrected
for density in three dimensions."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from bixel.datasets.beam import Beam
from bixel.datasets.case import tissue
from bixel.datasets.field import Field
from bixel.datasets.geometry import beam_axes
from bixel.datasets.grid import Floats, Indices, Singles
from bixel.datasets.machines import checked_machine
from bixel.datasets.shot import Shot
from bixel.workers.engine.beamlets import edges_of, lattice_of
from bixel.workers.engine.factored import Factored, traced
from bixel.workers.engine.fields import field_shot
from bixel.workers.engine.planes import EXACT
from bixel.workers.engine.rays import View
from bixel.workers.engine.transport import density_correction
from bixel.workers.tasks.beams import Anatomy, anatomy_of


def shot_of(beam: Beam, positions_mm: Floats | None, fluence: Floats) -> Shot:
    """Of a beam that Bixel computed."""
    if beam.conformal:
        field = Field.of(beam.conformal)
        return field_shot(field, checked_machine(field.machine, field.machine_key), float(fluence[0]))
    assert beam.engine and beam.beamlet_mm and beam.isocentre_mm and positions_mm is not None
    numbers, corner = lattice_of(positions_mm, beam.beamlet_mm)
    machine, edges = (beam.engine["machine"], beam.engine["machine_key"]), edges_of(numbers, corner, beam.beamlet_mm)
    return Shot(beam.gantry, beam.couch, 0.0, beam.isocentre_mm, *machine, np.append(fluence, 0)[numbers], *edges)


@lru_cache(maxsize=1)
def dosed_voxels(anatomy: Anatomy) -> tuple[Indices, Singles]:
    """The matrix rows' voxels and then all other tissue, with their centres."""
    if not anatomy.case.structures_only:
        return anatomy.case.order, anatomy.points_mm
    others = tissue(anatomy.image, anatomy.grid)
    others[anatomy.case.order] = False
    voxels = np.concatenate([anatomy.case.order, np.flatnonzero(others)])
    return voxels, anatomy.grid.points_mm(voxels).astype(np.float32)


def forward(
    store: Path, case_id: str, shots: Sequence[Sequence[Shot]], everywhere: bool, more_mm: Singles | None
) -> Singles:
    """Plans × points. Each item of `shots` holds one shot of each plan, all from one direction.

    The points are the matrix rows, or with `everywhere` all `dosed_voxels`, and then `more_mm`.
    """
    anatomy = anatomy_of(store, case_id)
    points = dosed_voxels(anatomy)[1] if everywhere else anatomy.points_mm
    points = points if more_mm is None else np.concatenate([points, more_mm])
    doses = np.zeros((len(shots[0]), len(points)), dtype=np.float32)
    for alike in shots:
        if any(shot.fluence.any() for shot in alike):
            _add(anatomy, alike, points, doses)
    return doses


def _add(anatomy: Anatomy, alike: Sequence[Shot], points: Singles, doses: Singles) -> None:
    first, image = alike[0], anatomy.image
    machine = checked_machine(first.machine, first.machine_key)
    axes = beam_axes(first.gantry, first.couch, anatomy.case.position, first.collimator)
    view, edges = View(axes, np.array(first.isocentre_mm), machine.sad_mm), (first.u_edges_mm, first.v_edges_mm)
    seen = view.project(points)
    depths = traced(image, machine, view, seen, edges)
    factored = Factored.of(machine, seen, depths, edges, EXACT)
    for shot, dose in zip(alike, doses, strict=True):
        own = (shot.u_edges_mm, shot.v_edges_mm)
        if not all(map(np.array_equal, own, edges)):
            factored, edges = Factored.of(machine, seen, depths, own, EXACT), own
        correction = density_correction(image, machine, view, shot.fluence, *edges, seen)
        factored.add_dose(shot.fluence, correction)
        dose += np.maximum(correction, 0)
