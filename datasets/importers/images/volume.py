"""An array that lies any way in the patient."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Grid

ASKEW_MM = 0.2  # how far a voxel may lie from where an upright grid puts it


@dataclass(frozen=True, eq=False)
class Volume:
    """Places and steps are (z, y, x) in DICOM's patient coordinates, as a grid's are."""

    values: NDArray[Any]
    steps_mm: Floats  # a row for each array axis
    origin_mm: Floats  # the centre of the first voxel

    @property
    def spacing_mm(self) -> Floats:
        return np.asarray(np.linalg.norm(self.steps_mm, axis=1))

    @property
    def is_askew(self) -> bool:
        return bool((self.steps_mm != np.diag(self.steps_mm.diagonal())).any())

    @property
    def bounds_mm(self) -> Floats:
        """The least (z, y, x) that the voxels reach, and the greatest."""
        sides, corner = self.steps_mm * np.c_[list(self.values.shape)], self.origin_mm - self.steps_mm.sum(axis=0) / 2
        return np.array([corner + sides.clip(max=0).sum(axis=0), corner + sides.clip(0).sum(axis=0)])

    @property
    def grid(self) -> Grid:
        """Of one that is `upright`: its own, or if it is askew, one that holds it."""
        if not self.is_askew:
            return Grid.of(self.values.shape, self.spacing_mm, self.origin_mm)
        low, high = self.bounds_mm
        return Grid.of((1, 1, 1), high - low, (low + high) / 2).with_spacing(self.steps_mm.diagonal().tolist())

    def upright(self) -> "Volume":
        """The same voxels, with their axes swapped and flipped to rise along z, y and x as nearly as they can."""
        cosines = np.abs(self.steps_mm) / self.spacing_mm[:, None]
        order = list(max(itertools.permutations(range(3)), key=lambda axes: cosines[list(axes)].trace()))
        values, steps = self.values.transpose(order), self.steps_mm[order]
        last, falling = np.array(values.shape) - 1, steps.diagonal() < 0
        origin = self.origin_mm + (last * falling) @ steps
        values, steps = np.flip(values, tuple(np.flatnonzero(falling))), np.where(falling[:, None], -steps, steps)
        lean = steps - np.diag(steps.diagonal())
        if (last + 1) @ np.abs(lean).max(axis=1) / 2 <= ASKEW_MM:
            origin, steps = origin + last @ lean / 2, steps - lean
        return Volume(values, steps.round(7), origin.round(4))  # headers hold single precision

    def part(self, box: Sequence[slice]) -> "Volume":
        start = np.array([side.start for side in box])
        return Volume(self.values[tuple(box)], self.steps_mm, self.origin_mm + start @ self.steps_mm)

    def cropped(self) -> "Volume":
        """The box around what is not 0."""
        plan = np.asarray(self.values.any(axis=0))
        used = [np.flatnonzero(line) for line in (self.values.any(axis=(1, 2)), plan.any(axis=1), plan.any(axis=0))]
        return self.part([slice(steps[0], steps[-1] + 1) if len(steps) else slice(0, 0) for steps in used])

    def sampled(self, grid: Grid, *, linear: bool) -> NDArray[Any]:
        """At a grid's voxel centres, with 0 outside."""
        from scipy import ndimage

        inverse = np.linalg.inv(self.steps_mm)
        matrix, offset = inverse.T * grid.spacing_mm, (grid.origin_mm - self.origin_mm) @ inverse
        return np.asarray(
            ndimage.affine_transform(self.values, matrix, offset, grid.shape, order=int(linear), mode="grid-constant")
        )
