"""What a source holds, CT series, structure sets, segmentations and plans, and the choice among them."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import numpy as np
from pydicom import Dataset
from pydicom.uid import RTDoseStorage, RTIonPlanStorage, RTPlanStorage, RTStructureSetStorage, SegmentationStorage

from bixel.datasets.errors import InputError
from bixel.datasets.exporters.dicom import is_ours
from bixel.datasets.importers.dicom.ct import Series, Slice, slices_of
from bixel.datasets.importers.dicom.files import ZIP_FAULTS, File, files_of, is_cut_short
from bixel.datasets.importers.dicom.plan import Plan, plan_of
from bixel.datasets.importers.dicom.segmentation import Segmentation
from bixel.datasets.importers.dicom.structure_set import StructureSet, structure_set_of

NAMES_SHOWN = 6
Item = TypeVar("Item", Series, StructureSet)


@dataclass(frozen=True)
class Catalogue:
    series: list[Series]
    structure_sets: list[StructureSet]
    plans: list[Plan]
    segmentations: list[Segmentation]

    def choose(self, series: int | str | None, structure_set: int | str | None) -> tuple[Series, StructureSet | None]:
        """Each by its number in the listing, its UID, or its path in the source. One choice may settle the other."""
        cts = self._named(self.series, series, "CT series")
        sets = self._named(self.structure_sets, structure_set, "structure set")
        if structure_set is not None and len(sets) == 1:
            cts = [ct for ct in cts if sets[0].fits(ct)] or cts
        if len(cts) == 1:
            sets = [drawn for drawn in sets if drawn.fits(cts[0])] or sets
        asked = [flag for flag, items in (("series", cts), ("structure-set", sets)) if len(items) > 1]
        if asked:
            flags = " ".join(f"--{flag} N" for flag in asked)
            raise InputError(
                f"The source holds more than one CT series or structure set. Choose with `bixel import SOURCE "
                f"CASE.zarr {flags}`, and use that case.\n{self.listing()}"
            )
        if sets and not sets[0].fits(cts[0]):
            raise InputError(
                "The structure set was drawn in another frame of reference than the CT's. Give the CT that it was "
                f"drawn on.\n{self.listing()}"
            )
        return cts[0], sets[0] if sets else None

    def _named(self, items: list[Item], choice: int | str | None, kind: str) -> list[Item]:
        if choice is None:
            return items
        word = str(choice).strip()
        found = [item for number, item in enumerate(items, start=1) if word == str(number)]
        found = found or [item for item in items if word == item.uid or PurePosixPath(word) == item.path]
        if not found:
            raise InputError(f"There is no {kind} {word!r}. Choose one by its number.\n{self.listing()}")
        return found

    def listing(self) -> str:
        """Geometry and structure names only: labels, descriptions and UIDs often hold a name or a date."""
        lines = ["CT series:"]
        for number, ct in enumerate(self.series, start=1):
            first, z = ct.slices[0], ct.z_mm
            lines.append(
                f"  {number}: {len(z)} slices of {first.shape[1]} × {first.shape[0]}, {np.median(np.diff(z)):.3g} mm "
                f"apart, z from {z[0]:g} to {z[-1]:g} mm" + (f", Series Number {first.number}" if first.number else "")
            )
        lines.append("Structure sets:" if self.structure_sets else "Structure sets: none")
        for number, drawn in enumerate(self.structure_sets, start=1):
            names = ", ".join(drawn.names[:NAMES_SHOWN])
            more = f" and {len(drawn.names) - NAMES_SHOWN} more" if len(drawn.names) > NAMES_SHOWN else ""
            own = [n for n, ct in enumerate(self.series, start=1) if ct.slices[0].series in drawn.series]
            fitting = own or [n for n, ct in enumerate(self.series, start=1) if drawn.fits(ct)]
            lines.append(f"  {number}: {names}{more} (on series {', '.join(map(str, fitting)) or 'not here'})")
        return "\n".join(lines)


def catalogue_of(files: Iterable[File], notes: list[str]) -> Catalogue:
    slices: list[Slice] = []
    sets: dict[Hashable, StructureSet] = {}
    plans: list[Plan] = []
    segmentations: dict[Hashable, Segmentation] = {}
    damaged = []
    for file in files:
        if not file.is_dicom():
            damaged += [file.label] if file.is_stub() else []
            continue
        try:
            header = file.read(pixels=False)
            if _is_structure_set(header):
                drawn = structure_set_of(file, header)
                sets.setdefault((drawn.uid, drawn.content), drawn)
            elif _is_segmentation(header):
                segmented = Segmentation.of(file, header)
                segmentations.setdefault((segmented.uid, file.content()), segmented)
            elif _is_ct(header):
                slices += slices_of(file, header)
            elif is_cut_short(header):
                damaged.append(file.label)
            elif _class_of(header) in (RTPlanStorage, RTIonPlanStorage) or header.get("Modality") == "RTPLAN":
                plans.append(plan_of(header))
        except (InputError, PermissionError, MemoryError, *ZIP_FAULTS):
            raise
        except Exception:  # pydicom meets a damaged file with errors of many kinds
            damaged.append(file.label)
    if damaged:
        notes.append(
            f"{len(damaged)} of the DICOM files are damaged or cut short, and are left out: "
            f"{'; '.join(damaged[:NAMES_SHOWN])}. Export them again."
        )
    stacks = [stack for alike in _grouped(slices, Slice.layout) for stack in _stacks(alike)]
    distinct = {tuple((s.uid, s.position_mm) for s in stack): stack for stack in stacks if len(stack) > 1}
    if not distinct:
        raise InputError(
            "The source holds DICOM, but no CT series of two slices or more. Give a folder or a zip with the planning "
            "CT and its RT Structure Set." + "".join(f" {note}" for note in notes)
        )
    series = [Series(stack) for stack in distinct.values()]
    return Catalogue(series, list(sets.values()), plans, list(segmentations.values()))


def holds_a_case(path: Path) -> bool:
    """Whether a source has both a CT and a structure set, other than those that Bixel exported."""
    has_ct = has_structures = False
    for header in _foreign_headers(path):
        with suppress(Exception):  # a damaged file is neither
            has_ct, has_structures = has_ct or _is_ct(header), has_structures or _is_structure_set(header)
        if has_ct and has_structures:
            return True
    return False


def holds_structures(path: Path) -> bool:
    """Whether a source has a structure set or a segmentation, other than one that Bixel exported."""
    return any(_is_structure_set(header) or _is_segmentation(header) for header in _foreign_headers(path))


def _foreign_headers(path: Path) -> Iterator[Dataset]:
    with files_of(path) as files:
        for file in filter(File.is_dicom, files):
            with suppress(Exception):  # a damaged file is nothing
                if not is_ours(header := file.read(pixels=False)):
                    yield header


def _class_of(header: Dataset) -> str:
    return str(header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID") or "")


def _is_structure_set(header: Dataset) -> bool:
    """An RT Dose may list its dose points and isodose lines in the same modules."""
    kind, modality = _class_of(header), header.get("Modality")
    if modality == "RTDOSE" or kind == RTDoseStorage:
        return False
    return kind == RTStructureSetStorage or "StructureSetROISequence" in header


def _is_segmentation(header: Dataset) -> bool:
    return _class_of(header) == SegmentationStorage or header.get("Modality") == "SEG"


def _is_ct(header: Dataset) -> bool:
    """Scouts and dose screens are filed under CT too."""
    kind = str(header.get("SOPClassUID") or _class_of(header))
    captured = kind.startswith("1.2.840.10008.5.1.4.1.1.7") and "ImagePositionPatient" not in header
    stored_as_ct = kind == "1.2.840.10008.5.1.4.1.1.2"
    image = stored_as_ct or (header.get("Modality") == "CT" and "Rows" in header)
    return image and not captured and "LOCALIZER" not in (header.get("ImageType") or ())


def _grouped(slices: Iterable[Slice], key: Callable[[Slice], Any]) -> list[list[Slice]]:
    groups = defaultdict(list)
    for one in slices:
        groups[key(one)].append(one)
    return list(groups.values())


def _without_copies(slices: Sequence[Slice]) -> list[Slice]:
    return sorted(
        {(s.uid, s.position_mm): s for s in slices}.values(), key=lambda s: np.dot(s.position_mm, (*s.slope, 1))
    )


def _stacks(slices: list[Slice]) -> list[list[Slice]]:
    """Scans that share a series UID show as repeated positions. Their folders or acquisitions tell them apart."""
    ways: list[Callable[[Slice], Any]] = [
        lambda s: None,
        lambda s: PurePosixPath(s.file.name).parent,
        lambda s: s.acquisition,
    ]
    for way in ways:
        stacks = [_without_copies(group) for group in _grouped(slices, way)]
        if not any(Series(stack).repeats() for stack in stacks) and max(map(len, stacks)) > 1:
            return stacks
    return [_without_copies(slices)]
