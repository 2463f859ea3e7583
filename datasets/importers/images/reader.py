"""A patient from a folder of NIfTI or NRRD files."""

import json
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import GridSpacing, Patient, coarsened, dose_grid
from bixel.datasets.errors import InputError
from bixel.datasets.importers.density import DEFAULT_TABLE, density_of, doubts_about_metal
from bixel.datasets.importers.dicom.calibration import DensityTable, checked_table
from bixel.datasets.importers.images.files import ct_and_masks, stem_of
from bixel.datasets.importers.images.masks import masks_in
from bixel.datasets.importers.images.placing import place_masks
from bixel.datasets.importers.images.stored import Stored, read_stored
from bixel.datasets.importers.images.volume import Volume
from bixel.datasets.importers.materials import Role, settle_density
from bixel.datasets.importers.names import TARGET_NAME, free_name
from bixel.datasets.linac.geometry import POSITIONS
from bixel.datasets.tables.text import read_text

READERS = 4  # most of the time goes to unpacking, which threads can share
VOXELS_AT_ONCE = 250_000_000
NO_AIR_HU = -200

_PREFIX = re.compile(r"^(mask|struct|seg)[-_ ]", re.IGNORECASE)  # as converters put before each structure's name
_TUMOUR = re.compile(r"(target|tumou?r)(?!.*(ring|shell|avoid))", re.IGNORECASE)


def patient_of(folder: Path, grid_mm: GridSpacing, density_table: DensityTable | None) -> Patient:
    notes: list[str] = []
    table = DEFAULT_TABLE if density_table is None else checked_table(density_table, notes)
    ct_file, files = ct_and_masks(folder, notes)
    stored, position = read_stored(ct_file), _position(ct_file)
    ct = _hounsfield(stored, notes)
    grid = dose_grid(ct.grid, grid_mm)
    image = _image(ct, grid, table, notes)
    structures, shapes, shares = place_masks(_masks(folder, files, stored, notes), image.grid, grid, notes)
    targets = [name for name in structures if any(p.match(_PREFIX.sub("", name)) for p in (TARGET_NAME, _TUMOUR))]
    if not targets:
        notes.append("No mask is named as a target, such as PTV.nii.gz, so the case has none.")
    roles = [Role(name, "PTV" if name in targets else "") for name in structures]
    derived, boluses = settle_density(image, position, roles, shares.__getitem__, structures, grid, notes)
    structures |= derived
    name = folder.resolve().name
    return Patient(
        name,
        grid.size,
        structures,
        targets,
        grid,
        image,
        position=position,
        notes=notes,
        shapes=shapes,
        boluses=boluses,
    )


def _position(ct: Path) -> str:
    """Neither format says how the patient lay, but dcm2niix writes it beside the image."""
    sidecar = ct.with_name(f"{stem_of(ct)}.json")
    try:
        given = json.loads(read_text(sidecar)).get("PatientPosition") if sidecar.is_file() else None
    except (json.JSONDecodeError, AttributeError, RecursionError):
        raise InputError(f'{sidecar} is not a JSON object, such as {{"PatientPosition": "HFS"}}. Correct it.') from None
    if (position := str(given or "HFS").strip().upper()) not in POSITIONS:
        raise InputError(f"{sidecar} gives the position {position[:16]}. Give one of {', '.join(POSITIONS)}.")
    return position


def _hounsfield(stored: Stored, notes: list[str]) -> Volume:
    if not stored.is_one_volume:
        held = f"{len(stored.layers)} volumes" if len(stored.layers) > 1 else "colours or complex numbers"
        raise InputError(f"{stored.path} holds {held}. Give one CT, in HU.")
    ct, name = stored.volume(), stored.path.name
    notes += [f"{name} {doubt}" for doubt in stored.doubts]
    if stored.is_unplaced:
        notes.append(
            f"{name} has voxels of 1 mm from the origin on, as a bare array has. Check its size and its sides."
        )
    if ct.values.dtype.kind == "f" and not np.isfinite(ct.values).all():
        notes.append(f"{name} has voxels that are not numbers. They count as air.")
        ct = replace(ct, values=np.where(np.isfinite(ct.values), ct.values, -1000))
    if NO_AIR_HU < (low := ct.values.min()) < (high := ct.values.max()):
        notes.append(f"{name} runs from {low:g} to {high:g}, and so shows no air. Check that its numbers are HU.")
    return ct


def _image(ct: Volume, dose: Grid, table: ArrayLike, notes: list[str]) -> Image:
    own = Grid.of(ct.values.shape, ct.spacing_mm, np.zeros(3)) if ct.is_askew else ct.grid
    image = coarsened(Image(own, density_of(ct.values, table)), dose)
    notes += doubts_about_metal(ct.values, table)
    if not ct.is_askew:
        return image
    notes.append("The CT is oblique, and is resampled onto an upright grid. What it does not cover counts as air.")
    directions = ct.steps_mm / ct.spacing_mm[:, None]
    steps, origin = directions * np.c_[list(image.grid.spacing_mm)], ct.origin_mm + image.grid.origin_mm @ directions
    coarse = Volume(image.density, steps, origin)
    return Image(coarse.grid, coarse.sampled(coarse.grid, linear=True))


def _masks(folder: Path, files: list[Path], ct: Stored, notes: list[str]) -> dict[str, Volume]:
    """Every mask that has voxels, under a name of its own."""
    with ThreadPoolExecutor(min(READERS, max(1, VOXELS_AT_ONCE // ct.layers.size))) as readers:
        found = list(readers.map(partial(masks_in, ct=ct), files))
    given = {name for one in found for name, _ in one.masks}
    taken, empty, others, doubts = dict[str, Volume](), list[str](), list[str](), defaultdict(list)
    for file, one in zip(files, found, strict=True):
        label = file.relative_to(folder).as_posix().encode(errors="replace").decode()
        others += [label] * one.is_other
        for doubt in one.doubts:
            doubts[doubt].append(label)
        for name, mask in one.masks:
            if not mask.values.size:
                empty.append(name)
            elif name not in taken:
                taken[name] = mask
            elif not _same(mask, taken[name]):
                taken[new := free_name(name, {*given, *taken})] = mask
                notes.append(f"More than one structure is named {name!r}. That of {label} is imported as {new!r}.")
    notes += [f"{'Each of ' * (len(own) > 1)}{', '.join(own)} {doubt}" for doubt, own in doubts.items()]
    if others:
        notes.append(f"Left out, as they are neither masks nor label maps: {', '.join(others)}.")
    if empty:
        notes.append(f"Left out, as empty: {', '.join(map(repr, empty))}.")
    return taken


def _same(one: Volume, other: Volume) -> bool:
    return np.allclose(one.bounds_mm, other.bounds_mm, atol=0.01) and np.array_equal(one.values, other.values)
