"""From a job's [[limit]] tables to limits on the rows of a case's matrices, and how well a dose keeps them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.edges import edge_of
from bixel.pipeline.aims.goal_terms import dvh_point, excused_percent, goal_limit
from bixel.pipeline.aims.goals import Goal, prescribed_goal
from bixel.pipeline.aims.objectives import doses_by_row, structure_rows
from bixel.pipeline.job.limit_tables import LimitTable
from bixel.pipeline.job.tables import ObjectiveTable
from bixel.solvers.limits.limit import Limit
from bixel.solvers.points import NO_POINTS

MET_GY = 0.01  # a limit counts as met where no voxel passes it by more than this
INSIDE_GY = 1.05 * MET_GY  # so a `require`, which is to hold exactly, is moved in by this
_KINDS = {"min": (-1, False), "max": (1, False), "mean_min": (-1, True), "mean_max": (1, True)}


@dataclass(frozen=True)
class NamedLimit:
    structure: str
    kind: str  # the job's key; for a `require`, the key that says the same, or "volume_min" or "volume_max"
    limit: Limit
    relax: bool
    exclude: tuple[str, ...] = ()
    owners: Indices | None = field(default=None, compare=False)  # for each point of its edge, the nearest of its voxels
    goal: Goal | None = None  # of a `require`
    of_voxels: bool = False  # each voxel has its own dose, so it holds at their centres alone

    @property
    def at_centres(self) -> Limit:
        return replace(self.limit, edge=NO_POINTS)

    def by_voxel(self, excess: Floats) -> Floats:
        """From one value for each voxel and each point of the edge, each voxel's worst."""
        own = excess[: len(self.limit.rows)].copy()
        if self.owners is not None and len(excess) > len(own):
            np.maximum.at(own, self.owners, excess[len(own) :])
        return own

    @property
    def dose(self) -> float:
        return self.limit.penalty.dose

    @property
    def facts(self) -> dict[str, Any]:
        told = {"require": self.goal.requirement.text, "dose": dvh_point(self.goal)[0]} if self.goal else {}
        if self.of_voxels:
            told = {"require": f"{'≤' if self.limit.sign > 0 else '≥'} each voxel's own dose"}
        return {"structure": self.structure, "kind": self.kind, "dose": self.dose} | told

    @property
    def text(self) -> str:
        return f"{self.structure} {self.facts.get('require') or f'{self.kind} = {self.dose:g} Gy'}"


def bind_limits(
    case: Case, tables: Sequence[LimitTable], doses: dict[str, float], fractions: int | None = None
) -> list[NamedLimit]:
    """`doses` is the prescription, which a dose in % refers to."""
    bound = []
    for table in tables:
        name = case.structure_name(table.structure)
        exclude = tuple(map(case.structure_name, table.exclude))
        rows = structure_rows(case, name, exclude)
        for kind, (sign, mean) in _KINDS.items():
            if (dose := getattr(table, kind)) is not None and (dose or sign > 0):
                bound.append(NamedLimit(name, kind, Limit(rows, sign, dose, mean, table.weight), table.relax, exclude))
            if not mean and (paths := getattr(table, f"{kind}_from")):
                limit = Limit(rows, sign, doses_by_row(case, paths, rows), weight=table.weight)
                bound.append(NamedLimit(name, kind, limit, table.relax, exclude, of_voxels=True))
        if table.require is not None:
            goal = prescribed_goal(case, name, table.require, doses, fractions)
            if not goal.requirement.is_plain:
                raise InputError(f"{table.require!r} on {name!r} can be checked, but not held. Make it a [[goal]].")
            if exclude and goal.volume_cc:
                whole = case.by_voxels(name)
                left = len(rows) * (case.voxel_cc or 1) if whole else float(case.samples(name, exclude).weights.sum())
                goal = replace(goal, volume_cc=left)
            limit = _required(case, goal, exclude, table.weight, finely=False)
            measure = "mean_" if limit.mean else "volume_" * bool(excused_percent(goal))
            kind = measure + ("max" if limit.sign > 0 else "min")
            if limit.dose > 0:
                bound.append(NamedLimit(name, kind, limit, table.relax, exclude, goal=goal))
            elif limit.sign > 0:
                raise InputError(
                    f"No plan can keep the limit {table.require!r} on {name!r}: scatter reaches everywhere."
                )
    return bound


def _required(case: Case, goal: Goal, exclude: tuple[str, ...], weight: float, *, finely: bool) -> Limit:
    limit = goal_limit(case, goal, exclude, finely=finely)
    if limit.filling:  # in a least change, each of its voxels counts
        weight *= len(limit.rows) / len(limit.filling.places)
    return replace(limit, dose=limit.penalty.dose - limit.sign * INSIDE_GY, weight=weight)


def with_edge(case: Case, named: NamedLimit) -> NamedLimit:
    from scipy.spatial import KDTree

    if named.goal and named.limit.excused and case.grid:
        named = replace(named, limit=_required(case, named.goal, named.exclude, named.limit.weight, finely=True))
    if named.limit.single or named.of_voxels or not case.grid:
        return named
    edge, points_mm = edge_of(case, named.structure, named.exclude)
    if not len(edge):
        return named
    owners = KDTree(case.grid.points_mm(case.order[named.limit.rows])).query(points_mm)[1]
    return replace(named, limit=replace(named.limit, edge=edge), owners=owners)


def least_doses(limits: Sequence[NamedLimit]) -> dict[str, float]:
    """The structures that must get dose, and the most that is demanded in each."""
    minima = sorted((named for named in limits if named.limit.sign < 0), key=lambda named: named.dose)
    return {named.structure: named.facts["dose"] for named in minima}


def checked(named: NamedLimit, excess: Floats) -> dict[str, Any]:
    """A line of the summary."""
    excess = named.by_voxel(excess)
    worst, broken = max(0.0, float(excess.max())), int((excess > MET_GY).sum())
    value = named.dose + named.limit.sign * float(excess.max())
    worst = max(0.0, worst - INSIDE_GY * bool(named.goal))
    return {**named.facts, "value": value, "violation": worst, "broken": broken, "rows": len(excess), "met": not broken}


def is_linear(table: ObjectiveTable) -> bool:
    sides = ((table.under, table.under_power), (table.over, table.over_power))
    return table.type in ("penalty", "mean") and not any(w and (power or table.power) != 1 for w, power in sides)


def check_linear(tables: Sequence[ObjectiveTable], what: str) -> None:
    """Refuse an objective that no linear program can hold."""
    for number, table in enumerate(tables, 1):
        if not is_linear(table):
            raise InputError(
                f'{what} needs linear costs, and objective {number} is not one. Give each objective type = "penalty" '
                'or "mean", and power = 1.'
            )
    if not tables:
        raise InputError(f"{what} needs linear costs. Add [[objective]] tables with power = 1.")
