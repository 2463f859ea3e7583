"""What a page that is mailed may hold of a patient: the treated slices, and no skin from which to render a face.

Space is cut into cubes. Those that hold any of the air around the patient, or lie close to it, are hidden: there the
page has only each cube's mean, interpolated. Nothing finer is kept, so no sharpening brings the skin back. The whole
skin is hidden, since nothing tells for sure where a face is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Grid, Singles, average_onto
from bixel.datasets.store.case import Case
from bixel.pipeline.report.slices.volumes import Volume, along
from bixel.pipeline.result import Result

CUBE_MM = 12.0
TREATED_SHARE = 0.2  # of a plan's highest dose: a slice that gets so much is treated
MARGIN_MM = 10.0  # beyond the treated slices
THIN_MM = 3.0  # half the thickness of what may lie on the skin, such as a mask, and not count as the patient
FEW_CUBES = 30  # a structure in no more hidden cubes, such as an eye or a parotid, is too small to show a face


@dataclass(frozen=True, eq=False)
class Veil:
    """For the plans of one case. Each method gives a volume's treated slices, blurred in the hidden cubes."""

    case: Case
    grid: Grid  # of the dose
    results: Sequence[Result]

    def density(self, volume: Volume) -> Volume:
        return self._blurred(volume, self._means(volume))

    def dose(self, values: Floats) -> Volume:
        """The means are of the patient alone, or the air would pull them down."""
        volume = Volume(self.grid, values)
        patient = self._means(Volume(self.grid, self.case.calculated | (values != 0)))
        return self._blurred(volume, self._means(volume), patient)

    def structure(self, volume: Volume) -> Volume | None:
        """Whatever its name: a target that is cropped to the skin shows it as well as the body's outline does."""
        low, high = volume.grid.bounds_mm[:, 0]
        if high <= self.slices_mm[0] or low >= self.slices_mm[1]:
            return None
        means = self._means(volume)
        is_small = np.count_nonzero(means[self.hidden.values]) <= FEW_CUBES
        return self._treated(volume) if is_small else self._blurred(volume, means)

    def shows(self, points_mm: Singles) -> NDArray[np.bool_]:
        """Of points as (x, y, z): whether the page may hold the dose there as it is."""
        z, cubes = points_mm[:, 2], np.rint(self._cubes.steps_of(points_mm)).astype(np.intp)
        hidden = self.hidden.values.ravel()[np.ravel_multi_index(tuple(cubes), self._cubes.shape, mode="clip")]
        return np.asarray(~hidden & (self.slices_mm[0] <= z) & (z <= self.slices_mm[1]))

    @cached_property
    def slices_mm(self) -> Floats:
        """From where to where along z the page holds anything: the targets, and the dose."""
        z, treated = self.grid.axis_mm(0), np.zeros(self.grid.shape[0], dtype=bool)
        for result in self.results:
            peaks = result.evaluation.dose.values.reshape(len(z), -1).max(axis=1)
            treated |= peaks > TREATED_SHARE * peaks.max()
        for name in self.case.targets:
            treated[self.case.structures[name] // (self.grid.size // len(z))] = True
        reached = z[treated] if treated.any() else z[:1]
        return np.array([reached[0] - MARGIN_MM, reached[-1] + MARGIN_MM])

    @cached_property
    def hidden(self) -> Volume:
        """The cubes that the skin may pass through, and all beyond it."""
        outside = self._outside()
        return Volume(self._cubes, average_onto(outside.values, outside.grid, self._cubes) > 0)

    @cached_property
    def _cubes(self) -> Grid:
        """Fixed in the patient's coordinates, so that several reports together tell no more than one."""
        low, high = np.floor(self._bounds_mm[0] / CUBE_MM), np.ceil(self._bounds_mm[1] / CUBE_MM)
        first, last = self.slices_mm / CUBE_MM
        low[0], high[0] = max(low[0], np.floor(first) - 1), min(high[0], np.ceil(last) + 1)
        return Grid.of(high - low, [CUBE_MM] * 3, (low + 0.5) * CUBE_MM)

    @property
    def _bounds_mm(self) -> Floats:
        """Of the dose and the CT together."""
        corners = [self.grid.bounds_mm, self.case.image.grid.bounds_mm] if self.case.image else [self.grid.bounds_mm]
        return np.array([np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))])

    def _outside(self) -> Volume:
        """All that is not well within the patient, by the CT and the body's outline. Lungs are within."""
        from scipy import ndimage

        from bixel.datasets.importers.names import BODY_NAME
        from bixel.datasets.importers.outline import BODY_SHARE, SOLID_DENSITY, filled

        case, image, bounds = self.case, self.case.image, self._cubes.bounds_mm
        if image is None:
            rows = Volume(self.grid, case.calculated).within(bounds)
            grid, solid = rows.grid, rows.values
        else:
            ct = Volume(image.grid, image.density).within(bounds)
            grid, solid = ct.grid, ct.values > SOLID_DENSITY
            drawn = [name for name, voxels in case.structures.items() if len(voxels)]
            for name in filter(BODY_NAME.search, drawn):  # under a bolus, only the outline tells the skin
                outline = filled(case.shape_of(name).onto(grid) > 0.5)
                within = solid & (outline | ~outline.any(axis=(1, 2), keepdims=True))
                if np.count_nonzero(within) >= BODY_SHARE * np.count_nonzero(solid):
                    solid = within
        size = [1, *(1 + 2 * int(THIN_MM // step) for step in grid.spacing_mm[1:])]
        return Volume(grid, ~filled(ndimage.minimum_filter(solid, size)))

    def _means(self, volume: Volume) -> Singles:
        """Over as much of each cube as lies between the first slice and the last: the patient does not end there."""
        part, (low, high) = volume.within(self._cubes.bounds_mm), self._bounds_mm[:, 0]
        z = self._cubes.axis_mm(0)
        covered = (np.minimum(z + CUBE_MM / 2, high) - np.maximum(z - CUBE_MM / 2, low)) / CUBE_MM
        means = average_onto(part.values, part.grid, self._cubes) / covered.clip(1e-3)[:, None, None]
        return np.asarray(means, dtype=np.float32)

    def _treated(self, volume: Volume) -> Volume:
        bounds = volume.grid.bounds_mm
        bounds[:, 0] = self.slices_mm
        return volume.within(bounds)

    def _blurred(self, volume: Volume, means: NDArray[Any], patient: Singles | None = None) -> Volume:
        """With the share of each cube that is `patient`, the values end at the blurred skin, and do not fade."""
        part = self._treated(volume)
        blurred = self._interpolated(means, part.grid)
        if patient is not None:
            shares = self._interpolated(patient, part.grid)
            blurred = np.where(shares >= 0.5, blurred / shares.clip(0.5), 0)
        if part.values.dtype.kind != "f":
            blurred = np.rint(blurred).clip(max=part.values.max()).astype(part.values.dtype)
        steps = ((part.grid.axis_mm(n) - self._cubes.bounds_mm[0, n]) // CUBE_MM for n in range(3))
        cubes = [own.clip(0, count - 1).astype(np.intp) for own, count in zip(steps, self._cubes.shape, strict=True)]
        return Volume(part.grid, np.where(self.hidden.values[np.ix_(*cubes)], blurred, part.values))

    def _interpolated(self, means: NDArray[Any], grid: Grid) -> Singles:
        for axis in (2, 1, 0):
            means = along(means, axis, self._cubes, axis, grid.axis_mm(axis))
        return means


def veils_of(results: Sequence[Result]) -> list[Veil | None]:
    """One for each result that has a grid. Those of one case share theirs, as their planes move together."""
    veils = {
        case.id: Veil(case, case.grid, [result for result in results if result.case.id == case.id])
        for case in (result.case for result in reversed(results))
        if case.grid
    }
    return [veils.get(result.case.id) for result in results]
