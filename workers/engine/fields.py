"""A conformal field's fluence, and its dose by the pencil beam."""

import math
from functools import lru_cache

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.linac.field import LEAF_TRANSMISSION, Field
from bixel.datasets.linac.fluence_map import FluenceMap, covered
from bixel.datasets.linac.machine import Machine
from bixel.workers.engine.factored import Factored
from bixel.workers.engine.planes import ROUGH

WEDGE_HALF_MM = 100.0  # from the axis to the wedge's thin edge, in the isocentre plane
WEDGE_DEPTH_MM, WEDGE_FIELD_MM = 100.0, 100.0  # where a wedge has its nominal angle
CELL_MM, SEARCH_CELL_MM = 1.0, 2.5


def field_map(field: Field, machine: Machine, weight: float = 1.0, cell_mm: float = CELL_MM) -> FluenceMap:
    return _fluence_map(
        field, weight, cell_mm, wedge_gradient(machine, field.wedge_angle) if field.wedge_angle else 0.0
    )


def _fluence_map(field: Field, weight: float, cell: float, gradient: float) -> FluenceMap:
    x1, x2, y1, y2 = field.jaws_mm
    # Counts of cells come in fours, so that more fields share their convolutions.
    u, v = (a + cell * np.arange(4 * math.ceil((b - a) / cell / 4) + 1) for a, b in ((x1, x2), (y1, y2)))
    edges, left, right = field.strips()
    opened = covered(v, edges[:-1], edges[1:]).T @ covered(u, left, right)
    jaws = covered(v, np.array([y1]), np.array([y2])).T @ covered(u, np.array([x1]), np.array([x2]))
    fluence = weight * (opened + LEAF_TRANSMISSION * (jaws - opened))
    if gradient:
        fluence *= wedged(gradient, field.wedge_orientation, u, v)
    where = field.gantry, field.couch, field.collimator, field.isocentre_mm
    return FluenceMap(*where, field.machine, field.machine_key, fluence, u, v)


def wedged(gradient: float, orientation: float, u_edges: Floats, v_edges: Floats) -> Floats:
    """What a wedge lets through to each cell."""
    toe, (u, v) = math.radians(orientation), ((edges[1:] + edges[:-1]) / 2 for edges in (u_edges, v_edges))
    return np.exp(gradient * np.minimum(math.cos(toe) * v[:, None] - math.sin(toe) * u - WEDGE_HALF_MM, 0))


def steering_dose(fluence_map: FluenceMap, machine: Machine, seen: Singles, depths: tuple[Singles, float]) -> Singles:
    """At points `seen` in the collimator's axes, whose radiological depths are known."""
    return Factored.of(machine, seen, depths, (fluence_map.u_edges_mm, fluence_map.v_edges_mm), ROUGH).dose(
        fluence_map.fluence
    )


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
        heel, toe, axis = steering_dose(_fluence_map(field, 1, 2.5, gradient), machine, seen, (depths, sad)).reshape(
            3, -1
        )
        level = np.interp(WEDGE_DEPTH_MM, depth, axis)
        rise = np.interp(-level, -toe, depth) - np.interp(-level, -heel, depth)
        return math.degrees(math.atan2(rise, 2 * side))

    return float(optimize.brentq(lambda gradient: tilt(gradient) - degrees, 0, 0.03, xtol=1e-6))
