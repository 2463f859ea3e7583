"""NIfTI and NRRD import: a folder with a CT in HU, and masks."""

from pathlib import Path

from bixel.datasets.anatomy.patient import GridSpacing, Patient
from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom import ONLY_DICOM, Options
from bixel.datasets.importers.dicom.files import is_dicom
from bixel.datasets.importers.images.files import ct_files, is_image


def is_image_case(path: Path) -> bool:
    """Also what is meant as one, so that its fault can be named. A whole DICOM case in the same folder goes first."""
    if not path.is_dir():
        return is_image(path)
    if not any(map(is_image, path.iterdir())):
        return False
    if not is_dicom(path):
        return True
    from bixel.datasets.importers.dicom.catalogue import holds_a_case

    return bool(ct_files(path)) and not holds_a_case(path)


def read_images(path: Path, grid_mm: GridSpacing, options: Options | None = None) -> Patient:
    from bixel.datasets.importers.images.reader import patient_of

    options = options or Options()
    if options.series is not None or options.structure_set is not None:
        raise InputError(f"{path} holds NIfTI or NRRD files. {ONLY_DICOM}")
    return patient_of(path, grid_mm, options.density_table)
