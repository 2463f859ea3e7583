"""Whether the gantry's head would meet the patient or the couch. The sizes are those of a usual C-arm linac."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.geometry import POSITIONS, beam_axes
from bixel.datasets.store.case import Case
from bixel.pipeline.job.site import SKULL_MM, shows_the_crown

CLEAR_MM, HEAD_MM = 400.0, 300.0  # from the isocentre to the head's face, less a little; and the head's radius
COUCH_MM, HEAD_REST_MM, THICK_MM = 530.0, 250.0, 75.0  # the widths of the couch, and its thickness
TRUNK_MM, BODY_MM = (420.0, 200.0), 1700.0  # what the CT does not show: width and height, and length
_APART_MM = 20.0
# The front of the couch's stand, seen from the isocentre as for a patient who lies head first and supine.
_STAND = np.mgrid[-250:251:50, 300:1201:50, -1000:-749:50].reshape(3, -1)


def collides(case: Case, isocentre_mm: Sequence[float], gantry: Sequence[float], couch: float) -> list[float]:
    """Those of the gantry angles at which it would."""
    points = _obstacles(case) - isocentre_mm
    points = points[np.linalg.norm(points, axis=1) > CLEAR_MM]

    def meets(angle: float) -> bool:
        u, v, t = np.hstack(
            [beam_axes(angle, couch, case.position) @ points.T, beam_axes(angle, couch, "HFS") @ _STAND]
        )
        return bool(((-t > CLEAR_MM) & (np.hypot(u, v) < HEAD_MM)).any())

    return list(filter(meets, gantry))


@lru_cache(maxsize=2)
def _obstacles(case: Case) -> Floats:
    """Points in the patient as the CT shows them, in a usual body beyond its ends, and in the couch beneath."""
    assert case.image
    grid, turn = case.image.grid, np.array(POSITIONS[case.position], dtype=np.float64)
    strides = [max(1, int(_APART_MM / 2 / step)) for step in grid.spacing_mm]
    solid = np.array(np.nonzero(case.image.density[:: strides[0], :: strides[1], :: strides[2]] > 0.5)).T
    if not len(solid):
        return np.empty((0, 3))
    seen = (grid.origin_mm + solid * strides * grid.spacing_mm)[:, ::-1]
    # Across the couch, downward, and toward the patient's head.
    axes = np.array([turn[0], turn[1], (0, 0, 1)])
    low, high = (seen @ axes.T).min(axis=0), (seen @ axes.T).max(axis=0)
    middle, top = (low[0] + high[0]) / 2, high[2] + (0 if shows_the_crown(case) else SKULL_MM)
    neck, feet = top - SKULL_MM, top - BODY_MM

    def box(width: float, downward: tuple[float, float], along: tuple[float, float]) -> Floats:
        spans = ((middle - width / 2, middle + width / 2), downward, along)
        lines = [np.linspace(a, b, max(0, int((b - a) // _APART_MM) + 2)) for a, b in spans]
        return np.asarray(np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 3) @ axes)

    beneath = (high[1], high[1] + THICK_MM)
    trunk = box(TRUNK_MM[0], (high[1] - TRUNK_MM[1], high[1]), (feet, min(low[2], neck)))
    return np.concatenate([seen, trunk, box(COUCH_MM, beneath, (feet, neck)), box(HEAD_REST_MM, beneath, (neck, top))])
