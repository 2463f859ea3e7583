"""The forward task: the dose of some shots by the best engine, which is the pencil beam with whole kernels, corrected
for density in three dimensions."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from bixel.datasets.arrays import digest
from bixel.datasets.beam import Beam
from bixel.datasets.case import tissue
from bixel.datasets.field import Field
from bixel.datasets.geometry import beam_axes
from bixel.datasets.grid import Floats, Image, Indices, Singles
from bixel.datasets.machine import Machine
from bixel.datasets.machines import checked_machine
from bixel.datasets.shot import Shot
from bixel.workers.engine.beamlets import edges_of, lattice_of
from bixel.workers.engine.factored import Factored, traced
from bixel.workers.engine.fields import field_shot
from bixel.workers.engine.planes import EXACT
from bixel.workers.engine.rays import View, cropped
from bixel.workers.engine.transport import Transport
from bixel.workers.kept import Kept
from bixel.workers.resident import resources
from bixel.workers.tasks.beams import Anatomy, anatomy_of

KEPT_BYTES = 6e8  # of traced beams: a run asks for the dose from the same directions again and again
ALIKE = 0.02  # of the peak: fluences whose r.m.s. difference is less get one correction for density

Traced = tuple[Factored | None, Transport | None]
_TRACED = Kept[Traced]()


def shot_of(beam: Beam, positions_mm: Floats | None, fluence: Floats) -> Shot:
    """Of a beam that Bixel computed."""
    if beam.conformal:
        field = Field.of(beam.conformal)
        return field_shot(field, checked_machine(field.machine, field.machine_key), float(fluence[0]))
    assert beam.engine and beam.beamlet_mm and beam.isocentre_mm and positions_mm is not None
    numbers, corner = lattice_of(positions_mm, beam.beamlet_mm)
    machine, edges = (beam.engine["machine"], beam.engine["machine_key"]), edges_of(numbers, corner, beam.beamlet_mm)
    where = beam.gantry, beam.couch, beam.collimator, beam.isocentre_mm
    return Shot(*where, *machine, np.append(fluence, 0)[numbers], *edges)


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
    store: Path,
    case_id: str,
    shots: Sequence[Sequence[Shot]],
    everywhere: bool,
    more_mm: Singles | None,
    keep: bool = False,
) -> Singles:
    """Plans × points. Each item of `shots` holds one shot of each plan, all from one direction.

    The points are the matrix rows, or with `everywhere` all `dosed_voxels`, and then `more_mm`. With `keep`, the rays'
    tracing stays in memory for the next call.
    """
    anatomy = anatomy_of(store, case_id)
    points = dosed_voxels(anatomy)[1] if everywhere else anatomy.points_mm
    points = points if more_mm is None else np.concatenate([points, more_mm])
    where = keep and digest(case_id, everywhere, np.empty(0) if more_mm is None else more_mm)
    return _doses(anatomy, shots, points, where)


def point_doses(store: Path, case_id: str, shots: Sequence[Shot], points_mm: Singles) -> Singles:
    """The dose of all the shots together, at a few points."""
    if not shots:
        return np.zeros(len(points_mm), dtype=np.float32)
    doses: Singles = _doses(anatomy_of(store, case_id), [[shot] for shot in shots], points_mm, False)[0]
    return np.maximum(doses, 0)


def _doses(anatomy: Anatomy, shots: Sequence[Sequence[Shot]], points: Singles, where: str | bool) -> Singles:
    doses = np.zeros((len(shots[0]), len(points)), dtype=np.float32)
    for alike in shots:
        last: tuple[Shot, Singles] | None = None
        for shot, dose in reversed(list(zip(alike, doses, strict=True))):
            if not shot.fluence.any():
                continue
            if not (last and last[0].place == shot.place):
                (factored, transport), last = _traced(anatomy, shot, points, where), None
            if transport is None:
                last = shot, dose[:0]
            else:
                if not last or np.mean((shot.fluence - last[0].fluence) ** 2) > (ALIKE * shot.fluence.max()) ** 2:
                    last = shot, transport.correction(shot.fluence)
                dose += last[1]
            if factored:
                factored.add_dose(shot.fluence, dose)
    return doses


def view_of(anatomy: Anatomy, shot: Shot) -> tuple[Machine, View]:
    machine = checked_machine(shot.machine, shot.machine_key)
    axes = beam_axes(shot.gantry, shot.couch, anatomy.case.position, shot.collimator)
    return machine, View(axes, np.array(shot.isocentre_mm), machine.sad_mm)


@lru_cache(maxsize=2)
def _matter(anatomy: Anatomy, boluses: tuple[str, ...] | None) -> Image:
    image = anatomy.case.image_with(boluses)
    return anatomy.image if image is None or image is anatomy.case.image else cropped(image)


def _traced(anatomy: Anatomy, shot: Shot, points: Singles, where: str | bool) -> Traced:
    if found := _TRACED.get((where, shot.place)):
        return found
    machine, view = view_of(anatomy, shot)
    seen, edges, image = view.project(points), (shot.u_edges_mm, shot.v_edges_mm), _matter(anatomy, shot.boluses)
    factored = None
    if shot.pencil:
        factored = Factored.of(machine, seen, traced(image, machine, view, seen, edges, EXACT), edges, EXACT)
    transport = Transport(image, machine, view, edges, seen) if shot.transport else None
    if where:
        nbytes = (factored.nbytes if factored else 0) + (transport.nbytes if transport else 0)
        _TRACED.put((where, shot.place), (factored, transport), nbytes, min(KEPT_BYTES, 0.15 * resources()[1]))
    return factored, transport
