"""RT Structure Set: a case's structures, as contours on the CT that is exported with them."""

import colorsys
import re
from collections.abc import Iterable

import numpy as np
from pydicom import Dataset
from pydicom.uid import UID, CTImageStorage, RTStructureSetStorage

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.exporters.contours import contours_of
from bixel.datasets.exporters.ct import CtSeries
from bixel.datasets.exporters.dicom import NOTICE, decimals, item, long_string, new_file, reference
from bixel.datasets.exporters.identity import MAX_TEXT, uid_of
from bixel.datasets.importers.names import TARGET_NAME, free_name
from bixel.datasets.importers.outline import named_body
from bixel.datasets.store.case import Case

STUDY_CLASS = UID("1.2.840.10008.3.1.2.3.1")  # retired, but what planning systems name a study by


def rt_structure_set(case: Case, ct: CtSeries) -> Dataset:
    assert case.grid
    body, names = named_body(ct.image, case.structures, case.grid), _names(case.structures)
    boluses = {bolus.name for bolus in case.boluses or ()}
    kinds = ["BOLUS" if n in boluses else _kind(n, n in case.targets, n == body) for n in case.structures]
    drawn = [list(contours_of(case.shape_of(name), ct.grid)) for name in case.structures]
    instance = uid_of("structures", ct.uid, names, kinds, *(part for own in drawn for pair in own for part in pair))
    frame, heights = ct.study.frame_of_reference, decimals(ct.grid.axis_mm(0))
    images = [reference(CTImageStorage, uid) for uid in ct.slice_uids]
    series = item(SeriesInstanceUID=ct.uid, ContourImageSequence=[image for (image,) in images])
    (study,) = reference(STUDY_CLASS, ct.study.uid)
    study.RTReferencedSeriesSequence = [series]

    file = new_file(ct.study, RTStructureSetStorage, instance, "RTSTRUCT", NOTICE)
    if not "".join(names).isascii():
        file.SpecificCharacterSet = "ISO_IR 192"
    file.StructureSetLabel = "Bixel research"
    file.StructureSetDate = file.StructureSetTime = ""
    file.ApprovalStatus = "UNAPPROVED"
    file.ReferencedFrameOfReferenceSequence = [item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])]
    file.StructureSetROISequence, file.ROIContourSequence, file.RTROIObservationsSequence = [], [], []
    for number, (name, kind, contours) in enumerate(zip(names, kinds, drawn, strict=True), 1):
        file.StructureSetROISequence.append(
            item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame, ROIGenerationAlgorithm="")
        )
        file.RTROIObservationsSequence.append(
            item(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=kind, ROIInterpreter="")
        )
        outline = item(ReferencedROINumber=number, ROIDisplayColor=_colour(number, kind))
        if contours:
            outline.ContourSequence = [_contour(points, heights[place], images[place]) for place, points in contours]
        file.ROIContourSequence.append(outline)
    return file


def _names(given: Iterable[str]) -> list[str]:
    """Names that differ only in what DICOM cannot hold stay apart."""
    names: list[str] = []
    for name in given:
        taken = long_string(name).strip() in names
        names.append(free_name(long_string(name, MAX_TEXT - 5 * taken).strip(), set(names)))
    return names


def _kind(name: str, is_target: bool, is_body: bool) -> str:
    if is_target:
        return found[0] if (found := re.search("[PCG]TV", name.upper())) else "PTV"
    return "EXTERNAL" if is_body else "" if TARGET_NAME.match(name) else "ORGAN"


def _colour(number: int, kind: str) -> list[int]:
    """Red to orange for targets, and the other hues for the rest."""
    turn = (number - 1) * 0.618034 % 1
    hue = 0.1 * turn if kind.endswith("TV") else 0.15 + 0.7 * turn
    return [round(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.9, 1)]


def _contour(points: Floats, z: str, image: list[Dataset]) -> Dataset:
    contour = item(ContourImageSequence=image, ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(points))
    text = "\\".join([f"%.3f\\%.3f\\{z}"] * len(points)) % tuple(np.ravel(points).tolist())
    # As bytes, or pydicom would make an object of each number. The file does not record a value's type.
    contour.add_new("ContourData", "OB", (text + " " * (len(text) % 2)).encode())
    return contour
