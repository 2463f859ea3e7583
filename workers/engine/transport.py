"""What the pencil beam misses because it sees density only along each ray: a correction to add to its dose.

The correction is a collapsed-cone superposition in the real densities, less the same in water. It is made once for the
electrons that the beam sets in motion, and once, more coarsely, for scattered photons (docs/density.md).
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from bixel.datasets.anatomy.grid import Floats, Image, Singles
from bixel.datasets.linac.machine import Machine
from bixel.solvers.compiled import kernel
from bixel.workers.engine import cones, pencil, rays
from bixel.workers.engine.off_axis import Shading

ELECTRON_CELL_MM, ELECTRON_REACH_MM = 2.5, 35.0
PHOTON_CELL_MM, PHOTON_REACH_MM = 10.0, 100.0
BACKSCATTER_MM = 15.0  # how far behind a point electrons are followed

# The 6 MV beam of the rings, by the measures that `_quality` takes of every machine.
_BUILD_UP_MM, _ATTENUATION = 15.0, 0.00456
_ELECTRON_SHARE = 0.94  # of the kernel's dose on the axis of a 40 mm field, 50 mm deep
_ELECTRON_BLUR_MM = 1.5  # the standard deviation of a Gaussian with the 80–20% penumbra of the kernel in water

# In water the electrons settle within so many planes of the ends. In between, only the divergence changes them.
_SETTLE_FRONT, _SETTLE_BACK, _SETTLED_STRIDE = 10, 3, 6

_WATER_LIKE = 1e-3  # densities this near 1 differ from it by rounding
_FLOOR = 1e-12  # of the largest fluence. It keeps subnormal numbers, which are slow, out of the sweeps.


@dataclass(frozen=True)
class _Quality:
    """A machine's beam, as the superposition needs it."""

    output: float  # the dose per unit of terma absorbed, at the isocentre's distance
    attenuation: float  # per mm
    build_up: float  # per mm
    blur_mm: float
    electrons: tuple[cones.Ring, ...]
    photons: tuple[cones.Ring, ...]


@lru_cache(maxsize=16)
def _quality(machine: Machine) -> _Quality:
    depths, betas, m = np.arange(0, 200.05, 0.1)[:, None], np.array(machine.betas), machine.attenuation
    curves = betas / (betas - m) * (np.exp(-m * depths) - np.exp(-betas * depths))
    ssd = pencil.nearest_ssd(machine, machine.sad_mm)
    narrow, wide = (curves @ pencil.profiles(machine, ssd, side, np.zeros(1))[:, 0, 0] for side in (20.0, 40.0))
    attenuation = max(math.log(narrow[500] / narrow[2000]) / 150, 1e-4)
    reach = max(float(depths[wide.argmax(), 0]), 1.0) / _BUILD_UP_MM
    sigma = machine.penumbra_mm / math.sqrt(8 * math.log(2))
    return _Quality(
        output=_ELECTRON_SHARE * wide[500] * math.exp(50 * attenuation) / sum(ring.share for ring in cones.ELECTRONS),
        attenuation=attenuation,
        # The dose is greatest where build-up and attenuation balance, at about four lengths of build-up.
        build_up=4 / (reach * _BUILD_UP_MM),
        # The machine's penumbra includes the electrons' spread in water, which the superposition makes for itself.
        # Averaging over cells and interpolating between them blur too.
        blur_mm=math.sqrt(max(sigma**2 - (reach * _ELECTRON_BLUR_MM) ** 2 - ELECTRON_CELL_MM**2 / 4, 0.25)),
        electrons=tuple(ring._replace(rate=ring.rate / reach) for ring in cones.ELECTRONS),
        photons=tuple(ring._replace(rate=ring.rate * attenuation / _ATTENUATION) for ring in cones.PHOTONS),
    )


@dataclass(frozen=True)
class _Fan:
    """The patient on a lattice of the beam's rays. Arrays run (t, v, u); `first` and `steps` run (u, v, t)."""

    first: Floats  # the centre of the first cell
    steps: Floats
    sad_mm: float
    depth: Singles  # radiological, at the centres of the cells
    filled: Singles  # the density, with water before a ray's entry and after its last exit
    filled_depth: Singles  # along t, from the first plane, through `filled`
    walls: Singles  # the radiological depths between the planes
    lengths: Singles  # of each ray in a cell

    @property
    def cells_mm(self) -> Floats:
        t = self.first[2] + self.steps[2] * np.arange(len(self.depth), dtype=np.float64)
        widths: Floats = self.steps[0] * t / self.sad_mm
        return widths

    def drawn(self, fluence: Floats, edges: tuple[Floats, Floats], blur_mm: float) -> Singles:
        """The mean of the blurred fluence over each ray's cell."""

        def shares(axis: int) -> Floats:
            walls = self.first[axis] + self.steps[axis] * (np.arange(self.depth.shape[2 - axis] + 1) - 0.5)
            z = (walls[:, None] - edges[axis]) / blur_mm
            ramp = z * special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)  # a blurred step's integral
            overlap: Floats = -np.diff(np.diff(ramp, axis=0), axis=1) * blur_mm / self.steps[axis]
            return overlap

        drawn: Singles = (shares(1) @ fluence @ shares(0).T + _FLOOR).astype(np.float32)
        return drawn


class Transport:
    """One beam's way through the patient, for any fluence on cells with the given rising edges in the isocentre plane.

    The time grows with the map's area, so leave out a border of zeros.
    """

    def __init__(self, image: Image, machine: Machine, view: rays.View, edges: tuple[Floats, Floats], seen: Singles):
        self._quality, self._shading, self._seen = _quality(machine), Shading.of(machine, edges), seen
        self._edges = self._shading.edges_mm if self._shading else edges
        parts = (
            (_electrons, _fan(image, view, edges, seen, ELECTRON_CELL_MM, ELECTRON_REACH_MM, BACKSCATTER_MM)),
            (_photons, _fan(image, view, edges, seen, PHOTON_CELL_MM, PHOTON_REACH_MM, math.inf)),
        )
        self._parts = [(part, fan) for part, fan in parts if fan]
        self.nbytes = seen.nbytes + sum(4 * fan.depth.nbytes for _, fan in self._parts)

    def correction(self, fluence: Floats) -> Singles:
        """The dose to add to the pencil beam's at the points `seen`. It is linear in the fluence, and zero in water.

        Where the pencil beam gives almost nothing, the sum may be negative.
        """
        fluence = self._shading.over(fluence) if self._shading else fluence
        dose, peak = np.zeros(len(self._seen), dtype=np.float32), float(np.abs(fluence).max(initial=0))
        for part, fan in self._parts if peak else ():
            lattice = part(fan, self._quality, fan.drawn(fluence / peak, self._edges, self._quality.blur_mm))
            _add_samples(lattice, fan.first, fan.steps, self._seen, fan.sad_mm, peak * self._quality.output, dose)
        return dose


def _electrons(fan: _Fan, quality: _Quality, fluence: Singles) -> Singles:
    """Both runs are in a tank without a surface, so that the build-up at the skin stays the pencil beam's.

    Each is divided by its own attenuation, which leaves only what the electrons carry to or from a cell.
    """
    m, gap, cells = np.float32(quality.attenuation), fan.steps[2], fan.cells_mm
    spare, terma = cones.aligned(2, *fan.depth.shape)
    left = np.exp(np.multiply(fan.filled_depth, -m, out=spare), out=spare)
    change = cones.superpose(
        quality.electrons, fan.filled, np.multiply(left, fluence, out=terma), cells, gap, primed=True
    )
    change /= left

    planes = np.arange(len(cells))
    kept = (planes < _SETTLE_FRONT) | (planes >= len(cells) - _SETTLE_BACK) | (planes % _SETTLED_STRIDE == 0)
    count = int(kept.sum())
    spare[:count] = 1
    left = np.exp(-m * gap * (planes[:count] + 0.5)).astype(np.float32)[:, None, None]
    np.multiply(left, fluence, out=terma[:count])
    water = cones.superpose(quality.electrons, spare[:count], terma[:count], cells[kept], gap, primed=True)
    water /= left
    for plane, nearest in zip(change, np.cumsum(kept) - 1, strict=True):
        plane -= water[nearest]

    change *= np.exp(np.multiply(fan.depth, -m, out=terma), out=terma)
    np.maximum(np.multiply(fan.depth, np.float32(-quality.build_up), out=terma), np.float32(-20), out=terma)
    change *= np.subtract(1, np.exp(terma, out=terma), out=terma)
    return change


def _photons(fan: _Fan, quality: _Quality, fluence: Singles) -> Singles:
    """The water has the patient's shape, and is read at each cell's radiological depth, as the pencil beam is."""
    m, gap, cells = np.float32(quality.attenuation), fan.steps[2], fan.cells_mm
    planes = np.arange(len(cells), dtype=np.float32)[:, None, None]
    places = fan.filled_depth / np.float32(gap) - np.float32(0.5)
    water_depth = fan.depth + np.float32(gap) * (planes - places)
    actual = np.diff(fan.walls, axis=0) / fan.lengths
    real, water = (
        cones.superpose(quality.photons, density, np.exp(-m * depth) * fluence, cells, gap, primed=False)
        for density, depth in ((actual, fan.depth), (actual + (1 - fan.filled), water_depth))
    )
    places = np.clip(places, 0, len(cells) - 1)
    below = np.minimum(places.astype(np.intp), len(cells) - 2)
    low, high = (np.take_along_axis(water, below + step, axis=0) for step in (0, 1))
    real -= low + (places - below) * (high - low)
    return real


def _fan(
    image: Image, view: rays.View, edges: tuple[Floats, Floats], seen: Singles, cell: float, reach: float, behind: float
) -> _Fan | None:
    """The cells within `reach` of both the field and the points, or None if they hold nothing but water."""
    grid = image.grid
    ends = [grid.axis_mm(axis)[[0, -1]] + grid.spacing_mm[axis] * np.array([-0.5, 0.5]) for axis in (2, 1, 0)]
    corners = view.project(np.array(list(itertools.product(*ends)), dtype=np.float32)).astype(np.float64)
    near, far = corners[:, 2].min(), corners[:, 2].max()
    # Rays are closer together for a patient far beyond the isocentre, so that cells keep their size in the tissue.
    zoom = 2.0 ** round(math.log2(view.sad_mm / min(max(view.sad_mm, near), far)))
    window = np.array([[edge[0] - reach * zoom, edge[-1] + reach * zoom] for edge in edges])
    low, high = rays.bounds(seen, window)
    if low[2] > high[2]:
        return None
    last, steps = high[2] + behind, cell * np.array([zoom, zoom, 1])
    low[:2], high[:2] = (
        np.maximum(low[:2] - reach * zoom, window[:, 0]),
        np.minimum(high[:2] + reach * zoom, window[:, 1]),
    )
    if near > 1:  # otherwise the source is beside the image, whose shadow then has no bounds
        low[:2] = np.maximum(low[:2], corners[:, :2].min(axis=0) - 2 * steps[:2])
        high[:2] = np.minimum(high[:2], corners[:, :2].max(axis=0) + 2 * steps[:2])
    if (low[:2] >= high[:2]).any():
        return None
    # Whole rays are traced, to tell a cavity from the air behind the patient. The lattice is fixed about the axis.
    low[2], high[2] = max(near - cell, cell), far + cell
    first = steps * (np.floor(low / steps) + np.array([0.5, 0.5, 0]))
    counts = np.ceil((high - first) / steps).astype(np.int64) + 1
    counts[:2] = np.maximum(4 * ((counts[:2] + 3) // 4), [cones.MIN_WIDTH, 4])
    counts[2] = max(counts[2], 3)
    walls = rays.fan_depths(image, view, first, steps, counts)
    u, v = ((first[axis] + steps[axis] * np.arange(counts[axis])) / view.sad_mm for axis in (0, 1))
    lengths = (cell * np.sqrt(1 + u * u + (v * v)[:, None])).astype(np.float32)
    spans = np.empty((2, *lengths.shape), dtype=np.float32)
    start, stop, unlike_water = _find_body(walls, lengths, spans)
    start = max(start - 1, 0)
    stop = int(min(stop + 2, counts[2] - 1, (last - first[2]) / cell + 1))
    if unlike_water >= stop or stop < start + 2:
        return None
    met = spans[0] <= spans[1]
    rows, columns = _around(met.any(axis=1), 4), _around(met.any(axis=0), cones.MIN_WIDTH)
    first[:2] += steps[:2] * [columns.start, rows.start]
    # A ray that grazes the skin passes through air between the voxels' steps. Unlike a cavity, that is not enclosed.
    spans = np.array([ndimage.maximum_filter(spans[0], 3), ndimage.minimum_filter(spans[1], 3)])
    spans, lengths = np.ascontiguousarray(spans[:, rows, columns]), np.ascontiguousarray(lengths[rows, columns])
    walls = np.ascontiguousarray(walls[rows, columns, start : stop + 1].transpose(2, 0, 1))
    layers = cones.aligned(3, stop - start, *lengths.shape)
    spans -= start
    flat = lengths.size
    _lay_out(walls.reshape(-1, flat), lengths.ravel(), spans.reshape(2, flat), cell, layers.reshape(3, -1, flat))
    if layers[1].min() > 1 - _WATER_LIKE and layers[1].max() < 1 + _WATER_LIKE:
        return None
    first[2] += cell * (start + 0.5)
    return _Fan(first, steps, view.sad_mm, layers[0], layers[1], layers[2], walls, lengths)


def _around(met: NDArray[np.bool_], least: int) -> slice:
    """The rays that meet matter and a margin for the sweeps' wall: a multiple of four, and `least` or more."""
    low, high = np.flatnonzero(met)[[0, -1]] + [-2, 4]
    count = min(max(4 * math.ceil((high - low) / 4), least), len(met))
    low = min(max(low, 0), len(met) - count)
    return slice(low, low + count)


@kernel
def _lay_out(walls: Singles, lengths: Singles, spans: Singles, gap: float, layers: Singles) -> None:
    """Fill in `depth`, `filled` and `filled_depth`. Planes are flat, and the loops simple, so that they vectorise."""
    half, half_gap = np.float32(0.5), np.float32(gap / 2)
    behind = np.zeros(len(lengths), dtype=np.float32)
    for k in range(layers.shape[1]):
        plane, front, back = np.float32(k), walls[k], walls[k + 1]
        depth, filled, filled_depth = layers[0, k], layers[1, k], layers[2, k]
        for n in range(len(lengths)):
            depth[n] = half * (front[n] + back[n])
        for n in range(len(lengths)):
            inside = (spans[0, n] < plane) & (plane < spans[1, n])
            density = (back[n] - front[n]) / lengths[n]
            filled[n] = density if inside else np.float32(1)
        for n in range(len(lengths)):
            filled_depth[n] = behind[n] + half_gap * filled[n]
            behind[n] = filled_depth[n] + half_gap * filled[n]


@kernel
def _find_body(walls: Singles, lengths: Singles, spans: Singles) -> tuple[int, int, int]:
    """Note each ray's first and last cell with matter, which the skin may cut.

    Returns the first and the last plane with matter, and the first with a cell between such two that is not water.
    """
    cells = walls.shape[2] - 1
    start, stop, unlike_water = cells, 0, cells
    for j in range(walls.shape[0]):
        for i in range(walls.shape[1]):
            length, entry, leave = lengths[j, i], 0, cells - 1
            while entry < cells and walls[j, i, entry + 1] - walls[j, i, entry] <= rays.SKIN_DENSITY * length:
                entry += 1
            while leave > entry and walls[j, i, leave + 1] - walls[j, i, leave] <= rays.SKIN_DENSITY * length:
                leave -= 1
            spans[0, j, i], spans[1, j, i] = entry, leave
            if entry < cells:
                start, stop = min(start, entry), max(stop, leave)
            for k in range(entry + 1, min(leave, unlike_water)):
                if abs(walls[j, i, k + 1] - walls[j, i, k] - length) > _WATER_LIKE * length:
                    unlike_water = min(unlike_water, k)
    return start, stop, unlike_water


@kernel
def _add_samples(
    lattice: Singles, first: Floats, steps: Floats, seen: Singles, sad: float, factor: float, dose: Singles
) -> None:
    """Interpolate, and apply the inverse square. The last column is the sweeps' wall, and holds no dose."""
    planes, rows, width = lattice.shape
    values, across, along = lattice.ravel(), np.uint64(width), np.uint64(rows * width)
    (u0, v0, t0), (per_u, per_v, per_t) = (first[0], first[1], first[2]), (1 / steps[0], 1 / steps[1], 1 / steps[2])
    for n in range(len(seen)):
        u, v, t = seen[n, 0], seen[n, 1], seen[n, 2]
        a, b, c = (u - u0) * per_u, (v - v0) * per_v, (t - t0) * per_t
        if not (0 <= a < width - 2 and 0 <= b < rows - 1 and 0 <= c < planes - 1):
            continue
        i, j, k, total = int(a), int(b), int(c), 0.0
        a, b, c = a - i, b - j, c - k
        at, one = np.uint64((k * rows + j) * width + i), np.uint64(1)
        for share in (1 - c, c):
            below = (1 - a) * values[at] + a * values[at + one]
            above = (1 - a) * values[at + across] + a * values[at + across + one]
            total, at = total + share * ((1 - b) * below + b * above), at + along
        dose[n] += factor * total * sad**4 / (t * t * (sad * sad + u * u + v * v))
