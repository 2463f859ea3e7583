"""Leaf sequencing: an integer fluence map as a sum of MLC segments, with the least monitor units.

A leaf pair needs at least the sum of its row's rises, so the map needs the largest such sum, its complexity. Following
Engel (2005), each segment takes the most units by which the complexity can fall one for one. That reaches the least
total, and keeps the segments few. Leaves may pass their neighbours' opposites (interdigitate).
"""

from dataclasses import dataclass

import numpy as np

from bixel.solvers.compiled import inlined, kernel
from bixel.solvers.terms import Rows


@dataclass(frozen=True)
class Segment:
    """Row r is open on the columns left[r] ≤ c < right[r]."""

    units: int
    left: Rows
    right: Rows


def sequence(levels: Rows) -> list[Segment]:
    """`levels` is leaf pairs × columns, with no entry below 0."""
    if levels.min(initial=0) < 0:
        raise ValueError("A fluence map cannot be negative.")
    rest, segments = np.pad(levels.astype(np.int64), ((0, 0), (1, 1))), []
    while rest.any():
        left, right, gaps = np.zeros((3, len(rest)), dtype=np.int64)
        segments.append(Segment(int(_take_segment(rest, left, right, gaps)), left, right))
    return segments


@inlined
def _most_units(rise: int, fall: int, lowest: int, gap: int) -> int:
    """For an opening with that rise at its left edge, fall at its right and lowest level. `gap` is how far the row's
    complexity lies under the map's: units beyond the rise, and beyond the fall, each use some of it up."""
    low, high = min(rise, fall), max(rise, fall)
    return min(lowest, low + gap if gap <= high - low else (low + high + gap) // 2)


@kernel
def _take_segment(rest: Rows, left: Rows, right: Rows, gaps: Rows) -> int:
    """Choose a segment and subtract it. `rest` has a column of zeros on either side, and `gaps` is room to work in."""
    pairs, width = rest.shape
    complexity = units = 0
    for row in range(pairs):  # array functions would take seconds to compile
        gaps[row] = 0
        for column in range(1, width):
            gaps[row] += max(0, rest[row, column] - rest[row, column - 1])
            units = max(units, rest[row, column])
        complexity = max(complexity, gaps[row])
    for row in range(pairs):
        gaps[row] = complexity - gaps[row]
    for choosing in (False, True):
        for row in range(pairs):
            levels, most, merit = rest[row], gaps[row], -1  # a row may stay closed for as many units as its gap
            for start in range(1, width - 1):
                rise, lowest = levels[start] - levels[start - 1], levels[start]
                for stop in range(start + 1, width if rise > 0 else 0):
                    lowest, fall = min(lowest, levels[stop - 1]), levels[stop - 1] - levels[stop]
                    if lowest == 0:
                        break
                    if fall <= 0:
                        continue
                    possible = _most_units(rise, fall, lowest, gaps[row])
                    most = max(most, possible)
                    # Best is an opening that flattens its edges, and then a long one.
                    score = ((rise == units) + (fall == units)) * width + stop - start
                    if choosing and possible >= units and score > merit:
                        merit, left[row], right[row] = score, start - 1, stop - 1
            units = min(units, most)
    for row in range(pairs):
        for column in range(left[row] + 1, right[row] + 1):
            rest[row, column] -= units
    return int(units)
