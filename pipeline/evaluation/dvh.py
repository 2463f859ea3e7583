"""Dose-volume figures of doses that each stand for an equal volume: those of samples, or of whole voxels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Floats

MAX_LEVELS = 1000


@dataclass(frozen=True)
class Statistics:
    """One structure's size, and its doses in Gy."""

    voxels: int
    volume_cc: float | None
    min: float
    d98: float
    d95: float
    median: float
    d5: float
    d2: float
    max: float
    mean: float


def doses_at_volumes(doses: Floats, percents: Sequence[float]) -> list[float]:
    """For each percentage, the highest dose that at least so much of the structure receives."""
    # Rounded first, or 7% of 100 voxels could come to 7.000000000000001 and so to 8.
    hottest = [math.ceil(round(percent * len(doses) / 100, 6)) for percent in percents]
    places = [len(doses) - min(max(count, 1), len(doses)) for count in hottest]
    # Always several places: for a single one NumPy takes a vectorised path that is 20 times slower on a body's zeros.
    work = np.partition(doses, [*places, len(doses) - 1])
    return [float(work[place]) for place in places]


def dose_at_volume(doses: Floats, percent: float) -> float:
    return doses_at_volumes(doses, [percent])[0]


def volume_at_dose(doses: Floats, dose_gy: float) -> float:
    """The percentage of the structure that receives `dose_gy` or more."""
    return 100 * int(np.count_nonzero(doses >= dose_gy)) / len(doses)


def dose_levels(highest_gy: float) -> Floats:
    """Round doses, evenly spaced, from 0 to the first above `highest_gy`."""
    if highest_gy < 1e-300:  # no dose, or too little to cut into steps
        return np.array([0.0, 1.0])
    exponent = math.floor(math.log10(highest_gy / MAX_LEVELS))
    step = next(step for step in (1, 2, 5, 10, 20) if highest_gy / (step * 10.0**exponent) < MAX_LEVELS)
    levels = np.round(np.arange(MAX_LEVELS + 2) * step * 10.0**exponent, -exponent)
    return levels[: np.searchsorted(levels, highest_gy, side="right") + 1]


def cumulative_percent(doses: Floats, levels: Floats) -> Floats:
    """`volume_at_dose` at each of `dose_levels`, in one pass."""
    bins = np.clip(np.rint(doses / levels[1]), 0, len(levels) - 1).astype(np.intp)
    bins += doses >= levels[bins]  # the nearest level, then an exact comparison: a division alone could round across
    counts = np.bincount(bins, minlength=len(levels) + 1)
    percent: Floats = 100 * np.cumsum(counts[:0:-1])[::-1] / len(doses)
    return percent
