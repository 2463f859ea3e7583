"""Where a beam comes from: IEC 61217 angles in DICOM patient coordinates."""

import numpy as np

from bixel.datasets.anatomy.grid import Floats

# The x, y and z of a head-first supine patient, as directions in one who lies otherwise. The second points down.
POSITIONS = {
    "HFS": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "FFS": ((-1, 0, 0), (0, 1, 0), (0, 0, -1)),
    "HFP": ((-1, 0, 0), (0, -1, 0), (0, 0, 1)),
    "FFP": ((1, 0, 0), (0, -1, 0), (0, 0, -1)),
    "HFDL": ((0, -1, 0), (1, 0, 0), (0, 0, 1)),
    "HFDR": ((0, 1, 0), (-1, 0, 0), (0, 0, 1)),
    "FFDL": ((0, 1, 0), (1, 0, 0), (0, 0, -1)),
    "FFDR": ((0, -1, 0), (-1, 0, 0), (0, 0, -1)),
}


def beam_axes(gantry: float, couch: float, position: str = "HFS", collimator: float = 0.0) -> Floats:
    """Three unit rows: u and v, which are the collimator's IEC X and Y, and the direction in which the beam travels."""
    g, c = np.radians(gantry), np.radians(couch)
    axes = np.array(
        [
            [np.cos(g) * np.cos(c), np.sin(g), -np.cos(g) * np.sin(c)],
            [np.sin(c), 0.0, np.cos(c)],
            [-np.sin(g) * np.cos(c), np.cos(g), np.sin(g) * np.sin(c)],
        ]
    )
    if collimator:
        cos, sin = np.cos(np.radians(collimator)), np.sin(np.radians(collimator))
        axes[:2] = np.array([[cos, sin], [-sin, cos]]) @ axes[:2]
    # Rounding makes cos 90° exactly 0, so that opposite beams mirror each other exactly.
    turned: Floats = np.round(axes, 15) @ np.array(POSITIONS[position])
    return turned
