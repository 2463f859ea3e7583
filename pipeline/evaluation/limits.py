"""How well a dose keeps a limit, with the structure sampled finely; and the limit as a solver should then see it."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.anatomy.samples import holds
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.edges import edge_of, filling_of, hottest_corners, points_of
from bixel.pipeline.aims.goal_terms import dvh_point
from bixel.pipeline.aims.limits import NamedLimit
from bixel.pipeline.aims.objectives import structure_rows
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.summed import added
from bixel.solvers.limits.limit import Limit

NEAR = 0.05  # of a limit's dose: nodes that keep it by more are not looked at
SPOT_CC, PEAK = 0.1, 1.08  # the ceiling is on this much of the patient, and no point is to pass it by more than that
SPOT_NOISE = 0.01  # of its dose: two samplings of one hot spot differ by less


def excess_by_row(evaluation: Evaluation, named: NamedLimit, *, finely: bool = True) -> Floats:
    """By how much each of the limit's voxels and points passes it. Each answers for the samples nearest to it."""
    case, limit, name, exclude = evaluation.case, named.limit, named.structure, named.exclude
    excess = limit.excess(evaluation.dose.values.ravel()[case.order])
    if not finely or named.of_voxels or case.by_voxels(name):
        return excess
    doses = evaluation.doses(name, exclude)[0]
    if limit.mean:
        return np.array([limit.sign * (doses.mean() - named.dose)])
    percent = dvh_point(named.goal)[1] if named.goal else 0 if limit.sign > 0 else 100
    miss = limit.sign * (evaluation.dose_at(name, percent, exclude) - named.dose)
    if not limit.single:
        shape, (tree, nearest) = case.shape_of(name, exclude), _places(case, name, exclude, bool(len(limit.edge)))
        nodes = evaluation.nodes_beyond(
            shape.grid, limit.sign, named.dose + limit.sign * min(miss, 0) - limit.sign * NEAR * named.dose
        )
        nodes = nodes[holds(shape, nodes)]
        doses = np.concatenate([doses, evaluation.on_surface(name, exclude), evaluation.at(nodes)])
        excess[len(limit.rows) :] = -np.inf  # a point is a sample, and the samples have the finer dose
        np.maximum.at(excess, np.concatenate([nearest, tree.query(nodes)[1]]), limit.sign * (doses - named.dose))
    return np.asarray(excess + (miss - excess.max()))  # a small volume may differ from its worst point


def as_judged(
    evaluation: Evaluation, named: NamedLimit, beneath: Evaluation | None = None, *, finely: bool = True
) -> Limit:
    """The limit, moved so that this dose on the rows passes it by as much as the finer dose does with `beneath`."""
    case, limit, total = evaluation.case, named.limit, added([evaluation, beneath]) if beneath else evaluation
    z = evaluation.dose.values.ravel()[case.order]
    if limit.filling and (found := filling_of(case, named.structure, named.exclude)):
        doses = total.doses(named.structure, named.exclude)[0][found[1]]
        limit = replace(
            limit, filling=limit.filling.knowing(limit.sign * (doses - named.dose), z, limit.sign, named.dose)
        )
    elif beneath and limit.excused:
        limit = replace(limit, dose=limit.dose - beneath.dose.values.ravel()[case.order[limit.rows]])
    unseen = excess_by_row(total, named, finely=finely) - limit.excess(z)
    return replace(limit, dose=limit.dose - limit.sign * (float(unseen[0]) if limit.single else unseen))


def ceiling_as_judged(evaluation: Evaluation, limit: Limit) -> Limit:
    """The same for a maximum on all rows. A node's dose counts for the hottest voxel around it, and the voxels that are
    hotter than the spot are excused."""
    case, values, most = evaluation.case, evaluation.dose.values.ravel(), limit.penalty.dose
    if case.grid is None:
        return limit
    peaks, nodes = values.copy(), evaluation.nodes_beyond(case.grid, 1, (1 - 2 * NEAR) * most)
    np.maximum.at(peaks, hottest_corners(case, nodes, values), evaluation.at(nodes))
    spot = max(_spot(evaluation, most), peaks.max() / PEAK) if len(nodes) else peaks.max()
    excused = int(np.clip(np.count_nonzero(peaks[case.order] > spot), 1, len(case.order) - 1))
    limit = replace(limit, dose=most - (peaks - values)[case.order], excused=excused)
    return replace(limit, dose=limit.dose - (spot - most - limit.excess(values[case.order])[0]))


def _spot(evaluation: Evaluation, most: float) -> float:
    """The dose of the hottest spot. From near the ceiling up, each structure's own figure for it counts too."""
    case, spot = evaluation.case, evaluation.hottest(SPOT_CC)
    if spot < (1 - SPOT_NOISE) * most:
        return spot
    hot = (
        name for name, own in case.structures.items() if evaluation.dose.values.ravel()[own].max(initial=0) > most / 2
    )
    shares = {name: SPOT_CC / case.volume_cc(name) for name in hot}
    return max([spot, *(evaluation.dose_at(name, 100 * share) for name, share in shares.items() if share <= 1)])


@lru_cache(maxsize=16)
def _places(case: Case, name: str, exclude: tuple[str, ...], with_edge: bool) -> tuple[Any, Indices]:
    """A limit's voxels and points, to be searched; and the nearest to each of the structure's samples and surface
    points."""
    from scipy.spatial import KDTree

    assert case.grid is not None
    places = [case.grid.points_mm(case.order[structure_rows(case, name, exclude)])]
    places += [edge_of(case, name, exclude)[1].astype(np.float64)] if with_edge else []
    tree = KDTree(np.concatenate(places))
    return tree, np.asarray(tree.query(points_of(case, name, exclude))[1])
