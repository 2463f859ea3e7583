"""From control points to fluence, through jaws and leaves that move evenly with the meterset."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.linac.fluence_map import FluenceMap, covered
from bixel.datasets.linac.machines import checked_machine
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.pipeline.delivery.turning import common_edges, turned
from bixel.solvers.leaves.edges import Cells
from bixel.workers.engine.fields import wedge_gradient, wedged

STEP_DEGREES = 2.0  # arcs are calculated from one direction in each such step of the gantry
COARSE_DEGREES = 4.0  # or this, where only a solver or a simulation reads the dose
SECTOR_DEGREES = 10.0  # and the directions share a correction for density over this much
CELL_MM, ARC_CELL_MM = 1.25, 2.5
SMALL_MM2 = 1500.0  # an arc whose openings are on average no larger gets the finer cells
ROW_MM = 10.0  # at most; a quarter of it under a wedge
JAW_ROW_MM, MOST_STOPS = 2.5, 12
MOST_MOMENTS = 160  # between two control points


@dataclass(frozen=True, eq=False)
class Drawn:
    """A beam's fluence from each gantry angle at which it stands, or from each step of its arc."""

    beam: TreatmentBeam
    turns: bool
    angles: Floats  # each map's mean
    weights: Floats  # each map's share of the meterset, as a fluence
    maps: Floats
    edges: tuple[Floats, Floats]

    @classmethod
    def of(cls, beam: TreatmentBeam, step_degrees: float = STEP_DEGREES) -> Self | None:
        """None if it gives no fluence."""
        if not len(lit := np.flatnonzero(np.diff(beam.monitor_units) > 0)):
            return None
        turns = bool(np.diff(beam.gantry)[lit].any())
        cell = ARC_CELL_MM if turns and _opening_mm2(beam) > SMALL_MM2 else CELL_MM
        before, share, weights = _moments(beam, lit, cell, step_degrees)

        def at_moments(values: Floats) -> Floats:
            steps = values[before + 1] - values[before]
            return np.asarray(values[before] + share.reshape(-1, *[1] * (values.ndim - 1)) * steps)

        angles, jaws, left, right = map(at_moments, (beam.gantry, beam.jaws_mm, beam.left_mm, beam.right_mm))
        groups = np.unique(angles // step_degrees if turns else angles, return_inverse=True)[1]
        maps, u, v = _maps(beam, jaws, left, right, weights, groups, cell)
        totals = np.bincount(groups, weights).astype(np.float64)
        return (
            cls(beam, turns, np.bincount(groups, weights * angles) / totals, totals, maps, (u, v))
            if maps.size
            else None
        )

    def each(self) -> Iterator[FluenceMap]:
        beam = self.beam
        assert beam.machine and beam.machine_key and beam.isocentre_mm
        place = beam.couch, beam.collimator, beam.isocentre_mm, beam.machine, beam.machine_key
        for angle, fluence in zip(self.angles.tolist(), self.maps, strict=True):
            yield FluenceMap(angle, *place, fluence, *self.edges, boluses=beam.boluses)

    def merged(self, degrees: float) -> Self:
        """With one map for each step of so many degrees that has fluence."""
        angles = self.angles % 360
        groups = np.unique(angles // degrees, return_inverse=True)[1]
        maps, totals = (
            np.zeros((groups.max() + 1, *self.maps.shape[1:])),
            np.bincount(groups, self.weights).astype(np.float64),
        )
        for group, fluence in zip(groups, self.maps, strict=True):
            maps[group] += fluence
        return replace(self, angles=np.bincount(groups, self.weights * angles) / totals, weights=totals, maps=maps)


def maps_through(treatments: Sequence[TreatmentBeam], step_degrees: float = STEP_DEGREES) -> list[FluenceMap]:
    found: list[FluenceMap] = []
    orbits: dict[tuple[object, ...], list[Drawn]] = defaultdict(list)
    for beam in treatments:
        if (drawn := Drawn.of(beam, step_degrees)) and drawn.turns:
            orbits[beam.couch, beam.isocentre_mm, beam.machine_key, beam.boluses].append(drawn)
        elif drawn:
            found += drawn.each()
    for arcs in orbits.values():
        steps = _as_one(arcs).merged(step_degrees)
        found += (replace(own, transport=False) for own in steps.each())
        found += (replace(own, pencil=False) for own in steps.merged(SECTOR_DEGREES).each())
    return found


def maps_apart(treatments: Sequence[TreatmentBeam]) -> list[FluenceMap]:
    """Each beam's own, with nothing shared between arcs or their directions."""
    return [own for beam in treatments if (drawn := Drawn.of(beam)) for own in drawn.each()]


def _as_one(arcs: list[Drawn]) -> Drawn:
    """Arcs on one orbit share their directions, and so the tracing. Their fluences are turned to collimator 0."""
    if len(arcs) == 1:
        return arcs[0]
    edges = common_edges(
        [(arc.edges, arc.beam.collimator) for arc in arcs], min(np.diff(arc.edges[0][:2])[0] for arc in arcs)
    )
    parts = [(arc.angles, arc.weights, turned(arc.maps, arc.edges, arc.beam.collimator, edges)) for arc in arcs]
    angles, weights, maps = map(np.concatenate, zip(*parts, strict=True))
    return Drawn(replace(arcs[0].beam, collimator=0.0), True, angles, weights, maps, edges)


def _opening_mm2(beam: TreatmentBeam) -> float:
    x1, x2, y1, y2 = beam.jaws_mm.T
    if not len(beam.leaf_edges_mm):
        return float(np.mean((x2 - x1) * (y2 - y1)))
    gaps = (np.minimum(beam.right_mm, x2[:, None]) - np.maximum(beam.left_mm, x1[:, None])).clip(0)
    return float((gaps * covered(beam.leaf_edges_mm, y1, y2) @ np.diff(beam.leaf_edges_mm)).mean())


def _moments(
    treatment: TreatmentBeam, lit: Indices, cell: float, step_degrees: float
) -> tuple[Indices, Floats, Floats]:
    """For each: the control point before it, how far it lies toward the next, and its fluence."""
    moved = np.abs(np.diff(np.hstack([treatment.jaws_mm, treatment.left_mm, treatment.right_mm]), axis=0)).max(axis=1)
    turned = np.abs(np.diff(treatment.gantry))[lit] / step_degrees
    counts = np.clip(np.ceil(moved[lit] / cell), 1, MOST_MOMENTS) + np.ceil(3 * turned)
    counts = (counts + counts % 2 * (turned > 0)).astype(np.int64)
    before, among = np.repeat(lit, counts), np.repeat(counts, counts)
    share = (np.arange(len(before)) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5) / among
    return before, share, np.diff(treatment.monitor_units)[before] / among / MU_PER_FLUENCE


def _maps(
    treatment: TreatmentBeam, jaws: Floats, left: Floats, right: Floats, weights: Floats, groups: Indices, cell: float
) -> tuple[Floats, Floats, Floats]:
    """A map for each group of moments, and the edges of their cells."""
    leaf_edges, through = treatment.leaf_edges_mm, treatment.transmission
    low, high = jaws[:, 2].min(), jaws[:, 3].max()
    if len(leaf_edges):  # beyond the leaves, the head is closed
        low, high = max(low, leaf_edges[0]), min(high, leaf_edges[-1])
    first, last = math.floor(jaws[:, 0].min() / cell), math.ceil(jaws[:, 1].max() / cell)
    if high - low < 1e-3 or last <= first:
        return np.empty(0), np.empty(0), np.empty(0)
    inner = np.unique(np.concatenate([leaf_edges, *map(_stops, jaws[:, 2:].T)]))
    inner = inner[(inner > low + 1e-3) & (inner < high - 1e-3) & (np.diff(inner, prepend=-np.inf) > 1e-3)]
    walls = np.concatenate([[low], inner, [high]])
    parts = np.ceil(np.diff(walls) / (ROW_MM / 4 if treatment.wedge else ROW_MM) - 1e-6).astype(int)
    v = np.interp(np.arange(parts.sum() + 1), np.cumsum([0, *parts]), walls)
    u, count = cell * np.arange(first, last + 1.0), len(v) - 1
    cells, rows = Cells(u[0], cell, len(u) - 1, (groups.max() + 1) * count), groups[:, None] * count + np.arange(count)
    heights = weights[:, None] * covered(v, jaws[:, 2], jaws[:, 3])
    x1, x2 = (np.broadcast_to(jaw[:, None], heights.shape) for jaw in (jaws[:, 0], np.maximum(jaws[:, 1], jaws[:, 0])))
    fluence = cells.drawn(rows, x1, heights) - cells.drawn(rows, x2, heights)
    if len(leaf_edges):
        pairs, half = np.searchsorted(leaf_edges, (v[1:] + v[:-1]) / 2) - 1, treatment.leaf_gap_mm / 2
        left = np.clip(left[:, pairs] - half, x1, x2)
        opened = cells.drawn(rows, left, heights) - cells.drawn(
            rows, np.clip(right[:, pairs] + half, left, x2), heights
        )
        fluence = through * fluence + (1 - through) * opened
    maps = np.maximum(fluence, 0).reshape(-1, count, len(u) - 1)
    if treatment.wedge and treatment.machine and treatment.machine_key:
        machine, (angle, orientation) = checked_machine(treatment.machine, treatment.machine_key), treatment.wedge
        gradient, axis = wedge_gradient(machine, angle), np.array([-1.0, 1.0])
        maps *= wedged(gradient, orientation, u, v)
        if treatment.wedge_factor:
            maps *= treatment.wedge_factor / wedged(gradient, orientation, axis, axis)
    return maps, u, v


def _stops(jaw: Floats) -> Floats:
    """Where rows end for a Y jaw: at each of its places, or if it has many, in small steps along its way."""
    places = np.unique(jaw)
    return places if len(places) <= MOST_STOPS else np.arange(places[0], places[-1] + JAW_ROW_MM, JAW_ROW_MM)
