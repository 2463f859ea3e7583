"""Solids to build phantoms from, and their drawing on a grid.

A solid is its signed distance in mm, negative inside, so that set operations and margins are arithmetic. Points are
(x, y, z): x to the patient's left, y to the back, z to the head.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Grid, Image, Indices, Singles
from bixel.datasets.anatomy.patient import GridSpacing, Patient, dose_grid
from bixel.datasets.anatomy.shape import Shape, lattice

Point = tuple[float, float, float]

AIR, LUNG, WATER, BONE = 0.001, 0.26, 1.0, 1.5  # electron densities


@dataclass(frozen=True)
class Solid:
    """Combine solids with | (union), & (intersection) and - (difference)."""

    distance: Callable[[Any, Any, Any], Any]  # of arrays x, y, z that broadcast together
    # A box that holds the solid, as its lowest and highest corners.
    low: Any = (-math.inf,) * 3
    high: Any = (math.inf,) * 3

    def __or__(self, other: "Solid") -> "Solid":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Solid(lambda *point: np.minimum(self.distance(*point), other.distance(*point)), low, high)

    def __and__(self, other: "Solid") -> "Solid":
        low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
        return Solid(lambda *point: np.maximum(self.distance(*point), other.distance(*point)), low, high)

    def __sub__(self, other: "Solid") -> "Solid":
        return Solid(lambda *point: np.maximum(self.distance(*point), -other.distance(*point)), self.low, self.high)

    def grown(self, margin_mm: float) -> "Solid":
        """With a margin all round; a negative one shrinks it."""
        low, high = np.subtract(self.low, max(margin_mm, 0)), np.add(self.high, max(margin_mm, 0))
        return Solid(lambda *point: self.distance(*point) - margin_mm, low, high)

    def mirrored(self) -> "Solid":
        """The same on the patient's other side."""
        low, high = (-self.high[0], *self.low[1:]), (-self.low[0], *self.high[1:])
        return Solid(lambda x, y, z: self.distance(-x, y, z), low, high)

    def paired(self) -> "Solid":
        """A solid of the left side, together with its mirror image."""
        return Solid(lambda x, y, z: self.distance(np.abs(x), y, z), (-self.high[0], *self.low[1:]), self.high)

    def sampled(self, grid: Grid) -> Singles:
        """The signed distance at each voxel's centre."""
        z, y, x = np.ix_(*(grid.axis_mm(axis).astype(np.float32) for axis in range(3)))
        return np.broadcast_to(self.distance(x, y, z), grid.shape)

    def voxels(self, grid: Grid) -> Indices:
        """The voxels whose centres lie inside, or the nearest one on a grid too coarse to have any."""
        distance = self.sampled(grid)
        inside = np.flatnonzero(distance < 0)
        return inside if len(inside) else np.array([distance.argmin()])

    def shape(self, grid: Grid) -> Shape:
        """Its partial volumes, within the grid."""
        cells = lattice(grid, [self.low[::-1], self.high[::-1]])
        return shape_within(self.sampled(cells), cells)


def shape_within(distance: Singles, grid: Grid) -> Shape:
    return Shape.of(grid, 0.5 - distance / math.cbrt(math.prod(grid.spacing_mm)))


def box(centre: Point, size_mm: Point) -> Solid:
    def distance(*point: Any) -> Any:
        return reduce(np.maximum, (np.abs(p - c) - s / 2 for p, c, s in zip(point, centre, size_mm, strict=True)))

    return Solid(distance, *_around(centre, np.divide(size_mm, 2)))


def cylinder(centre: Point, radius_mm: float, length_mm: float) -> Solid:
    """With its axis along z."""
    cx, cy, cz = centre
    return Solid(
        lambda x, y, z: np.maximum(np.hypot(x - cx, y - cy) - radius_mm, np.abs(z - cz) - length_mm / 2),
        *_around(centre, (radius_mm, radius_mm, length_mm / 2)),
    )


def ellipsoid(centre: Point, radii_mm: Point) -> Solid:
    """The surface is exact; the distance from it is right to first order."""

    def distance(*point: Any) -> Any:
        # The floor keeps the centre from 0/0.
        scaled = [np.maximum(((p - c) / r) ** 2, 1e-12) for p, c, r in zip(point, centre, radii_mm, strict=True)]
        level = np.sqrt(sum(scaled))
        return level * (level - 1) / np.sqrt(sum(s / r**2 for s, r in zip(scaled, radii_mm, strict=True)))

    return Solid(distance, *_around(centre, radii_mm))


def tube(path: Sequence[Point], radius_mm: float) -> Solid:
    """All that lies within a radius of a line through two or more points."""

    def squared(point: Sequence[Any], start: Point, end: Point) -> Any:
        pairs = [(p - a, b - a) for p, a, b in zip(point, start, end, strict=True)]
        along = np.clip(sum(offset * step for offset, step in pairs) / math.dist(start, end) ** 2, 0, 1)
        return sum((offset - along * step) ** 2 for offset, step in pairs)

    def distance(*point: Any) -> Any:
        return np.sqrt(reduce(np.minimum, (squared(point, *ends) for ends in pairwise(path))))

    return Solid(distance, np.min(path, axis=0), np.max(path, axis=0)).grown(radius_mm)


def _around(centre: Point, half_mm: Any) -> tuple[Any, Any]:
    return np.subtract(centre, half_mm), np.add(centre, half_mm)


def distance_to(parts: Iterable[Solid], grid: Grid, reach_mm: float) -> Singles:
    """The signed distance to the union of `parts`, capped at `reach_mm` so that each is sampled near its box alone."""
    distance = np.full(grid.shape, reach_mm, dtype=np.float32)
    axes = [grid.axis_mm(axis).astype(np.float32) for axis in range(3)]
    for part in parts:
        window = tuple(
            slice(*np.searchsorted(axis, (low - reach_mm, high + reach_mm)))
            for axis, low, high in zip(axes, part.low[::-1], part.high[::-1], strict=True)
        )
        z, y, x = np.ix_(*(axis[span] for axis, span in zip(axes, window, strict=True)))
        np.minimum(distance[window], part.distance(x, y, z), out=distance[window])
    return distance


def grid_over(centre: Point, size_mm: Point, default_mm: float, grid_mm: GridSpacing) -> Grid:
    """A grid that covers a box and has the same centre."""
    whole = Grid.of((1, 1, 1), size_mm[::-1], centre[::-1])
    return dose_grid(whole, default_mm if grid_mm is None else grid_mm)


def painted(grid: Grid, tissues: Iterable[tuple[Singles, float]]) -> Image:
    """Air, with each of `tissues`, a signed distance and a density, painted over those before it."""
    density = np.full(grid.shape, AIR, dtype=np.float32)
    edge_mm = math.prod(grid.spacing_mm) ** (1 / 3)
    for distance, value in tissues:
        # A voxel on a surface is mixed, as in a CT, so that depths do not jump by whole voxels.
        density += np.clip(0.5 - distance / edge_mm, 0, 1) * (value - density)
    return Image(grid, density)


def draw(
    name: str,
    grid: Grid,
    tissues: Sequence[tuple[Solid, float]],
    structures: Mapping[str, Solid],
    targets: Sequence[str],
    defaults: Mapping[str, Any],
) -> Patient:
    """A patient in air, from `tissues` that are each a solid and its density."""
    image = painted(grid, ((solid.sampled(grid), value) for solid, value in tissues))
    voxels = {key: solid.voxels(grid) for key, solid in structures.items()}
    shapes = {key: solid.shape(grid) for key, solid in structures.items()}
    return Patient(name, grid.size, voxels, targets, grid, image, defaults=defaults, shapes=shapes)
