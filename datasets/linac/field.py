"""A conformal field: jaws, leaves and perhaps a wedge. Its dose is for one weight, and it has no beamlets."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bixel.datasets.anatomy.grid import Floats

LEAF_TRANSMISSION = 0.015


@dataclass(frozen=True)
class Field:
    """Lengths are in the isocentre plane, along the collimator's X and Y of IEC 61217. Leaves travel along X."""

    gantry: float
    couch: float
    collimator: float
    isocentre_mm: tuple[float, ...]
    machine: str
    machine_key: str
    sad_mm: float
    jaws_mm: tuple[float, ...]  # X1, X2, Y1, Y2
    leaf_mm: float = 0.0  # a pair's width; the pairs lie evenly about Y = 0
    left_mm: tuple[float, ...] = ()  # empty for a field with no MLC
    right_mm: tuple[float, ...] = ()
    wedge_angle: float = 0.0
    wedge_orientation: float = 0.0  # at 0° the thin edge points to +Y, and at 90° to −X

    @classmethod
    def of(cls, values: dict[str, Any]) -> Self:
        plain: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in values.items()}
        return cls(**plain)

    @property
    def leaf_edges_mm(self) -> Floats:
        return self.leaf_mm * (np.arange(len(self.left_mm) + 1, dtype=np.float64) - len(self.left_mm) / 2)

    def strips(self) -> tuple[Floats, Floats, Floats]:
        """The open area as strips along X, inside the jaws: their edges in Y, and their left and right ends."""
        x1, x2, y1, y2 = self.jaws_mm
        if not self.left_mm:
            return np.array([y1, y2]), np.array([x1]), np.array([x2])
        return np.clip(self.leaf_edges_mm, y1, y2), np.clip(self.left_mm, x1, x2), np.clip(self.right_mm, x1, x2)
