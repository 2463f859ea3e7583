"""Unions, differences and margins of structures, each given as the share that it fills of a grid's cells."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from bixel.datasets.anatomy.grid import Grid, Singles
from bixel.solvers.compiled import kernel


def united(first: Singles, second: Singles) -> Singles:
    """Where two meet, their shares add up. Where both end, they are taken to end together."""
    both = (first + second).clip(max=1)
    return np.where(ndimage.minimum_filter(both, 3) > 0.5, both, np.maximum(first, second))


def less(first: Singles, second: Singles) -> Singles:
    """A surface that the two share leaves no skin behind."""
    left = united(first, second) - second
    return np.where((second == 0) | (ndimage.maximum_filter(left, 3) >= 0.5), left, 0)


def grown(shares: Singles, grid: Grid, *margins_mm: float) -> list[Singles]:
    """With each of the margins in turn, from surface to surface. A negative one shrinks."""
    cell_mm = math.cbrt(math.prod(grid.spacing_mm))
    away = _signed_distance(shares, grid, max(map(abs, margins_mm)) + 2 * max(grid.spacing_mm))
    return [
        (np.maximum if mm > 0 else np.minimum)(shares, (0.5 + (mm - away) / cell_mm).clip(0, 1)) if mm else shares
        for mm in margins_mm
    ]


def _signed_distance(shares: Singles, grid: Grid, reach_mm: float) -> Singles:
    """To the nearest point where the surface crosses a line of cell centres. Negative inside."""
    level = np.pad(shares / max(shares.max(initial=0), np.float32(1e-6)), 1)
    inside, least = level >= 0.5, np.full(level.shape, np.inf, dtype=np.float32)
    for first in range(3):
        squares = np.where(inside != np.roll(inside, -1, first), np.float32(0), np.float32(np.inf))
        beyond = level + np.roll(level, -1, first) - 0.5
        offsets = np.where(inside, beyond, 1 - beyond)
        for axis in np.roll(range(3), -first):
            step, lines = grid.spacing_mm[axis], (math.prod(level.shape[:axis]), level.shape[axis], -1)
            spread = np.full_like(squares, np.inf)
            _spread(squares.reshape(lines), offsets.reshape(lines), step, int(reach_mm / step), spread.reshape(lines))
            squares, offsets = spread, np.zeros_like(offsets)
        np.minimum(least, squares, out=least)
    return (np.sqrt(least) * np.where(inside, np.float32(-1), np.float32(1)))[1:-1, 1:-1, 1:-1]


@kernel
def _spread(squares: Any, offsets: Any, step_mm: float, reach: int, least: Any) -> None:
    """One pass of a distance transform, along the middle axis, from points that lie `offsets` beyond their cells."""
    outer, length, inner = squares.shape
    for i in range(outer):
        for j in range(length):
            for k in range(inner):
                if squares[i, j, k] < (reach * step_mm) ** 2:
                    square, at = squares[i, j, k], j + offsets[i, j, k]
                    for n in range(max(j - reach, 0), min(j + reach + 1, length)):
                        least[i, n, k] = min(least[i, n, k], square + ((n - at) * step_mm) ** 2)
