"""Readers of other programs' files. A format is told by what a file or a folder holds."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.importers.cort import is_cort, read_cort
from bixel.datasets.importers.dicom import ONLY_DICOM, Options, read_dicom
from bixel.datasets.importers.dicom.files import files_below, is_dicom
from bixel.datasets.importers.images import is_image_case, read_images
from bixel.datasets.importers.images.files import is_image, stem_of
from bixel.datasets.importers.matfile import is_mat
from bixel.datasets.importers.matrad import read_matrad
from bixel.datasets.importers.openkbp import is_openkbp, read_openkbp
from bixel.datasets.importers.portpy import is_portpy, read_portpy


@dataclass(frozen=True)
class Format:
    description: str
    matches: Callable[[Path], bool]  # a quick look at a file or a folder
    read: Callable[[Path, GridSpacing], Patient]  # onto the dose grid: see `on_dose_grid`
    read_with: Callable[[Path, GridSpacing, Options], Patient] | None = None  # if it takes any options


# The first that matches is used.
FORMATS = (
    Format("a matRad or pyRadPlan MAT file (version 5 to 7.3)", is_mat, read_matrad),
    Format("a CORT folder", is_cort, read_cort),
    Format("a PortPy patient's folder", is_portpy, read_portpy),
    Format("an OpenKBP patient's folder", is_openkbp, read_openkbp),
    Format("a folder with a CT and masks as NIfTI or NRRD", is_image_case, read_images, read_images),
    Format("a folder or a zip with a DICOM CT and RT Structure Set", is_dicom, read_dicom, read_dicom),
)


def read_source(path: Path, grid_mm: GridSpacing, options: Options | None = None) -> Patient:
    """The patient in a file or folder, on its dose grid. Each of its notes is also raised as a warning."""
    known = next((candidate for candidate in FORMATS if candidate.matches(path)), None)
    if known is None:
        choices = ", or ".join(candidate.description for candidate in FORMATS)
        raise InputError(f"{path} is in no format that Bixel imports. Give {choices}.")
    if options and not known.read_with:
        raise InputError(f"{path} is {known.description}. {ONLY_DICOM}")
    patient = known.read_with(path, grid_mm, options) if options and known.read_with else known.read(path, grid_mm)
    patient.check()
    patient = replace(patient, notes=[*patient.notes, *_passed_over(path, known), *patient.doubts()])
    for note in patient.notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return patient


def _passed_over(path: Path, known: Format) -> list[str]:
    """Structures are not gathered from files of two formats."""
    if known.read is read_images:
        from bixel.datasets.importers.dicom.catalogue import holds_structures

        unread = "DICOM structure sets and segmentations" if holds_structures(path) else ""
    else:
        images = (file for file in files_below(path) if is_image(file) and "dose" not in stem_of(file).casefold())
        unread = "NIfTI and NRRD files" if any(images) else ""
    return [f"The source is read as {known.description}. Its {unread} are not read."] if unread else []
