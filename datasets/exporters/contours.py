"""From a structure's shape to contours on a CT's slices, which enclose its volume in each slice."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from contourpy import contour_generator
from scipy import ndimage

from bixel.datasets.anatomy.grid import Floats, Grid
from bixel.datasets.anatomy.shape import Shape

TOLERANCE = 5e-4  # of a slice's area
TRACE = 2e-3  # a share that is less than this comes of rounding
QUICK_STEPS, MAX_STEPS = 4, 30


def contours_of(shape: Shape, ct: Grid) -> Iterator[tuple[int, Floats]]:
    """Each contour's slice, and its points, one (x, y) a row. One that lies within another is a hole."""
    if not shape.volume_cc:
        return
    cells = shape.grid
    slabs = Grid.of(
        (ct.shape[0], *cells.shape[1:]),
        (ct.spacing_mm[0], *cells.spacing_mm[1:]),
        (ct.origin_mm[0], *cells.origin_mm[1:]),
    )
    planes = shape.onto(slabs)
    for place in np.flatnonzero(planes.max(axis=(1, 2)) > TRACE):
        rows, columns = (np.flatnonzero(planes[place].any(axis=axis)) for axis in (1, 0))
        shares = np.pad(planes[place, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(np.float64), 1)
        whole = np.abs(shares - shares.round()).max() < TRACE
        for loop in _around_cells(shares.round()) if whole else _of_same_area(shares):
            steps = loop + np.array([columns[0], rows[0]]) - 1
            yield int(place), steps * cells.spacing_mm[:0:-1] + cells.origin_mm[:0:-1]


def _around_cells(mask: Floats) -> Iterator[Floats]:
    """Along the cells' own edges. The half-way line cuts each corner at a slant, and nothing else."""
    loops: Any = contour_generator(z=mask, line_type="Separate").lines(0.5)
    for loop in loops:
        slanted = np.diff(loop, axis=0).all(axis=1)
        yield np.floor((loop[:-1] + loop[1:])[slanted] / 2) + 0.5


def _of_same_area(shares: Floats) -> list[Floats]:
    """The line around the fullest cells that encloses the sum of the shares.

    Its level is sought by rank among the cells, since a line at the nth fullest encloses about n.
    """
    # A flat end half way through a slice fills all cells alike. Then the deepest go first, and no two are equal.
    depth = ndimage.distance_transform_cdt(shares > 0)
    height = shares * (1 + 1e-3 * depth / depth.max() + 1e-7 * np.linspace(0, 1, shares.size).reshape(shares.shape))
    levels = np.append(np.sort(height[height > 0])[::-1], 0)
    lines, ranks = contour_generator(z=height, line_type="Separate").lines, np.arange(len(levels))
    wanted = rank = float(shares.sum())
    low, high = 0.0, float(ranks[-1])
    for step in range(MAX_STEPS):
        loops: Any = lines(float(np.interp(rank, ranks, levels)))
        # Holes run the other way round, and so count against the area.
        excess = abs(sum(loop[:-1, 0] @ loop[1:, 1] - loop[1:, 0] @ loop[:-1, 1] for loop in loops)) / 2 - wanted
        if abs(excess) <= TOLERANCE * wanted:
            break
        low, high = (low, rank) if excess > 0 else (rank, high)
        rank = rank - excess if step < QUICK_STEPS and low < rank - excess < high else (low + high) / 2
    return [loop[:-1] for loop in loops if len(loop) > 3 and np.ptp(loop, axis=0).min() > TRACE]
