"""Bixel's DVH figures against the analytic ones of Nelms et al., Med. Phys. 42:4435. Prints the table of docs/dicom.md.

python -m benchmarks.nelms
"""

import io
import os
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pydicom

import bixel

DATA = Path(os.environ.get("BIXEL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
GRADIENTS = {"Z(AP)": "AntPost", "Y(SI)": "SupInf"}
REACH_MM = 21  # the shapes lie within this of the origin; the rest of the CT would only cost time


def analytic_rows(archive, contours_mm, dose_mm):
    """(structure, gradient, [cc, Dmean, D95, D5]) for one spacing of the contours and one of the dose."""
    content = io.BytesIO(archive.read("nelms-dvh/analytical_data.xlsx"))
    sheet = openpyxl.load_workbook(content, read_only=True, data_only=True)["Analytical"]
    return [
        (row[0], GRADIENTS[row[4]], [row[5], row[8] / 100, row[10] / 100, row[11] / 100])
        for row in sheet.values
        if row[1] == f"{contours_mm}mm" and row[3] == dose_mm
    ]


def write_source(archive, folder, ct_mm, names):
    """The middle of a CT, and one structure set with the named shapes, which come in a file each."""

    def read(member):
        return pydicom.dcmread(io.BytesIO(archive.read(member)), force=True)

    for number, member in enumerate(name for name in archive.namelist() if f"/{ct_mm} mm CT/CT" in name):
        image = read(member)
        x, y, z = map(float, image.ImagePositionPatient)
        if abs(z) <= REACH_MM:
            step = float(image.PixelSpacing[0])
            cut = int((-REACH_MM - x) / step)
            pixels = np.frombuffer(image.PixelData, "<u2").reshape(image.Rows, -1)[cut:-cut, cut:-cut]
            image.PixelData, (image.Rows, image.Columns) = pixels.tobytes(), pixels.shape
            image.ImagePositionPatient = [round(x + cut * step, 4), round(y + cut * step, 4), z]
            image.save_as(folder / f"{number}.dcm")
    rois, contours = [], []
    for number, name in enumerate(names, start=1):
        drawn = read(f"nelms-dvh/STRUCTURES/{name}.dcm")
        roi = next(roi for roi in drawn.StructureSetROISequence if not roi.ROIName.startswith("POI"))
        contour = next(item for item in drawn.ROIContourSequence if item.ReferencedROINumber == roi.ROINumber)
        roi.ROIName, roi.ROINumber, contour.ReferencedROINumber = name, number, number
        rois.append(roi)
        contours.append(contour)
    drawn.StructureSetROISequence, drawn.ROIContourSequence, drawn.RTROIObservationsSequence = rois, contours, []
    drawn.save_as(folder / "structures.dcm")


def errors_percent(zipped, contours_mm, dose_mm):
    """One row for each shape and gradient: the errors of volume, Dmean, D95 and D5."""
    with zipfile.ZipFile(zipped) as archive, tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder, rows = Path(scratch), analytic_rows(archive, contours_mm, dose_mm)
        write_source(archive, folder, max(1, contours_mm), sorted({row[0] for row in rows}))
        case = bixel.import_case(folder, folder / "case.zarr")
        tables = {}
        for gradient in GRADIENTS.values():
            member = f"nelms-dvh/DOSE GRIDS/Linear_{gradient}_{dose_mm}mm_Aligned.dcm"
            (folder / "dose.dcm").write_bytes(archive.read(member))
            tables[gradient] = bixel.evaluate(case, folder / "dose.dcm").statistics()
    found = [tables[gradient][name] for name, gradient, _ in rows]
    ours = np.array([[one.volume_cc, one.mean, one.d95, one.d5] for one in found])
    return 100 * (ours / [row[2] for row in rows] - 1)


def main():
    print("| contours | RT Dose | DVHs | volume | Dmean | D95 | D5 | all four within 3% |")
    print("| --- " * 8 + "|")
    for contours_mm, dose_mm in [(1, 1), (2, 2), (3, 3), (0.2, 1), (0.2, 2), (0.2, 3)]:
        errors = np.abs(errors_percent(DATA / "dicom" / "nelms-dvh.zip", contours_mm, dose_mm))
        worst = " | ".join(f"{error:.1f}%" for error in errors.max(axis=0))
        within = (errors.max(axis=1) <= 3).sum()
        print(f"| {contours_mm} mm | {dose_mm} mm | {len(errors)} | {worst} | {within} |", flush=True)


if __name__ == "__main__":
    main()
