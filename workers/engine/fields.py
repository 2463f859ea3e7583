"""The dose of a conformal field: its fluence, drawn on pixels, convolved with the machine's whole kernels."""

import math
from functools import lru_cache

import numpy as np

from bixel.datasets.field import LEAF_TRANSMISSION, Field
from bixel.datasets.grid import Floats, Singles
from bixel.datasets.machine import Machine
from bixel.workers.engine import pencil
from bixel.workers.engine.forward import PIXEL_MM, convolved

WEDGE_HALF_MM = 100.0  # from the axis to the wedge's thin edge, in the isocentre plane
WEDGE_DEPTH_MM, WEDGE_FIELD_MM = 100.0, 100.0  # where a wedge has its nominal angle


def field_dose(
    field: Field, machine: Machine, seen: Singles, depths: Singles, ssd_mm: float, pixel: float = PIXEL_MM
) -> Singles:
    """At points `seen` in the collimator's axes, whose radiological depths are known."""
    gradient = wedge_gradient(machine, field.wedge_angle) if field.wedge_angle else 0.0
    return _dose(field, machine, seen, depths, ssd_mm, pixel, gradient)


def _dose(
    field: Field, machine: Machine, seen: Singles, depths: Singles, ssd_mm: float, pixel: float, gradient: float
) -> Singles:
    x1, x2, y1, y2 = field.jaws_mm
    u, v = (
        pixel * np.arange(math.floor(a / pixel), math.ceil(b / pixel) + 1, dtype=np.float64)
        for a, b in ((x1, x2), (y1, y2))
    )
    edges, left, right = field.strips()
    opened = _covered(v, edges[:-1], edges[1:], pixel).T @ _covered(u, left, right, pixel)
    jaws = _covered(v, np.array([y1]), np.array([y2]), pixel).T @ _covered(u, np.array([x1]), np.array([x2]), pixel)
    fluence = opened + LEAF_TRANSMISSION * (jaws - opened)
    if gradient:
        toe = math.radians(field.wedge_orientation)
        toward_toe = math.cos(toe) * v[:, None] - math.sin(toe) * u
        fluence *= np.exp(gradient * np.minimum(toward_toe - WEDGE_HALF_MM, 0))
    weights = pencil.depth_weights(machine, seen, depths)
    return convolved(machine, ssd_mm, fluence, np.array([u[0], v[0]]), pixel, 1, seen, weights)


def _covered(centres: Floats, starts: Floats, stops: Floats, pixel: float) -> Floats:
    """The share of each pixel (columns) that each interval (rows) covers."""
    length = np.minimum(centres + pixel / 2, stops[:, None]) - np.maximum(centres - pixel / 2, starts[:, None])
    share: Floats = np.maximum(length, 0) / pixel
    return share


@lru_cache(maxsize=32)
def wedge_gradient(machine: Machine, degrees: float) -> float:
    """The growth of the logarithm of the fluence, per mm toward the thin edge, that gives a wedge its nominal angle.

    That is the slope of the isodose through 10 cm of water on the axis, between two points a quarter of the width of a
    10 × 10 cm field to either side. The surface is at the isocentre.
    """
    from scipy import optimize  # half a second, which only wedges should pay

    half, sad = WEDGE_FIELD_MM / 2, machine.sad_mm
    field = Field(0, 0, 0, (0, 0, 0), machine.name, machine.key, sad, (-half, half, -half, half))
    side, depth = half / 2 * (1 + WEDGE_DEPTH_MM / sad), np.arange(35.0, 300.0)
    y, z = np.repeat([-side, side, 0], len(depth)), np.tile(depth, 3)
    seen = np.stack([0 * y, y * sad / (sad + z), sad + z], axis=1).astype(np.float32)
    depths = (z * np.hypot(1, y / (sad + z))).astype(np.float32)

    def tilt(gradient: float) -> float:
        heel, toe, axis = _dose(field, machine, seen, depths, sad, 2.0, gradient).reshape(3, -1)
        level = np.interp(WEDGE_DEPTH_MM, depth, axis)
        rise = np.interp(-level, -toe, depth) - np.interp(-level, -heel, depth)
        return math.degrees(math.atan2(rise, 2 * side))

    return float(optimize.brentq(lambda gradient: tilt(gradient) - degrees, 0, 0.03, xtol=1e-6))
