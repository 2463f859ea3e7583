"""Arcs that suit the targets, for a job that gives none."""

import math

import numpy as np

from bixel.datasets.anatomy.lesions import diameter_mm
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.style import STEREOTACTIC, lesions_of
from bixel.pipeline.job.arc_table import ArcTable, angles_along
from bixel.pipeline.job.site import centre_of, is_cranial, points_of, side_of
from bixel.pipeline.study.collisions import collides
from bixel.pipeline.study.study import Study

COLLIMATORS = (20.0, 340.0)  # so that the leaves' edges of one arc do not line up with the next one's
# Start, stop and couch. Each half arc passes over the crown, away from the patient's body.
CRANIAL = ((181, 179, 0), (179, 0, 315), (0, 179, 270), (0, 181, 45))
PARTIAL_DEGREES = 230
APART_MM = 100.0  # lesions in the body that lie further apart get their own isocentres
OVERLAP = 0.2  # of the fields along a target that is too long for one


def chosen_arcs(study: Study) -> list[ArcTable]:
    case, beams = study.case, study.job.beams
    assert case.grid and beams and beams.targets and beams.isocentre_mm and beams.field_mm
    if study.style is not STEREOTACTIC:
        return _coplanar(study, beams.targets, beams.isocentre_mm)
    placed = study.was_set("beams", "isocentre_mm")
    if is_cranial(case, beams.targets) and case.position.startswith("HF"):
        centres = np.array([case.grid.points_mm(own).mean(axis=0) for own in lesions_of(case, beams.targets)])
        keys = {} if placed else {"isocentre_mm": centres.mean(axis=0).round(1).tolist()}
        return [ArcTable(start=start, stop=stop, couch=couch, **keys) for start, stop, couch in CRANIAL]
    if placed or len(groups := _groups(case, beams.targets)) == 1:
        return _coplanar(study, beams.targets, beams.isocentre_mm)
    return [
        arc.model_copy(update={"targets": names, "isocentre_mm": centre})
        for names, centre in ((names, centre_of(case, names)) for names in groups)
        for arc in _coplanar(study, names, centre)
    ]


def _groups(case: Case, targets: list[str]) -> list[list[str]]:
    """Each target joins the first group that it is near."""
    groups: list[list[str]] = []
    for name in targets:
        near = (own for own in groups if math.dist(centre_of(case, own), centre_of(case, [name])) < APART_MM)
        if group := next(near, None):
            group.append(name)
        else:
            groups.append([name])
    return groups


def _coplanar(study: Study, targets: list[str], isocentre: list[float]) -> list[ArcTable]:
    """Two arcs, there and back; and as many pairs along the couch as the targets' length needs."""
    case, beams, (first, last) = study.case, study.job.beams, (-179, 179)
    assert beams and beams.field_mm
    if (side := side_of(case, targets)) is not None:
        first, last = max(first, round(side - PARTIAL_DEGREES / 2)), min(last, round(side + PARTIAL_DEGREES / 2))
        blocked = np.array(collides(case, isocentre, range(first, last + 1), 0))
        first, last = (
            int(blocked[blocked < side].max(initial=first - 5)) + 5,
            int(blocked[blocked > side].min(initial=last + 5)) - 5,
        )
    z, length = points_of(case, targets)[:, 2] - isocentre[2], (1 - OVERLAP) * beams.field_mm[-1]
    count = math.ceil(np.ptp(z) / length) if np.ptp(z) > 0.9 * beams.field_mm[-1] else 1
    shifts = (z.min() + np.ptp(z) * (np.arange(count) + 0.5) / count).round().tolist() if count > 1 else [0.0]
    ends = (first % 360, last % 360), (last % 360, first % 360)
    return [ArcTable(start=start, stop=stop, couch_z=shift) for shift in shifts for start, stop in ends]


def collimator_for(study: Study, arc: ArcTable, number: int, targets: list[str]) -> float:
    """Among several lesions, the angle at which the fewest share a pair of leaves, which cannot shield between them."""
    case = study.case
    assert case.grid
    if study.style is not STEREOTACTIC or len(lesions := lesions_of(case, targets)) < 2:
        return COLLIMATORS[number % 2]
    centres = np.array([case.grid.points_mm(own).mean(axis=0) for own in lesions])
    radii = np.array([diameter_mm(len(own) * case.grid.voxel_cc) / 2 for own in lesions]) + 2.5

    def shared_mm(collimator: float) -> float:
        v = (
            np.array([beam_axes(own, arc.couch, case.position, collimator)[1] for own in angles_along(arc, 8)])
            @ centres.T
        )
        return float(np.triu((radii[:, None] + radii - np.abs(v[:, :, None] - v[:, None])).clip(0), 1).sum())

    return min(map(float, range(-80, 91, 10)), key=shared_mm) % 360
