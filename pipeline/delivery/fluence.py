"""From control points to fluence, through jaws and leaves that move evenly with the meterset."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.datasets.linac.fluence_map import FluenceMap, covered
from bixel.datasets.linac.machines import checked_machine
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.solvers.leaves.edges import Cells
from bixel.workers.engine.fields import wedge_gradient, wedged

STEP_DEGREES = 2.1  # an arc is calculated from directions at most this far apart
COARSE_DEGREES = 4.1  # or this, where only a solver or a simulation reads the dose
SECTOR_DEGREES = 10.0  # and its directions share a correction for density over this much
CELL_MM, ARC_CELL_MM = 1.25, 2.5
ROW_MM = 10.0  # at most; a quarter of it under a wedge
JAW_ROW_MM, MOST_STOPS = 2.5, 12
MOST_MOMENTS = 160  # between two control points


def maps_through(treatments: Sequence[TreatmentBeam], step_degrees: float = STEP_DEGREES) -> list[FluenceMap]:
    return [
        fluence_map
        for one in treatments
        if one.monitor_units[-1] > one.monitor_units[0]
        for fluence_map in _fluence_maps(one, step_degrees)
    ]


def _fluence_maps(treatment: TreatmentBeam, step_degrees: float) -> Iterator[FluenceMap]:
    assert treatment.machine and treatment.machine_key and treatment.isocentre_mm
    gantry, lit = treatment.gantry, np.flatnonzero(np.diff(treatment.monitor_units) > 0)
    cell = ARC_CELL_MM if (turns := bool(np.diff(gantry)[lit].any())) else CELL_MM
    before, share, weights = _moments(treatment, lit, cell, step_degrees)

    def at_moments(values: Floats) -> Floats:
        steps = values[before + 1] - values[before]
        return np.asarray(values[before] + share.reshape(-1, *[1] * (values.ndim - 1)) * steps)

    angles, jaws = at_moments(gantry), at_moments(treatment.jaws_mm)
    if turns:
        count = math.ceil(np.ptp(gantry) / step_degrees - 1e-9)
        groups = np.minimum(((angles - gantry.min()) / np.ptp(gantry) * count).astype(np.int64), count - 1)
    else:
        groups = np.unique(angles, return_inverse=True)[1]
    left, right = at_moments(treatment.left_mm), at_moments(treatment.right_mm)
    maps, u, v = _maps(treatment, jaws, left, right, weights, groups, cell)
    if not maps.size:
        return
    totals = np.bincount(groups, weights)
    used = np.flatnonzero(totals)
    directions = np.bincount(groups, weights * angles)[used] / totals[used]
    place = treatment.couch, treatment.collimator, treatment.isocentre_mm, treatment.machine, treatment.machine_key
    fluence_map = partial(FluenceMap, u_edges_mm=u, v_edges_mm=v, boluses=treatment.boluses)
    fluence_maps = [
        fluence_map(angle, *place, maps[n], transport=not turns)
        for n, angle in zip(used, directions.tolist(), strict=True)
    ]
    yield from fluence_maps
    if turns:  # by angle, so that no sector spans a stretch in which the beam is off
        sectors = used * math.ceil(np.ptp(gantry) / SECTOR_DEGREES) // count
        for own in (sectors == sector for sector in np.unique(sectors)):
            angle = float(np.average(directions[own], weights=totals[used[own]]))
            yield fluence_map(angle, *place, maps[used[own]].sum(axis=0), pencil=False)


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
