"""Values in matRad's structs, which each version wraps in its own way, and the geometry of its cubes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Grid, Indices
from bixel.datasets.anatomy.patient import MAX_VOXELS
from bixel.datasets.errors import InputError


def field(struct: Any, *path: str) -> Any:
    """A nested field, or None. pyRadPlan writes some of matRad's camelCase names in snake_case."""
    for name in path:
        fields = struct if isinstance(struct, dict) else {}
        struct = next((value for key, value in fields.items() if _plain(key) == _plain(name)), None)
    return struct


def _plain(name: str) -> str:
    return name.replace("_", "").lower()


def items(value: Any) -> list[Any]:
    """The elements of a cell or a struct array. Any other value stands for itself, unless it is empty."""
    if isinstance(value, list):
        return value
    if isinstance(value, np.ndarray) and (value.dtype == object or not value.size):
        return list(value.ravel(order="F"))
    return [] if value is None else [value]


def first(value: Any) -> Any:
    """The nominal scenario of a value that may be a cell of scenarios."""
    return next(iter(items(value)), None)


def text(value: Any) -> str:
    value = first(value)
    return value.strip() if isinstance(value, str) else ""


def numbers(value: Any) -> Floats:
    """A numeric array, flat and in MATLAB's order. Anything else gives no numbers."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return np.asarray(value, dtype=np.float64).ravel(order="F")
    return np.empty(0)


def number(value: Any) -> float | None:
    """A finite scalar, or None."""
    values = numbers(value)
    return float(values[0]) if len(values) == 1 and np.isfinite(values[0]) else None


@dataclass(frozen=True)
class Cube:
    """How a matRad cube, which runs (y, x, z) in column-major order, lies on a grid."""

    grid: Grid
    falling: tuple[int, ...]  # the grid's axes along which the file's coordinates fall

    def values(self, cube: NDArray[Any]) -> NDArray[Any]:
        return np.flip(cube.transpose(2, 0, 1), self.falling)

    def voxels(self, indices: Indices) -> Indices:
        """The grid's voxels for MATLAB's linear indices, counted from 0."""
        slices, rows, columns = self.grid.shape
        z, x, y = np.unravel_index(indices, (slices, columns, rows))
        steps = [self.grid.shape[axis] - 1 - s if axis in self.falling else s for axis, s in enumerate((z, y, x))]
        return np.asarray(np.ravel_multi_index(steps, self.grid.shape), dtype=np.int64)


def cube_of(struct: Any, shape: tuple[int, ...], label: str) -> Cube:
    """The cube of shape (z, y, x) that a struct's resolution and axes describe."""
    corner = numbers(field(struct, "dicomInfo", "ImagePositionPatient"))[::-1]
    listed = numbers(field(struct, "resolution"))[::-1]  # the oldest files have a list, (x, y, z)
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{label} has {math.prod(shape):,} voxels, and the limit is {MAX_VOXELS:,}. Crop it.")
    spacing, origin, falling = [], [], []
    for axis, (name, length) in enumerate(zip("zyx", shape, strict=True)):
        step = float(listed[axis]) if len(listed) == 3 else number(field(struct, "resolution", name))
        if step is None or not 0.001 <= step <= 1000:
            raise InputError(
                f"{label}.resolution.{name} is not a number from 0.001 to 1,000. Give a voxel's size in mm."
            )
        centres = numbers(field(struct, name))
        if not len(centres):  # matRad's own rule for a cube without axes
            centres = np.array([corner[axis] if len(corner) == 3 else -length * step / 2])
        if not (np.abs(centres) < 1e6).all():
            raise InputError(f"{label}.{name} does not hold positions in mm. Correct it, or remove it.")
        if centres[-1] < centres[0]:
            falling.append(axis)
            centres = centres[::-1]
        if not (np.abs(centres - centres[0] - step * np.arange(len(centres))) < step / 2).all():
            raise InputError(
                f"{label}.{name} does not advance in steps of {label}.resolution.{name}, {step:g} mm. "
                "Resample the cube to an even grid."
            )
        spacing.append(step)
        origin.append(centres[0])
    return Cube(Grid.of(shape, spacing, origin), tuple(falling))
