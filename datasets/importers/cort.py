"""A patient from a folder of the CORT data set (Craft, Bangert, Long, Papp and Unkelbach, GigaScience 2014)."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Indices
from bixel.datasets.anatomy.patient import MAX_VOXELS, GridSpacing, ImportedBeam, Patient, on_dose_grid
from bixel.datasets.errors import InputError
from bixel.datasets.importers.matfile import read_mat

_BEAM = re.compile(r"gantry(-?\d+(?:\.\d+)?)_couch(-?\d+(?:\.\d+)?)_d\.mat", re.IGNORECASE)
_STRUCTURE = re.compile(r"([^.].*)_voilist\.mat", re.IGNORECASE)
_NEARLY = re.compile(r"(gantry(?!.*beaminfo)|[^.].*voilist).*\.mat$", re.IGNORECASE)
_TARGET = re.compile(r"[pcg]tv|(outer)?target|tumou?r", re.IGNORECASE)  # at the start, so Liver-GTV is an organ


def is_cort(path: Path) -> bool:
    return path.is_dir() and any(_BEAM.fullmatch(f.name) or _STRUCTURE.fullmatch(f.name) for f in path.iterdir())


def read_cort(path: Path, grid_mm: GridSpacing) -> Patient:
    files = sorted(path.iterdir())
    found = sorted((float(m[2]), float(m[1]), file) for file in files if (m := _BEAM.fullmatch(file.name)))
    listed = {m[1]: file for file in files if (m := _STRUCTURE.fullmatch(file.name))}
    if not found or not listed:
        absent = "*_VOILIST.mat" if found else "Gantry*_Couch*_D.mat"
        raise InputError(f"The CORT folder {path} has no {absent}. Put the case's matrices and structures together.")
    beams = [ImportedBeam(_matrix(file), gantry, couch) for couch, gantry, file in found]
    voxels = int(beams[0].matrix.shape[0])
    for beam, (_, _, file) in zip(beams, found, strict=True):
        if beam.matrix.shape[0] != voxels:
            raise InputError(
                f"{file} has {beam.matrix.shape[0]:,} rows, but {found[0][2].name} has {voxels:,}. Keep each case in "
                "a folder of its own."
            )
    structures = {name: _rows(file, voxels) for name, file in listed.items()}
    targets = [name for name, rows in structures.items() if _TARGET.match(name) and len(rows)]
    notes = [
        f"{file.name} is not named as CORT's matrices and structures are, and is not imported."
        for file in files
        if _NEARLY.match(file.name) and not (_BEAM.fullmatch(file.name) or _STRUCTURE.fullmatch(file.name))
    ]
    return on_dose_grid(Patient(path.resolve().name, voxels, structures, targets, beams=beams, notes=notes), grid_mm)


def _matrix(file: Path) -> Any:
    from scipy import sparse

    matrix = read_mat(file, ["D"]).get("D")
    if getattr(matrix, "ndim", 0) != 2 or matrix is None or matrix.dtype.kind not in "biuf":
        raise InputError(f"{file} holds no matrix named D. Copy it again, or take it out of the folder.")
    if matrix.shape[0] > MAX_VOXELS:
        raise InputError(f"{file} has {matrix.shape[0]:,} rows, and the limit is {MAX_VOXELS:,}. Use a coarser grid.")
    matrix = sparse.csc_array(matrix, dtype=np.float32)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{file} holds values that are not doses. Copy it again, or take it out of the folder.")
    return matrix


def _rows(file: Path, voxels: int) -> Indices:
    listed = read_mat(file, ["v"]).get("v")
    if not isinstance(listed, np.ndarray) or listed.dtype.kind not in "iuf":
        raise InputError(f"{file} holds no list of voxels named v. Copy it again, or take it out of the folder.")
    if not ((listed >= 1) & (listed <= voxels) & (listed == np.round(listed))).all():
        raise InputError(
            f"{file} has indices from {listed.min():.10g} to {listed.max():.10g}. They must be whole numbers from 1 "
            f"to {voxels}, the matrices' rows: check that it belongs to this case."
        )
    return np.unique(listed.astype(np.int64)) - 1
