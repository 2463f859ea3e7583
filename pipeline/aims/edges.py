"""Points in a structure and on its surface, by which a solver sees what lies between the voxel centres."""

import itertools
from functools import lru_cache

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.store.case import Case
from bixel.solvers.points import NO_POINTS, Filling, Points

LEAST_OUTSIDE = 0.15  # of a point's weights: with less on voxels outside the structure, those inside speak for it
FEW_CELLS = 600  # a surface that crosses fewer cells gets a point in each eighth of a cell
MOST_VOXELS = 60_000
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def points_of(case: Case, name: str, exclude: tuple[str, ...]) -> Singles:
    return np.concatenate([case.samples(name, exclude).points_mm, case.surface(name, exclude)])


@lru_cache(maxsize=32)
def edge_of(case: Case, name: str, exclude: tuple[str, ...] = ()) -> tuple[Points, Singles]:
    """In each cell between eight centres, the sample that leans most on voxels outside; and where those lie, in mm."""
    if case.by_voxels(name):
        return NO_POINTS, np.empty((0, 3), dtype=np.float32)
    points_mm, outside = points_of(case, name, exclude), case.calculated.ravel().copy()
    outside[case.voxels_outside(name, exclude)] = False
    cells, far, steps = _cells(case, points_mm)
    mixed = np.flatnonzero(np.any([outside[cells + step] for step in steps], axis=0))
    voxels, groups = cells[mixed, None] + steps, 8 * cells[mixed]
    weights = _weights(case, voxels, far[mixed])
    leaning = (weights * outside[voxels]).sum(axis=1)
    if len(np.unique(groups)) < FEW_CELLS:
        groups += (far[mixed] > 0.5) @ (4, 2, 1)
    order = np.lexsort((-leaning, groups))
    chosen = order[(np.diff(groups[order], prepend=-1) > 0) & (leaning[order] > LEAST_OUTSIDE)]
    return _points(case, voxels[chosen], weights[chosen]), points_mm[mixed[chosen]]


@lru_cache(maxsize=32)
def filling_of(case: Case, name: str, exclude: tuple[str, ...] = ()) -> tuple[Filling, Indices] | None:
    """The verdict's samples, and each point's number among those. None where the voxels tell the DVH well enough."""
    if case.by_voxels(name) or len(case.structures[name]) > MOST_VOXELS:
        return None
    cells, far, steps = _cells(case, case.samples(name, exclude).points_mm)
    order = np.argsort(cells, kind="stable")
    order = order[np.any([case.calculated.ravel()[cells[order] + step] for step in steps], axis=0)]
    if not len(order):
        return None
    starts = np.flatnonzero(np.diff(cells[order], prepend=-1))
    spans = np.stack([starts, np.append(starts[1:], len(order))], axis=1).astype(np.int32)
    voxels = cells[order[starts], None] + steps
    counted, places = case.calculated.ravel()[voxels].astype(np.float32), np.rint(255 * far[order]).astype(np.uint8)
    unseen = np.zeros(len(order), dtype=np.float32)
    return Filling(_points(case, voxels, counted).corners, counted, spans, places, unseen, unseen[starts]), order


def hottest_corners(case: Case, points_mm: Singles, dose: Floats) -> Indices:
    """For each point, the voxel around it that has the most dose."""
    cells, _, steps = _cells(case, points_mm)
    voxels = cells[:, None] + steps
    return np.take_along_axis(voxels, dose.ravel()[voxels].argmax(axis=1)[:, None], axis=1).ravel()


def _cells(case: Case, points_mm: Singles) -> tuple[Indices, Singles, Indices]:
    """The first voxel of each point's cell, how far along the cell it lies, and the steps to the cell's corners."""
    assert case.grid is not None
    shape = np.array(case.shape)[:, None]
    places = case.grid.steps_of(points_mm).clip(0, shape - 1)
    low = np.minimum(places.astype(np.int64), np.maximum(shape - 2, 0))
    strides = np.array([case.shape[1] * case.shape[2], case.shape[2], 1]) * (shape[:, 0] > 1)
    return strides @ low, (places - low).T.astype(np.float32), _CORNERS @ strides


def _weights(case: Case, voxels: Indices, far: Singles) -> Singles:
    z, y, x = (np.stack([1 - along, along], axis=1) for along in far.T)
    weights = (z[:, :, None, None] * y[:, None, :, None] * x[:, None, None, :]).reshape(-1, 8)
    return np.asarray(weights * case.calculated.ravel()[voxels])


def _points(case: Case, voxels: Indices, weights: Singles) -> Points:
    """Voxels with no matrix row take no part, as in the verdict."""
    rows = np.zeros(case.voxels, dtype=np.int32)
    rows[case.order] = np.arange(len(case.order))
    voxels = np.where(weights > 0, voxels, np.take_along_axis(voxels, weights.argmax(axis=1)[:, None], axis=1))
    return Points(rows[voxels], weights / weights.sum(axis=1, keepdims=True))
