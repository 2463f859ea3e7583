"""Where in the patient some targets lie, as far as the CT tells."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from bixel.datasets.anatomy.distance import distance_from
from bixel.datasets.anatomy.grid import Floats, Indices, average_onto
from bixel.datasets.anatomy.lesions import lesions_in
from bixel.datasets.anatomy.skin import at_skin
from bixel.datasets.linac.geometry import POSITIONS
from bixel.datasets.store.case import Case

SKULL_MM = 250.0  # no head is longer or wider
LATERAL = 0.3  # of the patient's half width: a target further to the side is not treated through the other one
LESION_CC, BREAST_CC = 65.0, 200.0  # a ball of 5 cm; and a small breast
AROUND_MM = 10.0

Site = Literal["skull", "lung", "breast"]


def site_of(case: Case, targets: Sequence[str]) -> Site | None:
    """Small lesions in the skull or the lung; or a large target on one side, with much of it near the skin."""
    if not (case.grid and case.image):
        return None
    voxels = _voxels(case, targets)
    largest_cc = len(lesions_in(voxels, case.grid)[0]) * case.grid.voxel_cc
    if is_cranial(case, targets):
        return "skull" if largest_cc <= LESION_CC else None
    if largest_cc <= LESION_CC:
        around = case.order[distance_from(voxels, case.grid, AROUND_MM)[case.order] <= AROUND_MM]
        density = average_onto(case.image.density, case.image.grid, case.grid).ravel()[around]
        return "lung" if np.mean((density > 0.05) & (density < 0.5)) > 1 / 3 else None
    if largest_cc < BREAST_CC or side_of(case, targets) is None:
        return None
    return "breast" if len(at_skin(voxels, case.grid, case.image, AROUND_MM).flash_mm) > len(voxels) / 10 else None


def _voxels(case: Case, targets: Sequence[str]) -> Indices:
    return np.unique(np.concatenate([case.structures[name] for name in targets]))


def points_of(case: Case, targets: Sequence[str]) -> Floats:
    assert case.grid
    return case.grid.points_mm(_voxels(case, targets))


def centre_of(case: Case, targets: Sequence[str]) -> list[float]:
    return list(points_of(case, targets).mean(axis=0).round(1).tolist())


def shows_the_crown(case: Case) -> bool:
    """Whether the patient ends within the CT, at the head's end."""
    assert case.image
    areas = (case.image.density > 0.5).sum(axis=(1, 2))
    return bool(areas[-1] < 0.2 * areas.max())


def _outline(case: Case, points: Floats) -> Floats:
    """The patient's voxels in the slices of the points."""
    assert case.grid
    body = case.grid.points_mm(case.order[:: 1 + len(case.order) // 200_000])
    reach = case.grid.spacing_mm[0]
    return np.asarray(body[(points[:, 2].min() - reach <= body[:, 2]) & (body[:, 2] <= points[:, 2].max() + reach)])


def is_cranial(case: Case, targets: Sequence[str]) -> bool:
    """Near the crown, in a part of the patient that is no wider than a head."""
    points = points_of(case, targets)
    if not (case.image and shows_the_crown(case)):
        return False
    crown = case.image.grid.axis_mm(0)[(case.image.density > 0.5).any(axis=(1, 2))].max()
    return bool(crown - points[:, 2].min() < SKULL_MM > np.ptp(_outline(case, points)[:, 0]))


def side_of(case: Case, targets: Sequence[str]) -> float | None:
    """The gantry angle on the side of the patient where the targets lie. None if they are in or across the middle."""
    across, down, _ = np.array(POSITIONS[case.position])
    points = points_of(case, targets)
    low, high = np.percentile(_outline(case, points) @ np.c_[across, down], [0.5, 99.5], axis=0)
    x, y = ((points @ np.c_[across, down] - (low + high) / 2) / ((high - low) / 2 + 1e-9)).T
    if abs(x.mean()) < LATERAL or np.mean(x * x.mean() < 0) > 0.02:
        return None
    return math.degrees(math.atan2(x.mean(), -y.mean()))
