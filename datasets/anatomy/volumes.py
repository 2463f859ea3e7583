"""A patient from a CT and masks in memory, as `Case.from_arrays` takes them."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bixel.datasets.anatomy.grid import Grid, Image, Indices
from bixel.datasets.anatomy.patient import COARSEST_MM, GridSpacing, Patient, on_dose_grid
from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.importers.density import density_of, doubts_about_metal

DENSEST = 25  # above any metal
FURTHEST_MM = 100_000  # samples are float32, which places them to 0.01 mm within this


def patient_from_arrays(
    name: str,
    density: ArrayLike | None,
    hu: ArrayLike | None,
    spacing_mm: ArrayLike,
    origin_mm: ArrayLike,
    masks: Mapping[str, ArrayLike],
    targets: Sequence[str],
    grid_mm: GridSpacing,
) -> Patient:
    if (density is None) == (hu is None):
        raise InputError("Give either `density`, relative to water, or `hu`, and not both.")
    key, given = ("hu", hu) if density is None else ("density", density)
    values = finite_array(given, f"`{key}`")
    if values.ndim != 3 or not values.size:
        raise InputError(f"`{key}` must be an array of (z, y, x), and this one has the shape {values.shape}.")
    if hu is None and not 0 <= values.min() <= values.max() <= DENSEST:
        raise InputError(
            f"`density` runs from {values.min():g} to {values.max():g}, and water is 1. If these are HU, give `hu`."
        )
    grid = Grid.of(values.shape, _three(spacing_mm, "spacing_mm"), _three(origin_mm, "origin_mm"))
    if not all(0.001 <= step <= COARSEST_MM for step in grid.spacing_mm):
        raise InputError(f"`spacing_mm` must lie between 0.001 and {COARSEST_MM}, not {grid.spacing_mm}.")
    if max(map(abs, grid.origin_mm)) > FURTHEST_MM:
        raise InputError(f"`origin_mm` must lie within {FURTHEST_MM:,} mm of 0, not at {grid.origin_mm}.")
    if grid_mm is not None and finite_array(grid_mm, "`grid_mm`").ndim > 1:
        raise InputError("`grid_mm` must be one number, or three for x, y and z.")
    if not (isinstance(masks, Mapping) and all(isinstance(label, str) and label.strip() for label in masks)):
        raise InputError('`masks` must be a dictionary of names and boolean arrays, such as {"PTV": mask}.')
    names = list(targets) if isinstance(targets, Iterable) and not isinstance(targets, str) else [targets]
    if not all(isinstance(label, str) for label in names):
        raise InputError("`targets` must be a list of names from `masks`.")
    structures = {str(label): _voxels(label, mask, grid) for label, mask in masks.items()}
    image = Image(grid, values.astype(np.float32) if hu is None else density_of(values))
    notes = [] if hu is None else doubts_about_metal(values)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    patient = Patient(name, grid.size, structures, list(map(str, names)), grid, image, notes=notes)
    return on_dose_grid(patient, grid_mm)


def finite_array(values: Any, what: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:  # rows of several lengths
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"{what} must hold finite numbers, and nothing else.")
    return array


def _three(values: ArrayLike, key: str) -> NDArray[Any]:
    numbers = finite_array(values, f"`{key}`")
    if numbers.shape not in ((), (3,)):
        raise InputError(f"`{key}` must be three numbers, (z, y, x), or one for all.")
    return np.broadcast_to(numbers, 3)


def _voxels(name: str, values: ArrayLike, grid: Grid) -> Indices:
    mask = finite_array(values, f"The mask of {name!r}")
    if mask.shape != grid.shape:
        raise InputError(f"The mask of {name!r} has the shape {mask.shape}. Give it the CT's, {grid.shape}.")
    voxels = np.flatnonzero(mask)
    if mask.dtype != bool and len(voxels) and (np.ptp(inside := mask.ravel()[voxels]) or inside[0] < 1):
        raise InputError(f"The mask of {name!r} holds labels or shares. Give a boolean array, such as `labels == 2`.")
    return voxels
