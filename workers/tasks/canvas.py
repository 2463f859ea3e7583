"""The task that stores a canvas: a factored beam whose cells follow an MLC's leaves, for a descent to draw on."""

from dataclasses import asdict
from pathlib import Path

from bixel.datasets.arrays import digest
from bixel.datasets.beam import Beam, find_beam, write_beam
from bixel.datasets.shot import Shot
from bixel.workers.engine.factored import Factored, traced
from bixel.workers.engine.planes import Precision
from bixel.workers.tasks.beams import ENGINE_VERSION, anatomy_of
from bixel.workers.tasks.forward import view_of


def compute_canvases(store: Path, case_id: str, shots: list[Shot], precision: Precision) -> list[Beam]:
    """The shots' fluence plays no part."""
    return [_canvas(store, case_id, shot, precision) for shot in shots]


def _canvas(store: Path, case_id: str, shot: Shot, precision: Precision) -> Beam:
    edges, where = (shot.u_edges_mm, shot.v_edges_mm), [shot.gantry, shot.couch, shot.collimator, shot.isocentre_mm]
    key = digest(ENGINE_VERSION, case_id, "canvas", where, shot.machine_key, asdict(precision), *edges)
    if stored := find_beam(store, key):
        return stored
    anatomy = anatomy_of(store, case_id)
    machine, view = view_of(anatomy, shot)
    seen = view.project(anatomy.points_mm)
    factored = Factored.of(
        machine, seen, traced(anatomy.image, machine, view, seen, edges, precision), edges, precision
    )
    beam = Beam(
        key,
        shot.gantry,
        shot.couch,
        0.0,
        (len(edges[0]) - 1) * (len(edges[1]) - 1),
        factored.nbytes,
        scale=factored.scale,
        isocentre_mm=shot.isocentre_mm,
        scenario="canvas",
        engine={"version": ENGINE_VERSION, "machine": shot.machine, "machine_key": shot.machine_key},
        factored=asdict(precision) | {"ssd": factored.ssd, "edges_mm": [own.tolist() for own in edges]},
        collimator=shot.collimator,
    )
    write_beam(store, beam, (factored.records, factored.runs), None)
    return beam
