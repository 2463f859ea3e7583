"""One beam's leaves and weights as a solver's variables: their fluence, its gradient, and the machine's limits.

A pair is its centre and its half opening, so that "not crossed" is a bound at 0, as "not negative" is for a weight.
The other limits are penalties while the solver works, and are then made to hold exactly.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bixel.solvers.leaves.edges import Cells
from bixel.solvers.terms import Rows, Vector

MOMENTS = 4  # at which moving leaves are drawn, between two control points
INSIDE_MM = 0.6  # the penalties begin this far inside the limits
OVERLAP_MM2 = 100.0  # about the area over which fluence is spread in the patient
SAFE_MM = 0.01  # and this much is left for rounding


@dataclass(frozen=True, eq=False)
class LeafSequence:
    """An arc's control points, with a weight between each two; or a beam's segments. Each weight draws on one map.

    Leaves stay within the cells, which the jaws frame.
    """

    states: int  # control points or segments
    widths_mm: Vector  # of the leaf pairs that the jaws leave open
    first_mm: float
    cell_mm: float
    columns: int
    transmission: float
    leaf_gap_mm: float
    span_mm: float
    overtravel_mm: float
    step_mm: float | None = None  # how far a leaf may go from one state to the next
    maps: Rows | None = None  # for an arc: each weight's, rising from 0
    least_gap_mm: float = 0.0
    least_weight: float = 0.0
    most_weight: float = math.inf
    most_in_all: float = math.inf  # of the weights' sum
    least_area_mm2: float = 0.0
    lit: Vector | None = None  # for each weight, 1; or 0 where the beam must be off
    rows: Vector | None = None  # where the matrix has rows of its own: each pair's share of each
    cells: Rows | None = None  # and where it has only some cells

    @property
    def last_mm(self) -> float:
        return self.first_mm + self.cell_mm * self.columns

    @property
    def edges_mm(self) -> Vector:
        return self.first_mm + self.cell_mm * np.arange(self.columns + 1.0)

    @property
    def _gap_mm(self) -> float:
        return self.least_gap_mm + SAFE_MM * bool(self.least_gap_mm)

    @property
    def arc(self) -> bool:
        return self.maps is not None

    @property
    def weights(self) -> int:
        return self.states - self.arc

    @property
    def size(self) -> int:
        return 2 * self.states * len(self.widths_mm) + self.weights

    @property
    def beamlets(self) -> int:
        return self._lattice.rows * self.columns if self.cells is None else len(self.cells)

    @cached_property
    def owners(self) -> Rows:
        """Each weight's map."""
        return np.zeros(self.weights, dtype=np.int64) if self.maps is None else self.maps

    @cached_property
    def _lattice(self) -> Cells:
        return Cells(self.first_mm, self.cell_mm, self.columns, (int(self.owners[-1]) + 1) * len(self.widths_mm))

    def packed(self, left: Vector, right: Vector, weights: Vector) -> Vector:
        centre, half = (left + right) / 2 - self.first_mm, (right - left - self.least_gap_mm) / 2
        return np.asarray(np.concatenate([centre.ravel(), half.ravel(), weights - self.least_weight]).clip(0))

    def unpacked(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """The left and the right tips, as states × pairs, and the weights."""
        centre, half = x[: -self.weights].reshape(2, self.states, -1)
        centre, half = centre + self.first_mm, half + self.least_gap_mm / 2
        return centre - half, centre + half, self._where_lit(x[-self.weights :] + self.least_weight)

    def _where_lit(self, weights: Vector) -> Vector:
        return weights if self.lit is None else weights * self.lit

    def _joined(self, left: Vector, right: Vector, weights: Vector) -> Vector:
        """A gradient in the tips and weights, as one in x."""
        return np.concatenate([(left + right).ravel(), (right - left).ravel(), self._where_lit(weights)])

    @cached_property
    def _moments(self) -> tuple[Vector, Rows]:
        """How far along its step each moment lies, and the row of the maps that each tip draws in."""
        pairs, shares = len(self.widths_mm), (np.arange(MOMENTS) + 0.5) / MOMENTS if self.arc else np.zeros(1)
        return shares[:, None, None], self.owners[:, None] * pairs + np.arange(pairs)

    def _edges(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """Moments × weights × pairs of each side's edge in the fluence, and the weights."""
        left, right, weights = self.unpacked(x)
        tips = np.stack([left - self.leaf_gap_mm / 2, right + self.leaf_gap_mm / 2])[:, None]
        if self.arc:
            tips = tips[:, :, :-1] + self._moments[0] * np.diff(tips, axis=2)
        return tips[0], tips[1], weights

    def fluence(self, x: Vector) -> Vector:
        (left, right, weights), rows = self._edges(x), self._moments[1]
        heights = (1 - self.transmission) / len(left) * weights[:, None]
        maps = self._lattice.drawn(rows, left, heights) - self._lattice.drawn(rows, right, heights)
        maps = maps.reshape(-1, len(self.widths_mm), self.columns)
        maps += self.transmission * np.bincount(self.owners, weights)[:, None, None]
        return np.asarray(maps.ravel() if self.rows is None else (self.rows.T @ maps[0]).ravel()[self.cells])

    def _by_pairs(self, values: Vector) -> Vector:
        if self.rows is None:
            return values.reshape(-1, self.columns)
        full = np.zeros(self.rows.shape[1] * self.columns)
        full[self.cells] = values
        return np.asarray(self.rows @ full.reshape(-1, self.columns))

    def gradient(self, x: Vector, by_beamlet: Vector) -> Vector:
        (left, right, weights), (shares, rows), g = self._edges(x), self._moments, self._by_pairs(by_beamlet)
        (left_height, left_u), (right_height, right_u) = (self._lattice.slopes(g, rows, u) for u in (left, right))
        opened = (1 - self.transmission) / len(left)
        leaked = self.transmission * g.reshape(self.owners[-1] + 1, -1).sum(axis=1)[self.owners]
        tips = np.zeros((2, self.states, len(self.widths_mm)))
        for side, u, slopes in zip(tips, (left, right), (left_u, -right_u), strict=True):
            slopes = slopes * (opened * weights[:, None]) * ((u >= self.first_mm) & (u <= self.last_mm))
            side[: self.weights] += (slopes * (1 - shares)).sum(axis=0)
            side[self.states - self.weights :] += (slopes * shares).sum(axis=0)
        return self._joined(tips[0], tips[1], opened * (left_height - right_height).sum(axis=(0, 2)) + leaked)

    def curvature(self, x: Vector, by_beamlet: Vector) -> Vector:
        """A guess at each variable's second derivative, from that of each beamlet."""
        (left, right, weights), pairs = self.unpacked(x), len(self.widths_mm)
        diagonal = self._by_pairs(by_beamlet).reshape(-1, pairs, self.columns)
        of_row = np.sqrt((diagonal**2).mean(axis=(0, 2)))
        of_row += 0.1 * of_row.mean() + 1e-30
        near = np.interp(np.arange(self.states), np.arange(self.weights) + 0.5 * self.arc, weights)
        tips = of_row * (np.maximum(near, 0.7 * weights.mean() + 1e-6)[:, None] / self.cell_mm) ** 2
        opened = np.maximum(right - left, self.cell_mm)[: self.weights] / self.cell_mm
        # Neighbouring cells reach the same voxels, so an opening weighs more than its cells one by one.
        whole = OVERLAP_MM2 / self.cell_mm * (opened * of_row / self.widths_mm).sum(axis=1)
        return np.concatenate([2 * tips.ravel(), 2 * tips.ravel(), np.maximum(whole, 0.3 * whole.mean())])

    def penalty(self, x: Vector, stiffness: Vector) -> tuple[float, Vector]:
        """½·stiffness·excess² of each limit, with each variable's own stiffness; and its gradient."""
        left, right, weights = self.unpacked(x)
        tips, firm = np.stack([left, right]), float(stiffness[: -self.weights].mean())
        past = tips - np.clip(tips, *self._ranges)
        value, slopes = 0.5 * firm * float(np.square(past).sum()), firm * past
        if self.step_mm:
            steps, most = np.diff(tips, axis=1), max(self.step_mm - INSIDE_MM, self.step_mm / 2)
            past = steps - np.clip(steps, -most, most)
            value += 0.5 * firm * float(np.square(past).sum())
            slopes[:, 1:] += firm * past
            slopes[:, :-1] -= firm * past
        if self.least_area_mm2:
            along = self.widths_mm / np.linalg.norm(self.widths_mm)
            short = np.maximum(1.02 * self.least_area_mm2 / np.linalg.norm(self.widths_mm) - (right - left) @ along, 0)
            value += 0.5 * firm * float(short @ short)
            slopes += firm * np.multiply.outer([1, -1], short[:, None] * along)
        heavy = np.maximum(weights - 0.99 * self.most_weight, 0)
        value += 0.5 * float(stiffness[-self.weights :] @ heavy**2)
        in_all, firm = max(weights.sum() - 0.99 * self.most_in_all, 0), stiffness[-self.weights :].mean() / self.weights
        value += 0.5 * firm * in_all**2
        return value, self._joined(slopes[0], slopes[1], stiffness[-self.weights :] * heavy + firm * in_all)

    @property
    def _ranges(self) -> tuple[Vector, Vector]:
        """The least and the greatest place of a left and of a right tip. A bank's carriage stands at its own jaw."""
        gap, over = self._gap_mm, self.overtravel_mm - SAFE_MM
        span = self.span_mm - SAFE_MM
        low = [self.first_mm, max(self.first_mm + gap, -over, self.last_mm - span)]
        high = [min(self.last_mm - gap, over, self.first_mm + span), self.last_mm]
        return np.reshape(low, (2, 1, 1)), np.reshape(high, (2, 1, 1))

    def possible(self, x: Vector) -> Vector:
        """Nearly x, within every limit. Each state is fitted to the one before it."""
        left, right, weights = self.unpacked(x)
        tips = np.clip(np.stack([left, right]), *self._ranges)
        gap = self._gap_mm
        for state in range(self.states):
            own = tips[:, state]
            if state and self.step_mm:
                before, reach = tips[:, state - 1], self.step_mm - SAFE_MM
                own[:] = np.clip(own, before - reach, before + reach)
            own[1] = np.maximum(own[1], own[0] + gap)
            self._widen(own)
        spare, room = (
            np.minimum(weights, self.most_weight) - self.least_weight,
            self.most_in_all - self.least_weight * self.weights,
        )
        if spare.sum() > room:
            spare *= max(room, 0) / (spare.sum() or 1.0)
        return self.packed(tips[0], tips[1], spare + self.least_weight)

    def _widen(self, tips: Vector) -> None:
        """To the least area: the open pairs first."""
        for tried in range(200 * bool(self.least_area_mm2)):
            if (short := 1.001 * self.least_area_mm2 - (tips[1] - tips[0]) @ self.widths_mm) <= 0:
                return
            chosen = (tips[1] - tips[0] >= np.median(tips[1] - tips[0])) | (tried > 20)
            more = chosen * max(0.05, short / (2 * self.widths_mm[chosen].sum()))
            tips[0] = np.maximum(tips[0] - more, self.first_mm)
            tips[1] = np.minimum(tips[1] + more, self.last_mm)
