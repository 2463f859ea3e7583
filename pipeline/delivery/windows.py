"""Sliding windows: a real MLC's leaves sweep across a field once, and so make any fluence on its leaf pairs.

A place gets its fluence between the time at which the right leaf uncovers it and that at which the left one covers it.
The roughest row sets the monitor units, which are the sum of its rises. The other rows spend their
spare time in moving slowly. Before and after its sweep, a pair waits under a jaw. The machine lowers its dose rate
where the leaves cannot keep up.
"""

import math
from collections.abc import Iterator

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.errors import InputError
from bixel.datasets.linac.fluence_map import covered
from bixel.datasets.linac.mlc import Mlc
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.beam import Beam
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.pipeline.delivery.treatments import beam_keys
from bixel.solvers.leaves.starts import rises
from bixel.workers.engine.beamlets import edges_of, lattice_of

POINTS_A_COLUMN, FEWEST_POINTS, MOST_POINTS = 5, 60, 166  # control points
OVERLAP_MM = 20.0  # of the parts of a field that is wider than a bank's span, so that a small shift leaves no seam
NARROWEST_MM = 5.0  # a window that only passes time is no narrower than this, or than the leaves allow


def pairs_for(beam: Beam, v_edges_mm: Floats, mlc: Mlc) -> slice:
    """The leaf pairs that the jaws leave open for a beam's rows."""
    low, high, slack = v_edges_mm[0], v_edges_mm[-1], 2 * (beam.beamlet_mm or 0)
    if high - mlc.leaf_edges_mm[-1] > slack or mlc.leaf_edges_mm[0] - low > slack:
        raise InputError(
            f"The field at {beam.label} reaches from {low:g} to {high:g} mm, past the leaves of the {mlc.name}. Set "
            "field_mm under [beams] to the MLC's length, and use several couch_z if the target is longer."
        )
    return mlc.open_pairs(low, high)


class Window:
    """One beam's. Its variables are the fluence that the openings add to each beamlet."""

    def __init__(self, beam: Beam, positions_mm: Floats | None, mlc: Mlc) -> None:
        assert positions_mm is not None and beam.beamlet_mm
        self._beam, self._mlc, self._cell = beam, mlc, beam.beamlet_mm
        self.numbers, corner = lattice_of(positions_mm, beam.beamlet_mm)
        self._u, v = edges_of(self.numbers, corner, beam.beamlet_mm)
        self._pairs = pairs_for(beam, v, mlc)
        self._edges = mlc.edges_of(self._pairs)
        self._rows = covered(v, self._edges[:-1], self._edges[1:])  # pairs × rows of beamlets
        self._present = np.maximum(self._rows @ (self.numbers >= 0), 1e-9)
        self._least_mm = mlc.leaf_gap_mm + mlc.least_gap_mm + 0.02  # the narrowest opening, as the beam sees it
        self._parts = list(self._split())

    def _split(self) -> Iterator[tuple[slice, Floats]]:
        """The columns of each part, and the share of their fluence that it makes."""
        reached = (self._u[:-1] > -self._mlc.overtravel_mm + self._least_mm - self._cell) & (
            self._u[1:] < self._mlc.overtravel_mm - self._least_mm + self._cell
        )
        first, count = int(reached.argmax()), int(reached.sum())
        widest = max(1, math.floor(min(self._mlc.span_mm - self._least_mm, 1e6) / self._cell))
        overlap = min(round(OVERLAP_MM / self._cell), widest // 2)
        parts = max(1, math.ceil((count - overlap) / (widest - overlap)))
        starts = first + np.linspace(0, count - overlap, parts + 1).round().astype(int)
        for n in range(parts if count else 0):
            columns, ramp = np.arange(starts[n], starts[n + 1] + overlap), overlap + 1
            rising = np.minimum((columns - columns[0] + 1) / ramp, 1) if n else 1.0
            falling = np.minimum((columns[-1] - columns + 1) / ramp, 1) if n < parts - 1 else 1.0
            yield slice(columns[0], columns[-1] + 1), np.ones(len(columns)) * rising * falling

    @property
    def swept_beamlets(self) -> list[Indices]:
        """Of each part, as rows × columns, with −1 where there is none."""
        return [self.numbers[:, columns].astype(np.int64) for columns, _ in self._parts]

    @property
    def tied(self) -> Indices:
        """The pairs of beamlets, one above the other, that one leaf covers."""
        same = ((self._rows[:, 1:] > 0.99) & (self._rows[:, :-1] > 0.99)).any(axis=0)
        pairs = np.stack([self.numbers[:-1][same].ravel(), self.numbers[1:][same].ravel()]).astype(np.int64)
        return np.asarray(pairs[:, (pairs >= 0).all(axis=0)])

    def _opened(self, x: Floats) -> Floats:
        """Pairs × columns: for how much of the beam's fluence each is open."""
        return np.asarray(self._rows @ np.append(x, 0)[self.numbers] / self._present / (1 - self._mlc.transmission))

    def leakage(self, x: Floats) -> Floats:
        """What each beamlet gets through the leaves."""
        opened = self._opened(x)
        made = np.zeros_like(opened)
        for columns, shares in self._parts:
            made[:, columns] += self._mlc.transmission * rises(opened[:, columns] * shares).max()
        return self._by_beamlet(made)

    def fluence(self, x: Floats) -> Floats:
        """Of each beamlet, with the leakage."""
        opened, made = self._opened(x), np.zeros(len(self._u) - 1)
        for columns, shares in self._parts:
            made[columns] += shares
        return self._by_beamlet((1 - self._mlc.transmission) * made * opened) + self.leakage(x)

    def _by_beamlet(self, by_pair: Floats) -> Floats:
        fluence = np.zeros(self.numbers.max() + 2)
        fluence[self.numbers] = self._rows.T @ by_pair
        return fluence[:-1]

    def treatments(self, x: Floats) -> Iterator[TreatmentBeam]:
        """One for each part that has any fluence."""
        opened, mlc = self._opened(x), self._mlc
        for columns, shares in self._parts:
            if (own := opened[:, columns] * shares).any():
                low, high = self._u[columns.start], self._u[columns.stop]
                times, left, right = self._swept(own, low, high)
                yield TreatmentBeam(
                    number=0,
                    monitor_units=MU_PER_FLUENCE * times,
                    gantry=np.full(len(times), float(self._beam.gantry)),
                    jaws_mm=np.tile([*mlc.jaws_around(low, high), self._edges[0], self._edges[-1]], (len(times), 1)),
                    leaf_edges_mm=np.array(mlc.leaf_edges_mm),
                    left_mm=mlc.whole_bank(left, self._pairs),
                    right_mm=mlc.whole_bank(right, self._pairs),
                    **beam_keys(self._beam),
                )

    def _swept(self, opened: Floats, low: float, high: float) -> tuple[Floats, Floats, Floats]:
        """The fluence up to each control point, and the left and the right tips as control points × pairs."""
        needed, mlc = rises(opened), self._mlc
        count = int(np.clip(POINTS_A_COLUMN * opened.shape[1], FEWEST_POINTS, MOST_POINTS))
        step = needed.max() / (count - 2)
        slowness = np.minimum(
            (needed.max() - needed) / (opened.sum(axis=1) + 1e-300), self._cell / max(NARROWEST_MM, self._least_mm)
        )
        crossing = slowness[:, None] * opened  # how long a leaf takes over each cell
        shut = np.maximum(np.diff(opened, axis=1, prepend=0), 0).cumsum(axis=1) + crossing.cumsum(axis=1) - crossing / 2
        times = step * np.arange(count)

        def edge(midway: Floats) -> Floats:
            """A crossing that takes a step at least keeps its mean time, though leaves move evenly between the
            points."""
            crossed = (times[:, None, None] - step / 2 - midway) / np.maximum(crossing, step) + 0.5
            return np.asarray(low + self._cell * crossed.clip(0, 1).sum(axis=2))

        left, right = edge(shut), edge(shut - opened)
        idle = ~opened.any(axis=1)
        left[:, idle] = right[:, idle] = low
        short, along = np.maximum(self._least_mm - (right - left), 0), ((left + right) / 2 - low) / (high - low)
        left, right = left - short * (1 - along) + mlc.leaf_gap_mm / 2, right + short * along - mlc.leaf_gap_mm / 2
        back = np.maximum(left - mlc.overtravel_mm, 0) + np.minimum(right + mlc.overtravel_mm, 0)
        return times, left - back, right - back
