"""Another program's dose, placed in a case."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.dose_parts import Part, adds_to, doubts_about, part_of
from bixel.datasets.anatomy.grid import Floats, Grid, Singles, average_onto
from bixel.datasets.errors import InputError
from bixel.datasets.exporters.identity import study_of
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.case import Case, PathLike

MAX_VOXELS = 2**29
LONE_PLANE_MM = 3.0  # the thickness of a dose that has only one
MAX_GY = 500  # more is likely to be cGy
RINGING = 0.05  # of the highest dose: how far below 0 resampling by splines may go

_NAME_ONE = "Name an RT Dose file, a NIfTI or NRRD file in Gy, or OpenKBP's dose.csv."


@dataclass(frozen=True)
class _Volume:
    """Frames × rows × columns, turned any way in the patient."""

    gy: NDArray[np.float32]
    corner_mm: Floats  # x, y, z
    directions: Floats  # a row for each array axis, that gives a point's distance along it
    centres_mm: tuple[Floats, ...]  # along each direction, from the corner, rising
    has_gaps: bool = False  # 0 stands for a voxel that was not calculated

    def at(self, points_mm: Floats | Singles) -> tuple[Floats, NDArray[np.bool_]]:
        """Trilinear values, and which of the points lie in a cell of the volume. The others get 0."""
        from scipy.ndimage import map_coordinates

        steps, covered = [], np.ones(len(points_mm), dtype=bool)
        for mm, centres in zip(self.directions @ (points_mm - self.corner_mm).T, self.centres_mm, strict=True):
            gaps = np.diff(centres) if len(centres) > 1 else [LONE_PLANE_MM]
            covered &= (mm >= centres[0] - gaps[0] / 2) & (mm <= centres[-1] + gaps[-1] / 2)
            steps.append(np.interp(mm, centres, np.arange(len(centres))))
        gy = map_coordinates(self.gy, steps, np.float64, order=1, mode="nearest")
        if self.has_gaps:
            gy /= map_coordinates(self.gy > 0, steps, np.float64, order=1, mode="nearest").clip(1e-9)
        return gy * covered, covered


def read_dose(paths: PathLike | Sequence[PathLike], case: Case, notes: list[str]) -> Dose:
    """The sum of RT Dose, NIfTI, NRRD or OpenKBP files, in Gy over the whole course. Each keeps its own grid too."""
    total, parts, volumes = np.zeros(case.shape), list[Part](), list[tuple[int, _Volume]]()
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        dose, volume, part = _read(Path(path).expanduser(), case, notes)
        if adds_to(part, parts, notes):
            total += dose * (part.sessions or 1)
            parts.append(part)
            volumes.append((part.sessions or 1, volume))
    if not parts:
        raise InputError(f"No dose is named. {_NAME_ONE}")
    notes += doubts_about(parts)
    return Dose(total, source=lambda points: np.sum([n * volume.at(points)[0] for n, volume in volumes], axis=0))


def dose_of_cube(cube: Floats, case: Case) -> Dose:
    """From an array in OpenKBP's own axes."""
    from bixel.datasets.importers.openkbp import placed_cube

    values, volume = _of_cube(*placed_cube(cube, case), case)
    return Dose(values, source=lambda points: volume.at(points)[0])


def _of_cube(gy: Singles, grid: Grid, case: Case) -> tuple[Floats, _Volume]:
    assert case.grid
    volume = _Volume(gy, np.zeros(3), np.eye(3)[::-1], tuple(map(grid.axis_mm, range(3))), has_gaps=True)
    return average_onto(gy, grid, case.grid).astype(np.float64), volume


def _read(path: Path, case: Case, notes: list[str]) -> tuple[Floats, _Volume, Part]:
    if not path.is_file():
        fault = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"The dose {path} {fault}. {_NAME_ONE}")
    if case.grid is None:
        raise InputError("The case has no grid to place a dose file on. Give an array.")
    if path.suffix.casefold() == ".csv":
        from bixel.datasets.importers.openkbp import read_openkbp_dose

        gy, grid = read_openkbp_dose(path, case, notes)
        return *_of_cube(gy, grid, case), Part(path, digest(gy))
    from bixel.datasets.importers.images.files import is_image

    volume, part = _read_image(path, notes) if is_image(path) else _read_rt_dose(path, case, notes)
    dose, covered = _sampled(volume, case.grid)
    if not covered.any():
        raise InputError(f"The dose in {path} lies wholly outside the case's grid. Name this patient's dose.")
    if cut := [name for name, voxels in case.structures.items() if not covered.ravel()[voxels].all()]:
        notes.append(f"The dose's grid does not cover all of {', '.join(cut)}. Outside it, the dose counts as 0.")
    return dose, volume, part


def _read_image(path: Path, notes: list[str]) -> tuple[_Volume, Part]:
    from bixel.datasets.importers.images.stored import read_stored

    stored = read_stored(path)
    if not stored.is_one_volume:
        raise InputError(f"{path} holds several values for each voxel. Name a file with one dose, in Gy.")
    image = stored.volume()
    notes += [f"{path.name} {doubt}" for doubt in stored.doubts]
    gy = np.array(image.values, dtype=np.float32, order="C")
    if not (known := np.isfinite(gy)).all():
        notes.append(f"{path.name} has voxels that are not numbers. They count as 0 Gy.")
        gy[~known] = 0
    if gy.min() < -RINGING * gy.max():
        raise InputError(f"{path} goes down to {gy.min():g}, so it is no dose. {_NAME_ONE}")
    if gy.max() > MAX_GY:
        notes.append(
            f"{path.name} holds doses up to {gy.max():g}, which are read as Gy. If they are cGy, convert them."
        )
    spacing, corner = image.spacing_mm, image.origin_mm[::-1]
    directions = np.linalg.inv(image.steps_mm[:, ::-1]).T * spacing[:, None]  # the axes need not be at right angles
    centres = tuple(step * np.arange(count) for step, count in zip(spacing, gy.shape, strict=True))
    return _Volume(gy.clip(0), corner, directions, centres), Part(path, digest(gy, corner))


def _read_rt_dose(path: Path, case: Case, notes: list[str]) -> tuple[_Volume, Part]:
    import pydicom

    try:
        file = pydicom.dcmread(path, force=True)  # some programs write no preamble
        _check(file, path, case, notes)
        if "TransferSyntaxUID" not in file.file_meta:
            file.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        volume = _volume(file)
        return volume, part_of(file, path, digest(volume.gy, volume.corner_mm))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Export the RT Dose again.") from None
    except Exception as error:  # a damaged file fails in pydicom in many ways
        raise InputError(f"{path} is not a whole RT Dose file ({error}). Export it again, uncompressed.") from None


def _check(file: Any, path: Path, case: Case, notes: list[str]) -> None:
    if (modality := file.get("Modality")) != "RTDOSE":
        found = f"a DICOM {modality} file" if modality else "not a DICOM file"
        raise InputError(f"{path} is {found}. {_NAME_ONE}")
    if "PixelData" not in file:
        raise InputError(f"{path} holds no dose grid. Export the RT Dose again, with its 3D dose.")
    if (units := str(file.get("DoseUnits") or "unstated").upper()) != "GY":
        raise InputError(f"The dose in {path} is in {units.lower()} units. Export it again as absolute dose, in Gy.")
    if file.get("DoseType") == "ERROR":
        raise InputError(f"{path} holds a difference between doses. Name the plan's own RT Dose.")
    if file.Rows * file.Columns * int(file.get("NumberOfFrames") or 1) > MAX_VOXELS:
        raise InputError(f"{path} has more than {MAX_VOXELS:,} voxels. Export it again on a coarser grid.")
    if (frame := file.get("FrameOfReferenceUID")) != study_of(case).frame_of_reference:
        if frame and "dicom" in case.links:
            raise InputError(
                f"The dose in {path} is in another frame of reference than the case's CT, so their positions do not "
                "compare. Name an RT Dose that was computed on this CT."
            )
        notes.append("No frame of reference ties the dose to the case. It is placed by its coordinates alone.")
    if (kind := str(file.get("DoseType") or "PHYSICAL").upper()) != "PHYSICAL":
        notes.append(f"The dose's Dose Type is {kind}. It is shown as it is, beside Bixel's physical dose.")
    if file.get("TissueHeterogeneityCorrection") == "WATER":
        notes.append("The dose was computed as if the patient were water.")


def _volume(file: Any) -> _Volume:
    gy = file.pixel_array.reshape(-1, file.Rows, file.Columns).astype(np.float32) * np.float32(file.DoseGridScaling)
    corner = np.array(file.ImagePositionPatient, dtype=np.float64)
    across, down = np.array(file.ImageOrientationPatient, dtype=np.float64).reshape(2, 3)
    directions = np.array([np.cross(across, down), down, across])
    offsets = np.array(file.get("GridFrameOffsetVector") or 0, dtype=np.float64).reshape(-1)
    if offsets[0] and abs(offsets[0] - corner[2]) < 0.01:  # the standard's other form: each frame's own z
        offsets = (offsets - offsets[0]) * np.sign(directions[0, 2])
    row_mm, column_mm = map(float, file.PixelSpacing)
    if len(offsets) != len(gy) or len(np.unique(offsets)) != len(gy):
        raise ValueError("its frames do not each have a position of their own")
    if not (np.allclose(directions @ directions.T, np.eye(3), atol=0.01) and row_mm > 0 and column_mm > 0):
        raise ValueError("its orientation or its pixel spacing is not valid")
    if not (np.isfinite(gy).all() and file.DoseGridScaling >= 0):
        raise ValueError("its scaling is not a positive number")
    order = np.argsort(offsets)
    rows, columns = (np.arange(count, dtype=np.float64) for count in gy.shape[1:])
    return _Volume(gy[order], corner, directions, (offsets[order], row_mm * rows, column_mm * columns))


def _sampled(volume: _Volume, grid: Grid) -> tuple[Floats, NDArray[np.bool_]]:
    """`volume.at` the voxel centres: a slice at a time, to bound the memory."""
    first = grid.points_mm(np.arange(grid.size // grid.shape[0]))
    slices = [volume.at(np.add(first, (0, 0, z * grid.spacing_mm[0]))) for z in range(grid.shape[0])]
    dose, covered = (np.reshape(part, grid.shape) for part in zip(*slices, strict=True))
    return dose, covered
