"""An RT Structure Set: names, roles and closed contours."""

import contextlib
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.multival import MultiValue

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.datasets.exporters.dicom import is_ours
from bixel.datasets.importers.dicom.calibration import MAX_DENSITY
from bixel.datasets.importers.dicom.ct import ASKEW_MM, Series
from bixel.datasets.importers.dicom.files import File, is_cut_short
from bixel.datasets.importers.names import TARGET_KINDS, TARGET_NAME, free_name

MAX_STRUCTURES = 2000
MAX_COORDINATE_MM = 100_000.0
UNSPECIFIC_KINDS = ("", "ORGAN", "CONTROL", "NONE", "UNDEFINED", "TREATED_VOLUME", "IRRAD_VOLUME")


@dataclass(frozen=True)
class StructureSet:
    file: File
    uid: str
    content: int  # tells a copy from an edited set that kept its UID
    names: list[str]
    frames: set[str]
    series: set[str]

    @property
    def path(self) -> PurePosixPath:
        return PurePosixPath(self.file.name)

    def fits(self, ct: Series) -> bool:
        """Anonymisers break one reference or the other, so either will do."""
        return not self.frames or ct.slices[0].frame_of_reference in self.frames or ct.uid in self.series


@dataclass(frozen=True)
class Region:
    name: str
    number: int | None
    kind: str  # RT ROI Interpreted Type
    contours: list[Floats]  # closed, each in one plane; one (x, y, z) a row
    slope: tuple[float, ...]  # of those planes: the CT's, or none
    exclusive: bool  # the contours are to be combined by XOR
    density: float | None  # what the planner put in place of the CT's
    exact: bool = False  # Bixel wrote it: its type is meant, and it is drawn on every slice that it is in

    @classmethod
    def of_segment(cls, name: str) -> "Region":
        """A segmentation gives no contours, and no type: the name tells what it is."""
        return cls(name, None, "", [], (0.0, 0.0), exclusive=False, density=None)

    @property
    def is_target(self) -> bool:
        by_name = self.kind in UNSPECIFIC_KINDS and not self.exact
        return self.kind in TARGET_KINDS or (by_name and bool(TARGET_NAME.match(self.name)))


def structure_set_of(file: File, dataset: Dataset) -> StructureSet:
    references = _items(dataset, "ReferencedFrameOfReferenceSequence")
    rois = list(dataset.StructureSetROISequence)
    frames = {str(roi.get("ReferencedFrameOfReferenceUID") or "") for roi in rois} - {""}
    series = {
        str(one.get("SeriesInstanceUID") or "")
        for reference in references
        for study in _items(reference, "RTReferencedStudySequence")
        for one in _items(study, "RTReferencedSeriesSequence")
    }
    frames = frames or {str(reference.get("FrameOfReferenceUID") or "") for reference in references} - {""}
    uid = str(dataset.get("SOPInstanceUID") or "")
    return StructureSet(file, uid, file.content(), [_name(roi) for roi in rois], frames, series - {""})


def regions_of(drawn: StructureSet, ct: Series, notes: list[str]) -> list[Region]:
    """Every structure that has an area, under a name of its own."""
    if len(drawn.names) > MAX_STRUCTURES:
        raise InputError(f"The structure set has more than {MAX_STRUCTURES:,} structures. Export those that you need.")
    if drawn.series and ct.uid not in drawn.series:
        notes.append("The structure set names another series than this CT. Check that its contours fit the anatomy.")
    elif not drawn.series and not drawn.frames:
        notes.append("The structure set does not say which CT it was drawn on. Check that it fits this one.")
    try:
        return _regions(drawn, ct, notes)
    except (InputError, MemoryError):
        raise
    except Exception:  # pydicom parses a sequence only when it is asked for
        raise InputError(f"The structure set is damaged or cut short ({drawn.file.label}). Export it again.") from None


def _regions(drawn: StructureSet, ct: Series, notes: list[str]) -> list[Region]:
    dataset = drawn.file.read(pixels=False)
    if is_cut_short(dataset):
        raise EOFError
    if "RTROIObservationsSequence" not in dataset:
        notes.append(f"The structure set gives no types or densities: {drawn.file.label} may be cut short.")
    frame, exact = ct.slices[0].frame_of_reference, is_ours(dataset)
    regions: list[Region] = []
    left_out = defaultdict(list)
    for name, (roi, items, observation) in zip(drawn.names, _matched(dataset, notes), strict=True):
        contours = [points for item in items if (points := _closed(item)) is not None]
        kinds = {str(item.get("ContourGeometricType")).upper() for item in items}
        slopes = [s for s in (ct.slope, (0, 0)) if all(np.ptp(c @ (*s, 1)) <= 2 * ASKEW_MM for c in contours)]
        if frame in drawn.frames and (roi.get("ReferencedFrameOfReferenceUID") or frame) != frame:
            left_out["drawn in another frame of reference"].append(name)
        elif not contours:
            left_out["points or lines" if items else "empty"].append(name)
        elif not slopes:
            left_out["not drawn on axial slices"].append(name)
        else:
            if name in (used := {region.name for region in regions}):
                given, name = name, free_name(name, {*drawn.names, *used})
                notes.append(f"More than one structure is named {given!r}. A later one is imported as {name!r}.")
            if kinds & {"OPEN_PLANAR", "OPEN_NONPLANAR"}:
                notes.append(f"Some contours of {name!r} are open lines, and are left out.")
            if any(np.any(item.get("ContourOffsetVector") or 0) for item in items):
                notes.append(f"The contours of {name!r} have a Contour Offset Vector, which is not applied.")
            kind = str(observation.get("RTROIInterpretedType") or "").strip().upper()
            exclusive, density = exact or "CLOSEDPLANAR_XOR" in kinds, _density(name, observation, notes)
            regions.append(Region(name, roi.ROINumber, kind, contours, slopes[0], exclusive, density, exact))
    notes += [f"Left out, as {reason}: {', '.join(map(repr, names))}." for reason, names in left_out.items()]
    return regions


def _matched(dataset: Dataset, notes: list[str]) -> list[tuple[Dataset, list[Dataset], Dataset]]:
    """Each structure with its contours and its observations. Those that share a number are matched in order."""
    rois, outlines, observations = dataset.StructureSetROISequence, defaultdict(list), defaultdict(list)
    for item in dataset.ROIContourSequence:
        outlines[item.get("ReferencedROINumber")].append(item)
    for item in _items(dataset, "RTROIObservationsSequence"):
        observations[item.get("ReferencedROINumber")].append(item)
    counts, turns, matched = Counter(roi.ROINumber for roi in rois), Counter[int](), []
    for roi in rois:
        count, turn = counts[roi.ROINumber], turns[roi.ROINumber]
        turns[roi.ROINumber] += 1
        own, seen = (
            found[turn : turn + 1] if len(found) == count else found
            for found in (outlines[roi.ROINumber], observations[roi.ROINumber])
        )
        if count > 1:
            how = "its contours by their order" if len(outlines[roi.ROINumber]) == count else "all contours of it"
            notes.append(f"{_name(roi)!r} shares ROI Number {roi.ROINumber} with another, and gets {how}. Check it.")
        observation = Dataset()
        observation.update({element.tag: element for item in seen for element in item if not element.is_empty})
        matched.append((roi, [contour for item in own for contour in _items(item, "ContourSequence")], observation))
    if unnamed := [str(number) for number in outlines if number not in counts]:
        notes.append(f"Left out, as no structure has their ROI Number: the contours of {', '.join(unnamed)}.")
    return matched


def _items(dataset: Dataset, keyword: str) -> list[Dataset]:
    return list(dataset.get(keyword) or ())


def _name(roi: Dataset) -> str:
    value = roi.get("ROIName") or ""
    name = "\\".join(value) if isinstance(value, MultiValue) else str(value)
    with contextlib.suppress(UnicodeError):  # UTF-8 in a file that declares Latin-1, or nothing
        name = name.encode("latin-1").decode("utf-8")
    return name.strip(" \0") or f"Structure {roi.get('ROINumber')}"


def _closed(contour: Dataset) -> Floats | None:
    kind = str(contour.get("ContourGeometricType") or "CLOSED").upper()
    if not kind.startswith("CLOSED") or "ContourData" not in contour:
        return None
    # The raw text: pydicom would make an object of each of millions of numbers.
    value: Any = contour.get_item("ContourData").value
    if not value:
        return None
    numbers = value.strip(b" \0").replace(b",", b".").split(b"\\") if isinstance(value, bytes) else value
    points = np.array(numbers, dtype=np.float64).reshape(-1, 3)
    if not (np.abs(points) < MAX_COORDINATE_MM).all():
        raise ValueError("ContourData")
    return points if len(points) >= 3 else None


def _density(name: str, observation: Dataset, notes: list[str]) -> float | None:
    given = {
        item.get("ROIPhysicalProperty"): item.get("ROIPhysicalPropertyValue")
        for item in _items(observation, "ROIPhysicalPropertiesSequence")
    }
    for key, words in (("REL_ELEC_DENSITY", "electron"), ("REL_MASS_DENSITY", "mass")):
        if (value := given.get(key)) not in (None, "") and 0 <= (density := float(str(value))) <= MAX_DENSITY:
            notes.append(f"The structure set gives {name!r} the {words} density {density:g}, which replaces the CT's.")
            return density
    if stated := [f"{key} {value}" for key, value in given.items() if value not in (None, "")]:
        notes.append(
            f"The structure set gives {name!r} {', '.join(stated)}, which is no usable density and is ignored."
        )
    return None
