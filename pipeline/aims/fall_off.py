"""The terms that depend on where all targets lie: the fall-off around them, and ceilings within and beside them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.distance import distance_from
from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.store.case import Case
from bixel.pipeline.job.tables import FALL_OFF_MM, FALL_OFF_PERCENT, ObjectiveTable
from bixel.solvers.terms import Penalty, Term, VoxelTerm

LEVELS = 20  # tissue is grouped into steps of this fraction of the highest prescription

Mask = NDArray[np.bool_]
Labelled = Iterator[tuple[str, Term]]


def row_mask(case: Case, name: str) -> Mask:
    mask = np.zeros(len(case.order), dtype=bool)
    mask[case.rows(case.structures[name])] = True
    return mask


@dataclass
class Targets:
    case: Case
    doses: dict[str, float]
    reach_mm: float  # how far from them distances are needed

    @property
    def highest(self) -> float:
        return max(self.doses.values())

    @cached_property
    def inside(self) -> Mask:
        return np.asarray(np.any([row_mask(self.case, name) for name in self.doses], axis=0))

    @cached_property
    def distances(self) -> dict[str, Floats]:
        """Each row's from each target. With no grid, all other rows count as lying close by."""
        case = self.case
        if case.grid is None:
            return {name: np.where(row_mask(case, name), 0, FALL_OFF_MM[1]) for name in self.doses}
        return {
            name: distance_from(case.structures[name], case.grid, self.reach_mm)[case.order].astype(np.float64)
            for name in self.doses
        }

    def _allowed(self, distances_mm: Sequence[float], percents: Sequence[float], above: float = 0.0) -> Floats:
        """The most that any target with a dose `above` that allows each row."""
        allowed, shares = np.zeros(len(self.case.order)), np.divide(percents, 100)
        for name, dose in self.doses.items():
            if dose > above:
                allowed = np.maximum(allowed, dose * np.interp(self.distances[name], distances_mm, shares))
        return allowed

    def fall_off(self, table: ObjectiveTable) -> Labelled:
        highest, nearest = self.highest, np.min(list(self.distances.values()), axis=0)
        region = (nearest > table.beyond_mm) & (nearest <= (table.within_mm or np.inf))
        levels = np.ceil(self._allowed(table.distances_mm, table.percents) / highest * LEVELS - 1e-6) * highest / LEVELS
        # A larger body does not make a hot spot matter less.
        among = min(int(region.sum()), 10 * int(self.inside.sum()))
        for level in np.unique(levels[region]).tolist():
            term = VoxelTerm(np.flatnonzero(region & (levels == level)), Penalty(level, over=table.over), among)
            yield "Ring" if table.within_mm else "Normal tissue", term

    def lower_target(self, table: ObjectiveTable, rows: Indices) -> Labelled:
        """Beside a higher target the dose has to come down first."""
        most, own = max(self.highest, table.dose), self.doses.get(table.structure, 0.0)
        beside = self._allowed(FALL_OFF_MM, FALL_OFF_PERCENT, own)[rows] > table.dose * 1.001
        for where, part, dose in (("", rows[~beside], table.dose), (", beside a higher target", rows[beside], most)):
            if len(part):
                term = VoxelTerm(part, Penalty(dose, over=table.over), len(rows))
                yield f"{table.structure}{where}: dose ≤ {dose:g} Gy", term

    def ceiling(self, table: ObjectiveTable) -> Labelled:
        rows, penalty = np.arange(len(self.case.order)), Penalty(table.dose, over=table.over)
        yield f"Everywhere: a ceiling, dose ≤ {table.dose:g} Gy", VoxelTerm(rows, penalty, int(self.inside.sum()))
