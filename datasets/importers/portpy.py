"""A patient from a PortPy folder: JSON files that point into HDF5 files.

Cubes are (z, y, x) on the CT's grid. A matrix row is a PortPy voxel: the CT voxels that hold its number in a map.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import MAX_VOXELS, GridSpacing, ImportedBeam, Patient, on_dose_grid
from bixel.datasets.anatomy.shape import resampled
from bixel.datasets.errors import InputError
from bixel.datasets.importers.density import density_of, doubts_about_metal
from bixel.datasets.importers.matrad_plan import MAX_FRACTIONS
from bixel.datasets.importers.matsizes import MAX_PACKING
from bixel.datasets.importers.outline import without_surroundings
from bixel.datasets.tables.text import read_text

_STRUCTURES, _VOXELS = "StructureSet_MetaData.json", "OptimizationVoxels_MetaData.json"
_TARGET = re.compile(r"[pcg]tv", re.IGNORECASE)


def is_portpy(path: Path) -> bool:
    return (path / _STRUCTURES).is_file() or (path / _VOXELS).is_file()


def read_portpy(path: Path, grid_mm: GridSpacing) -> Patient:
    try:
        return on_dose_grid(_patient(path), grid_mm)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is not laid out as PortPy's data are: {fault}. Download the patient again.") from None


def _patient(folder: Path) -> Patient:
    scan, voxels = _json(folder / "CT_MetaData.json"), _json(folder / _VOXELS)
    if not np.allclose(np.ravel(scan.get("direction", np.eye(3))), np.eye(3).ravel(), atol=1e-3):
        raise InputError(f"The CT in {folder} does not run along x, y and z. Import the patient's DICOM files instead.")
    row_map = _array(folder, voxels["ct_to_dose_voxel_map_File"])
    ct = Grid.of(row_map.shape, scan["resolution_xyz_mm"][::-1], scan["origin_xyz_mm"][::-1])
    if row_map.ndim != 3 or not all(0 < step < np.inf for step in ct.spacing_mm) or not (row_map >= 0).any():
        raise ValueError("the CT's resolution or the map of its voxels is not valid")
    if not np.isfinite(ct.origin_mm).all():
        raise ValueError("the CT's origin is not finite")
    notes = ["PortPy's sparse matrices are imported. They leave out small entries, so they understate scattered dose."]
    grid, mean = _dose_grid(row_map, ct, voxels["dose_voxel_resolution_xyz_mm"][::-1], notes)
    on_ct = {
        entry["name"].strip(): np.flatnonzero(_array(folder, entry["structure_mask_3d_File"], ct.shape))
        for entry in _json(folder / _STRUCTURES)
    }
    if cut := [name for name, held in on_ct.items() if np.count_nonzero(row_map.ravel()[held] < 0) > 0.01 * len(held)]:
        notes.append(f"PortPy computed no dose in part of {', '.join(cut)}. That part counts as 0 Gy.")
    structures = {name: resampled(held, ct, grid)[0] for name, held in on_ct.items()}
    hounsfield = _array(folder, scan["ct_hu_3d_File"], ct.shape)
    image = Image(ct, density_of(hounsfield))
    notes += doubts_about_metal(hounsfield)
    return Patient(
        folder.resolve().name,
        grid.size,
        structures,
        [name for name, held in structures.items() if _TARGET.match(name) and len(held)],
        grid,
        without_surroundings(image, on_ct, notes),
        _beams(folder / "Beams", mean, notes),
        _criteria(folder / "ClinicalCriteria_MetaData.json", [name for name in on_ct if len(on_ct[name])], notes),
        notes=notes,
    )


def _json(file: Path) -> Any:
    try:
        return json.loads(read_text(file))
    except json.JSONDecodeError as error:
        raise InputError(f"{file} is not valid JSON ({error}). Download it again.") from None


def _file(folder: Path, pointer: str) -> Path:
    """The file of a pointer such as CT_Data.h5/ct_hu_3d. It always lies beside the JSON file that names it."""
    return folder / Path(f"{pointer.partition('.h5')[0]}.h5").name


def _array(folder: Path, pointer: str, shape: tuple[int, ...] | None = None) -> NDArray[Any]:
    import h5py

    file, name = _file(folder, pointer), pointer.partition(".h5")[2]
    if not file.is_file():
        raise InputError(f"{file} is absent. PortPy's JSON files only describe a patient: download its .h5 files too.")
    try:
        with h5py.File(file, "r", locking=False) as opened:
            stored = opened[name]
            if shape is not None and stored.shape != shape:
                raise InputError(f"{name} in {file} has shape {stored.shape}, not the CT's {shape}. Download it again.")
            if stored.nbytes > MAX_PACKING * file.stat().st_size + 2**27:
                raise InputError(f"{name} in {file} is larger than the file can hold. Download it again.")
            if stored.ndim == 3 and stored.size > MAX_VOXELS:
                raise InputError(f"{file} has {stored.size:,} voxels, and the limit is {MAX_VOXELS:,}. Crop the CT.")
            return np.asarray(stored[()])
    except (OSError, KeyError) as error:
        raise InputError(f"{name} cannot be read from {file}: {error}. Download it again.") from None


def _dose_grid(row_map: NDArray[Any], ct: Grid, spacing_mm: Sequence[float], notes: list[str]) -> tuple[Grid, Any]:
    """A grid over the CT whose cells line up with PortPy's voxels, and the matrix that averages those into these."""
    from scipy import sparse

    steps = np.maximum(1, np.round(np.divide(spacing_mm, ct.spacing_mm))).astype(np.int64)
    leads = []  # how many CT voxels each axis starts before the CT does
    for axis, step in enumerate(steps):
        planes = np.moveaxis(row_map, axis, 0)
        borders = ((planes[1:] != planes[:-1]) & (planes[1:] >= 0) & (planes[:-1] >= 0)).sum(axis=(1, 2))
        leads.append(np.bincount(-np.arange(1, len(planes)) % step, borders, step).argmax())
    lead = np.array(leads)
    grid = Grid.of(
        -(-(lead + ct.shape) // steps), steps * ct.spacing_mm, ct.origin_mm + ((steps - 1) / 2 - lead) * ct.spacing_mm
    )
    mapped = np.nonzero(row_map >= 0)
    cells = np.ravel_multi_index([(mapped[axis] + lead[axis]) // steps[axis] for axis in range(3)], grid.shape)
    rows = row_map[mapped].astype(np.int64)
    mean = sparse.csr_array((1 / np.bincount(cells)[cells], (cells, rows)), shape=(grid.size, rows.max() + 1))
    if np.diff(mean.indptr).max() > 1:
        notes.append("PortPy's voxels are not the cells of one grid, so their doses are averaged onto one.")
    return grid, mean.astype(np.float32)


def _beams(folder: Path, mean: Any, notes: list[str]) -> list[ImportedBeam]:
    described = [_json(file) for file in folder.glob("[!.]*.json")]
    described.sort(key=lambda beam: (beam["couch_angle"], beam["gantry_angle"], str(beam["ID"])))
    held = [beam for beam in described if _file(folder, beam["influenceMatrixSparse_File"]).is_file()]
    if not held:
        raise InputError(f"{folder} holds no beam with both its JSON and its .h5 file. Download the patient's beams.")
    if len(held) < len(described):
        notes.append(f"{len(described) - len(held)} of {len(described)} beams have no .h5 file, and are left out.")
    kinds = sorted({f"{beam.get('beam_modality', 'Photon')} {beam.get('energy_MV', '')}".strip() for beam in held})
    if not all(re.fullmatch(r"photons?( 6(\.0)?x?)?", kind, re.IGNORECASE) for kind in kinds):
        notes.append(f"PortPy's beams are {', '.join(kinds)} (MV). Their doses are imported, but not their energy.")
    if turned := sum(bool(beam.get("collimator_angle")) for beam in held):
        notes.append(f"{turned} beams have a turned collimator. Their doses are imported, but no beamlet positions.")
    return [_beam(folder, beam, mean) for beam in held]


def _beam(folder: Path, beam: dict[str, Any], mean: Any) -> ImportedBeam:
    from scipy import sparse

    u, v, width, height = (
        _array(folder, beam["beamlets"][f"{key}_mm_File"]).ravel().astype(np.float64)
        for key in ("position_x", "position_y", "width", "height")
    )
    rows, columns, doses = _array(folder, beam["influenceMatrixSparse_File"]).T
    shape = (max(mean.shape[1], int(rows.max(initial=0)) + 1), len(u))
    matrix = sparse.csr_array((doses.astype(np.float32), (rows.astype(np.int64), columns.astype(np.int64))), shape)
    # Positions stand for squares of one size along the gantry's axes.
    regular = not beam.get("collimator_angle") and np.allclose([width, height], width[0])
    return ImportedBeam(
        (mean @ matrix[: mean.shape[1]]).tocsc(),
        float(beam["gantry_angle"]),
        float(beam["couch_angle"]),
        isocentre_mm=tuple(float(beam["iso_center"][f"{axis}_mm"]) for axis in "xyz"),
        beamlet_mm=float(width[0]) if regular else None,
        positions_mm=np.column_stack([u, v]) if regular else None,
    )


def _criteria(file: Path, structures: list[str], notes: list[str]) -> dict[str, Any]:
    """The prescription and its fractions, and as goals the criteria on those structures that the patient has."""
    if not file.is_file():
        return {}
    protocol, goals = _json(file), []
    fractions = protocol["num_of_fractions"]
    dose = round(float(protocol["pres_per_fraction_gy"]) * fractions, 9)
    if fractions not in range(1, MAX_FRACTIONS + 1) or not 0 < dose < np.inf:
        raise ValueError("the number of fractions or their dose is not valid")
    absent: dict[str, None] = {}
    for criterion in protocol["criteria"]:
        kind, parameters = criterion.get("name") or criterion["type"], criterion["parameters"]
        if (name := parameters["structure_name"].strip()) not in structures:
            absent[name] = None
        elif require := _requirement(kind, parameters, criterion["constraints"], dose):
            goals.append({"structure": name, "require": require})
        else:
            notes.append(f"PortPy's criterion {kind} on {name!r} is not imported. Write it as a [[goal]].")
    if absent:
        notes.append(f"PortPy's criteria on {', '.join(absent)} are not imported: the patient has no such structure.")
    defaults: dict[str, Any] = {"goal": goals, "delivery": {"fractions": int(fractions)}}
    if "PTV" in structures:
        return defaults | {"prescription": {"PTV": dose}}
    notes.append(f"PortPy prescribes {dose:g} Gy to 'PTV', which the patient does not have. Give a prescription.")
    return defaults


def _requirement(kind: str, parameters: dict[str, Any], constraints: dict[str, Any], prescribed: float) -> str | None:
    """A criterion as a goal, if it is a plain upper bound. A limit must be met; PortPy's "goal" is a wish beyond it."""

    def amount(values: dict[str, Any], prefix: str, quantity: str) -> str | None:
        units = {"gy": (1, "Gy"), "perc": (prescribed / 100, "Gy")}
        for key, (factor, unit) in (units if quantity == "dose" else {"perc": (1, "%"), "cc": (1, "cc")}).items():
            if isinstance(value := values.get(f"{prefix}{quantity}_{key}"), int | float):
                return f"{value * factor:g}{' ' * bool(prefix and unit != '%')}{unit}"
        return None

    metrics = {
        "max_dose": "Dmax",
        "mean_dose": "Dmean",
        "dose_volume_V": (dose := amount(parameters, "", "dose")) and f"V{dose}",
        "dose_volume_D": (volume := amount(parameters, "", "volume")) and f"D{volume}",
    }
    level = "limit_" if any(key.startswith("limit_") for key in constraints) else "goal_"
    bound = amount(constraints, level, "volume" if kind == "dose_volume_V" else "dose")
    lower = "lower" in (*constraints.values(), *parameters.values())
    return f"{metrics[kind]} <= {bound}" if metrics.get(kind) and bound and not lower else None
