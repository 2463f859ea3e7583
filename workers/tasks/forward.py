"""The forward task: the true dose of some fluence maps."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Image, Indices, Singles, tissue
from bixel.datasets.linac.field import Field
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machine import Machine
from bixel.datasets.linac.machines import checked_machine
from bixel.datasets.store.beam import Beam
from bixel.workers.engine.beamlets import edges_of, lattice_of
from bixel.workers.engine.fields import field_map
from bixel.workers.engine.planes import EXACT
from bixel.workers.engine.rays import View, cropped
from bixel.workers.engine.true_dose import Direction, Sums
from bixel.workers.tasks.beams import Anatomy, anatomy_of

ALIKE = 0.02  # of the peak: fluences whose r.m.s. difference is less get one correction for density


def map_of(beam: Beam, positions_mm: Floats | None, fluence: Floats) -> FluenceMap:
    """Of a beam that Bixel computed."""
    if beam.conformal:
        field = Field.of(beam.conformal)
        return field_map(field, checked_machine(field.machine, field.machine_key), float(fluence[0]))
    assert beam.engine and beam.beamlet_mm and beam.isocentre_mm and positions_mm is not None
    numbers, corner = lattice_of(positions_mm, beam.beamlet_mm)
    machine, edges = (beam.engine["machine"], beam.engine["machine_key"]), edges_of(numbers, corner, beam.beamlet_mm)
    where = beam.gantry, beam.couch, beam.collimator, beam.isocentre_mm
    return FluenceMap(*where, *machine, np.append(fluence, 0)[numbers], *edges)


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
    store: Path, case_id: str, fluence_maps: Sequence[Sequence[FluenceMap]], everywhere: bool, more_mm: Singles | None
) -> Singles:
    """Plans × points. Each item of `fluence_maps` holds one map of each plan, all from one direction.

    The points are the matrix rows, or with `everywhere` all `dosed_voxels`, and then `more_mm`.
    """
    anatomy = anatomy_of(store, case_id)
    points = dosed_voxels(anatomy)[1] if everywhere else anatomy.points_mm
    return _doses(anatomy, fluence_maps, points if more_mm is None else np.concatenate([points, more_mm]))


def point_doses(store: Path, case_id: str, fluence_maps: Sequence[FluenceMap], points_mm: Singles) -> Singles:
    """The dose of all the maps together, at a few points."""
    if not fluence_maps:
        return np.zeros(len(points_mm), dtype=np.float32)
    doses: Singles = _doses(anatomy_of(store, case_id), [[own] for own in fluence_maps], points_mm)[0]
    return np.maximum(doses, 0)


def _doses(anatomy: Anatomy, fluence_maps: Sequence[Sequence[FluenceMap]], points: Singles) -> Singles:
    sums = Sums(points, len(fluence_maps[0]))
    for alike in fluence_maps:
        last: FluenceMap | None = None  # whose corrections are at hand
        for plan, own in reversed(list(enumerate(alike))):
            if not own.fluence.any():
                continue
            if not (last and last.place == own.place):
                direction, last = _direction(anatomy, own), None
            if not last or np.mean((own.fluence - last.fluence) ** 2) > (ALIKE * own.fluence.max()) ** 2:
                last, corrections = own, direction.corrections(own.fluence)
            direction.add_corrections(corrections, sums, plan)
            direction.add_pencil(own.fluence, sums, plan)
    return sums.doses


def view_of(anatomy: Anatomy, fluence_map: FluenceMap) -> tuple[Machine, View]:
    machine = checked_machine(fluence_map.machine, fluence_map.machine_key)
    axes = beam_axes(fluence_map.gantry, fluence_map.couch, anatomy.case.position, fluence_map.collimator)
    return machine, View(axes, np.array(fluence_map.isocentre_mm), machine.sad_mm)


@lru_cache(maxsize=2)
def matter_of(anatomy: Anatomy, boluses: tuple[str, ...] | None) -> Image:
    image = anatomy.case.image_with(boluses)
    return anatomy.image if image is None or image is anatomy.case.image else cropped(image)


def _direction(anatomy: Anatomy, own: FluenceMap) -> Direction:
    image, edges = matter_of(anatomy, own.boluses), (own.u_edges_mm, own.v_edges_mm)
    return Direction(image, *view_of(anatomy, own), edges, EXACT if own.pencil else None, transport=own.transport)
