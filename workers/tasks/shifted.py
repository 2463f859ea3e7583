"""The task that computes a beam for a patient who lies shifted."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bixel.datasets.beam import Beam, read_positions
from bixel.datasets.field import Field
from bixel.workers.tasks.beams import BeamSpec, compute_beam
from bixel.workers.tasks.fields import compute_field


def shifted_beam(store: Path, case_id: str, beam: Beam, shift_mm: tuple[float, ...]) -> Beam:
    """The same beamlets, or the same field. Seen from the patient, the isocentre moves the other way."""

    def moved(isocentre_mm: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(np.subtract(isocentre_mm, shift_mm).tolist())

    if beam.conformal:
        field = Field.of(beam.conformal)
        return compute_field(store, case_id, replace(field, isocentre_mm=moved(field.isocentre_mm)))
    spec = BeamSpec.of(beam)
    spec = replace(spec, optics=replace(spec.optics, isocentre_mm=moved(spec.optics.isocentre_mm)))
    shifted = compute_beam(store, case_id, spec, positions_mm=read_positions(store, beam), scenario="shifted")
    assert shifted is not None
    return shifted
