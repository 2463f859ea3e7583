"""A CT series from a case's density."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
from pydicom.uid import CTImageStorage

from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.exporters.dicom import NOTICE, decimal, decimals, encoded, new_file
from bixel.datasets.exporters.identity import Study, uid_of
from bixel.datasets.importers.density import EXPORT_TABLE
from bixel.datasets.importers.dicom.ct import MAX_GAP_MM

INTERCEPT = -1024


@dataclass(frozen=True)
class CtSeries:
    """The slices are axial and run toward the head, however the patient lies, as an RT Dose's frames do."""

    study: Study
    image: Image
    position: str

    @cached_property
    def grid(self) -> Grid:
        """The image's, with its slices cut up if there is only one, or if they would look as if some were missing."""
        grid = self.image.grid
        cuts = max(math.ceil(grid.spacing_mm[0] / MAX_GAP_MM + 1e-3), 2 if grid.shape[0] == 1 else 1)
        return grid.with_spacing((grid.spacing_mm[0] / cuts, *grid.spacing_mm[1:]))

    @cached_property
    def uid(self) -> str:
        return uid_of("ct", asdict(self.study), asdict(self.image.grid), self.image.density, self.position)

    @cached_property
    def slice_uids(self) -> list[str]:
        return [uid_of(self.uid, place) for place in range(self.grid.shape[0])]

    def files(self) -> Iterator[bytes]:
        grid, (hounsfield, densities) = self.grid, np.transpose(EXPORT_TABLE)
        file = new_file(self.study, CTImageStorage, self.uid, "CT", NOTICE)
        file.SeriesInstanceUID = self.uid
        file.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
        file.DerivationDescription = "CT numbers made from electron density. This is not the scanner's image."
        file.PatientPosition = self.position
        file.Laterality = file.KVP = file.AcquisitionNumber = None
        file.ImageOrientationPatient = decimals([1, 0, 0, 0, 1, 0])
        file.PixelSpacing = decimals(grid.spacing_mm[1:])
        file.SliceThickness = decimal(grid.spacing_mm[0])
        file.Rows, file.Columns = grid.shape[1:]
        file.SamplesPerPixel = 1
        file.PhotometricInterpretation = "MONOCHROME2"
        file.BitsAllocated = file.BitsStored = 16
        file.HighBit = 15
        file.PixelRepresentation = 0
        file.RescaleIntercept, file.RescaleSlope, file.RescaleType = INTERCEPT, 1, "HU"
        file.WindowCenter, file.WindowWidth = 40, 400
        for place, (uid, z) in enumerate(zip(self.slice_uids, grid.axis_mm(0), strict=True)):
            density = self.image.density[place * self.image.grid.shape[0] // grid.shape[0]]
            stored = np.rint(np.interp(density, densities, hounsfield) - INTERCEPT)
            file.SOPInstanceUID, file.InstanceNumber = uid, place + 1
            file.ImagePositionPatient = decimals([*grid.origin_mm[:0:-1], z])
            file.add_new("PixelData", "OW", stored.astype("<u2").tobytes())
            yield encoded(file)
