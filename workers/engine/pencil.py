"""One beamlet's dose in water: three lateral profiles, and the three depth curves that weigh them."""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.linac.machine import Machine
from bixel.solvers.compiled import kernel

LATTICE_MM = 0.5  # matRad's kernels put most of their weight at r = 0, which is right on this lattice only
PHASE_MM = 0.25
CURVE_MM, DEEPEST_MM = 0.25, 2000.0


def nearest_ssd(machine: Machine, ssd_mm: float) -> int:
    return int(np.abs(machine.ssds_mm - ssd_mm).argmin())


def profiles(machine: Machine, ssd: int, beamlet_mm: float, offsets_mm: Floats) -> Singles:
    """aperture ∗ penumbra ∗ Kₖ at every (v, u) of `offsets_mm` × `offsets_mm`, for the three components k."""
    sigma = machine.penumbra_mm / math.sqrt(8 * math.log(2))
    reach = min(np.abs(offsets_mm).max() + beamlet_mm / 2 + 5 * sigma, machine.radii_mm[-1])
    # Everything is even in u and in v, so one quadrant of the kernel is enough.
    lattice = LATTICE_MM * np.arange(math.ceil(reach / LATTICE_MM) + 1)
    radii = np.hypot(lattice[:, None], lattice)

    def edge(distance: Floats) -> Floats:
        half = beamlet_mm / 2
        blurred: Floats = special.ndtr((half - np.abs(distance)) / sigma) - special.ndtr(
            (-half - np.abs(distance)) / sigma
        )
        return np.where(blurred > 1e-9, blurred, 0)

    # The blurred aperture is a product of two edges, so the convolution is two matrix products.
    unique, inverse = np.unique(np.round(np.abs(offsets_mm), 9), return_inverse=True)
    blur = LATTICE_MM * (edge(unique[:, None] - lattice) + (lattice > 0) * edge(unique[:, None] + lattice))
    quadrants = [blur @ np.interp(radii, machine.radii_mm, k, right=0) @ blur.T for k in machine.kernels[ssd]]
    return np.array(quadrants, dtype=np.float32)[:, inverse][:, :, inverse]


@lru_cache(maxsize=32)
def phase_table(machine: Machine, ssd: int, beamlet_mm: float, cutoff_mm: float) -> Singles:
    """The profiles, arranged so that what one voxel gets from a row of beamlets lies side by side.

    Beamlets stand on a lattice. A voxel at u = beamlet_mm·(i + p / phases) gets table[q, p, k, b, a] from the beamlet
    i + a − reach, and likewise for v with q and b. Voxels are thus placed to within PHASE_MM / 2.
    """
    phases = math.ceil(beamlet_mm / PHASE_MM)
    reach = math.ceil(cutoff_mm / beamlet_mm)
    width = 2 * reach + 2
    offsets = beamlet_mm * (np.arange(phases)[:, None] / phases - (np.arange(width) - reach)).ravel()
    values = profiles(machine, ssd, beamlet_mm, offsets) * (np.hypot(offsets[:, None], offsets) <= cutoff_mm)
    return np.ascontiguousarray(values.reshape(3, phases, width, phases, width).transpose(1, 3, 0, 2, 4))


@lru_cache(maxsize=32)
def curves(machine: Machine) -> Singles:
    """The three depth curves, tabulated: their exponentials would cost more than the ray tracing."""
    return machine.depth_curves(np.arange(0, DEEPEST_MM, CURVE_MM)).astype(np.float32)


def depth_weights(machine: Machine, seen: Singles, depths: Singles) -> Singles:
    """Each point's three depth curves, times the inverse square of its distance. Zero where the depth is negative."""
    if machine.softening and machine.off_axis is not None:
        radii = np.minimum(np.sqrt(seen[:, 0] ** 2 + seen[:, 1] ** 2), np.float32(machine.off_axis[0, -1]))
        depths = depths * (1 + np.float32(machine.softening) * radii)
    _weigh(curves(machine), seen, depths, machine.sad_mm, weights := np.zeros((len(seen), 3), np.float32))
    return weights


@kernel
def _weigh(curves: Singles, seen: Singles, depths: Singles, sad: float, weights: Singles) -> None:
    for n in range(len(seen)):
        if depths[n] < 0:
            continue
        u, v, t = seen[n, 0] / sad, seen[n, 1] / sad, seen[n, 2] / sad
        inverse_square = 1 / (t * t * (1 + u * u + v * v))
        place = min(depths[n] / CURVE_MM, curves.shape[1] - 1.01)
        i, share = np.uint64(int(place)), place - int(place)
        for k in range(3):
            weights[n, k] = inverse_square * (curves[k, i] + share * (curves[k, i + np.uint64(1)] - curves[k, i]))
