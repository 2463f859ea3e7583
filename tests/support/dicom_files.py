"""A small, lopsided patient, written as DICOM in the many ways that scanners and planning systems do."""

import shutil
import subprocess

import numpy as np
from conftest import missing
from pydicom import Dataset, FileMetaDataset, uid

PRIVATE = {"PatientName": "Zzyzx^Quux", "PatientID": "ID77123456", "StudyDate": "19870605"}
FRAME, STUDY, SERIES = "1.2.3.1", "1.2.3.2", "1.2.3.3"
X, Y, Z = np.arange(-49.0, 50, 2), np.arange(-45.0, 46, 2.5), np.arange(-18.0, 19, 3)
ORIENTATIONS = {
    "HFS": [1, 0, 0, 0, 1, 0],
    "FFS": [-1, 0, 0, 0, 1, 0],
    "HFP": [-1, 0, 0, 0, -1, 0],
    "FFP": [1, 0, 0, 0, -1, 0],
    "HFDL": [0, -1, 0, 1, 0, 0],
}


def hounsfield(x, y, z):
    """A box of water with a bone and a cavity off its centre, above a thin couch."""
    values = np.where((abs(x) < 40) & (abs(y + 1.25) < 30), 0, -1000)
    values[(abs(x - 20) < 8) & (abs(y + 16.25) < 5) & (z > 1.5)] = 1500
    values[(abs(x + 20) < 6) & (abs(y - 13.75) < 5)] = -1000
    values[abs(y - 40) < 1] = 200
    return values


def box(x, y, z):
    return [[(x[0], y[0], at), (x[1], y[0], at), (x[1], y[1], at), (x[0], y[1], at)] for at in z]


BODY = ("Outline", "EXTERNAL", box((-40, 40), (-31.25, 28.75), Z))
PTV = ("Boost", "PTV", box((0, 18), (-12, 3), Z[5:10]))
CORD = ("Cord", "ORGAN", box((-15, -6), (6, 15), Z))


def density_at(patient, x, y, z):
    grid = patient.image.grid
    return patient.image.density[tuple(np.abs(grid.axis_mm(a) - at).argmin() for a, at in enumerate((z, y, x)))]


def volume_cc(patient, name):
    return len(patient.structures[name]) * patient.grid.voxel_cc


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def instance(kind, **values):
    dataset = item(SOPClassUID=kind, SOPInstanceUID=uid.generate_uid(), StudyInstanceUID=STUDY, **PRIVATE)
    dataset.update(values)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def ct(position="HFS", z=Z, orientation=None, slope=1.0, intercept=-1024.0, anatomy=hounsfield, **changes):
    along, down = np.reshape(orientation or ORIENTATIONS[position], (2, 3))
    columns, rows = ((X if way[0] else Y) * way.sum() for way in (along, down))
    columns, rows = np.sort(columns), np.sort(rows)
    points = columns[None, :, None] * along + rows[:, None, None] * down
    images = []
    for height in z:
        image = instance(
            uid.CTImageStorage,
            Modality="CT",
            SeriesInstanceUID=SERIES,
            SeriesDescription="Zzyzx 19870605",
            FrameOfReferenceUID=FRAME,
            PatientPosition=position,
            ImagePositionPatient=[*points[0, 0, :2].tolist(), float(height)],
            ImageOrientationPatient=[*along.tolist(), *down.tolist()],
            PixelSpacing=[float(rows[1] - rows[0]), float(columns[1] - columns[0])],
            RescaleSlope=slope,
            RescaleIntercept=intercept,
        )
        stored = (anatomy(points[..., 0], points[..., 1], height) - intercept) / slope
        image.set_pixel_data(
            np.ascontiguousarray(stored, np.int16 if stored.min() < 0 else np.uint16), "MONOCHROME2", 16
        )
        image.update(changes)
        images.append(image)
    return images


def structure_set(regions=(BODY, PTV, CORD), frame=FRAME, **changes):
    """Regions are (name, type, contours). The three sequences list them in different orders, as they may."""
    numbered = [(10 + 3 * index, *region) for index, region in enumerate(regions)]

    def contour(points):
        kind = "POINT" if len(points) == 1 else "CLOSED_PLANAR"
        return item(ContourGeometricType=kind, ContourData=np.round(points, 4).astype(float).ravel().tolist())

    return instance(
        uid.RTStructureSetStorage,
        Modality="RTSTRUCT",
        StructureSetLabel="Zzyzx",
        StructureSetROISequence=[
            item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=frame) for n, name, _, _ in numbered
        ],
        ROIContourSequence=[
            item(ReferencedROINumber=n, ContourSequence=[contour(points) for points in contours])
            for n, _, _, contours in numbered[::-1]
        ],
        RTROIObservationsSequence=[
            item(ReferencedROINumber=n, RTROIInterpretedType=kind) for n, _, kind, _ in numbered[1:] + numbered[:1]
        ],
        **changes,
    )


def write(folder, datasets, bare=False):
    """Under names in no useful order. `bare` leaves out the preamble and the file meta information."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, dataset in zip(np.random.default_rng(0).permutation(len(datasets)), datasets, strict=True):
        if bare:
            del dataset.file_meta
            dataset.save_as(folder / f"Zzyzx{number}", implicit_vr=bare == "implicit", little_endian=True)
        else:
            dataset.save_as(folder / f"Zzyzx{number}", enforce_file_format=True)
    return folder


def assert_valid(folder):
    if not shutil.which("dciodvfy"):
        missing("dciodvfy is absent: install dicom3tools")
    kinds = {"rtdose.dcm": "RTDose", "rtplan.dcm": "RTPlan"}
    if (folder / "rtstruct.dcm").exists():
        kinds |= {"rtstruct.dcm": "RTStructureSet", "ct0001.dcm": "CTImage"}
    for name, kind in kinds.items():
        said = subprocess.run(["dciodvfy", folder / name], capture_output=True, text=True, errors="replace")
        assert said.returncode == 0 and kind in said.stderr.splitlines() and "Error" not in said.stderr, said.stderr
