"""Where a plan's beams lie in the case: its frame of reference, its patient position and its isocentres."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.exporters.identity import study_of
from bixel.datasets.linac.geometry import POSITIONS, beam_axes
from bixel.datasets.linac.treatment import Course, TreatmentBeam, beams_named
from bixel.datasets.store.case import Case

_MOVE = "isocentre_mm under [beams]"


def placed(
    course: Course, case: Case, isocentre_mm: Sequence[float] | None, made_here: bool, notes: list[str]
) -> list[TreatmentBeam]:
    """`isocentre_mm` takes the place of the first beam's, and the others move with it."""
    treatments = [
        _as_lying(one, own, case.position) for one, own in zip(course.treatments, course.positions, strict=True)
    ]
    if others := sorted(set(course.positions) - {case.position, ""}):
        notes.append(
            f"The plan treats in position {', '.join(others)}, and the CT is {case.position}. Its beams keep their "
            f"directions in the patient, so their angles are shown and exported as for {case.position}."
        )
    if not all(course.positions):
        notes.append(f"The plan gives no patient position, so it takes the CT's, {case.position}.")
    known, study = [one.isocentre_mm for one in treatments if one.isocentre_mm], study_of(case)
    if len(known) < len(treatments) and (known or not isocentre_mm):
        lacking = beams_named(one.number for one in treatments if not one.isocentre_mm)
        raise InputError(f"{lacking}: the plan gives no isocentre. If it has none at all, set {_MOVE}.")
    same = course.frame == study.frame_of_reference if course.frame else study.structure_set in course.structure_sets
    if isocentre_mm:
        first = known[0] if known else isocentre_mm
        shift = np.subtract(isocentre_mm, first)
        treatments = [_moved(replace(one, isocentre_mm=one.isocentre_mm or tuple(first)), shift) for one in treatments]
    elif not (same or made_here):
        cause = (
            "The plan was made in another frame of reference than the case's CT"
            if course.frame and "dicom" in case.links
            else "No frame of reference ties the plan to the case"
        )
        notes.append(f"{cause}, so its coordinates are taken as they are. To move it, set {_MOVE}.")
    assert case.image
    low, high = case.image.grid.bounds_mm[:, ::-1]
    if outside := [one for one in treatments if ((one.isocentre_mm < low) | (one.isocentre_mm > high)).any()]:
        at = ", ".join(f"{mm:.0f}" for mm in outside[0].isocentre_mm or ())
        notes.append(
            f"{beams_named(one.number for one in outside)}: the isocentre ({at}) lies outside the CT. If the plan is "
            f"in other coordinates, set {_MOVE}."
        )
    return treatments


def _moved(treatment: TreatmentBeam, shift_mm: Floats) -> TreatmentBeam:
    """With the points at which the plan states its dose."""

    def moved(point_mm: Sequence[float]) -> tuple[float, ...]:
        return tuple((point_mm + shift_mm).round(6).tolist())

    stated = tuple(one._replace(point_mm=moved(one.point_mm)) for one in treatment.stated)
    return replace(treatment, isocentre_mm=moved(treatment.isocentre_mm or ()), stated=stated)


def _as_lying(treatment: TreatmentBeam, planned: str, scanned: str) -> TreatmentBeam:
    """The same beam in the patient, by the angles that it has when the patient lies as in the CT."""
    if planned in (scanned, ""):
        return treatment
    couch, collimator = treatment.couch, treatment.collimator
    for turn, sign, about in itertools.product((0, 180, 90, 270), (1, -1), (0, 180)) if planned in POSITIONS else ():
        other = sign * couch + about
        pairs = (
            (beam_axes(g, couch, planned, collimator), beam_axes(g + turn, other, scanned, collimator)) for g in (0, 50)
        )
        if all(np.allclose(*pair, atol=1e-6) for pair in pairs):
            gantry = treatment.gantry + (treatment.gantry[0] + turn) % 360 - treatment.gantry[0]
            return replace(treatment, gantry=gantry, couch=180 - (180 - other) % 360)
    raise InputError(
        f"Beam {treatment.number} treats in position {planned[:16]} with the couch at {couch:g}°, and the CT is "
        f"{scanned}. No gantry and couch angles give the same beam there. Use a CT in the plan's position."
    )
