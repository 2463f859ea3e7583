"""Tissue-phantom and tissue-maximum ratios (TPR and TMR), as the depth doses that a tank would have measured.

A ratio is for one field size at the point, whatever its depth d. In a tank the field widens with depth, from its side s
at the isocentre to s·z, where z = (SSD + d) / SAD. So

    depth dose(s, d) ∝ TMR(s·z, d) · Sp(s·z) / z²

where Sp is the phantom scatter at the depth of maximum dose. A TPR over its own maximum is the TMR.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.commissioning.scans import Scan

ISOCENTRE_DEPTH_MM = 100.0  # in that tank: about as in a patient, where the model should be best
_LATEST_START_MM = 35.0  # the deepest maximum of any beam
_SCATTER_POWER = 0.025  # Sp grows as the side to this power in a usual beam
_USUAL_POWER_PER_MM = 0.00075  # and the TMR likewise, for each mm beyond the maximum


def as_depth_doses(ratios: Sequence[Scan], wanted: Sequence[Scan], sad_mm: float) -> list[Scan]:
    """The `wanted` ones of the ratios. All of them serve to show how the TMR changes with the field."""
    ssd = sad_mm - ISOCENTRE_DEPTH_MM
    depth_doses = []
    for scan in wanted:
        zoom = (ssd + scan.places_mm) / sad_mm
        doses = scan.doses * _gain(scan, ratios, zoom) * zoom ** (_SCATTER_POWER - 2)
        depth_doses.append(replace(scan, kind="depth dose", ssd_mm=ssd, doses=doses).checked(sad_mm))
    return depth_doses


def _side(scan: Scan) -> float:
    """Of the equivalent square."""
    x, y = scan.field_mm
    return 2 * x * y / (x + y)


def _gain(scan: Scan, ratios: Sequence[Scan], zoom: Floats) -> Floats:
    """At each of the scan's depths, the TMR of its field made `zoom` times as wide, over its own."""
    depths = scan.places_mm
    # Fields of nearly one size would show only their noise.
    others = [own for own in ratios if abs(np.log(_side(own) / _side(scan))) > 0.15]
    # Curves that begin beyond their maximum have no common scale.
    others = [own for own in others if max(own.places_mm[0], depths[0]) <= _LATEST_START_MM]
    powers = _USUAL_POWER_PER_MM * np.maximum(depths - scan.peak_mm, 0)
    for at, depth in enumerate(depths):
        reaching = [own for own in others if own.places_mm[0] <= depth <= own.places_mm[-1]]
        if reaching and depth > scan.peak_mm:
            other = min(reaching, key=lambda own: abs(np.log(_side(own) / (_side(scan) * zoom[at]))))
            powers[at] = np.log(_tmr(other, depth) / _tmr(scan, depth)) / np.log(_side(other) / _side(scan))
    return np.asarray(zoom**powers)


def _tmr(scan: Scan, depth_mm: float) -> float:
    return float(np.interp(depth_mm, scan.places_mm, scan.doses) / scan.doses.max())
