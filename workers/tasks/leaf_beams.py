"""The task that stores a factored beam whose cells follow an MLC's leaves, for a descent to draw on."""

from dataclasses import asdict
from pathlib import Path

from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.beam import Beam, find_beam, write_beam
from bixel.workers.engine.factored import Factored
from bixel.workers.engine.planes import Precision
from bixel.workers.tasks.beams import ENGINE_VERSION, anatomy_of
from bixel.workers.tasks.forward import view_of


def compute_leaf_beams(store: Path, case_id: str, fluence_maps: list[FluenceMap], precision: Precision) -> list[Beam]:
    """The maps' fluence plays no part."""
    return [_leaf_beam(store, case_id, fluence_map, precision) for fluence_map in fluence_maps]


def _leaf_beam(store: Path, case_id: str, fluence_map: FluenceMap, precision: Precision) -> Beam:
    edges, where = (
        (fluence_map.u_edges_mm, fluence_map.v_edges_mm),
        [fluence_map.gantry, fluence_map.couch, fluence_map.collimator, fluence_map.isocentre_mm],
    )
    key = digest(ENGINE_VERSION, case_id, "canvas", where, fluence_map.machine_key, asdict(precision), *edges)
    if stored := find_beam(store, key):
        return stored
    anatomy = anatomy_of(store, case_id)
    machine, view = view_of(anatomy, fluence_map)
    seen = view.project(anatomy.points_mm)
    factored = Factored.traced(anatomy.image, machine, view, seen, edges, precision)
    beam = Beam(
        key,
        fluence_map.gantry,
        fluence_map.couch,
        0.0,
        (len(edges[0]) - 1) * (len(edges[1]) - 1),
        factored.nbytes,
        scale=factored.scale,
        isocentre_mm=fluence_map.isocentre_mm,
        scenario="canvas",
        engine={"version": ENGINE_VERSION, "machine": fluence_map.machine, "machine_key": fluence_map.machine_key},
        factored=asdict(precision) | {"ssd": factored.ssd, "edges_mm": [own.tolist() for own in edges]},
        collimator=fluence_map.collimator,
    )
    write_beam(store, beam, (factored.records, factored.runs), None)
    return beam
