"""Readers of other programs' files. A format is told by content, not by name."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.importers.cort import is_cort, read_cort
from bixel.datasets.importers.dicom import ONLY_DICOM, Options, read_dicom
from bixel.datasets.importers.dicom.files import is_dicom
from bixel.datasets.importers.matfile import is_mat
from bixel.datasets.importers.matrad import read_matrad
from bixel.datasets.importers.openkbp import is_openkbp, read_openkbp
from bixel.datasets.importers.portpy import is_portpy, read_portpy
from bixel.datasets.patient import GridSpacing, Patient


@dataclass(frozen=True)
class Format:
    description: str
    matches: Callable[[Path], bool]  # a quick look at a file or a folder
    read: Callable[[Path, GridSpacing], Patient]  # onto the dose grid: see `on_dose_grid`


# The first that matches is used.
FORMATS = (
    Format("a matRad or pyRadPlan MAT file (version 5 to 7.3)", is_mat, read_matrad),
    Format("a CORT folder", is_cort, read_cort),
    Format("a PortPy patient's folder", is_portpy, read_portpy),
    Format("an OpenKBP patient's folder", is_openkbp, read_openkbp),
    Format("a folder or a zip with a DICOM CT and RT Structure Set", is_dicom, read_dicom),
)


def read_source(path: Path, grid_mm: GridSpacing, options: Options | None = None) -> Patient:
    """The patient in a file or folder, on its dose grid. Each of its notes is also raised as a warning."""
    known = next((candidate for candidate in FORMATS if candidate.matches(path)), None)
    if known is None:
        choices = ", or ".join(candidate.description for candidate in FORMATS)
        raise InputError(f"{path} is in no format that Bixel imports. Give {choices}.")
    if options and known.read is not read_dicom:
        raise InputError(f"{path} is {known.description}. {ONLY_DICOM}")
    patient = read_dicom(path, grid_mm, options) if options else known.read(path, grid_mm)
    patient.check()
    patient = replace(patient, notes=[*patient.notes, *patient.doubts()])
    for note in patient.notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return patient
