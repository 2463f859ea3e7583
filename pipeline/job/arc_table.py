"""The job's [[arc]] tables."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from bixel.datasets.tables.toml_tables import Number, Table, Word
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


def turn_of(arc: ArcTable) -> float:
    """In degrees, above 0 for clockwise. With no direction, the gantry goes the way that does not pass 180°."""
    clockwise = arc.direction == "cw" if arc.direction else (arc.start + 180) % 360 <= ((arc.stop + 180) % 360 or 360)
    return (arc.stop - arc.start) % 360 or 360.0 if clockwise else -((arc.start - arc.stop) % 360 or 360.0)
