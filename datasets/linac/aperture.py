"""One shape of a multileaf collimator."""

from dataclasses import dataclass

from bixel.datasets.anatomy.grid import Floats


@dataclass(frozen=True)
class Aperture:
    monitor_units: float  # over the whole course
    left_mm: Floats  # each leaf's tip along u, in the isocentre plane; a closed pair's tips meet
    right_mm: Floats
