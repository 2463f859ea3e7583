"""Collapsed-cone superposition on a beam's fan lattice (Ahnesjö, Med. Phys. 16:577, 1989).

Energy leaves each cell along a few directions, and is absorbed exponentially in the mass that it crosses. That makes
the transport along one direction a recursion from cell to cell, which is swept here a plane at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.store.arrays import aligned_empty
from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import kernel
from bixel.workers import lanes
from bixel.workers.engine.fans import LEAST_WIDTH


class Ring(NamedTuple):
    """Directions at one angle to the ray from the source."""

    degrees: float
    rate: float  # of absorption, per mm of water
    share: float  # of the energy released
    azimuths: str  # "+" for the four along the lattice's axes, "x" for the four diagonals, or both
    more_in_air: float = 0.0  # what its share of the dose in air is greater by


AIR_DENSITY = 0.1  # below this, matter counts more and more as air
DIFFUSE_SHARE = 0.5  # fitted to Monte Carlo's dose in a gap


def _diffused_in_air(*rings: Ring) -> tuple[Ring, ...]:
    """A ring's angle is that of the straight line from where an electron starts to where it stops. On its way it is
    scattered far more widely, and a cavity shows that. So there, some of the dose is that of all directions alike.
    """
    angles = np.radians([ring.degrees for ring in rings])
    walls = np.cos([0, *(angles[1:] + angles[:-1]) / 2, math.pi])
    even = -np.diff(walls) / 2 * sum(ring.share for ring in rings)
    return tuple(
        ring._replace(more_in_air=DIFFUSE_SHARE * (own - ring.share))
        for ring, own in zip(rings, even.tolist(), strict=True)
    )


# Fitted by benchmarks/fit_rings.py to a 6 MV point kernel from EGSnrc (docs/density.md). A ring can be "+" only if it
# moves less than a cell sideways from one plane to the next.
ELECTRONS = _diffused_in_air(
    Ring(6.281, 0.2652, 0.06712, "x"),
    Ring(19.96, 0.2116, 0.185, "+"),
    Ring(33.81, 1.11, 0.04044, "+"),
    Ring(42.76, 0.2384, 0.168, "x"),
    Ring(74.41, 0.3429, 0.04456, "x"),
    Ring(106.2, 0.6119, 0.01341, "x"),
)
PHOTONS = (
    Ring(10.41, 0.001364, 0.2375, "+x"),
    Ring(36.64, 0.002017, 0.3528, "+x"),
    Ring(76.99, 0.001376, 0.1605, "x"),
    Ring(108.1, 0.001571, 0.09567, "x"),
    Ring(159.5, 0.001107, 0.03102, "+x"),
)

_WALL_DENSITY = 1e4
# Steps (du, dv), as two pairs. The first pair never goes to a lower row, and the second is its opposite.
_STEPS = {"+": ((1, 0), (0, 1)), "x": ((1, 1), (-1, 1))}


def superpose(
    rings: tuple[Ring, ...], density: Singles, terma: Singles, cells_mm: Floats, gap_mm: float, *, primed: bool
) -> Singles:
    """The dose in each cell (t, v, u), for cells `cells_mm` wide in each of the planes, which are `gap_mm` apart.

    Rows and columns come in multiples of four, with LEAST_WIDTH columns or more. The last column of `density` and
    `terma` is overwritten with a wall, so that a plane can be swept as one long row. If `primed`, the matter goes on
    beyond the first and last planes; otherwise vacuum does.
    """
    _, rows, width = density.shape
    assert rows * width % LANES == 0 and width >= LEAST_WIDTH and terma.shape == density.shape
    assert all(array.flags.c_contiguous and array.dtype == np.float32 for array in (density, terma))
    density[:, :, -1], terma[:, :, -1] = _WALL_DENSITY, 0
    dose, size, border = aligned_empty(terma.shape, np.float32), rows * width, LANES * (width // LANES + 2)
    radiance = aligned_empty((2, 2, size + 2 * border), np.float32)  # planes by turns, and a pair of directions
    dose[:], radiance[:] = 0, 0
    arrays = np.array([array.ctypes.data for array in (density, terma, dose, radiance[0, 0, border:])])
    for ring in rings:
        cos, sin = math.cos(math.radians(ring.degrees)), math.sin(math.radians(ring.degrees))
        for kind in ring.azimuths:
            # A direction crosses a cell from a point between two neighbours of that cell: the one that is a step back
            # both sideways and along the beam, and the one that is back in whichever way the direction mostly goes.
            sideways = gap_mm * sin / abs(cos) / (math.hypot(*_STEPS[kind][0]) * cells_mm)
            if kind == "+":
                sideways = np.minimum(sideways, 1)
            paths = ring.rate * gap_mm / abs(cos) / np.maximum(sideways, 1)
            for sign in (1, -1):
                radiance[0, :, border:-border] = terma[0 if cos > 0 else -1].ravel() if primed else 0
                shifts = np.array([sign * (du + dv * width) for du, dv in _STEPS[kind]])
                share, more = (own / (4 * len(ring.azimuths)) for own in (ring.share, ring.more_in_air))
                _sweep(arrays, size, radiance.shape[2], shifts, cos > 0, sideways, paths, share, more)
    return dose


@kernel
def _sweep(
    arrays: Indices,
    size: int,
    stride: int,
    shifts: Indices,
    onward: bool,
    sideways: Floats,
    paths: Floats,
    share: float,
    more_in_air: float,
) -> None:
    """Add the dose of two directions, which differ only in the `shifts` to their neighbours within a plane."""
    back_a, back_b, second = 4 * shifts[0], 4 * shifts[1], 4 * stride
    old, new = arrays[3], arrays[3] + 2 * second
    start, step = (0, 4 * LANES) if back_b > 0 else (4 * (size - LANES), -4 * LANES)
    for turn in range(len(paths)):
        k = turn if onward else len(paths) - 1 - turn
        density, terma, dose = arrays[0] + 4 * size * k, arrays[1] + 4 * size * k, arrays[2] + 4 * size * k
        near_a, near_b, far_share = old, old + second, sideways[k]
        if far_share > 1:
            near_a, near_b, far_share = new - back_a, new + second - back_b, 1 / far_share
        path, far, at = lanes.splat(paths[k]), lanes.splat(far_share), start
        for _ in range(size // LANES):
            matter, source = lanes.load_singles(density + at), lanes.load_singles(terma + at)
            weight = share + more_in_air * lanes.greatest(1 - matter * (1 / AIR_DENSITY), 0)
            x = path * matter
            series = (x * (1 / 6) + 1 / 2) * x + 1  # (exp(x) − 1) / x
            left = 1 / (series * x + 1)
            a = far * lanes.load_singles(old - back_a + at) - source
            b = far * lanes.load_singles(old + second - back_b + at) - source
            a += (1 - far) * lanes.load_singles(near_a + at)
            b += (1 - far) * lanes.load_singles(near_b + at)
            lanes.store_singles(new + at, a * left + source)
            lanes.store_singles(new + second + at, b * left + source)
            both = source + source + (a + b) * (series * left)
            lanes.store_singles(dose + at, lanes.load_singles(dose + at) + weight * both)
            at += step
        old, new = new, old
