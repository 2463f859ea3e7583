"""The doses that an RT Plan states at points (DICOM PS3.3, C.8.8.13 and C.8.8.14.7)."""

from collections import defaultdict
from collections.abc import Iterator

from pydicom import Dataset

from bixel.datasets.importers.dicom.limiting import number, numbers, word
from bixel.datasets.linac.treatment import StatedDose

MOST_POINTS = 20  # of one beam
Point = tuple[float, ...]


def stated_doses(plan: Dataset, beam: Dataset) -> tuple[StatedDose, ...]:
    """A Beam Dose with no point is only a share of the prescription, and so is not among them."""
    key, units, doses = int(beam.BeamNumber), defaultdict[Point, float](float), defaultdict[Point, float](float)
    nominal, shares = False, dict(_reference_points(plan, beam))
    for group in plan.get("FractionGroupSequence") or ():
        fractions = number(group, "NumberOfFractionsPlanned") or 1
        for given in group.get("ReferencedBeamSequence") or ():
            gy, meterset = number(given, "BeamDose"), number(given, "BeamMeterset")
            if number(given, "ReferencedBeamNumber") != key or word(given, "BeamDoseType") == "EFFECTIVE":
                continue
            if not gy or gy < 0 or not meterset:
                continue
            nominal |= "FRACTION_LEVEL" in (word(group, "BeamDoseMeaning"), word(given, "BeamDoseMeaning"))
            own = _point(given, "BeamDoseSpecificationPoint")
            for point, share in (({own: 1.0} if own else {}) | shares).items():
                doses[point] += fractions * share * gy
                units[point] += fractions * meterset
    found = (
        StatedDose(None if nominal else key, point, gy / units[point], shares.get(point, 1.0))
        for point, gy in doses.items()
    )
    return tuple(found)[:MOST_POINTS]


def _reference_points(plan: Dataset, beam: Dataset) -> Iterator[tuple[Point, float]]:
    """Each with the share of the Beam Dose that it has had at the last control point."""
    points = {
        number(reference, "DoseReferenceNumber"): _point(reference, "DoseReferencePointCoordinates")
        for reference in plan.get("DoseReferenceSequence") or ()
    }
    last = max(reversed(beam.ControlPointSequence), key=lambda point: number(point, "ControlPointIndex") or 0)
    for reference in last.get("ReferencedDoseReferenceSequence") or ():
        point = points.get(number(reference, "ReferencedDoseReferenceNumber"))
        share = number(reference, "CumulativeDoseReferenceCoefficient")
        if point and share and share > 0:
            yield point, share


def _point(holder: Dataset, keyword: str) -> Point | None:
    mm = numbers(holder, keyword)
    return tuple(mm.round(2).tolist()) if len(mm) == 3 else None
