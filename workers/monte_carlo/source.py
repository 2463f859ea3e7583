"""Draws particles from fluence maps. Each leaves the focus toward a point of the isocentre plane."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.machine import Machine
from bixel.datasets.linac.machines import checked_machine
from bixel.workers.engine.off_axis import Shading
from bixel.workers.monte_carlo.beam_model import BLURS_MM, BeamModel, beam_model

# Between 1 and 4 MeV, water's attenuation goes with the first power of the energy, and a photon's dose with the second.
ATTENUATION_POWER, DOSE_POWER = -0.53, 0.71


class Particles(NamedTuple):
    charged: NDArray[np.bool_]
    mev: Floats
    weights: Floats
    starts_mm: Floats  # one (x, y, z) a row
    directions: Floats


@dataclass(frozen=True, eq=False)
class Source:
    """The maps of one machine that have the same boluses in their way."""

    machine: Machine
    model: BeamModel
    boluses: tuple[str, ...] | None
    axes: Floats  # of each map
    isocentres_mm: Floats
    edges_mm: Floats  # each map's along u and then along v, one map after another
    places: Indices  # rows of each map's first cell, its columns, and its first edge along u
    cumulative: Floats  # fluence times area, over all cells

    @classmethod
    def of(cls, maps: Sequence[FluenceMap], position: str) -> Self:
        machine, cells, edges = checked_machine(maps[0].machine, maps[0].machine_key), [], []
        for own in maps:
            (u, v), fluence = (own.u_edges_mm, own.v_edges_mm), own.fluence
            if shading := Shading.of(machine, (u, v)):
                (u, v), fluence = shading.edges_mm, shading.over(fluence)
            cells.append(fluence * np.outer(np.diff(v), np.diff(u)))
            edges.append(np.concatenate([u, v]))
        first_cells, first_edges = (np.cumsum([0, *(own.size for own in each[:-1])]) for each in (cells, edges))
        return cls(
            machine,
            beam_model(machine),
            maps[0].boluses,
            np.array([beam_axes(own.gantry, own.couch, position, own.collimator) for own in maps]),
            np.array([own.isocentre_mm for own in maps]),
            np.concatenate(edges),
            np.array([first_cells, [own.shape[1] for own in cells], first_edges]),
            np.concatenate([own.ravel() for own in cells]).cumsum(),
        )

    @property
    def particles(self) -> float:
        """How many the linac sends."""
        return float(self.cumulative[-1] * self.model.particles.sum())

    def drawn(self, count: int, random: np.random.Generator) -> Particles:
        """One from each equal share of the fluence. Neighbours then pass through the same voxels, which is quicker."""
        shares = (np.arange(count) + random.random(count)) / count
        cells = np.searchsorted(self.cumulative, shares * self.cumulative[-1])
        maps = np.searchsorted(self.places[0], cells, side="right") - 1
        first_cells, widths, first_edges = self.places[:, maps]
        rows, columns = np.divmod(cells - first_cells, widths)
        below = first_edges + np.array([columns, widths + 1 + rows])
        across = self.edges_mm[below] + random.random((2, count)) * (self.edges_mm[below + 1] - self.edges_mm[below])

        amounts = self.model.particles
        kinds = random.choice(amounts.size, count, p=amounts.ravel() / amounts.sum())
        charged, lines, blurs = np.unravel_index(kinds, amounts.shape)
        softer, sad = self._softer(np.hypot(*across)), self.machine.sad_mm
        across += BLURS_MM[blurs] * random.standard_normal((2, count))
        rays, axes = np.vstack([across, np.full(count, sad)]), self.axes[maps]
        rays /= np.sqrt((rays**2).sum(axis=0))
        # A machine's fluence is across the ray, and at the isocentre's distance. The plane has cos³ of it.
        weights = rays[2] ** 3 / softer**DOSE_POWER
        mev = np.minimum(softer * self.model.energies_mev[lines], self.model.energies_mev[-1])
        starts = (self.isocentres_mm - sad * self.axes[:, 2])[maps]
        return Particles(charged > 0, mev, weights, starts, np.einsum("an,nab->nb", rays, axes))

    def _softer(self, radii_mm: Floats) -> Floats:
        """The factor on a photon's energy, off the axis."""
        rim = 0.0 if self.machine.off_axis is None else self.machine.off_axis[0, -1]
        return np.asarray((1 + self.machine.softening * np.minimum(radii_mm, rim)) ** (1 / ATTENUATION_POWER))


def sources_of(maps: Sequence[FluenceMap], position: str) -> list[Source]:
    alike: dict[tuple[object, ...], list[FluenceMap]] = defaultdict(list)
    for own in maps:
        if own.fluence.any():
            alike[own.machine_key, own.boluses].append(own)
    return [Source.of(own, position) for own in alike.values()]
