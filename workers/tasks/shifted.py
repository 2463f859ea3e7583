"""The task that computes a beam for a patient who lies shifted."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.store.beam import Beam, read_positions
from bixel.workers.engine.planes import Precision
from bixel.workers.tasks.beams import BeamSpec, compute_beam
from bixel.workers.tasks.leaf_beams import compute_leaf_beams


def shifted_beam(store: Path, case_id: str, beam: Beam, shift_mm: tuple[float, ...]) -> Beam:
    """The same beamlets. Seen from the patient, the isocentre moves the other way."""
    if beam.factored and "edges_mm" in beam.factored:
        return _shifted_leaf_beam(store, case_id, beam, shift_mm)
    spec = BeamSpec.of(beam)
    moved = tuple(np.subtract(spec.optics.isocentre_mm, shift_mm).tolist())
    spec = replace(spec, optics=replace(spec.optics, isocentre_mm=moved))
    shifted = compute_beam(store, case_id, spec, positions_mm=read_positions(store, beam), scenario="shifted")
    assert shifted is not None
    return shifted


def _shifted_leaf_beam(store: Path, case_id: str, beam: Beam, shift_mm: tuple[float, ...]) -> Beam:
    assert beam.factored and beam.engine and beam.isocentre_mm
    u, v = (np.array(edges) for edges in beam.factored["edges_mm"])
    machine = beam.engine["machine"], beam.engine["machine_key"]
    blank = FluenceMap(beam.gantry, beam.couch, beam.collimator, beam.isocentre_mm, *machine, np.empty(0), u, v)
    precision = Precision(beam.factored["pixel_mm"], beam.factored["tolerance"], beam.factored["reach_mm"])
    return compute_leaf_beams(store, case_id, [blank.shifted(list(shift_mm))], precision, beam.factored.get("owners"))[
        0
    ]
