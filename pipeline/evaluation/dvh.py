"""Dose-volume histograms and statistics. A voxel counts whole, at its own dose: nothing is interpolated."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.case import Case
from bixel.datasets.grid import Floats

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


def structure_doses(case: Case, dose: Floats) -> Iterator[tuple[str, Floats]]:
    """The name and the voxel doses of each structure that is not empty."""
    flat = dose.ravel()
    return ((name, flat[voxels]) for name, voxels in case.structures.items() if len(voxels))


def highest_structure_dose(case: Case, dose: Floats) -> float:
    return max((float(doses.max()) for _, doses in structure_doses(case, dose)), default=0.0)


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
    if highest_gy <= 0:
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


def dvh_columns(case: Case, dose: Floats) -> dict[str, NDArray[Any]]:
    """Cumulative DVHs in long form: structure, dose_gy, volume_percent, and volume_cc where there is a grid."""
    levels = dose_levels(float(dose.max(initial=0)))
    curves = {name: cumulative_percent(doses, levels) for name, doses in structure_doses(case, dose)}
    percent = np.concatenate([levels[:0], *curves.values()])
    columns = {
        "structure": np.repeat(np.array(list(curves), dtype=object), len(levels)),
        "dose_gy": np.tile(levels, len(curves)),
        "volume_percent": percent,
    }
    if case.voxel_cc is not None:
        whole_cc = np.repeat([len(case.structures[name]) * case.voxel_cc for name in curves], len(levels))
        columns["volume_cc"] = percent / 100 * whole_cc
    return columns


def statistics(case: Case, dose: Floats) -> dict[str, Statistics]:
    table = {}
    for name, doses in structure_doses(case, dose):
        d98, d95, median, d5, d2 = doses_at_volumes(doses, [98, 95, 50, 5, 2])
        volume_cc = None if case.voxel_cc is None else len(doses) * case.voxel_cc
        low, high, mean = float(doses.min()), float(doses.max()), float(doses.mean())
        table[name] = Statistics(len(doses), volume_cc, low, d98, d95, median, d5, d2, high, mean)
    return table
