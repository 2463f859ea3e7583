"""A patient from dose matrices and lists of rows, as `Case.from_matrices` takes them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.grid import Indices
from bixel.datasets.anatomy.patient import ImportedBeam, Patient
from bixel.datasets.errors import InputError


def patient_from_matrices(
    name: str,
    matrices: Iterable[Any],
    structures: Mapping[str, ArrayLike],
    targets: Sequence[str],
    gantry: ArrayLike | None,
    couch: ArrayLike,
    couch_z: ArrayLike,
    scenarios: Mapping[str, Iterable[Any]],
) -> Patient:
    nominal = [] if getattr(matrices, "ndim", None) == 2 else list(matrices)
    shapes = [np.shape(matrix) for matrix in nominal]
    if not shapes or any(len(shape) != 2 for shape in shapes):
        raise InputError("`matrices` must be a list with one matrix, voxels × beamlets, for each beam.")
    count, voxels = len(shapes), shapes[0][0]
    if gantry is None:
        gantry = np.arange(count) * 360 / count
    angles = [_per_beam(v, key, count) for key, v in (("gantry", gantry), ("couch", couch), ("couch_z", couch_z))]
    beams = [ImportedBeam(matrix, g, c, z) for matrix, g, c, z in zip(nominal, *angles, strict=True)]
    for scenario, given in scenarios.items():
        others = list(given)
        if [np.shape(matrix) for matrix in others] != shapes:
            raise InputError(
                f"Scenario {scenario!r} has matrices of shapes {[np.shape(matrix) for matrix in others]}. "
                f"They must have the shapes of the nominal ones, {shapes}."
            )
        beams += [ImportedBeam(m, g, c, z, scenario=scenario) for m, g, c, z in zip(others, *angles, strict=True)]
    rows = {str(key): _rows(key, value, voxels) for key, value in structures.items()}
    return Patient(name, voxels, rows, [targets] if isinstance(targets, str) else list(targets), beams=beams)


def _per_beam(values: ArrayLike, key: str, count: int) -> list[float]:
    try:
        numbers = np.broadcast_to(np.asarray(values, dtype=np.float64), (count,))
    except (TypeError, ValueError):
        raise InputError(f"`{key}` must be one number, or one for each of the {count} matrices.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"`{key}` holds a value that is not a finite number.")
    return [float(number) for number in numbers]


def _rows(name: str, values: ArrayLike, voxels: int) -> Indices:
    rows = np.asarray(list(values) if isinstance(values, set | frozenset) else values).ravel()
    if rows.dtype == bool:
        if len(rows) != voxels:
            raise InputError(f"The mask of structure {name!r} has {len(rows)} values, for {voxels} matrix rows.")
        return np.flatnonzero(rows)
    if rows.dtype.kind not in "iuf" or not np.array_equal(rows, np.round(rows)):
        raise InputError(f"Structure {name!r} must be whole row numbers, or a boolean mask.")
    return np.unique(rows.astype(np.int64))
