"""What a dose gives to the structures of a case, as they were drawn."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bixel.datasets.case import Case, tissue
from bixel.datasets.dose import Dose
from bixel.datasets.errors import InputError
from bixel.datasets.grid import Floats, Grid, Singles
from bixel.datasets.samples import holds, samples_of
from bixel.datasets.shape import Shape
from bixel.pipeline.aims.goals import Goal, metric_goal
from bixel.pipeline.evaluation.dvh import Statistics, cumulative_percent, dose_at_volume, dose_levels, doses_at_volumes
from bixel.pipeline.evaluation.goals import checked_goal, value_of
from bixel.pipeline.evaluation.indices import index_of

if TYPE_CHECKING:
    import pyarrow

TAIL = 100  # samples: too few to find the hot spot of a structure that has less than four to a voxel
NEAR = 0.8  # of an isodose: a finer dose may reach it beside a voxel that has this much


class Evaluation:
    """A dose's figures. `prescription`, in Gy for each target, is what a % refers to. EQD2 needs `fractions`."""

    def __init__(
        self, case: Case, dose: Dose, prescription: Mapping[str, float] | None = None, fractions: int | None = None
    ) -> None:
        self.case, self.dose = case, dose
        self.fractions: int | None = fractions or case.defaults.get("delivery", {}).get("fractions")
        self._prescription = dict(prescription or case.defaults.get("prescription", {}))
        self._doses: dict[tuple[str, ...], tuple[Floats, Floats]] = {}

    def __repr__(self) -> str:
        return f"Evaluation({self.case!r})"

    def metric(self, structure: str, metric: str) -> float:
        """A goal's metric, such as "D95%", "Dmax EQD2(3)", "V20Gy" or "CI". A dose is in Gy, and a V in %."""
        if not (isinstance(structure, str) and isinstance(metric, str)):
            raise InputError('Give a structure and a metric as text, as in metric("PTV", "D95%").')
        return self.value(metric_goal(self.case, structure, metric, self._prescription, self.fractions))

    def dvh(self) -> "pyarrow.Table":
        """Cumulative DVHs in long form: structure, dose_gy, volume_percent, and volume_cc where there is a grid."""
        import pyarrow

        levels = dose_levels(max(self.highest(), float(self.dose.values.max(initial=0))))
        names = list(self._names())
        percent = np.concatenate([levels[:0], *(cumulative_percent(self.doses(name)[0], levels) for name in names)])
        columns = {
            "structure": pyarrow.array(np.repeat(np.array(names, dtype=object), len(levels)), pyarrow.string()),
            "dose_gy": np.tile(levels, len(names)),
            "volume_percent": percent,
        }
        if self.case.grid:
            columns["volume_cc"] = percent / 100 * np.repeat([self.case.volume_cc(n) for n in names], len(levels))
        return pyarrow.table(columns)

    def doses(self, name: str, exclude: Sequence[str] = ()) -> tuple[Floats, Floats]:
        """The doses at `case.samples`, and their weights, which are all the same. With no grid, a row weighs 1."""
        if (key := (name, *exclude)) not in self._doses:
            if self.case.by_voxels(name):
                gy = self.dose.values.ravel()[self.case.voxels_outside(name, exclude)].astype(np.float64, copy=False)
                self._doses[key] = gy, np.full(len(gy), self.case.voxel_cc or 1.0)
            else:
                samples = self.case.samples(name, exclude)
                self._doses[key] = self._at(samples.points_mm), samples.weights
        return self._doses[key]

    def dose_at(self, name: str, percent: float) -> float:
        """The highest dose that at least so much of the structure receives."""
        gy, weights = self.doses(name)
        found = dose_at_volume(gy, percent)
        if (grid := self.case.grid) is None or self.case.by_voxels(name):
            return found
        if percent * len(gy) < 100 * TAIL and 4 * weights[0] > grid.voxel_cc:
            return max(found, dose_at_volume(self.dose.values.ravel()[self.case.structures[name]], percent))
        return self._extreme(name, grid, found, 1 if percent == 0 else -1) if percent in (0, 100) else found

    def _extreme(self, name: str, grid: Grid, sampled_gy: float, sign: int) -> float:
        """An interpolated dose has its peaks and pits at voxel centres, which scattered samples pass by."""
        voxels = self.case.structures[name]
        beyond = voxels[sign * self.dose.values.ravel()[voxels] > sign * sampled_gy]
        if not len(beyond):
            return sampled_gy
        points = grid.points_mm(beyond).astype(np.float32)
        gy = self._at(points[holds(self.case.shape_of(name), points)])
        return sign * float((sign * gy).max(initial=sign * sampled_gy))

    def mean(self, name: str) -> float:
        return float(self.doses(name)[0].mean())

    def highest(self) -> float:
        """The highest dose in any structure."""
        return max((self.dose_at(name, 0) for name in self._names()), default=0.0)

    def isodose_volume(self, dose_gy: float, *, whole_voxels: bool) -> float:
        """How much of the patient receives so much or more, in the unit of the weights of `doses`."""
        from scipy import ndimage

        case, values = self.case, self.dose.values.reshape(self.case.shape)
        if whole_voxels or case.grid is None:
            return int(np.count_nonzero(values >= dose_gy)) * (case.voxel_cc or 1.0)
        patient = case.calculated if case.image else case.calculated | (values > 0)
        if case.image and case.structures_only:
            patient = patient | tissue(case.image, case.grid).reshape(case.shape)
        within = patient & ndimage.minimum_filter(values >= dose_gy, 3)
        crossed = np.flatnonzero(patient & ~within & ndimage.maximum_filter(values >= NEAR * dose_gy, 3))
        share = 0.0
        if len(crossed):
            share = float(np.mean(self._at(samples_of(Shape.of_voxels(case.grid, crossed)).points_mm) >= dose_gy))
        return (int(np.count_nonzero(within)) + share * len(crossed)) * case.grid.voxel_cc

    def value(self, goal: Goal) -> float:
        """The goal's metric, in the unit of its bound."""
        if goal.requirement.is_index:
            return index_of(self, goal)
        if goal.requirement.metric == "D":
            return goal.from_gy(self.dose_at(goal.structure, goal.to_percent(goal.requirement.at)))
        return value_of(goal, self.doses(goal.structure)[0])

    def goals(self, goals: Iterable[Goal]) -> list[dict[str, Any]]:
        return [checked_goal(goal, self.value(goal)) for goal in goals]

    def statistics(self) -> dict[str, Statistics]:
        table = {}
        for name in self._names():
            d98, d95, median, d5, d2 = doses_at_volumes(self.doses(name)[0], [98, 95, 50, 5, 2])
            low, high = self.dose_at(name, 100), self.dose_at(name, 0)
            size = len(self.case.structures[name]), self.case.volume_cc(name) if self.case.grid else None
            table[name] = Statistics(*size, low, d98, d95, median, d5, d2, high, self.mean(name))
        return table

    def _names(self) -> Iterator[str]:
        return (name for name, voxels in self.case.structures.items() if len(voxels))

    @cached_property
    def _at(self) -> Callable[[Singles], Floats]:
        from bixel.pipeline.evaluation.interpolation import Interpolator  # Numba is slow to import

        return self.dose.source or Interpolator(self.case, self.dose)
