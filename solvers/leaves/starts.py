"""Leaves for a descent to start from. From a sweep, small moves reach any fluence; small lesions need none."""

import math

import numpy as np

from bixel.solvers.leaves.track import LeafSequence
from bixel.solvers.terms import Vector

WINDOW, WINDOW_MM = 0.45, 45.0  # of the target's width, and at most: a descent is slow to narrow it
PACE = 0.65  # of the leaves' speed
USUAL_ROW = 45  # percentile of the rows' sums of rises: rougher rows are smoothed


def rises(fluence: Vector) -> Vector:
    """The weight that each row needs."""
    return np.asarray(np.maximum(np.diff(fluence, axis=1, prepend=0), 0).sum(axis=1))


def needed_weight(fluence: Vector) -> float:
    lit = rises(fluence)[fluence.any(axis=1)]
    return float(np.percentile(lit, USUAL_ROW)) if len(lit) else 0.0


def segments_for(track: LeafSequence, fluence: Vector) -> Vector:
    """Equal segments that sweep across a map of pairs × cells."""
    total = max(min(needed_weight(fluence), track.most_in_all), track.states * track.least_weight, 1e-6)
    fluence = np.maximum(fluence - 0.7 * track.transmission * total, 0)
    for _ in range(60):
        if not (rough := rises(fluence) > total).any():
            break
        rows = np.pad(fluence[rough], ((0, 0), (1, 1)), mode="edge")
        fluence[rough] = np.where(rows[:, 1:-1] > 0, 0.15 * (rows[:, :-2] + rows[:, 2:]) + 0.7 * rows[:, 1:-1], 0)
    u = track.first_mm + track.cell_mm * (np.arange(track.columns + 2) - 0.5)
    times, tips = total * (np.arange(track.states) + 0.5) / track.states, np.empty((2, track.states, len(fluence)))
    middle = float(np.average(u[1:-1], weights=fluence.sum(axis=0) + 1e-9))
    for pair, row in enumerate(np.pad(fluence, ((0, 0), (1, 1)))):
        if not row.any():
            tips[:, :, pair] = middle
            continue
        first, last = np.flatnonzero(row)[[0, -1]]
        steps, own = np.diff(row[first - 1 : last + 2], prepend=0), u[first - 1 : last + 2]
        # A place is shut when the left leaf passes it, and opened when the right one does.
        shut, opened = np.cumsum(np.maximum(steps, 0)), np.cumsum(np.maximum(-steps, 0))
        spare = max(total - shut[-1], 0) * np.linspace(0, 1, len(own)) + 1e-9 * np.arange(len(own))
        tips[:, :, pair] = np.interp(times, shut + spare, own), np.interp(times, opened + spare, own)
    return track.possible(track.packed(tips[0], tips[1], np.full(track.states, total / track.states)))


def sweeps_over(track: LeafSequence, low: Vector, high: Vector, phase: float) -> Vector:
    """A window that goes to and fro between the target's edges, which are control points × pairs, and NaN where a pair
    sees no target. `phase` is in sweeps."""
    assert track.step_mm
    seen = np.isfinite(low)
    width = float(np.percentile((high - low)[seen], 75)) if seen.any() else 1.0
    window = min(WINDOW, WINDOW_MM / width)
    steps = max(3, math.ceil((1 - window / 2) * width / (PACE * track.step_mm)))
    along = np.abs((np.arange(track.states) / steps + phase) % 2 - 1)[:, None]
    low, high = np.where(seen, low, 0), np.where(seen, high, 0)
    centre = low + (high - low) * (window / 4 + (1 - window / 2) * along)
    left, right = (
        np.maximum(centre - window / 2 * (high - low), low),
        np.minimum(centre + window / 2 * (high - low), high),
    )
    parked = (centre * seen).sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    left, right = np.where(seen, left, parked), np.where(seen, right, parked)
    return track.possible(track.packed(left, right, np.full(track.weights, min(1.0, track.most_weight))))


def around_lesions(track: LeafSequence, low: Vector, high: Vector) -> Vector:
    """Openings that fit the lesions, whose edges are lesions × control points × pairs, and NaN where a pair misses one.

    A pair that sees several takes the first. One that sees none is closed, and on its way to the next.
    """
    first, states = np.isfinite(low).argmax(axis=0)[None], np.arange(track.states)
    left, right = (np.take_along_axis(side, first, axis=0)[0] for side in (low, high))
    for pair, seen in enumerate(np.isfinite(left).T):
        centres = (left[seen, pair] + right[seen, pair]) / 2
        way = np.interp(states[~seen], states[seen], centres) if seen.any() else track.first_mm
        left[~seen, pair] = right[~seen, pair] = way
    return track.possible(track.packed(left, right, np.full(track.weights, min(1.0, track.most_weight))))
