"""The task that stores a factored beam whose cells follow an MLC's leaves, for a descent to draw on."""

from dataclasses import asdict
from functools import lru_cache
from pathlib import Path

import numpy as np

from bixel.datasets.anatomy.grid import Indices, Singles
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.beam import Beam, find_beam, write_beam
from bixel.workers.engine.factored import Factored
from bixel.workers.engine.planes import Precision
from bixel.workers.resident import read_owners
from bixel.workers.tasks.beams import ENGINE_VERSION, Anatomy, anatomy_of
from bixel.workers.tasks.forward import view_of


def compute_leaf_beams(
    store: Path, case_id: str, fluence_maps: list[FluenceMap], precision: Precision, owners: str | None
) -> list[Beam]:
    """The maps' fluence plays no part. `owners` is the published name of a `FactoredBeam`'s."""
    return [_leaf_beam(store, case_id, fluence_map, precision, owners) for fluence_map in fluence_maps]


@lru_cache(maxsize=2)
def _own_rows(anatomy: Anatomy, owners: str | None) -> tuple[Indices, Singles]:
    rows = np.arange(len(anatomy.points_mm))
    rows = np.flatnonzero(read_owners(anatomy.case.path, owners) == rows) if owners else rows
    return rows, anatomy.points_mm[rows]


def _leaf_beam(store: Path, case_id: str, fluence_map: FluenceMap, precision: Precision, owners: str | None) -> Beam:
    edges, where = (
        (fluence_map.u_edges_mm, fluence_map.v_edges_mm),
        [fluence_map.gantry, fluence_map.couch, fluence_map.collimator, fluence_map.isocentre_mm],
    )
    key = digest(ENGINE_VERSION, case_id, "canvas", where, fluence_map.machine_key, asdict(precision), owners, *edges)
    if stored := find_beam(store, key):
        return stored
    anatomy = anatomy_of(store, case_id)
    machine, view = view_of(anatomy, fluence_map)
    rows, points = _own_rows(anatomy, owners)
    factored = Factored.traced(anatomy.image, machine, view, view.project(points), edges, precision)
    factored = factored.only(rows, len(anatomy.points_mm)) if owners else factored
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
        factored=asdict(precision)
        | {"ssd": factored.ssd, "owners": owners, "edges_mm": [own.tolist() for own in edges]},
        collimator=fluence_map.collimator,
    )
    write_beam(store, beam, (factored.records, factored.runs), None)
    return beam
