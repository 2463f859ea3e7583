"""RT Dose: a plan's dose over the whole course."""

from dataclasses import asdict

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag
from pydicom.uid import RTDoseStorage, RTPlanStorage

from bixel.datasets.anatomy.grid import Floats, Grid
from bixel.datasets.exporters.dicom import decimal, decimals, new_file, reference
from bixel.datasets.exporters.identity import Study, uid_of

TOP_PIXEL = 65535  # steps of about 1 mGy. The standard allows 32 bits too, but not every tool reads them.


def rt_dose(study: Study, grid: Grid, dose_gy: Floats, plan_uid: str, comment: str) -> Dataset:
    """The frames are axial and run toward the head, however the patient lies."""
    instance = uid_of("dose", asdict(study), asdict(grid), dose_gy, plan_uid, comment)
    scaling = decimal(float(dose_gy.max()) / TOP_PIXEL or 1.0)
    file = new_file(study, RTDoseStorage, instance, "RTDOSE", comment)
    file.ImagePositionPatient = decimals(grid.origin_mm[::-1])
    file.ImageOrientationPatient = decimals([1, 0, 0, 0, 1, 0])
    file.PixelSpacing = decimals(grid.spacing_mm[1:])
    file.SliceThickness = decimal(grid.spacing_mm[0])
    file.Rows = grid.shape[1]
    file.Columns = grid.shape[2]
    file.SamplesPerPixel = 1
    file.PhotometricInterpretation = "MONOCHROME2"
    file.BitsAllocated = 16
    file.BitsStored = 16
    file.HighBit = 15
    file.PixelRepresentation = 0
    file.DoseUnits = "GY"
    file.DoseType = "PHYSICAL"
    file.DoseComment = comment
    file.DoseSummationType = "PLAN"
    file.DoseGridScaling = scaling
    file.ReferencedRTPlanSequence = reference(RTPlanStorage, plan_uid)
    if grid.shape[0] > 1:  # a list of offsets must have at least two
        file.NumberOfFrames = grid.shape[0]
        file.FrameIncrementPointer = Tag("GridFrameOffsetVector")
        file.GridFrameOffsetVector = decimals(grid.axis_mm(0) - grid.origin_mm[0])
    file.add_new("PixelData", "OW", np.rint(dose_gy.clip(0) / float(scaling)).astype("<u2").tobytes())
    return file
