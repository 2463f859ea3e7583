"""How well a dose keeps a limit, with the structure sampled finely."""

from functools import lru_cache

import numpy as np

from bixel.datasets.case import Case
from bixel.datasets.grid import Floats, Indices
from bixel.pipeline.aims.edges import edge_of, points_of
from bixel.pipeline.aims.goal_terms import dvh_point
from bixel.pipeline.aims.limits import NamedLimit
from bixel.pipeline.aims.objectives import structure_rows
from bixel.pipeline.evaluation.evaluation import Evaluation


def excess_by_row(evaluation: Evaluation, named: NamedLimit, *, finely: bool = True) -> Floats:
    """By how much each of the limit's voxels and points passes it. Each answers for the samples nearest to it."""
    case, limit = evaluation.case, named.limit
    excess = limit.excess(evaluation.dose.values.ravel()[case.order])
    if finely and not case.by_voxels(named.structure):
        doses, weights = evaluation.doses(named.structure, named.exclude)
        if limit.mean:
            return np.maximum(excess, limit.sign * (np.average(doses, weights=weights) - limit.dose))
        if limit.single:
            return np.array([_miss(evaluation, named)])
        excess[len(limit.rows) :] = -np.inf  # a point is a sample, and the samples have the finer dose
        doses = np.concatenate([doses, evaluation.at(case.surface(named.structure, named.exclude))])
        nearest = _nearest(case, named.structure, named.exclude, bool(len(limit.edge)))
        np.maximum.at(excess, nearest, limit.sign * (doses - limit.dose))
        excess += _miss(evaluation, named) - excess.max()  # a node, or a small volume, may be worse
    return excess


def _miss(evaluation: Evaluation, named: NamedLimit) -> float:
    """Of a limit on a point of the DVH."""
    percent = dvh_point(named.goal)[1] if named.goal else 0 if named.limit.sign > 0 else 100
    return named.limit.sign * (evaluation.dose_at(named.structure, percent, named.exclude) - named.dose)


@lru_cache(maxsize=16)
def _nearest(case: Case, name: str, exclude: tuple[str, ...], with_edge: bool) -> Indices:
    from scipy.spatial import KDTree

    assert case.grid is not None
    places = [case.grid.points_mm(case.order[structure_rows(case, name, exclude)])]
    places += [edge_of(case, name, exclude)[1].astype(np.float64)] if with_edge else []
    return np.asarray(KDTree(np.concatenate(places)).query(points_of(case, name, exclude))[1])
