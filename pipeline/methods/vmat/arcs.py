"""A job's arcs as control points: their angles, their jaws, and what the leaves see of the targets."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.errors import InputError
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.mlc import USUAL_MLC, Mlc, load_mlc
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.pipeline.delivery.treatments import machine_keys
from bixel.pipeline.job.arc_table import ArcTable, turn_of
from bixel.pipeline.job.search_table import Clearance
from bixel.pipeline.planning.leaves import MountedLeaves, track_of
from bixel.pipeline.study.directions import may_collide
from bixel.pipeline.study.study import Study
from bixel.solvers.leaves.starts import sweeps_over
from bixel.workers.engine.rays import View
from bixel.workers.tasks.beams import BeamSpec, Optics, anatomy_of, machine_of, target_points

STEP_DEGREES = 4.0  # at most; at 6°, calculated doses no longer agree with measured ones
SHARED = 3  # steps that the solver sees from one direction. Arcs take turns, and corrections do the rest
CELL_MM = 4.0
SECONDS_A_DEGREE = 0.235  # where the job sets no time: 84 s for a full arc
SLOWEST = 0.5  # s a degree; more time would only let the leaves go further than control points can follow
SAMPLED_POINTS = 12_000


def _angles(arc: ArcTable) -> Floats:
    turn = turn_of(arc)
    return np.asarray(arc.start % 360 + np.linspace(0, turn, math.ceil(abs(turn) / STEP_DEGREES - 1e-9) + 1))


def doubts_of(study: Study) -> Iterator[str]:
    for number, arc in enumerate(study.job.arc or (), 1):
        angles = _angles(arc)
        if np.ptp(np.floor((np.array([angles.min() + 1e-6, angles.max() - 1e-6]) + 180) / 360)):
            yield f"Arc {number} passes gantry 180°, which most machines cannot. Check its direction."
        if arc.couch % 360 and any(may_collide(angle, arc.couch, Clearance()) for angle in angles):
            yield f"In arc {number}, the gantry may collide with the couch or the patient. Check the clearance."


def heads_of(study: Study) -> tuple[list[MountedLeaves], Floats]:
    """With the leaves to start from."""
    table, arcs, first = study.job.delivery, study.job.arc or [], study.candidates[0]
    assert isinstance(first, BeamSpec) and table.fractions
    mlc, degrees = load_mlc(table.mlc or USUAL_MLC), sum(abs(turn_of(arc)) for arc in arcs)
    pace = 0.9995 * table.max_seconds / degrees if table.max_seconds else max(SECONDS_A_DEGREE, 1 / mlc.gantry_speed)
    points = target_points(anatomy_of(study.case.path, study.case.id), first.optics.targets)
    points = points[np.random.default_rng(0).permutation(len(points))[:SAMPLED_POINTS]]
    found = [_head(study, first.optics, mlc, points, number, arc, pace) for number, arc in enumerate(arcs, 1)]
    return [head for head, _ in found], np.concatenate([x for _, x in found])


def _head(
    study: Study, optics: Optics, mlc: Mlc, points: Singles, number: int, arc: ArcTable, pace: float
) -> tuple[MountedLeaves, Floats]:
    assert study.case.grid and study.job.delivery.fractions
    gantry, isocentre, collimator = (
        _angles(arc),
        np.add(optics.isocentre_mm, (0, 0, arc.couch_z)),
        arc.collimator or 0.0,
    )
    margin, edges = max(optics.margin_mm, max(study.case.grid.spacing_mm) / 2) + 1, np.array(mlc.leaf_edges_mm)
    half_u, half_v = np.divide(optics.field_mm, 2)
    low, high = np.full((2, len(gantry), len(edges) + 1), np.nan)
    for place, angle in enumerate(gantry):
        view = View(beam_axes(angle, arc.couch, study.case.position, collimator), isocentre, machine_of(optics).sad_mm)
        u, v = view.project(points)[:, :2].T
        u, v = (own[(np.abs(u) < half_u) & (np.abs(v) < half_v)] for own in (u, v))
        for shift in np.linspace(-margin, margin, 5):
            rows = np.searchsorted(edges, np.clip(v + shift, 0.01 - half_v, half_v - 0.01))
            np.fmin.at(low[place], rows, np.maximum(u - margin, -half_u))
            np.fmax.at(high[place], rows, np.minimum(u + margin, half_u))
    low, high = low[:, 1:-1], high[:, 1:-1]
    if not len(seen := np.flatnonzero(np.isfinite(low).any(axis=0))):
        raise InputError(
            f"Arc {number} misses the target. Check its couch_z, and isocentre_mm and field_mm in [beams]."
        )
    pairs, seconds = mlc.open_pairs(edges[seen[0]], edges[seen[-1] + 1]), abs(gantry[1] - gantry[0]) * pace
    most = mlc.dose_rate / 60 * seconds * study.job.delivery.fractions / MU_PER_FLUENCE
    limits: dict[str, Any] = {
        "step_mm": mlc.leaf_speed * seconds * min(1, SLOWEST / pace),
        "least_gap_mm": mlc.least_gap_mm,
    }
    limits["maps"] = (np.arange(len(gantry) - 1) + number % SHARED) // SHARED
    limits["most_weight"] = most if study.job.delivery.max_seconds else math.inf  # or the gantry slows down
    track = track_of(mlc, pairs, float(np.nanmin(low)), float(np.nanmax(high)), CELL_MM, len(gantry), **limits)
    keys = {
        "number": number,
        "couch": arc.couch,
        "collimator": collimator % 360,
        "isocentre_mm": tuple(isocentre.tolist()),
    }
    head = MountedLeaves(track, mlc, pairs, gantry, keys | machine_keys(optics.machine, optics.machine_key))
    return head, sweeps_over(track, low[:, pairs], high[:, pairs], phase=number % 2)
