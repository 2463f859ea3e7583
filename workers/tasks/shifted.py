"""The task that computes a beam for a patient who lies shifted."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.beam import Beam, read_positions
from bixel.workers.tasks.beams import BeamSpec, compute_beam


def shifted_beam(store: Path, case_id: str, beam: Beam, shift_mm: tuple[float, ...]) -> Beam:
    """The same beamlets. Seen from the patient, the isocentre moves the other way."""

    spec = BeamSpec.of(beam)
    moved = tuple(np.subtract(spec.optics.isocentre_mm, shift_mm).tolist())
    spec = replace(spec, optics=replace(spec.optics, isocentre_mm=moved))
    shifted = compute_beam(store, case_id, spec, positions_mm=read_positions(store, beam), scenario="shifted")
    assert shifted is not None
    return shifted
