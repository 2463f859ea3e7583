"""The variables of an angle search: their box, their symmetry, and the beams that a point of the box stands for."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.methods.angles.table import AnglesTable
from bixel.pipeline.study.directions import Directions

Direction = tuple[float, float]  # gantry, couch


@dataclass(frozen=True)
class AngleSpace:
    """A point is the free beams' gantry angles, and then their couch angles if the search is non-coplanar."""

    table: AnglesTable
    directions: Directions

    @property
    def free(self) -> int:
        return len(self.table.ranges or ())

    @property
    def bounds(self) -> Floats:
        return np.array([*(self.table.ranges or ()), *(self.table.couch_ranges or ())])

    @property
    def chains(self) -> list[list[int]]:
        """Beams with the same ranges are interchangeable, so their gantry angles may be taken to rise."""
        alike = defaultdict(list)
        for beam in range(self.free):
            alike[self.bounds[beam :: self.free].tobytes()].append(beam)
        return [chain for chain in alike.values() if len(chain) > 1]

    def point(self, gantry: list[float], couch: list[float]) -> Floats:
        """The point of the box that is nearest to these angles."""
        low, high = self.bounds.T
        angles = np.array([*gantry, *(couch * (self.free // len(couch)) if self.table.noncoplanar else ())])
        middle = (low + high) / 2
        x: Floats = np.clip((angles - middle + 180) % 360 - 180 + middle, low, high)
        return x

    def moved(self, x: Floats) -> list[Direction]:
        """The free beams, rounded to `resolution`. A couch that would turn too far stops where it is still allowed."""
        step = self.table.resolution
        angles = np.clip(np.round(step * np.round(x / step), 6), *self.bounds.T).tolist()
        found = []
        for beam, gantry in enumerate(angles[: self.free]):
            couch = 0.0
            if self.table.noncoplanar:
                low, high = np.round(step * np.trunc(np.array(self.directions.couch_range(gantry)) / step), 6).tolist()
                couch = min(max(angles[self.free + beam], low), high)
            found.append((gantry, couch + 0.0))
        return found

    def beams(self, x: Floats) -> tuple[Direction, ...]:
        """All the beams, in an order that does not depend on which variable holds which."""
        fixed = zip(self.table.fixed, self.table.fixed_couch or [0.0] * len(self.table.fixed), strict=True)
        return tuple(sorted((round(gantry % 360, 6), couch) for gantry, couch in (*fixed, *self.moved(x))))
