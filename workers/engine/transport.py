"""What the pencil beam misses because it sees density only along each ray: a correction to add to its dose.

The correction is a collapsed-cone superposition in the real densities, less the same in water. It is made once for the
electrons that the beam sets in motion, and once, more coarsely, for scattered photons (docs/density.md).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.linac.machine import Machine
from bixel.datasets.store.arrays import aligned_empty
from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import inlined, kernel
from bixel.workers import lanes
from bixel.workers.engine import cones, pencil
from bixel.workers.engine.fans import LEAST_WIDTH, NEAR_MM, SKIN_DENSITY, Edges, Fans, Lattice
from bixel.workers.engine.off_axis import Shading

REACHES_MM = ELECTRON_REACH_MM, PHOTON_REACH_MM = 35.0, 100.0  # beyond the field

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
    depths = np.arange(0, 200.05, 0.1)
    curves = machine.depth_curves(depths).T
    ssd = pencil.nearest_ssd(machine, machine.sad_mm)
    narrow, wide = (curves @ pencil.profiles(machine, ssd, side, np.zeros(1))[:, 0, 0] for side in (20.0, 40.0))
    attenuation = max(math.log(narrow[500] / narrow[2000]) / 150, 1e-4)
    reach = max(float(depths[wide.argmax()]), 1.0) / _BUILD_UP_MM
    sigma = machine.penumbra_mm / math.sqrt(8 * math.log(2))
    return _Quality(
        output=_ELECTRON_SHARE * wide[500] * math.exp(50 * attenuation) / sum(ring.share for ring in cones.ELECTRONS),
        attenuation=attenuation,
        # The dose is greatest where build-up and attenuation balance, at about four lengths of build-up.
        build_up=4 / (reach * _BUILD_UP_MM),
        # The machine's penumbra includes the electrons' spread in water, which the superposition makes for itself.
        # Averaging over cells and interpolating between them blur too.
        blur_mm=math.sqrt(max(sigma**2 - (reach * _ELECTRON_BLUR_MM) ** 2 - NEAR_MM**2 / 4, 0.25)),
        electrons=tuple(ring._replace(rate=ring.rate / reach) for ring in cones.ELECTRONS),
        photons=tuple(ring._replace(rate=ring.rate * attenuation / _ATTENUATION) for ring in cones.PHOTONS),
    )


@dataclass(frozen=True, eq=False)
class _Body:
    """The part of a fan that holds matter. A cell lies between two of the fan's planes."""

    filled: Lattice  # the density, with water before a ray's entry and after its last exit
    walls: Singles  # the radiological depths at the planes
    lengths: Singles  # of each ray in a cell
    sad_mm: float
    outlined: bool  # whether the air around the matter counts. It then has the rays that pass by, too

    @classmethod
    def of(cls, fan: Lattice, window: Floats, sad_mm: float, *, outlined: bool) -> Self | None:
        """Within the window, or None if there is nothing to correct."""
        u, v = fan.axis(0), fan.axis(1)
        lengths = (fan.steps[2] * np.sqrt(1 + (u * u + (v * v)[:, None]) / sad_mm**2)).astype(np.float32)
        spans = np.empty((2, *lengths.shape), dtype=np.float32)
        _find_matter(_flat(fan.values), _flat(lengths[None]), _flat(spans))
        within = [(low <= own) & (own <= high) for own, (low, high) in zip((u, v), window, strict=True)]
        met = (spans[0] <= spans[1]) & within[0] & within[1][:, None]
        if not met.any():
            return None
        start, stop = max(int(spans[0][met].min()) - 1, 0), min(int(spans[1][met].max()) + 2, len(fan.values) - 1)
        across, down = within if outlined else (met.any(axis=0), met.any(axis=1))
        rows, columns = _around(down, 4), _around(across, LEAST_WIDTH)
        # A ray that grazes the skin meets air between the voxels' steps. Unlike a cavity, that is not enclosed.
        spans = np.array([_most_around(spans[0]), -_most_around(-spans[1])])[:, rows, columns] - np.float32(start)
        walls, lengths = map(
            np.ascontiguousarray, (fan.values[start : stop + 1, rows, columns], lengths[rows, columns])
        )
        filled = aligned_empty((stop - start, *lengths.shape), np.float32)
        if not (
            _fill(_flat(walls), _flat(lengths[None]), _flat(np.ascontiguousarray(spans)), _flat(filled)) or outlined
        ):
            return None
        first = fan.first + fan.steps * [columns.start, rows.start, start + 0.5]
        return cls(Lattice(filled, first, fan.steps), walls, lengths, sad_mm, outlined)

    @property
    def cells_mm(self) -> Floats:
        return np.asarray(self.filled.steps[0] * self.filled.axis(2) / self.sad_mm)

    def drawn(self, fluence: Floats, edges: Edges, blur_mm: float) -> Singles:
        """The mean of the blurred fluence over each ray's cell."""

        def shares(axis: int) -> Floats:
            centres, step = self.filled.axis(axis), self.filled.steps[axis]
            z = (np.append(centres - step / 2, centres[-1] + step / 2)[:, None] - edges[axis]) / blur_mm
            ramp = np.maximum(z, 0)  # a blurred step's integral
            near = np.abs(z) < 6
            ramp[near] = z[near] * special.ndtr(z[near]) + np.exp(-(z[near] ** 2) / 2) / math.sqrt(2 * math.pi)
            return np.asarray(-np.diff(np.diff(ramp, axis=0), axis=1) * blur_mm / step)

        drawn: Singles = (shares(1) @ fluence @ shares(0).T + _FLOOR).astype(np.float32)
        return drawn


class Transport:
    """One beam's way through the patient, for any fluence on cells with the given rising edges in the isocentre plane.

    The time grows with the map's area, so leave out a border of zeros.
    """

    def __init__(self, machine: Machine, fans: Fans, edges: Edges, *, outlined: bool) -> None:
        self._quality, self._shading = _quality(machine), Shading.of(machine, edges)
        self._edges = self._shading.edges_mm if self._shading else edges
        near, far = (np.array([(own[0] - mm, own[-1] + mm) for own in edges]) for mm in REACHES_MM)
        bodies = {
            _electrons: _Body.of(fans.near, near, machine.sad_mm, outlined=False),
            _photons: _Body.of(fans.far, far, machine.sad_mm, outlined=outlined),
        }
        self._parts = [(part, body) for part, body in bodies.items() if body]

    def corrections(self, fluence: Floats) -> list[Lattice]:
        """Doses to add to the pencil beam's, less the inverse square. They are linear, and 0 in a box of water."""
        fluence = self._shading.over(fluence) if self._shading else fluence
        peak, quality = float(np.abs(fluence).max(initial=0)), self._quality
        return [
            Lattice(
                part(body, quality, body.drawn(fluence / peak, self._edges, quality.blur_mm), peak * quality.output),
                body.filled.first,
                body.filled.steps,
            )
            for part, body in (self._parts if peak else ())
        ]


def _electrons(body: _Body, quality: _Quality, fluence: Singles, factor: float) -> Singles:
    """Both runs are in a tank without a surface, so that the build-up at the skin stays the pencil beam's.

    Each is divided by its own attenuation, which leaves only what the electrons carry to or from a cell.
    """
    m, gap, cells, filled = quality.attenuation, body.filled.steps[2], body.cells_mm, body.filled.values
    planes = np.arange(len(cells))
    kept = (planes < _SETTLE_FRONT) | (planes >= len(cells) - _SETTLE_BACK) | (planes % _SETTLED_STRIDE == 0)
    left = np.exp(-m * gap * (np.arange(kept.sum()) + 0.5)).astype(np.float32)[:, None, None]
    terma = left * fluence
    water = cones.superpose(quality.electrons, np.ones_like(terma), terma, cells[kept], gap, primed=True)
    water /= left

    terma = aligned_empty(filled.shape, np.float32)
    _attenuate(_flat(filled), _flat(fluence[None]), m * gap, _flat(terma))
    dose = cones.superpose(quality.electrons, filled, terma, cells, gap, primed=True)
    arrays = _flat(filled), _flat(water), np.cumsum(kept) - 1, _flat(body.walls)
    _less_water(*arrays, m * gap, m, quality.build_up, factor, _flat(dose))
    return dose


def _photons(body: _Body, quality: _Quality, fluence: Singles, factor: float) -> Singles:
    """The water is read at each cell's radiological depth, as the pencil beam's is.

    It is a wide and deep tank, so that what a patient's outline loses counts. A box stands for such a tank itself.
    """
    m, gap, cells, filled = np.float32(quality.attenuation), body.filled.steps[2], body.cells_mm, body.filled.values
    depth, actual = (body.walls[1:] + body.walls[:-1]) / 2, np.diff(body.walls, axis=0) / body.lengths

    def dose(density: Singles, depth: NDArray[Any]) -> Singles:
        widths = cells[0] + (cells[1] - cells[0]) * np.arange(len(density))
        return cones.superpose(quality.photons, density, np.exp(-m * depth) * fluence, widths, gap, primed=False)

    count = math.ceil((depth.max() + PHOTON_REACH_MM) / gap) if body.outlined else len(cells)
    planes = np.arange(count, dtype=np.float32)[:, None, None]
    if body.outlined:
        places, depths = depth / body.lengths - 0.5, body.lengths * (planes + 0.5)
        water = dose(np.ones_like(depths), depths)
    else:
        places = np.cumsum(filled, axis=0) - (filled + 1) / 2
        water = dose(actual + (1 - filled), depth + np.float32(gap) * (planes - places))
    places = np.clip(places, 0, count - 1)
    below = np.minimum(places.astype(np.intp), count - 2)
    low, high = (np.take_along_axis(water, below + step, axis=0) for step in (0, 1))
    real = dose(actual, depth)
    real -= low + (places - below) * (high - low)
    real *= factor
    return real


def _flat(planes: Singles) -> Singles:
    return planes.reshape(len(planes), -1)


def _most_around(values: Singles) -> Singles:
    """Of each cell and its eight neighbours."""
    for _ in range(2):
        padded = np.concatenate([values[:1], values, values[-1:]])
        values = np.maximum(np.maximum(padded[:-2], padded[2:]), values).T
    return values


def _around(met: NDArray[np.bool_], least: int) -> slice:
    """The rays that meet matter and a margin for the sweeps' wall: a multiple of four, and `least` or more."""
    low, high = np.flatnonzero(met)[[0, -1]] + [-2, 4]
    count = min(max(4 * math.ceil((high - low) / 4), least), len(met))
    low = min(max(low, 0), len(met) - count)
    return slice(low, low + count)


@kernel
def _find_matter(walls: Singles, lengths: Singles, spans: Singles) -> None:
    """Note each ray's first and last cell with matter, which the skin may cut."""
    spans[0], spans[1] = len(walls), -1
    for k in range(len(walls) - 1):
        for n in range(0, walls.shape[1], LANES):
            least = SKIN_DENSITY * lanes.load_row(lengths, 0, n)
            mass = lanes.load_row(walls, k + 1, n) - lanes.load_row(walls, k, n)
            entry, leave = lanes.load_row(spans, 0, n), lanes.load_row(spans, 1, n)
            lanes.store_row(spans, 0, n, lanes.if_less(least, mass, lanes.least(entry, k), entry))
            lanes.store_row(spans, 1, n, lanes.if_less(least, mass, k, leave))


@kernel
def _fill(walls: Singles, lengths: Singles, spans: Singles, filled: Singles) -> bool:
    """Returns whether some cell is unlike water."""
    furthest = lanes.splat(0)
    for k in range(len(filled)):
        for n in range(0, filled.shape[1], LANES):
            density = (lanes.load_row(walls, k + 1, n) - lanes.load_row(walls, k, n)) / lanes.load_row(lengths, 0, n)
            inside = lanes.least(k - lanes.load_row(spans, 0, n), lanes.load_row(spans, 1, n) - k)
            density = lanes.if_less(0, inside, lanes.greatest(density, 0), 1)
            furthest = lanes.greatest(furthest, lanes.magnitude(density - 1))
            lanes.store_row(filled, k, n, density)
    return bool(lanes.any_above(furthest, _WATER_LIKE))


@inlined
def _left(density: Singles, behind: Singles, per_cell: float, k: int, n: int) -> Any:
    """The share of the photons that reach a vector of cells. `behind` holds the sum of the planes before, and grows."""
    before, here = lanes.load_row(behind, 0, n), lanes.load_row(density, k, n)
    lanes.store_row(behind, 0, n, before + here)
    return lanes.greatest(lanes.exp(-per_cell * (before + 0.5 * here)), _FLOOR)


@kernel
def _attenuate(density: Singles, fluence: Singles, per_cell: float, terma: Singles) -> None:
    behind = np.zeros_like(fluence)
    for k in range(len(density)):
        for n in range(0, density.shape[1], LANES):
            lanes.store_row(terma, k, n, _left(density, behind, per_cell, k, n) * lanes.load_row(fluence, 0, n))


@kernel
def _less_water(
    density: Singles,
    water: Singles,
    nearest: Indices,
    walls: Singles,
    per_cell: float,
    attenuation: float,
    build_up: float,
    factor: float,
    dose: Singles,
) -> None:
    """In place: the dose without its attenuation, less water's, times the pencil beam's attenuation and build-up."""
    behind = np.zeros_like(dose[:1])
    for k in range(len(dose)):
        for n in range(0, dose.shape[1], LANES):
            change = lanes.load_row(dose, k, n) / _left(density, behind, per_cell, k, n) - lanes.load_row(
                water, nearest[k], n
            )
            depth = 0.5 * (lanes.load_row(walls, k, n) + lanes.load_row(walls, k + 1, n))
            lanes.store_row(
                dose, k, n, factor * change * lanes.exp(-attenuation * depth) * (1 - lanes.exp(-build_up * depth))
            )
