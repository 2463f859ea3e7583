"""From ideal fluence to what a machine can deliver: step-and-shoot segments, and their monitor units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.aperture import Aperture
from bixel.datasets.store.beam import Beam
from bixel.solvers.leaves.sequencing import sequence
from bixel.workers.engine.beamlets import lattice_of

MU_PER_FLUENCE = 100.0  # unit fluence gives 1 Gy under reference conditions, and a machine is set to 1 cGy per MU
GY_PER_FRACTION = 2.0


@dataclass(frozen=True)
class Sequenced:
    """One beam, as it is delivered."""

    fluence: Floats  # one value a beamlet: the exact sum of the apertures
    leaf_edges_mm: Floats  # along v; one leaf pair for each row of beamlets
    apertures: list[Aperture]


def rounded(fluence: Floats, levels: int) -> Floats:
    step = float(fluence.max()) / levels or 1.0
    return np.asarray(step * np.rint(fluence / step))


def sequence_beam(fluence: Floats, positions_mm: Floats, beamlet_mm: float, levels: int) -> Sequenced:
    """Round the fluence to `levels` equal steps up to its maximum, and sequence that."""
    numbers, corner = lattice_of(positions_mm, beamlet_mm)
    step = float(fluence.max()) / levels or 1.0
    steps = np.rint(fluence / step).astype(np.int64)
    first_u, first_v = corner - beamlet_mm / 2
    apertures = [
        Aperture(MU_PER_FLUENCE * step * s.units, first_u + beamlet_mm * s.left, first_u + beamlet_mm * s.right)
        for s in sequence(np.append(steps, 0)[numbers])
    ]
    return Sequenced(rounded(fluence, levels), first_v + beamlet_mm * np.arange(len(numbers) + 1), apertures)


def sequence_plan(
    beams: Sequence[Beam], fluence: Sequence[Floats], positions_mm: Sequence[Floats | None], levels: int
) -> list[Sequenced] | None:
    """None where some beam came without its beamlets' places, or they do not lie on one lattice."""
    if not can_sequence(beams, positions_mm):
        return None
    parts = zip(fluence, positions_mm, (beam.beamlet_mm for beam in beams), strict=True)
    return [sequence_beam(x, places, mm, levels) for x, places, mm in parts if places is not None and mm]


def can_sequence(beams: Sequence[Beam], positions_mm: Sequence[Floats | None]) -> bool:
    pairs = zip(beams, positions_mm, strict=True)
    return all(own is not None and beam.beamlet_mm and on_lattice(own, beam.beamlet_mm) for beam, own in pairs)


def on_lattice(positions_mm: Floats, beamlet_mm: float) -> bool:
    """Whether each beamlet has a cell of its own. An imported beam may mix sizes."""
    if not len(positions_mm):
        return False
    steps = (positions_mm - positions_mm.min(axis=0)) / beamlet_mm
    cells = np.rint(steps)
    return bool(np.abs(steps - cells).max() < 0.01) and len(np.unique(cells @ (1, 1j))) == len(cells)


def usual_fractions(prescription: dict[str, float]) -> int:
    return max(1, round(min(max(prescription.values(), default=0) / GY_PER_FRACTION, 1000)))
