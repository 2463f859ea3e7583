"""The task that simulates courses of treatment: each fraction in a random scenario, with a random dose error."""

from dataclasses import dataclass

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.solvers.limits.limit import Limit


@dataclass(frozen=True, eq=False)
class Course:
    doses: Floats  # scenarios × voxels, each as if the whole course fell in it
    probabilities: Floats
    fractions: int
    error_gy: float  # the deviation of a voxel's total dose that comes from the dose calculation
    structures: tuple[Indices, ...]  # columns of `doses`
    limits: tuple[Limit, ...]
    levels: Floats  # of the DVHs, evenly spaced from 0

    def dose(self, random: np.random.Generator) -> Floats:
        shares = random.multinomial(self.fractions, self.probabilities) / self.fractions
        # The fractions' errors are normal and independent, so their sum is drawn at once.
        return np.asarray(
            shares @ self.doses + (self.error_gy and random.normal(0, self.error_gy, self.doses.shape[1]))
        )


@dataclass(frozen=True, eq=False)
class Simulated:
    dvhs: Floats  # courses × structures × levels, in percent
    extremes: Floats  # courses × structures × (minimum, maximum)
    broken: Floats  # courses × limits: the percent of its voxels
    counts: list[Indices]  # for each limit, the courses in which each voxel broke it


def simulate(course: Course, seed: int, numbers: range, tolerance_gy: float) -> Simulated:
    """Each course has a random stream of its own, so the outcome does not depend on how they are shared out."""
    dvhs, extremes, broken = [], [], []
    counts = [np.zeros(limit.size, dtype=np.int64) for limit in course.limits]
    for number in numbers:
        dose = course.dose(np.random.default_rng([seed, number]))
        bins = np.clip(dose / course.levels[1], 0, len(course.levels) - 1).astype(np.int64)
        histograms = [
            np.bincount(bins[voxels], minlength=len(course.levels)) / len(voxels) for voxels in course.structures
        ]
        dvhs.append(100 * np.cumsum(np.array(histograms)[:, ::-1], axis=1)[:, ::-1])
        extremes.append([(dose[voxels].min(), dose[voxels].max()) for voxels in course.structures])
        past = [limit.excess(dose) > tolerance_gy for limit in course.limits]
        broken.append([100 * voxels.mean() for voxels in past])
        for count, voxels in zip(counts, past, strict=True):
            count += voxels
    return Simulated(np.array(dvhs), np.array(extremes), np.array(broken), counts)
