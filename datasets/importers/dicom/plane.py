"""What the contours of one plane enclose.

A contour within another is a hole, and one within a hole an island. Contours that cross are joined, and one that is
drawn twice counts once. Areas are exact along x, and sampled along y on closely spaced lines.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bixel.datasets.anatomy.grid import Floats, Grid, Indices, Singles
from bixel.datasets.errors import InputError

LINES_MM = 0.2
MIN_LINES = 4  # in a voxel
COMPARED_LINES = 400  # across a plane, to tell how its contours lie to each other
TWIN_MM = 0.15  # the mean distance between two contours that are one
STRAY = 0.05  # how much of a hole may stick out of its contour
MAX_CROSSINGS = 10_000_000
MAX_CONTOURS = 5_000


@dataclass(frozen=True)
class Plane:
    contours: list[Floats]  # one (x, y) a row
    signs: Indices  # −1 for a hole
    exclusive: bool = False  # a point is inside if an odd number of contours surround it
    repeats: bool = False  # some of what was drawn lay on top of itself

    @property
    def bounds_mm(self) -> Floats:
        """The least (x, y), and the greatest."""
        points = np.concatenate(self.contours)
        return np.array([points.min(axis=0), points.max(axis=0)])

    def shares(self, grid: Grid) -> Singles:
        """The enclosed share of each cell in a slice of the grid."""
        (rows, columns), spacing = grid.shape[1:], np.array(grid.spacing_mm[:0:-1])
        corner = np.array(grid.origin_mm[:0:-1]) - spacing / 2
        lines = max(MIN_LINES, math.ceil(spacing[1] / LINES_MM))
        cells = [(points - corner) / spacing * (1, lines) for points in self.contours]
        owner, line, x = _crossings(cells, rows * lines)
        order = np.lexsort((x, line))
        depth = np.cumsum((self.signs[owner] * (1 - 2 * (np.arange(len(x)) % 2)))[order])
        sign = np.diff(depth % 2 if self.exclusive else depth.clip(0, 1), prepend=0)
        x, line = x[order].clip(0, columns), line[order]
        cell, part = line // lines * (columns + 2) + x.astype(np.int64), x % 1
        size = rows * (columns + 2)
        steps = np.bincount(cell, sign * (1 - part), size) + np.bincount(cell + 1, sign * part, size)
        share = np.cumsum(steps.reshape(rows, -1), axis=1)[:, :columns] / lines
        return np.where(share > 1e-6, share, 0).astype(np.float32)


def plane_of(drawn: list[Floats], exclusive: bool = False) -> Plane:
    if len(drawn) > MAX_CONTOURS:
        raise InputError(f"A structure has more than {MAX_CONTOURS:,} contours on one slice. Smooth it, or delete it.")
    contours = list({points.tobytes(): points for points in map(_one_lap, drawn)}.values())
    repeats = sum(map(len, contours)) < sum(map(len, drawn))
    signs = np.ones(len(contours), dtype=np.int64)
    if len(contours) == 1:
        return Plane(contours, signs, exclusive, repeats)
    shared = _shared_areas(contours)
    areas, depth = shared.diagonal(), np.zeros(len(contours), dtype=np.int64)
    done = np.zeros(len(contours), dtype=bool)
    for n in np.argsort(-areas, kind="stable"):
        row = slice(*shared.indptr[n : n + 2])
        larger = done[shared.indices[row]] & (shared.data[row] > 0.01 * areas[n])
        others, both = shared.indices[row][larger], shared.data[row][larger]
        ours, theirs = areas[n] - both, areas[others] - both
        length = np.linalg.norm(contours[n] - np.roll(contours[n], 1, axis=0), axis=1).sum()
        if (ours + theirs < min(TWIN_MM * length, areas[n] / 4)).any():
            repeats, signs[n] = True, 0
            continue
        within = ours <= STRAY * np.minimum(areas[n], theirs)
        repeats |= not (exclusive or within.all())
        depth[n], done[n] = depth[others[within]].max(initial=-1) + 1, True
        signs[n] = 1 - 2 * (depth[n] % 2)
    return Plane(contours, signs, exclusive, repeats)


def _one_lap(points: Floats) -> Floats:
    """A contour that goes round twice would cancel itself."""
    half = len(points) // 2
    return points[:half] if half > 2 and np.array_equal(points[:half], points[half : 2 * half]) else points


def _shared_areas(contours: list[Floats]) -> sparse.csr_array:
    """For each pair of contours, the area that both surround."""
    heights = np.concatenate(contours)[:, 1]
    low, step = heights.min(), max(float(np.ptp(heights)), 1e-3) / COMPARED_LINES
    owner, line, x = _crossings([(points - (0, low)) / (1, step) for points in contours], COMPARED_LINES)
    order = np.lexsort((x, line))
    enter, leave = np.argsort(order).reshape(-1, 2).T
    span, piece = _ranges(enter, leave - enter)  # the pieces into which all crossings cut each contour's spans
    weight = np.sqrt(np.diff(x[order])[piece] * step)
    cover = sparse.csr_array((weight, (owner[::2][span], piece)), shape=(len(contours), len(x) + 1))
    return sparse.csr_array(cover @ cover.T)


def _crossings(contours: list[Floats], lines: int) -> tuple[Indices, Indices, Floats]:
    """Where contours cross the lines y = 0.5, 1.5, …: the contour, the line and x, in pairs of in and out."""
    start = np.concatenate(contours)
    end = np.concatenate([np.roll(points, -1, axis=0) for points in contours])
    # An edge crosses the lines from its lower end up to, but not at, its upper end: so each line is crossed in pairs.
    ends = np.clip(np.ceil(np.stack([start[:, 1], end[:, 1]]) - 0.5), 0, lines).astype(np.int64)
    edge, line = _ranges(ends.min(axis=0), np.ptp(ends, axis=0))
    run = (end - start)[edge]
    x = start[edge, 0] + (line + 0.5 - start[edge, 1]) * run[:, 0] / run[:, 1]
    owner = np.repeat(np.arange(len(contours)), [len(points) for points in contours])[edge]
    order = np.lexsort((x, line, owner))
    return owner[order], line[order], x[order]


def _ranges(starts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """Every number of several ranges, and before it the range that it is from."""
    if counts.sum() > MAX_CROSSINGS:
        raise InputError("A structure's contours on one slice are too intricate to fill. Smooth it, or delete it.")
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - np.cumsum(counts) + counts)[which]
