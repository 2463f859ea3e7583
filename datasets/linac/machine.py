"""A photon beam's physics, as the pencil-beam engine needs it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.store.arrays import digest


@dataclass(frozen=True, eq=False)
class Machine:
    """The decomposed pencil beam of Bortfeld, Schlegel and Rhein (Med. Phys. 20:311, 1993), in three components.

    A voxel at distance r from the source and radiological depth d gets, per unit of fluence,

        (sad/r)² Σₖ Dₖ(d) · ((Φ · aperture) ∗ penumbra ∗ Kₖ)(u, v)
        Dₖ(d) = βₖ/(βₖ − m) · (exp(−m·d) − exp(−βₖ·d)) + sₖ · exp(−d/λₖ)

    where (u, v) is the voxel's projection onto the isocentre plane, Φ is the open beam's fluence there, and the
    penumbra is a Gaussian. The last term is Bixel's, for the electrons that come from the linac's head and the air.
    """

    name: str
    sad_mm: float
    attenuation: float  # m, per mm
    betas: tuple[float, float, float]  # per mm
    penumbra_mm: float  # full width at half maximum, in the isocentre plane
    ssds_mm: Floats  # a beam uses the kernels of the nearest source-to-surface distance
    radii_mm: Floats  # rising from 0; the kernels are linear between these, and zero beyond
    kernels: Floats  # Kₖ per mm²: SSDs × 3 × radii. The engine sums them over a lattice of 0.5 mm.
    off_axis: Floats | None = None  # a row of radii from 0, and one of Φ: linear between them, and constant beyond
    softening: float = 0.0  # at ρ mm from the axis, up to the last of those radii, d counts 1 + softening·ρ times
    energy_mv: float | None = None  # these two are labels, for RT Plans
    unflattened: bool = False
    skin: tuple[float, ...] = ()  # sₖ, or none
    skin_mm: tuple[float, ...] = ()  # λₖ

    @cached_property
    def key(self) -> str:
        numbers = [self.sad_mm, self.attenuation, self.betas, self.penumbra_mm, *self.skin, *self.skin_mm]
        more = () if self.off_axis is None else (self.off_axis, self.softening)
        return digest(numbers, self.ssds_mm, self.radii_mm, self.kernels, *more)

    def depth_curves(self, depths_mm: Floats) -> Floats:
        """Dₖ, as 3 × depths."""
        betas, m = np.array(self.betas)[:, None], self.attenuation
        curves: Floats = betas / (betas - m) * (np.exp(-m * depths_mm) - np.exp(-betas * depths_mm))
        for curve, surface, range_mm in zip(curves, self.skin, self.skin_mm, strict=False):
            curve += surface * np.exp(-depths_mm / range_mm)
        return curves

    def fluence_at(self, radii_mm: Floats) -> Floats:
        """Φ, at distances from the axis in the isocentre plane."""
        return np.ones_like(radii_mm) if self.off_axis is None else np.interp(radii_mm, *self.off_axis)
