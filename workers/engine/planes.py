"""A fluence map convolved with the machine's whole kernels: three planes Pₖ(u, v), one for each component.

The dose on the axis of a rectangle with half sides a and b, Q(a, b), gives that of any rectangle at any point. It is
smooth, so a few products Σ λᵣ·Eᵣ(a)·Eᵣ(b) hold it. The convolution is then Pₖ = Σ λᵣ·Vᵣ F Uᵣᵀ, where U and V are
differences of E at the cells' edges. Those may lie anywhere, and the adjoint is the same products, transposed.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.linac.machine import Machine
from bixel.workers.engine.off_axis import Shading
from bixel.workers.engine.pencil import LATTICE_MM
from bixel.workers.engine.products import sandwiches, widened

STEP_MM = 0.25  # of E's tables
RIM_MM = 10.0  # beyond the field, pixels stay small for this far, and then grow
GROWTH = 1.2


@dataclass(frozen=True)
class Precision:
    pixel_mm: float
    tolerance: float  # of Q, as a share of a wide field's dose
    reach_mm: float = math.inf  # beyond the field


EXACT, ROUGH = Precision(1.25, 1e-4), Precision(2.0, 2e-3)
STEERING = Precision(2.5, 3e-3, 25.0)  # for a solver, whose corrections add the rest


@lru_cache(maxsize=64)
def _products(machine: Machine, ssd: int, tolerance: float) -> list[tuple[Floats, Floats]]:
    """For each component, λ and the tables of E from 0 outward. E is odd."""
    sigma = machine.penumbra_mm / math.sqrt(8 * math.log(2))
    lattice = LATTICE_MM * np.arange(math.ceil(machine.radii_mm[-1] / LATTICE_MM) + 1)
    sides = STEP_MM * np.arange(math.ceil((lattice[-1] + 4 * sigma) / STEP_MM))[:, None]
    # One quadrant of the kernel is enough: each line but the axis stands for its mirror image too.
    inside = special.ndtr((sides - lattice) / sigma) - special.ndtr((-sides - lattice) / sigma)
    inside *= LATTICE_MM * np.where(lattice > 0, 1, 0.5)
    chosen = inside[np.unique(np.geomspace(1, len(sides) - 1, 120).astype(int))]
    radii = np.hypot(lattice[:, None], lattice)
    halves = [np.interp(radii, machine.radii_mm, kernel, right=0) @ chosen.T for kernel in machine.kernels[ssd]]
    enough, found = tolerance * sum(np.abs(chosen @ half).max() for half in halves), []
    for half in halves:
        values, vectors = np.linalg.eigh(chosen @ half)
        sizes = np.abs(values) * np.abs(vectors).max(axis=0) ** 2
        kept = np.argsort(-sizes)[: max(1, int((sizes > enough).sum()))]
        found.append((values[kept], (inside @ (half @ vectors[:, kept]) / (values[kept] + 1e-300)).T))
    return found


@dataclass(frozen=True, eq=False)
class Axis:
    """Pixels along u or v. Positions are from the first edge."""

    first_mm: float
    places: Singles  # the pixel coordinate at each multiple of the smallest pixel
    pixels: int
    components: Indices  # of each product
    spreading: Singles  # products × cells × pixels, times the root of |λ|
    signed: Singles  # the same, times λ's sign

    @cached_property
    def rights(self) -> tuple[Singles, Singles]:
        """As u: for the convolution, and for its adjoint."""
        return widened(self.spreading), widened(self.spreading.transpose(0, 2, 1))

    @cached_property
    def lefts(self) -> tuple[Singles, Singles]:
        """As v."""
        return np.ascontiguousarray(self.signed.transpose(0, 2, 1)), self.signed


@lru_cache(maxsize=256)
def _axis(machine: Machine, ssd: int, edges: tuple[float, ...], precision: Precision) -> Axis:
    pixel = precision.pixel_mm
    rim, inner = math.ceil(RIM_MM / pixel), math.ceil(edges[-1] / pixel)
    outward = np.cumsum(np.round(GROWTH ** np.arange(60)))
    outward = rim + outward[: np.searchsorted(outward, min(machine.radii_mm[-1], precision.reach_mm) / pixel) + 1]
    steps = np.concatenate([-outward[::-1], np.arange(-rim, inner + rim + 1), inner + outward])
    offsets = pixel * steps[:, None] - np.array(edges)
    at, sign, products = np.abs(offsets) / STEP_MM, np.sign(offsets), _products(machine, ssd, precision.tolerance)
    values, tables = map(np.concatenate, zip(*products, strict=True))
    cells = -np.diff([sign * np.interp(at, np.arange(len(table)), table) for table in tables], axis=2)
    # Linear interpolation blurs. This takes its mean error out beforehand.
    cells[:, len(outward) : -len(outward)] -= np.diff(cells, 2, axis=1)[:, len(outward) - 1 : 1 - len(outward)] / 12
    cells = cells.transpose(0, 2, 1) * np.sqrt(np.abs(values))[:, None, None]
    cells[np.abs(cells) < 1e-12] = 0  # their products would be subnormal, and slow
    spreading, signed = (
        np.ascontiguousarray(own, np.float32) for own in (cells, cells * np.sign(values)[:, None, None])
    )
    places = np.interp(np.arange(steps[0], steps[-1] + 1), steps, np.arange(len(steps))).astype(np.float32)
    components = np.repeat(np.arange(3), [len(own) for own, _ in products])
    return Axis(pixel * float(steps[0]), places, len(steps), components, spreading, signed)


class Planes:
    """The convolution for one lattice of cells."""

    def __init__(self, machine: Machine, ssd: int, u_edges: Floats, v_edges: Floats, precision: Precision) -> None:
        self._shading = Shading.of(machine, (u_edges, v_edges))
        if self._shading:
            u_edges, v_edges = self._shading.edges_mm
        self.u, self.v = (
            _axis(machine, ssd, tuple((edges - edges[0]).round(4).tolist()), precision) for edges in (u_edges, v_edges)
        )
        self.corner_mm = np.array([u_edges[0] + self.u.first_mm, v_edges[0] + self.v.first_mm])
        self.pixel_mm, self.shape = precision.pixel_mm, (self.v.pixels, self.u.pixels)

    @property
    def window(self) -> Singles:
        """What the pixels cover, as [[u low, u high], [v low, v high]]."""
        spans = self.pixel_mm * (np.array([len(self.u.places), len(self.v.places)]) - 1)
        return np.column_stack([self.corner_mm, self.corner_mm + spans]).astype(np.float32)

    def of(self, fluence: Singles) -> Singles:
        """Their rows go on with zeros, to whole vectors."""
        fluence, components = self._shading.over(fluence) if self._shading else fluence, self.u.components
        lefts, rights = self.v.lefts[0], self.u.rights[0]
        planes = np.zeros((3, self.v.pixels, rights.shape[2]), dtype=np.float32)
        sandwiches(lefts, np.ascontiguousarray(fluence)[None], 0 * components, rights, planes, components)
        return planes

    def adjoint(self, planes: Singles) -> Singles:
        lefts, rights, components = self.v.lefts[1], self.u.rights[1], self.u.components
        parts = np.zeros((1, lefts.shape[1], rights.shape[2]), dtype=np.float32)
        sandwiches(lefts, planes, components, rights, parts, 0 * components)
        return self._by_cells(parts[0, :, : self.u.spreading.shape[1]])

    def squared_adjoint(self, planes: Singles) -> Singles:
        """Nearly the adjoint with each entry squared, from planes that hold Σ wₖ²·y: for scaling a solver's steps."""
        roots = []
        for k, plane in enumerate(planes):
            one_u, one_v = self.u.spreading[self.u.components == k], self.v.signed[self.v.components == k]
            # A beamlet's profile is about the product of its two central cuts, over its peak.
            u, v = (own[:, 0, np.abs(own[0, 0]).argmax()] for own in (one_u, one_v))
            squares = np.tensordot(u, one_v, 1) ** 2 @ plane @ (np.tensordot(v, one_u, 1) ** 2).T
            roots.append(np.sqrt(np.maximum(squares, 0)) / (abs(float(u @ v)) + 1e-30))
        return np.square(self._by_cells(roots[0] + roots[1] + roots[2]))

    def _by_cells(self, parts: Singles) -> Singles:
        return self._shading.adjoint(parts) if self._shading else parts
