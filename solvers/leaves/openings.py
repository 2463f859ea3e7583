"""Leaf positions for conformal fields: sections 7, 11 and 12 of Engel and Tabbert (2005).

An opening is two arrays with one value for each leaf pair: the tips of the left and of the right leaves. A pair whose
tips meet is closed.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bixel.solvers.compiled import kernel
from bixel.solvers.terms import Vector

Opening = tuple[Vector, Vector]
Part = tuple[int, ...]  # i₁, j₁, i₂, j₂


def around(points: NDArray[np.float32], degrees: float, margin: float, leaf: float, pairs: int) -> Opening:
    """The least opening that holds a margin around each point (u, v), with the collimator at an angle.

    The pairs lie evenly about v = 0. Where a pair has no point, its left tip is +∞ and its right −∞.
    """
    left, right = np.full(pairs, np.inf), np.full(pairs, -np.inf)
    _widen(points, math.radians(degrees), margin, leaf, left, right)
    return left, right


@kernel
def _widen(points: NDArray[np.float32], angle: float, margin: float, leaf: float, left: Vector, right: Vector) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for n in range(len(points)):
        u = cos * points[n, 0] + sin * points[n, 1]
        v = cos * points[n, 1] - sin * points[n, 0] + leaf * len(left) / 2
        for pair in range(max(0, math.floor((v - margin) / leaf)), min(len(left), math.ceil((v + margin) / leaf))):
            away = max(0.0, pair * leaf - v, v - (pair + 1) * leaf)
            half = math.sqrt(max(0.0, margin * margin - away * away))
            left[pair], right[pair] = min(left[pair], u - half), max(right[pair], u + half)


def rectangle(opening: Opening) -> Opening:
    """What jaws alone would leave open."""
    left, right = opening
    pairs = np.flatnonzero(left < right)
    inside = (np.arange(len(left)) >= pairs[0]) & (np.arange(len(left)) <= pairs[-1])
    return np.where(inside, left.min(), np.inf), np.where(inside, right.max(), -np.inf)


def area(opening: Opening) -> float:
    return float(np.maximum(opening[1] - opening[0], 0).sum())


def basic_position(opening: Opening, part: Part, p: int) -> Opening:
    """Of p parts of each pair's gap, i₁ to j₁ − 1 stay open; and of p groups of the open pairs, i₂ to j₂ − 1."""
    (left, right), (i1, j1, i2, j2) = opening, part
    pairs = np.flatnonzero(left < right)
    first, last = int(pairs[0]), int(pairs[-1])
    low, high = ((p - i2) * first + i2 * last) // p + (i2 > 0), ((p - j2) * first + j2 * last) // p
    kept = pairs[(low <= pairs) & (pairs <= high)]
    new_left, new_right = np.full(len(left), np.inf), np.full(len(left), -np.inf)
    new_left[kept] = ((p - i1) * left[kept] + i1 * right[kept]) / p
    new_right[kept] = ((p - j1) * left[kept] + j1 * right[kept]) / p
    return new_left, new_right


def shielding(opening: Opening, organ: Opening, from_left: bool) -> Opening:
    """The leaves of one side, moved in just far enough to cover an organ."""
    (left, right), (organ_left, organ_right) = opening, organ
    seen = (organ_left < right) & (organ_right > left)
    if from_left:
        return np.where(seen, organ_right, left), right
    return left, np.where(seen, organ_left, right)


def without_collisions(opening: Opening) -> Opening:
    """Finite tips, of which none passes the opposite leaf of a neighbouring pair. Leaves are only drawn back."""
    left, right = (side.copy() for side in opening)
    pairs = np.flatnonzero(left < right)
    left[: pairs[0]] = right[: pairs[0]] = (left[pairs[0]] + right[pairs[0]]) / 2
    for pair in range(pairs[0] + 1, len(left)):
        if left[pair] < right[pair]:
            left[pair], right[pair] = min(left[pair], right[pair - 1]), max(right[pair], left[pair - 1])
        else:  # closed, and as near as it can be to the next opening
            following = pairs[min(int(np.searchsorted(pairs, pair)), len(pairs) - 1)]
            middle = (left[following] + right[following]) / 2
            left[pair] = right[pair] = min(max(middle, left[pair - 1]), right[pair - 1])
    return left, right
