"""Fluence from one direction: what a beam, a field or a piece of an arc comes to, and what the engine takes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bixel.datasets.anatomy.grid import Floats


@dataclass(frozen=True, eq=False)
class FluenceMap:
    """A map (v, u) of rectangular cells in the isocentre plane, along the collimator's Y and X. 1 is 100 MU."""

    gantry: float
    couch: float
    collimator: float
    isocentre_mm: tuple[float, ...]
    machine: str
    machine_key: str
    fluence: Floats
    u_edges_mm: Floats
    v_edges_mm: Floats
    # The directions of an arc share their correction for density, so a map may stand for one part of the dose alone.
    pencil: bool = True
    transport: bool = True
    boluses: tuple[str, ...] | None = None  # those of the case's that lie in its way; None for all

    @property
    def place(self) -> tuple[object, ...]:
        """All but the fluence."""
        edges = self.u_edges_mm.tobytes(), self.v_edges_mm.tobytes()
        parts = self.pencil, self.transport, self.boluses
        return self.gantry, self.couch, self.collimator, self.isocentre_mm, self.machine_key, *edges, *parts

    def shifted(self, shift_mm: Floats | list[float]) -> Self:
        """For a patient who lies shifted. Seen from the patient, the isocentre moves the other way."""
        return replace(self, isocentre_mm=tuple(np.subtract(self.isocentre_mm, shift_mm).tolist()))


def covered(edges: Floats, starts: Floats, stops: Floats) -> Floats:
    """The share of each cell (columns) that each interval (rows) covers."""
    length = np.minimum(edges[1:], stops[:, None]) - np.maximum(edges[:-1], starts[:, None])
    share: Floats = np.maximum(length, 0) / np.diff(edges)
    return share
