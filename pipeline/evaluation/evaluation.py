"""What a dose gives to the structures of a case, as they were drawn."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.system import CPU_COUNT
from numpy.typing import NDArray

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats, Grid, Singles, tissue
from bixel.datasets.anatomy.samples import holds, samples_of
from bixel.datasets.anatomy.shape import Shape
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goals import Goal, metric_goal
from bixel.pipeline.evaluation.dvh import (
    Statistics,
    cumulative_percent,
    dose_at_volume,
    dose_levels,
    doses_at_volumes,
    volume_at_dose,
)
from bixel.pipeline.evaluation.goals import checked_goal, value_of
from bixel.pipeline.evaluation.indices import index_of
from bixel.workers.threads import in_threads

if TYPE_CHECKING:
    import pyarrow

TAIL, FINE_CC = 100, 0.001  # fewer samples than this, each for more than that, are too few to measure a spot
NEAR = 0.8  # of an isodose: a finer dose may reach it beside a voxel that has this much


class Evaluation:
    """A dose's figures. `prescription`, in Gy for each target, is what a % refers to. EQD2 needs `fractions`."""

    def __init__(
        self, case: Case, dose: Dose, prescription: Mapping[str, float] | None = None, fractions: int | None = None
    ) -> None:
        self.case, self.dose = case, dose
        self.fractions: int | None = fractions or case.defaults.get("delivery", {}).get("fractions")
        self.prescription = dict(prescription or case.defaults.get("prescription", {}))
        self._doses: dict[tuple[str, ...], tuple[Floats, Floats]] = {}
        self._on_surfaces: dict[tuple[str, ...], Floats] = {}
        self._extremes: dict[tuple[object, ...], float] = {}

    def __repr__(self) -> str:
        return f"Evaluation({self.case!r})"

    @property
    def courses(self) -> tuple["Evaluation", ...]:
        """Those that it is the sum of, each with its own `fractions`. A result's own comes first."""
        return (self,)

    def metric(self, structure: str, metric: str) -> float:
        """A goal's metric, such as "D95%", "Dmax EQD2(3)", "V20Gy" or "CI". A dose is in Gy, and a V in %."""
        if not (isinstance(structure, str) and isinstance(metric, str)):
            raise InputError('Give a structure and a metric as text, as in metric("PTV", "D95%").')
        return self.value(metric_goal(self.case, structure, metric, self.prescription, self.fractions))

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
                self._doses[key] = self.at(samples.points_mm), samples.weights
        return self._doses[key]

    def on_surface(self, name: str, exclude: Sequence[str] = ()) -> Floats:
        """The doses at `case.surface`."""
        if (key := (name, *exclude)) not in self._on_surfaces:
            self._on_surfaces[key] = self.at(self.case.surface(name, exclude))
        return self._on_surfaces[key]

    def dose_at(self, name: str, percent: float, exclude: Sequence[str] = ()) -> float:
        """The highest dose that at least so much of the structure receives. At 0 and 100%, its surface counts."""
        gy, weights = self.doses(name, exclude)
        if self.case.by_voxels(name):
            return dose_at_volume(gy, percent)
        sign, beyond = (1, percent) if percent < 50 else (-1, 100 - percent)
        if not beyond:
            if (key := (name, sign, *exclude)) not in self._extremes:
                self._extremes[key] = self._extreme(name, exclude, sign)
            return self._extremes[key]
        if (count := beyond / 100 * len(gy)) < TAIL and weights[0] > FINE_CC:
            tail, tail_weights = self._tail(name, exclude, sign, _ranked(gy, sign, 2 * count + 10))
            return _ranked(tail, sign, count * weights[0] / tail_weights[0])
        return dose_at_volume(gy, percent)

    def volume_at(self, name: str, dose_gy: float, exclude: Sequence[str] = ()) -> float:
        """The percentage of the structure that receives so much or more."""
        gy, weights = self.doses(name, exclude)
        if self.case.by_voxels(name) or weights[0] <= FINE_CC or np.count_nonzero(gy >= dose_gy) >= TAIL:
            return volume_at_dose(gy, dose_gy)
        tail, tail_weights = self._tail(name, exclude, 1, min(dose_gy, gy.max()))
        return float(100 * tail_weights[tail >= dose_gy].sum() / weights.sum())

    def _extreme(self, name: str, exclude: Sequence[str], sign: int) -> float:
        """An interpolated dose has its extremes at its nodes, or on the surface. Scattered samples pass both by."""
        gy, weights = self.doses(name, exclude)
        if self.dose.source and weights[0] > FINE_CC:  # its nodes are not the case's
            gy = self._tail(name, exclude, sign, _ranked(gy, sign, TAIL))[0]
        worst = float((sign * np.concatenate([gy, self.on_surface(name, exclude)])).max())
        shape = self.case.shape_of(name, exclude)
        nodes = self.nodes_beyond(shape.grid, sign, sign * worst)
        return sign * float((sign * self.at(nodes[holds(shape, nodes)])).max(initial=worst))

    def place_of_extreme(self, name: str, sign: int) -> Singles:
        """Where the structure is hottest (`sign` 1) or coldest (−1), as (x, y, z) in mm."""
        case, gy = self.case, self.doses(name)[0]
        if case.by_voxels(name):
            return np.asarray(self._grid.points_mm(case.structures[name][[np.argmax(sign * gy)]])[0], dtype=np.float32)
        shape = case.shape_of(name)
        nodes = self.nodes_beyond(shape.grid, sign, self.dose_at(name, 50 - 50 * sign) - sign * 1e-3)
        nodes = nodes[holds(shape, nodes)]
        parts = [
            (case.samples(name).points_mm, gy),
            (case.surface(name), self.on_surface(name)),
            (nodes, self.at(nodes)),
        ]
        points, doses = max((own for own in parts if len(own[1])), key=lambda own: (sign * own[1]).max())
        return np.asarray(points[np.argmax(sign * doses)], dtype=np.float32)

    def _tail(self, name: str, exclude: Sequence[str], sign: int, dose_gy: float) -> tuple[Floats, Floats]:
        """Doses and weights as in `doses`, but of only a part, which holds all that is at or beyond that dose."""
        shape, (gy, _) = self.case.shape_of(name, exclude), self.doses(name, exclude)
        sampled = self.case.samples(name, exclude).points_mm[sign * gy >= sign * dose_gy]
        part = samples_of(
            shape.within(self._around(np.concatenate([sampled, self.nodes_beyond(shape.grid, sign, dose_gy)])))
        )
        return self.at(part.points_mm), part.weights

    def hottest(self, volume_cc: float) -> float:
        """The highest dose that so much of the patient receives, in or outside the structures."""
        grid, fine = self._grid, self.dose.fine
        node_cc = self.dose.refinement.lattice.voxel_cc if self.dose.refinement else grid.voxel_cc
        nodes = self.dose.values.ravel() if fine is None else np.concatenate([self.dose.values.ravel(), fine])
        least = _ranked(nodes[nodes >= NEAR * nodes.max()], 1, TAIL + 10 * volume_cc / node_cc)
        part = samples_of(self._around(self.nodes_beyond(grid, 1, 0.999999 * least)))
        return _ranked(self.at(part.points_mm), 1, volume_cc / part.weights[0]) if len(part.weights) else 0.0

    def _around(self, points_mm: Singles) -> Shape:
        """The voxels at and beside those that hold the points."""
        grid = self._grid
        near = np.zeros(grid.shape, dtype=bool)
        steps = np.rint(grid.steps_of(points_mm)).astype(np.intp)
        near.ravel()[np.ravel_multi_index(tuple(steps), grid.shape, mode="clip")] = True
        for axis in range(3):
            turned = np.moveaxis(near, axis, 0)
            turned[1:] |= turned[:-1].copy()
            turned[:-1] |= turned[1:].copy()
        return Shape.of_voxels(grid, np.flatnonzero(near))

    def nodes_beyond(self, region: Grid, sign: int, dose_gy: float) -> Singles:
        """The voxel centres and fine nodes in and beside a region, where the dose is beyond that."""
        grid, values = self._grid, self.dose.values.reshape(self.case.shape)
        least, most = (region.bounds_mm - grid.origin_mm) / grid.spacing_mm
        box = tuple(slice(max(0, int(a)), min(n, int(b) + 2)) for a, b, n in zip(least, most, grid.shape, strict=True))
        known = self.case.calculated[box] | (values[box] != 0)
        points = grid.part(box).points_mm(np.flatnonzero(known & (sign * values[box] > sign * dose_gy)))
        if self.dose.refinement and self.dose.fine is not None:
            fine = self.dose.refinement.points_mm[np.flatnonzero(sign * self.dose.fine > sign * dose_gy)]
            for axis, (low, high) in enumerate(grid.part(box).bounds_mm.T[::-1]):
                fine = fine[np.flatnonzero((low <= fine[:, axis]) & (fine[:, axis] <= high))]
            points = np.concatenate([points, fine])
        return points.astype(np.float32)

    @property
    def _grid(self) -> Grid:
        if self.case.grid is None:
            raise InputError("The case has no grid, so its dose has no places.")
        return self.case.grid

    def mean(self, name: str) -> float:
        return float(self.doses(name)[0].mean())

    def highest(self) -> float:
        """The highest dose in any structure."""
        return max(in_threads(lambda name: self.dose_at(name, 0), list(self._names()), CPU_COUNT), default=0.0)

    def isodose_volume(self, dose_gy: float, region: NDArray[np.bool_] | None = None, *, whole_voxels: bool) -> float:
        """How much of the patient, or of a region, receives so much or more, in the unit of the weights of `doses`."""
        from scipy import ndimage

        case, values = self.case, self.dose.values.reshape(self.case.shape)
        near = (values >= NEAR * dose_gy) & (True if region is None else region)
        if whole_voxels or case.grid is None or not near.any():
            return int(np.count_nonzero(near & (values >= dose_gy))) * (case.voxel_cc or 1.0)
        tight = zip(ndimage.find_objects(near.view(np.uint8))[0], near.shape, strict=True)
        box = tuple(slice(max(own.start - 2, 0), min(own.stop + 2, size)) for own, size in tight)
        grid, values, patient = case.grid.part(box), values[box], case.calculated[box]
        if not case.image or case.structures_only:
            patient = patient | (tissue(case.image, grid).reshape(grid.shape) if case.image else values > 0)
        patient = patient if region is None else patient & region[box]
        within = patient & ndimage.minimum_filter(values >= dose_gy, 3)
        crossed = np.flatnonzero(patient & ~within & ndimage.maximum_filter(values >= NEAR * dose_gy, 3))
        share = 0.0
        if len(crossed):
            share = float(np.mean(self.at(samples_of(Shape.of_voxels(grid, crossed)).points_mm) >= dose_gy))
        return (int(np.count_nonzero(within)) + share * len(crossed)) * grid.voxel_cc

    def value(self, goal: Goal, exclude: Sequence[str] = ()) -> float:
        """The goal's metric, in the unit of its bound."""
        asked, name = goal.requirement, goal.structure
        if asked.is_index:
            return index_of(self, goal)
        if asked.metric == "D":
            return goal.from_gy(self.dose_at(name, goal.to_percent(asked.at), exclude))
        if asked.metric == "V":
            return goal.from_percent(self.volume_at(name, goal.to_gy(asked.at), exclude))
        return value_of(goal, self.doses(name, exclude)[0])

    def goals(self, goals: Iterable[Goal]) -> list[dict[str, Any]]:
        return [checked_goal(goal, self.value(goal)) for goal in goals]

    def statistics(self) -> dict[str, Statistics]:
        def of(name: str) -> Statistics:
            d98, d95, median, d5, d2 = doses_at_volumes(self.doses(name)[0], [98, 95, 50, 5, 2])
            low, high = self.dose_at(name, 100), self.dose_at(name, 0)
            size = len(self.case.structures[name]), self.case.volume_cc(name) if self.case.grid else None
            return Statistics(*size, low, d98, d95, median, d5, d2, high, self.mean(name))

        names = list(self._names())
        return dict(zip(names, in_threads(of, names, CPU_COUNT), strict=True))

    def _names(self) -> Iterator[str]:
        return (name for name, voxels in self.case.structures.items() if len(voxels))

    @cached_property
    def at(self) -> Callable[[Singles], Floats]:
        """Gives the dose at points, one (x, y, z) a row, in mm."""
        from bixel.pipeline.evaluation.interpolation import Interpolator  # Numba is slow to import

        return self.dose.source or Interpolator(self.case, self.dose)


def _ranked(gy: Floats, sign: int, count: float) -> float:
    """The dose that so many samples reach, counted from the hottest (`sign` 1) or from the coldest (−1)."""
    share = min(100.0, 100 * count / len(gy))
    return dose_at_volume(gy, share if sign > 0 else 100 - share)
