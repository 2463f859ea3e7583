"""The forward task: the dose of some maps by the true dose, which is the pencil beam with whole kernels, corrected
for density in three dimensions."""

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
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.beam import Beam
from bixel.workers.engine.beamlets import edges_of, lattice_of
from bixel.workers.engine.factored import Factored, traced
from bixel.workers.engine.fields import field_map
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
    store: Path,
    case_id: str,
    fluence_maps: Sequence[Sequence[FluenceMap]],
    everywhere: bool,
    more_mm: Singles | None,
    keep: bool = False,
) -> Singles:
    """Plans × points. Each item of `shots` holds one map of each plan, all from one direction.

    The points are the matrix rows, or with `everywhere` all `dosed_voxels`, and then `more_mm`. With `keep`, the rays'
    tracing stays in memory for the next call.
    """
    anatomy = anatomy_of(store, case_id)
    points = dosed_voxels(anatomy)[1] if everywhere else anatomy.points_mm
    points = points if more_mm is None else np.concatenate([points, more_mm])
    where = keep and digest(case_id, everywhere, np.empty(0) if more_mm is None else more_mm)
    return _doses(anatomy, fluence_maps, points, where)


def point_doses(store: Path, case_id: str, fluence_maps: Sequence[FluenceMap], points_mm: Singles) -> Singles:
    """The dose of all the maps together, at a few points."""
    if not fluence_maps:
        return np.zeros(len(points_mm), dtype=np.float32)
    doses: Singles = _doses(
        anatomy_of(store, case_id), [[fluence_map] for fluence_map in fluence_maps], points_mm, False
    )[0]
    return np.maximum(doses, 0)


def _doses(
    anatomy: Anatomy, fluence_maps: Sequence[Sequence[FluenceMap]], points: Singles, where: str | bool
) -> Singles:
    doses = np.zeros((len(fluence_maps[0]), len(points)), dtype=np.float32)
    for alike in fluence_maps:
        last: tuple[FluenceMap, Singles] | None = None
        for fluence_map, dose in reversed(list(zip(alike, doses, strict=True))):
            if not fluence_map.fluence.any():
                continue
            if not (last and last[0].place == fluence_map.place):
                (factored, transport), last = _traced(anatomy, fluence_map, points, where), None
            if transport is None:
                last = fluence_map, dose[:0]
            else:
                if (
                    not last
                    or np.mean((fluence_map.fluence - last[0].fluence) ** 2) > (ALIKE * fluence_map.fluence.max()) ** 2
                ):
                    last = fluence_map, transport.correction(fluence_map.fluence)
                dose += last[1]
            if factored:
                factored.add_dose(fluence_map.fluence, dose)
    return doses


def view_of(anatomy: Anatomy, fluence_map: FluenceMap) -> tuple[Machine, View]:
    machine = checked_machine(fluence_map.machine, fluence_map.machine_key)
    axes = beam_axes(fluence_map.gantry, fluence_map.couch, anatomy.case.position, fluence_map.collimator)
    return machine, View(axes, np.array(fluence_map.isocentre_mm), machine.sad_mm)


@lru_cache(maxsize=2)
def _matter(anatomy: Anatomy, boluses: tuple[str, ...] | None) -> Image:
    image = anatomy.case.image_with(boluses)
    return anatomy.image if image is None or image is anatomy.case.image else cropped(image)


def _traced(anatomy: Anatomy, fluence_map: FluenceMap, points: Singles, where: str | bool) -> Traced:
    if found := _TRACED.get((where, fluence_map.place)):
        return found
    machine, view = view_of(anatomy, fluence_map)
    seen, edges, image = (
        view.project(points),
        (fluence_map.u_edges_mm, fluence_map.v_edges_mm),
        _matter(anatomy, fluence_map.boluses),
    )
    factored = None
    if fluence_map.pencil:
        factored = Factored.of(machine, seen, traced(image, machine, view, seen, edges, EXACT), edges, EXACT)
    transport = Transport(image, machine, view, edges, seen) if fluence_map.transport else None
    if where:
        nbytes = (factored.nbytes if factored else 0) + (transport.nbytes if transport else 0)
        _TRACED.put((where, fluence_map.place), (factored, transport), nbytes, min(KEPT_BYTES, 0.15 * resources()[1]))
    return factored, transport
