"""The particles that stand for a machine: those whose dose in a tank of water is the pencil beam's.

`water.npz` has pyradmc's dose for narrow beams of one energy (benchmarks/water_kernels.py). Any source's dose in water
is a sum of those, so the fit needs no transport, and has no noise of its own.
"""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import special

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.machine import Machine
from bixel.workers.engine import pencil

# Gaussians that blur a field, in the isocentre plane. Narrow ones are the focal spot, and wide ones the head's scatter.
BLURS_MM = np.array([0.3, 1.0, 1.5, 2.0, 3.0, 4.5, 8.0, 15.0, 30.0, 60.0])
SIDES_MM = (10.0, 20.0, 30.0, 50.0, 100.0, 150.0, 200.0, 300.0)
FROM_EDGE_MM = np.array([-7.0, -4, -2, 0, 2, 4, 7, 12, 20, 40])
ISOCENTRE_DEPTH_MM = 100.0
AXIS_WEIGHT, SHALLOW_WEIGHT = 5.0, 0.3  # of a point on the axis and of one in the build-up, against one at the edge


@dataclass(frozen=True, eq=False)
class BeamModel:
    energies_mev: Floats
    particles: Floats  # per mm² and unit of fluence: (photons, electrons) × energies × BLURS_MM
    misfit: float  # the worst on the axis beyond the build-up, in fields of 30 to 200 mm, as a share of the local dose

    @property
    def mean_mev(self) -> float:
        """Of the photons."""
        return float(np.average(self.energies_mev, weights=self.particles[0].sum(axis=1)))


@lru_cache(maxsize=16)
def beam_model(machine: Machine) -> BeamModel:
    """The photons have one spectrum, E²·exp(−b·E)·(nominal energy − E). Electrons may have any."""
    from scipy import optimize  # which is slow to import

    with np.load(Path(__file__).with_name("water.npz")) as table:
        energies, walls, radii, doses = (table[key] for key in ("energies_mev", "depths_mm", "radii_mm", "doses"))
    kept = energies < (nominal := max(machine.energy_mv or energies[-1], 2.0))
    factors, energies = (np.gradient(energies) * energies**2 * (nominal - energies))[kept], energies[kept]
    wanted, seen = _in_water(machine, walls), _openings(machine, walls, radii)
    each = np.einsum("kedr,bfdxr->kebfdx", doses[:, kept].astype(np.float64), seen, optimize=True)

    beyond = np.arange(len(walls) - 1) >= wanted[:, :, 0].argmax(axis=1).max()
    weights = np.where(beyond, 1 / wanted[:, :, 0], SHALLOW_WEIGHT / wanted[:, :, 0].max(axis=1, keepdims=True))
    weights = weights[:, :, None] * np.append(AXIS_WEIGHT, np.ones(len(FROM_EDGE_MM)))
    photons, electrons = (each * weights).reshape(2, len(energies), len(BLURS_MM), -1)
    aim, electrons, unit = (wanted * weights).ravel(), electrons[:, -2:].reshape(-1, wanted.size), photons.max()

    def fitted(b: Floats) -> tuple[Floats, Floats]:
        spectrum = factors * np.exp(-b * energies)
        columns = np.vstack([np.tensordot(spectrum / spectrum.sum(), photons, 1), electrons]).T / unit
        amounts, particles = optimize.nnls(columns, aim)[0], np.zeros(each.shape[:3])
        particles[0] = np.outer(spectrum / spectrum.sum(), amounts[: len(BLURS_MM)])
        particles[1, :, -2:] = amounts[len(BLURS_MM) :].reshape(-1, 2)
        return particles / unit, columns @ amounts - aim

    b = optimize.least_squares(lambda own: fitted(own)[1], 1.0, bounds=(0, 10)).x
    particles, usual = fitted(b)[0], [30 <= side <= 200 for side in SIDES_MM]
    errors = np.tensordot(particles, each, 3)[usual][:, beyond, 0] / wanted[usual][:, beyond, 0] - 1
    return BeamModel(energies, particles, float(np.abs(errors).max()))


def _places(side_mm: float) -> Floats:
    """Across a field, in the isocentre plane. The first is on the axis."""
    return np.append(0, np.maximum(side_mm / 2 + FROM_EDGE_MM, 0))


def _in_water(machine: Machine, walls_mm: Floats) -> Floats:
    """The pencil beam's dose without its inverse square and with an even fluence: fields × depths × places."""
    depths = walls_mm[:-1, None] + np.diff(walls_mm)[:, None] * np.linspace(0.1, 0.9, 5)
    curves = machine.depth_curves(depths.ravel()).reshape(3, *depths.shape).mean(axis=2)
    ssd = pencil.nearest_ssd(machine, machine.sad_mm - ISOCENTRE_DEPTH_MM)
    return np.array([curves.T @ pencil.profiles(machine, ssd, side, _places(side))[:, 0] for side in SIDES_MM])


def _openings(machine: Machine, walls_mm: Floats, radii_mm: Floats) -> Floats:
    """The mean fluence on each ring about a point: blurs × fields × depths × places × rings."""
    zoom = 1 + ((walls_mm[1:] + walls_mm[:-1]) / 2 - ISOCENTRE_DEPTH_MM) / machine.sad_mm
    rings = (radii_mm[:-1, None] + np.diff(radii_mm)[:, None] * np.tile([0.25, 0.75], 8)) / zoom[:, None, None, None]
    angles = np.pi * (np.arange(16) + 0.5) / 16

    def across(at_mm: Floats, side_mm: float, blur_mm: float) -> Floats:
        return np.asarray(
            special.ndtr((side_mm / 2 - at_mm) / blur_mm) - special.ndtr((-side_mm / 2 - at_mm) / blur_mm)
        )

    def mean(side_mm: float, blur_mm: float) -> Floats:
        u, v = _places(side_mm)[:, None, None] + rings * np.cos(angles), rings * np.sin(angles)
        return np.asarray((across(u, side_mm, blur_mm) * across(v, side_mm, blur_mm)).mean(axis=3))

    return np.array([[mean(side, blur) for side in SIDES_MM] for blur in BLURS_MM.tolist()])
