"""What Monte Carlo has counted so far, and the dose that follows from it (docs/monte-carlo.md)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.dose import Dose, Refinement
from bixel.datasets.anatomy.grid import TISSUE_DENSITY, Floats, Indices, Singles, average_onto
from bixel.datasets.store.case import Case
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.workers.tasks.beams import anatomy_of
from bixel.workers.tasks.forward import dosed_voxels
from bixel.workers.tasks.histories import CAVITY

GROUPS = 10  # of batches. How they differ tells the noise of any figure
HIGH = 0.5  # of the highest dose
BLUR = 1.0  # voxels
SIGNIFICANT = 4.5  # standard errors: noise reaches that in a few voxels of a million


@dataclass(frozen=True, eq=False)
class Tally:
    """Its arrays are in Gy, and of the `dosed_voxels`."""

    case: Case
    refinement: Refinement | None
    own: Singles  # by Bixel's own engine, at the voxels' centres and then at the refinement's nodes
    own_means: Singles  # the same over each voxel, which is what Monte Carlo scores
    sums: Singles  # for each group, its batches' doses added up
    batches: int  # in each group

    @property
    def arrays(self) -> dict[str, Any]:
        return {"own": self.own, "own_means": self.own_means, "sums": self.sums}

    def plus(self, sums: Singles, batches: int) -> Self:
        return replace(self, sums=self.sums + sums, batches=self.batches + batches)

    @cached_property
    def uncertainty(self) -> float:
        """A voxel's standard error in the high-dose region, over its dose. Both are r.m.s."""
        groups = self.sums[:, high_doses(self.case, self.own_means)].astype(np.float64)
        return math.sqrt(groups.var(axis=0, ddof=1).sum() / GROUPS / (np.square(groups.mean(axis=0)).sum() or math.inf))

    @property
    def raw(self) -> Floats:
        return self._spread(self.sums.mean(axis=0) / self.batches)

    @property
    def raw_error(self) -> Floats:
        return self._spread(self.sums.std(axis=0, ddof=1) / self.batches / math.sqrt(GROUPS))

    @cached_property
    def own_dose(self) -> Dose:
        count = len(self.own_means)
        return Dose(self._spread(self.own[:count]), self.refinement, self.own[count:] if self.refinement else None)

    @cached_property
    def dose(self) -> Dose:
        return self._with(self._differences.mean(axis=0))

    def noisier(self, group: int) -> Dose:
        """The dose with as much noise again as is left in it, which is that group's."""
        mean = self._differences.mean(axis=0)
        return self._with(mean + (self._differences[group] - mean) / math.sqrt(GROUPS - 1))

    @cached_property
    def _differences(self) -> Singles:
        """Each group's from Bixel's own dose. That holds the steep gradients, so smoothing this blurs none."""
        differences = self.sums / np.float32(self.batches) - self.own_means
        return denoised(differences, self._voxels, self.case.shape, densities_of(self.case))

    def _with(self, difference: Singles) -> Dose:
        own, values = self.own_dose, self._spread(difference)
        fine = None
        if self.refinement and own.fine is not None:
            fine = (own.fine + Evaluation(self.case, Dose(values)).at(self.refinement.points_mm)).clip(0)
        return Dose((own.values + values).clip(0), self.refinement, fine)

    @property
    def _voxels(self) -> Indices:
        return dosed_voxels(anatomy_of(self.case.path, self.case.id))[0]

    def _spread(self, gy: Singles) -> Floats:
        values = np.zeros(self.case.voxels)
        values[self._voxels] = gy
        return values.reshape(self.case.shape)


def high_doses(case: Case, gy: Singles) -> NDArray[np.bool_]:
    """Which of the `dosed_voxels` have a high dose. None is of air, unless all are."""
    gy = gy * np.where(densities_of(case) > TISSUE_DENSITY, 1, 1e-6)
    return np.asarray(gy >= HIGH * gy.max())


@lru_cache(maxsize=1)
def densities_of(case: Case) -> Singles:
    anatomy = anatomy_of(case.path, case.id)
    return average_onto(anatomy.image.density, anatomy.image.grid, anatomy.grid).ravel()[dosed_voxels(anatomy)[0]]


def denoised(groups: Singles, voxels: Indices, shape: tuple[int, ...], densities: Singles) -> Singles:
    """Each group, smoothed but for the details of their mean that noise cannot explain. Thin voxels are the noisier."""
    from scipy import ndimage

    steps = np.array(np.unravel_index(voxels, shape))
    places, box = tuple(steps - steps.min(axis=1, keepdims=True)), np.zeros(np.ptp(steps, axis=1) + 1, np.float32)
    # pyradmc books the end of an electron's step where it was deflected to, which may be the next voxel. That doubles
    # the dose of a lone voxel of air, and so adds 1% to that of a voxel which is half as dense as the six around it.
    box[places] = densities.clip(CAVITY)
    scored = ndimage.laplace(box, mode="constant")[places] < 6 * box[places]
    weights = np.sqrt(densities.clip(CAVITY, 1)) * np.where(scored, 1, 1e-6).astype(np.float32)

    def blurred(values: Singles) -> Singles:
        box[places] = values
        return np.asarray(ndimage.gaussian_filter(box, BLUR, mode="constant", truncate=3)[places])

    smooth = np.array([blurred(weights * group) for group in groups]) / blurred(weights)
    details = groups - smooth
    # A voxel's own variance shows a lone spike, and its neighbours' keep a chance agreement from passing for a detail.
    variance = details.var(axis=0, ddof=1) / len(groups)
    variance = np.maximum(variance, blurred(weights * variance) / blurred(np.ones_like(weights)) / weights)
    kept = scored * (1 - SIGNIFICANT**2 * variance / (np.square(details.mean(axis=0)) + 1e-20)).clip(0)
    return np.asarray(smooth + kept * details)
