"""How well a dose keeps a limit, with the structure sampled finely."""

from functools import lru_cache

import numpy as np

from bixel.datasets.case import Case
from bixel.datasets.grid import Floats, Indices
from bixel.pipeline.aims.limits import NamedLimit
from bixel.pipeline.evaluation.evaluation import Evaluation


def excess_by_row(evaluation: Evaluation, named: NamedLimit, *, finely: bool = True) -> Floats:
    """By how much each of the limit's voxels passes it. A voxel answers for the samples that are nearest to it."""
    case, limit = evaluation.case, named.limit
    excess = limit.excess(evaluation.dose.values.ravel()[case.order])
    if finely and not case.by_voxels(named.structure):
        doses, weights = evaluation.doses(named.structure, named.exclude)
        if limit.mean:
            return np.maximum(excess, limit.sign * (np.average(doses, weights=weights) - limit.dose))
        np.maximum.at(excess, _nearest_rows(case, named), limit.sign * (doses.astype(np.float64) - limit.dose))
    return excess


@lru_cache(maxsize=16)
def _nearest_rows(case: Case, named: NamedLimit) -> Indices:
    from scipy.spatial import KDTree

    assert case.grid is not None
    centres = case.grid.points_mm(case.order[named.limit.rows])
    return np.asarray(KDTree(centres).query(case.samples(named.structure, named.exclude).points_mm)[1])
