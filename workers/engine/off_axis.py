"""The open beam's fluence Φ, which changes off the axis, laid over a fluence map or a matrix."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bixel.datasets.anatomy.grid import Floats, Indices, Singles
from bixel.datasets.linac.machine import Machine
from bixel.datasets.store.blocks import LANES, Blocks
from bixel.solvers.compiled import kernel

PART_MM = 5.0  # Φ is taken as even over so much. An unflattened beam's changes by 1.5%, which the penumbra smooths.
_TABLE_MM = 0.25


@dataclass(frozen=True, eq=False)
class Shading:
    """A map's cells, with the wide ones cut into parts, and Φ on each part."""

    edges_mm: tuple[Floats, Floats]  # of the parts, along u and v
    counts: tuple[Indices, Indices]  # of each cell's parts
    fluence: Singles

    @classmethod
    def of(cls, machine: Machine, edges_mm: tuple[Floats, Floats]) -> Self | None:
        """None where Φ is 1."""
        if machine.off_axis is None:
            return None
        counts = [np.ceil(np.diff(edges) / PART_MM - 1e-6).clip(1).astype(np.int64) for edges in edges_mm]
        u, v = (
            np.interp(np.arange(own.sum() + 1), np.append(0, own.cumsum()), edges)
            for own, edges in zip(counts, edges_mm, strict=True)
        )
        radii = np.hypot((v[1:] + v[:-1])[:, None], u[1:] + u[:-1]) / 2
        return cls((u, v), (counts[0], counts[1]), machine.fluence_at(radii).astype(np.float32))

    def over(self, cells: NDArray[Any]) -> NDArray[Any]:
        for axis, counts in enumerate(self.counts[::-1]):
            cells = cells if len(counts) == self.fluence.shape[axis] else cells.repeat(counts, axis)
        return np.asarray(cells * self.fluence)

    def adjoint(self, parts: Singles) -> Singles:
        parts = parts * self.fluence
        for axis, counts in enumerate(self.counts[::-1]):
            parts = (
                parts if len(counts) == parts.shape[axis] else np.add.reduceat(parts, counts.cumsum() - counts, axis)
            )
        return parts


def shaded(blocks: Blocks, machine: Machine, seen: Singles, positions_mm: Floats, beamlet_mm: float) -> Blocks:
    """Changes the entries in place. Each takes Φ at the beamlet's nearest point, where most of its dose starts."""
    if machine.off_axis is None:
        return blocks
    table = machine.fluence_at(_TABLE_MM * np.arange(int(machine.off_axis[0, -1] / _TABLE_MM) + 2.0))
    across = np.zeros((2, LANES * (len(blocks.indptr) - 1)), dtype=np.float32)
    across[:, : len(seen)] = seen[:, :2].T
    walls = np.hstack([positions_mm - beamlet_mm / 2, positions_mm + beamlet_mm / 2])
    steps, shares = (walls / _TABLE_MM).astype(np.float32), (table / table.max()).astype(np.float32)
    _shade(blocks.indptr, blocks.indices, blocks.data, across / np.float32(_TABLE_MM), steps, shares)
    return replace(blocks, scale=blocks.scale * float(table.max()))


@kernel
def _shade(
    indptr: NDArray[np.int32],
    indices: NDArray[np.int32],
    data: NDArray[np.uint16],
    across: Singles,
    walls: Singles,
    shares: Singles,
) -> None:
    half, last, places = np.float32(0.5), np.float32(len(shares) - 1), np.empty(LANES, dtype=np.uint32)
    for block in range(len(indptr) - 1):
        us, vs = across[0, LANES * block :], across[1, LANES * block :]
        for k in range(indptr[block], indptr[block + 1]):
            left, low, right, high = (
                walls[indices[k], 0],
                walls[indices[k], 1],
                walls[indices[k], 2],
                walls[indices[k], 3],
            )
            for lane in range(len(places)):
                u, v = min(max(us[lane], left), right), min(max(vs[lane], low), high)
                places[lane] = np.uint32(min(np.sqrt(u * u + v * v) + half, last))
            for lane in range(LANES):
                data[k, lane] = np.uint16(np.float32(data[k, lane]) * shares[places[lane]] + half)
