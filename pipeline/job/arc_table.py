"""The job's [[arc]] tables."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.tables.toml_tables import Number, Several, Table, Word
from bixel.pipeline.job.tables import Place

_DIRECTIONS = {"cc": "ccw", "clockwise": "cw", "counterclockwise": "ccw", "anticlockwise": "ccw"}


def _direction(word: Any) -> Any:
    return _DIRECTIONS.get(word.casefold().replace("-", "").replace(" ", ""), word) if isinstance(word, str) else word


class ArcTable(Table):
    start: Number = 181.0
    stop: Number = 179.0
    direction: Annotated[Word[Literal["cw", "ccw"]], BeforeValidator(_direction)] | None = None
    collimator: Number | None = None
    couch: Number = 0.0
    couch_z: Place = 0.0
    isocentre_mm: Annotated[Several[Place], Field(min_length=3, max_length=3)] | None = None
    targets: Annotated[Several[str], Field(min_length=1)] | None = None
    avoid: list[Annotated[list[Number], Field(min_length=2, max_length=2)]] | None = None


def turn_of(arc: ArcTable) -> float:
    """In degrees, above 0 for clockwise. With no direction, the gantry goes the way that does not pass 180°."""
    clockwise = arc.direction == "cw" if arc.direction else (arc.start + 180) % 360 <= ((arc.stop + 180) % 360 or 360)
    return (arc.stop - arc.start) % 360 or 360.0 if clockwise else -((arc.start - arc.stop) % 360 or 360.0)


def angles_along(arc: ArcTable, most_degrees: float) -> Floats:
    """Even steps from its start to its stop. They do not wrap around."""
    turn = turn_of(arc)
    return np.asarray(arc.start % 360 + np.linspace(0, turn, math.ceil(abs(turn) / most_degrees - 1e-9) + 1))


def lit_steps(arc: ArcTable, angles: Floats) -> NDArray[np.bool_]:
    """Which steps between the angles lie clear of all sectors to avoid.

    A sector lies between its two angles, in either order, on the side that does not pass 180°.
    """
    middles, half = (angles[1:] + angles[:-1]) / 2, abs(angles[1] - angles[0]) / 2
    lit = np.ones(len(middles), dtype=bool)
    for ends in arc.avoid or ():
        a, b = ((end + 180) % 360 - 180 for end in ends)
        a, b = (math.copysign(180, other) if own == -180 else own for own, other in ((a, b), (b, a)))
        lit &= np.abs((middles - (a + b) / 2 + 180) % 360 - 180) >= abs(a - b) / 2 + half - 1e-6
    return lit
