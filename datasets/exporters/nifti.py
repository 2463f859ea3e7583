"""A dose as a NIfTI-1 file."""

import gzip
from pathlib import Path

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Grid

UNIT = "Dose in Gy. "


def nifti_dose(grid: Grid, dose_gy: Floats, comment: str) -> bytes:
    """Gzipped. NIfTI's x and y run against DICOM's, and readers differ in which of its two transforms they use."""
    from nibabel.nifti1 import Nifti1Image

    affine = np.diag([*grid.spacing_mm[::-1], 1.0])
    affine[:3, 3] = grid.origin_mm[::-1]
    affine[:2] *= -1
    image = Nifti1Image(dose_gy.astype(np.float32).T, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"{UNIT}{comment}".encode()
    return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)


def is_our_nifti(path: Path) -> bool:
    from nibabel.nifti1 import Nifti1Header

    with gzip.open(path) as file:
        header = Nifti1Header(file.read(Nifti1Header.sizeof_hdr), check=False)
    return bool(header["descrip"].item().startswith(f"{UNIT}Research only.".encode()))
