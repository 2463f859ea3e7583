"""Volumes, packed for the page's script, which unpacks them in volumes.js.

Each value is stored as its difference from the one before, low bytes apart from high ones, and deflated by runs alone.
That is several times quicker than a search for repeats, and on such data about as small.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Grid

MOST_VOXELS = 6_000_000  # of one volume, for the sake of time and of a phone's memory
MOST_COUNTS = 20_000  # so that a dose of 20 to 200 Gy counts in 0.01 Gy
# One byte holds a density, with the finest steps in soft tissue.
_CODES, _DENSITIES, _DENSITY_STEP = (0, 60, 175, 240, 255), (0, 0.8, 1.2, 2, 4), 0.001


@dataclass(frozen=True, eq=False)
class Volume:
    grid: Grid
    values: NDArray[Any]

    def within(self, bounds_mm: Floats) -> "Volume":
        """The part that covers the least and the greatest (z, y, x), or else the nearest voxel."""
        steps = (bounds_mm - self.grid.origin_mm) / self.grid.spacing_mm
        low, high = np.array([np.floor(steps[0]), np.ceil(steps[1])]).clip(0, np.array(self.grid.shape) - 1)
        box = tuple(slice(int(first), int(last) + 1) for first, last in zip(low, high, strict=True))
        return Volume(self.grid.part(box), self.values[box])

    def every(self, strides: Any) -> "Volume":
        """Some of its voxels, each with its own value and place."""
        starts = (np.array(self.grid.shape) - 1) % strides // 2
        values = self.values[tuple(slice(start, None, stride) for start, stride in zip(starts, strides, strict=True))]
        spacing = np.array(self.grid.spacing_mm)
        return Volume(Grid.of(values.shape, spacing * strides, self.grid.origin_mm + spacing * starts), values)


@dataclass(frozen=True)
class Packed:
    header: dict[str, Any]  # its grid and type, and a `table` or a number of `decimals` that turns counts into values
    text: str  # in base64
    thinned: bool


def bounds_of(mask: NDArray[Any], grid: Grid) -> Floats:
    """The least and the greatest (z, y, x) that the marked voxels reach; with none, those of the first voxel."""
    plan = np.asarray(mask.any(axis=0))
    used = [np.flatnonzero(line) for line in (mask.any(axis=(1, 2)), plan.any(axis=1), plan.any(axis=0))]
    return grid.part([slice(steps[0], steps[-1] + 1) if len(steps) else slice(0, 1) for steps in used]).bounds_mm


def along(values: NDArray[Any], place: int, grid: Grid, axis: int, mm: Floats) -> NDArray[np.float32]:
    """Linear along the `place`-th axis of `values`, which is `axis` of the grid; zero outside the grid."""
    last = grid.shape[axis] - 1
    steps = (mm - grid.origin_mm[axis]) / grid.spacing_mm[axis]
    inside = np.abs(steps - last / 2) <= last / 2 + 0.5
    share, below = np.modf(steps.clip(0, last))
    index, shape = below.astype(np.intp), [-1 if other == place else 1 for other in range(values.ndim)]
    lower, upper = (values[*[slice(None)] * place, own] for own in (index, np.minimum(index + 1, last)))
    weights = np.array([inside * (1 - share), inside * share], dtype=np.float32)
    return np.asarray(lower * weights[0].reshape(shape) + upper * weights[1].reshape(shape), dtype=np.float32)


def pack_values(volume: Volume, most_bytes: float) -> Packed:
    """Rounded to a number of decimals, and cut to the box beyond which all are zero."""
    own = volume.within(bounds_of(volume.values != 0, volume.grid))
    return pack_rounded(own, most_bytes)


def pack_alike(volumes: Sequence[Volume], most_voxels: int) -> list[Packed]:
    """Volumes of one grid, cut and thinned to one grid. `most_voxels` is for all of them together."""
    bounds = bounds_of(np.any([own.values != 0 for own in volumes], axis=0), volumes[0].grid)
    parts = [own.within(bounds) for own in volumes]
    strides = _strides(parts[0].grid, min(MOST_VOXELS, most_voxels // len(parts)))
    return [pack_rounded(own.every(strides), math.inf) for own in parts]


def pack_rounded(volume: Volume, most_bytes: float) -> Packed:
    highest = max(float(volume.values.max()), -float(volume.values.min()), 1e-9)
    decimals = math.floor(math.log10(MOST_COUNTS / highest)) if highest > 1e-9 else 2
    counts = np.rint(volume.values * 10.0**decimals).astype("<i2")
    return pack(Volume(volume.grid, counts), most_bytes, decimals=decimals)


def pack_density(volume: Volume, most_bytes: float) -> Packed:
    steps = np.arange(round(_DENSITIES[-1] / _DENSITY_STEP) + 1)
    code_of = np.rint(np.interp(steps * _DENSITY_STEP, _DENSITIES, _CODES)).astype(np.uint8)
    own = volume.every(_strides(volume.grid, MOST_VOXELS))
    codes = np.empty(own.grid.shape, dtype=np.uint8)
    for plane, coded in zip(own.values, codes, strict=True):  # a plane at a time stays in the cache
        code_of.take((plane * np.float32(1 / _DENSITY_STEP)).astype(np.intp), out=coded, mode="clip")
    table = np.interp(np.arange(256), _CODES, _DENSITIES).round(4).tolist()
    return pack(Volume(own.grid, codes), most_bytes, table=table)


def pack(volume: Volume, most_bytes: float, **header: Any) -> Packed:
    """Whole numbers of one or two bytes. Voxels are left out, evenly, until the rest fit."""
    voxels = min(MOST_VOXELS, volume.grid.size)
    while True:
        own = volume.every(_strides(volume.grid, voxels))
        deflated = _deflated(own.values)
        if len(deflated) <= most_bytes or own.grid.size == 1:
            break
        voxels = int(0.95 * own.grid.size * most_bytes / len(deflated))
    header |= asdict(own.grid) | {"bytes": own.values.itemsize}
    return Packed(header, base64.b64encode(deflated).decode(), own.grid.size < volume.grid.size)


def _strides(grid: Grid, most_voxels: int) -> NDArray[np.int64]:
    """The axis with the closest voxels gives way first."""
    strides, shape = np.ones(3, dtype=np.int64), np.array(grid.shape)
    while np.ceil(shape / strides).prod() > max(most_voxels, 1):
        strides[np.where(strides < shape, strides * np.array(grid.spacing_mm), np.inf).argmin()] += 1
    return strides


def _deflated(values: NDArray[Any]) -> bytes:
    flat = values.ravel()
    steps = flat.copy()
    steps[1:] -= flat[:-1]  # it wraps around, as does the sum that undoes it
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return packer.compress(steps.view(np.uint8).reshape(-1, values.itemsize).T.tobytes()) + packer.flush()
