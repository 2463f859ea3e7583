"""One beam as a machine is told it: control points, between which leaves, jaws and gantry move evenly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from bixel.datasets.aperture import Aperture
from bixel.datasets.grid import Floats

_ARRAYS = ("monitor_units", "gantry", "jaws_mm", "leaf_edges_mm", "left_mm", "right_mm")


@dataclass(frozen=True, eq=False, kw_only=True)
class Treatment:
    """Lengths are in the isocentre plane, along the collimator's IEC X and Y. Leaves travel along X."""

    number: int
    monitor_units: Floats  # given up to each control point, over the whole course
    gantry: Floats  # at each control point; it does not wrap around, so a clockwise arc's only rises
    jaws_mm: Floats  # control points × (X1, X2, Y1, Y2)
    leaf_edges_mm: Floats  # empty where the jaws alone shape the field
    left_mm: Floats  # control points × leaf pairs
    right_mm: Floats
    couch: float = 0.0
    collimator: float = 0.0
    isocentre_mm: tuple[float, ...] | None = None
    energy_mv: float | None = None
    sad_mm: float | None = None
    wedge: tuple[float, float] | None = None  # its nominal angle, and its orientation in the collimator

    @classmethod
    def stepped(cls, apertures: Sequence[Aperture], gantry: float, jaws_mm: Sequence[float], **rest: Any) -> Self:
        """Two control points for each aperture: the meterset rises between them, and stands while the leaves move."""
        shot = np.cumsum([0, *(aperture.monitor_units for aperture in apertures)])
        return cls(
            monitor_units=np.repeat(shot, 2)[1:-1],
            gantry=np.full(2 * len(apertures), float(gantry)),
            jaws_mm=np.tile(np.asarray(jaws_mm, dtype=np.float64), (2 * len(apertures), 1)),
            left_mm=np.repeat([aperture.left_mm for aperture in apertures], 2, axis=0),
            right_mm=np.repeat([aperture.right_mm for aperture in apertures], 2, axis=0),
            **rest,
        )

    @classmethod
    def of(cls, attributes: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Self:
        plain: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in attributes.items()}
        plain.update(arrays)
        return cls(**plain)

    @property
    def attributes(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _ARRAYS}

    @property
    def arrays(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in _ARRAYS}
