"""A patient from a matRad or pyRadPlan file: `ct` and `cst`, and `pln`, `stf` and `dij` where it has them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Image, Indices, Singles
from bixel.datasets.anatomy.patient import GridSpacing, Patient, on_dose_grid
from bixel.datasets.anatomy.shape import resampled
from bixel.datasets.errors import InputError
from bixel.datasets.importers.density import DEFAULT_TABLE, density_of, doubts_about_metal
from bixel.datasets.importers.matfile import read_mat
from bixel.datasets.importers.matrad_beams import dose_cube, imported_beams, planned_beams
from bixel.datasets.importers.matrad_fields import Cube, cube_of, field, first, items, number, numbers, text
from bixel.datasets.importers.matrad_objectives import Role, objectives_of
from bixel.datasets.importers.matrad_plan import fractions_of, left_out, prescription_of
from bixel.datasets.importers.outline import without_surroundings

CST_COLUMNS = 6  # id, name, type, indices, properties, objectives
OLDEST_COLUMNS = 8  # id, name, type, four doses and penalties, indices
DENSEST = 30  # a cube with more holds CT numbers
METAL_GAP = 1.0  # of density: two tables differ by less in bone
UNDERSHOOT = -0.1  # resampling a CT can leave air this far below zero density


def read_matrad(path: Path, grid_mm: GridSpacing) -> Patient:
    variables = read_mat(path, ["ct", "cst", "pln", "stf", "dij", "machine", "ctResolution"])
    if absent := [name for name in ("ct", "cst") if name not in variables]:
        if "machine" in variables:
            raise InputError(
                f"{path} describes a machine, not a patient. Name it as `machine` under [beams], and give a file "
                "with ct and cst as the case."
            )
        raise InputError(f"{path} has no variable {' or '.join(absent)}. A matRad case needs both ct and cst.")
    try:
        return _patient(path.stem, variables, grid_mm)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _patient(name: str, variables: dict[str, Any], grid_mm: GridSpacing) -> Patient:
    notes: list[str] = []
    ct, pln, dij = (first(variables.get(key)) for key in ("ct", "pln", "dij"))
    stf = items(variables.get("stf"))
    if len(plans := items(variables.get("pln"))) > 1:
        notes.append(f"pln holds {len(plans)} plans. Only the first is imported.")
    if isinstance(ct, np.ndarray):  # at first, ct was the cube itself
        ct = {"cube": ct, "resolution": variables.get("ctResolution", field(pln, "resolution"))}
    cube, image = _read_ct(ct, dij, notes)
    structures, roles = _read_cst(variables["cst"], cube, notes)
    if number(field(pln, "propDoseCalc", "ignoreOutsideDensities")) != 0:
        image = without_surroundings(image, structures, notes)
    patient = Patient(name, cube.grid.size, structures, (), cube.grid, image)
    marked = [structures[role.name] for role in roles if role.kind == "TARGET"]
    if dij is not None:
        dose = dose_cube(dij, cube)
        patient = replace(
            patient,
            grid=dose.grid,
            voxels=dose.grid.size,
            structures={key: resampled(voxels, cube.grid, dose.grid)[0] for key, voxels in structures.items()},
            beams=imported_beams(dij, stf, pln, dose, cube.grid, marked, notes),
        )
    patient = on_dose_grid(patient, grid_mm)
    targets = _targets(roles, patient, notes)
    fractions = fractions_of(pln, notes)
    objectives = objectives_of(roles, patient, fractions, notes)
    defaults = {
        "objective": objectives,
        "prescription": prescription_of(pln, list(structures), targets, objectives, notes),
        "beams": planned_beams(pln, stf, cube.grid, marked, notes) if dij is None else None,
        "delivery": fractions and {"fractions": fractions},
    }
    notes += left_out(pln, dij)
    return replace(patient, targets=targets, defaults={k: v for k, v in defaults.items() if v}, notes=notes)


def _read_ct(ct: Any, dij: Any, notes: list[str]) -> tuple[Cube, Image]:
    key = "cube" if items(field(ct, "cube")) else "cubeHU"
    phases = items(field(ct, key))
    values = phases[0] if phases else None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf" or values.ndim > 3 or not values.size:
        raise InputError("ct holds no image. It needs a three-dimensional array in ct.cube or ct.cubeHU.")
    if len(phases) > 1:
        notes.append(f"The CT has {len(phases)} scenarios. Only the first, and its structures, are imported.")
    if (position := text(field(ct, "dicomInfo", "PatientPosition"))) not in ("", "HFS"):
        notes.append(f"The CT was taken in position {position}. As in matRad, beam angles treat it as HFS.")
    values = np.atleast_3d(values)  # MATLAB drops the last axis of a single slice
    # Where a CT has no axes, the dose grid was placed against those that matRad made up for it.
    placed = ct if len(numbers(field(ct, "x"))) or field(dij, "ctGrid", "x") is None else field(dij, "ctGrid")
    cube = cube_of(placed, (values.shape[2], *values.shape[:2]), "ct")
    if any(len(numbers(field(placed, axis))) not in (0, n) for axis, n in zip("zyx", cube.grid.shape, strict=True)):
        notes.append("The lengths of ct.x, ct.y and ct.z are not those of the cube, which is read as (y, x, z).")
    if key == "cube" and values.min() < -DENSEST:
        notes.append("ct.cube holds CT numbers, not densities. It is read as HU.")
    elif key == "cube":
        density = np.ascontiguousarray(cube.values(values), dtype=np.float32)
        if UNDERSHOOT < density.min() < 0:
            density = density.clip(min=0)
        return cube, Image(cube.grid, _checked_density(density, ct, cube, notes))
    elif values.min() >= 0 and values.max() > 800 and np.median(values[values > 200]) > 800:
        notes.append("ct.cubeHU shows no air, as if its numbers were offset. They are read as HU, with water at 0.")
    table = _density_table(field(ct, "hlut"))
    notes += doubts_about_metal(values, table)
    return cube, Image(cube.grid, density_of(cube.values(values), table))


def _checked_density(density: Singles, ct: Any, cube: Cube, notes: list[str]) -> Singles:
    if np.count_nonzero(density > DENSEST) > 0.01 * density.size:
        raise InputError(
            f"ct.cube has values up to {density.max():g}, which are not densities relative to water. Put CT numbers "
            "in ct.cubeHU, with air at −1000, and remove ct.cube."
        )
    # matRad computes the density afresh from cubeHU, so an edit to only one of the two may have been meant.
    other = first(field(ct, "cubeHU"))
    if isinstance(other, np.ndarray) and other.dtype.kind in "iuf" and other.ndim == 3:
        generic = density_of(cube.values(other))
        if generic.shape == density.shape and (np.abs(generic.clip(max=1.5) - density.clip(max=1.5)) > 0.3).any():
            notes.append("ct.cube and ct.cubeHU disagree. The density is ct.cube: remove it to use ct.cubeHU.")
        if generic.max() > density.max() + METAL_GAP:
            notes.append(
                f"ct.cubeHU shows metal, up to {other.max():,.0f} HU, but ct.cube ends at the density "
                f"{density.max():.2f}, so the dose behind it may read too high. Correct ct.cube, or remove it."
            )
        notes += doubts_about_metal(other)
    return density


def _density_table(hlut: Any) -> Any:
    if not items(hlut):
        return DEFAULT_TABLE
    values = numbers(hlut)
    if len(values) < 4 or hlut.shape[1:] != (2,) or not np.isfinite(values).all():
        raise InputError("ct.hlut is not a table of two columns, HU and density. Correct it, or remove it.")
    # matRad's box phantoms have the two columns the other way round.
    return hlut if np.ptp(hlut[:, 0]) >= np.ptp(hlut[:, 1]) else hlut[:, ::-1]


def _read_cst(cst: Any, cube: Cube, notes: list[str]) -> tuple[dict[str, Indices], list[Role]]:
    if not isinstance(cst, np.ndarray) or cst.dtype != object or cst.ndim != 2 or cst.shape[1] < 4:
        raise InputError("cst is not a cell array with a row for each structure: id, name, type, indices.")
    given = [text(name) or f"Structure {row}" for row, name in enumerate(cst[:, 1], start=1)]
    structures: dict[str, Indices] = {}
    roles = []
    oldest = cst.shape[1] >= OLDEST_COLUMNS and not any(isinstance(value, dict) for value in cst[:, 4])
    oldest = oldest and any(len(numbers(value)) > 1 for value in cst[:, OLDEST_COLUMNS - 1])
    if oldest:
        notes.append("cst has matRad's first layout, whose doses and penalties are not imported. Give a prescription.")
    for name, row in zip(given, cst, strict=True):
        _, _, kind, indices, properties, objectives = [*row, None, None][:CST_COLUMNS]
        if oldest:
            indices, objectives = row[OLDEST_COLUMNS - 1], None
        if name in structures:
            taken = {*given, *structures}
            free = next(new for count in range(2, len(taken) + 2) if (new := f"{name}_{count}") not in taken)
            notes.append(f"More than one structure is named {name!r}. A later one is imported as {free!r}.")
            name = free
        structures[name] = _voxels(name, numbers(first(indices)), cube)
        # None is an objective that could not be decoded; empty cells and structs are placeholders.
        listed = [entry for entry in items(objectives) if entry is None or (isinstance(entry, dict) and entry)]
        roles.append(Role(name, text(kind).upper(), number(field(properties, "Priority")), listed))
    return structures, roles


def _voxels(name: str, indices: Any, cube: Cube) -> Indices:
    if not ((indices >= 1) & (indices <= cube.grid.size) & (indices == np.round(indices))).all():
        raise InputError(
            f"Structure {name!r} has indices from {indices.min():.10g} to {indices.max():.10g}. They must be whole "
            f"numbers from 1 to {cube.grid.size}, the size of the CT: check that cst belongs to this ct."
        )
    mask = np.zeros(cube.grid.size, dtype=bool)  # sorts, and drops repeats, faster than np.unique
    mask[cube.voxels(indices.astype(np.int64) - 1)] = True
    return np.flatnonzero(mask)


def _targets(roles: list[Role], patient: Patient, notes: list[str]) -> list[str]:
    marked = [role for role in roles if role.kind == "TARGET"]
    targets = [role.name for role in marked if len(patient.structures[role.name])]
    for role in marked:
        if role.name in targets:
            continue
        if role.objectives or not targets:
            raise InputError(f"Target {role.name!r} is empty. Give it voxels, or remove it from cst.")
        notes.append(f"Target {role.name!r} is empty, so it is not marked as a target.")
    return targets
