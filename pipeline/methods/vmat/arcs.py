"""A job's arcs as control points: their angles, their jaws, and what the leaves see of the targets."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.errors import InputError
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.mlc import USUAL_MLC, Mlc, load_mlc
from bixel.pipeline.aims.style import STEREOTACTIC, lesions_of
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.pipeline.delivery.treatments import machine_keys
from bixel.pipeline.job.arc_table import ArcTable, angles_along, lit_steps, turn_of
from bixel.pipeline.planning.leaves import MountedLeaves, track_of
from bixel.pipeline.study.collisions import collides
from bixel.pipeline.study.study import Study
from bixel.solvers.leaves.starts import around_lesions, sweeps_over
from bixel.workers.engine.rays import View
from bixel.workers.tasks.beams import BeamSpec, Optics, anatomy_of, machine_of, target_points

STEP_DEGREES = 4.0  # at most; at 6°, calculated doses no longer agree with measured ones
SHARED = 3  # steps that the solver sees from one direction. Arcs take turns, and corrections do the rest
CELL_MM = 4.0
SLIP = 0.5  # of a lesion's diameter: how far it may move across the field while the solver sees it from one direction
SECONDS_A_DEGREE = 0.235  # where the job sets no time: 84 s for a full arc
SLOWEST = 0.5  # s a degree; more time would only let the leaves go further than control points can follow
SAMPLED_POINTS = 12_000


def isocentre_of(study: Study, arc: ArcTable) -> tuple[float, ...]:
    assert study.job.beams and study.job.beams.isocentre_mm
    return tuple(np.add(arc.isocentre_mm or study.job.beams.isocentre_mm, (0, 0, arc.couch_z)).tolist())


def targets_of(study: Study, arc: ArcTable) -> list[str]:
    assert study.job.beams and study.job.beams.targets
    return list(arc.targets or study.job.beams.targets)


def cell_mm(study: Study) -> float:
    """Of the solver's fluence, along the leaves."""
    assert study.case.grid
    return min(CELL_MM, max(2.0, *study.case.grid.spacing_mm)) if study.style is STEREOTACTIC else CELL_MM


def doubts_of(study: Study) -> Iterator[str]:
    for number, arc in enumerate(study.job.arc or (), 1):
        angles = angles_along(arc, STEP_DEGREES)
        if np.ptp(np.floor((np.array([angles.min() + 1e-6, angles.max() - 1e-6]) + 180) / 360)):
            yield f"Arc {number} passes gantry 180°, which most machines cannot. Check its direction."
        if met := collides(study.case, isocentre_of(study, arc), angles.tolist(), arc.couch):
            yield (
                f"In arc {number}, the gantry may collide with the couch or the patient, between {met[0] % 360:.0f}° "
                f"and {met[-1] % 360:.0f}°. Check the clearance."
            )


def heads_of(study: Study) -> tuple[list[MountedLeaves], Floats]:
    """With the leaves to start from."""
    table, arcs = study.job.delivery, study.job.arc or []
    mlc, degrees = load_mlc(table.mlc or USUAL_MLC), sum(abs(turn_of(arc)) for arc in arcs)
    pace = 0.9995 * table.max_seconds / degrees if table.max_seconds else max(SECONDS_A_DEGREE, 1 / mlc.gantry_speed)
    found = [_head(study, mlc, number, arc, pace) for number, arc in enumerate(arcs, 1)]
    return [head for head, _ in found], np.concatenate([x for _, x in found])


def _parts(study: Study, optics: Optics, arc: ArcTable) -> list[Singles]:
    """Points in what the arc treats: all together, or in a stereotactic plan lesion by lesion."""
    case, names = study.case, targets_of(study, arc)
    assert case.grid
    if study.style is STEREOTACTIC and not optics.flash_mm:
        parts = [case.grid.points_mm(own).astype(np.float32) for own in lesions_of(case, names)]
    else:
        parts = [target_points(anatomy_of(case.path, case.id), tuple(map(case.published, names)), optics.flash_mm)]
    return [own[np.random.default_rng(0).permutation(len(own))[:SAMPLED_POINTS]] for own in parts]


def _degrees(study: Study, arc: ArcTable, parts: list[Singles]) -> tuple[float, int]:
    """The step between control points, and how many of them the solver sees from one direction."""
    if study.style is not STEREOTACTIC:
        return STEP_DEGREES, SHARED
    apart = [np.linalg.norm(own.mean(axis=0) - isocentre_of(study, arc)) + 1 for own in parts]
    across = [np.ptp(own, axis=0).mean() + cell_mm(study) for own in parts]
    most = math.degrees(SLIP * np.divide(across, apart).min())
    return float(np.clip(most, STEP_DEGREES * 3 / 4, STEP_DEGREES)), int(np.clip(most // STEP_DEGREES, 1, SHARED))


def _extents(seen: Singles, edges: Floats, margin: float, field_mm: tuple[float, float]) -> Floats:
    """For each pair, how far the points reach to the left and to the right, with a margin; NaN where it sees none."""
    half_u, half_v = np.divide(field_mm, 2)
    u, v = seen[(np.abs(seen[:, 0]) < half_u) & (np.abs(seen[:, 1]) < half_v), :2].T
    u, v = u[order := np.argsort(v)], v[order]
    # Each pair's points are one stretch of them. An empty one gives its first point, which is then passed over.
    bounds = np.searchsorted(v, np.column_stack([edges[:-1] - margin, edges[1:] + margin]).ravel())
    low, high = (side.reduceat(np.append(u, 0), bounds)[::2] for side in (np.minimum, np.maximum))
    sees = (bounds[::2] < bounds[1::2]) & (edges[1:] > 0.01 - half_v) & (edges[:-1] < half_v - 0.01)
    return np.where(sees, np.clip([low - margin, high + margin], -half_u, half_u), np.nan)


def _head(study: Study, mlc: Mlc, number: int, arc: ArcTable, pace: float) -> tuple[MountedLeaves, Floats]:
    case, table, first = study.case, study.job.delivery, study.candidates[0]
    assert case.grid and table.fractions and isinstance(first, BeamSpec)
    optics, isocentre, collimator = first.optics, isocentre_of(study, arc), arc.collimator or 0.0
    step, shared = _degrees(study, arc, parts := _parts(study, optics, arc))
    gantry, edges, voxel = angles_along(arc, step), np.array(mlc.leaf_edges_mm), max(case.grid.spacing_mm)
    sad_mm = machine_of(optics).sad_mm
    views = [View(beam_axes(own, arc.couch, case.position, collimator), np.array(isocentre), sad_mm) for own in gantry]

    def extents(margin: float) -> Floats:
        """(left, right) × parts × control points × pairs."""
        found = [[_extents(view.project(own), edges, margin, optics.field_mm) for view in views] for own in parts]
        return np.moveaxis(np.array(found), 2, 0)

    low, high = extents(max(optics.margin_mm, voxel / 2) + 1)
    if not len(seen := np.flatnonzero(np.isfinite(low).any(axis=(0, 1)))):
        raise InputError(f"Arc {number} misses the target. Check its isocentre_mm and couch_z, and [beams] field_mm.")
    if not (lit := lit_steps(arc, gantry)).any():
        raise InputError(f"Arc {number} avoids all of its angles. A sector to avoid does not pass gantry 180°.")
    pairs, seconds = mlc.open_pairs(edges[seen[0]], edges[seen[-1] + 1]), abs(gantry[1] - gantry[0]) * pace
    most = mlc.dose_rate / 60 * seconds * table.fractions / MU_PER_FLUENCE
    limits: dict[str, Any] = {
        "step_mm": mlc.leaf_speed * seconds * min(1, SLOWEST / pace),
        "least_gap_mm": mlc.least_gap_mm,
        "maps": (np.arange(len(gantry) - 1) + number % shared) // shared,
        "most_weight": most if table.max_seconds else math.inf,  # or the gantry slows down
        "lit": lit.astype(np.float64),
    }
    track = track_of(mlc, pairs, float(np.nanmin(low)), float(np.nanmax(high)), cell_mm(study), len(gantry), **limits)
    keys = {"number": number, "couch": arc.couch, "collimator": collimator % 360, "isocentre_mm": isocentre}
    keys |= machine_keys(optics.machine, optics.machine_key)
    head = MountedLeaves(track, mlc, pairs, gantry, keys, tracking=table.jaw_tracking is not False)
    if study.style is STEREOTACTIC:  # each arc puts other lesions first
        return head, around_lesions(track, *np.roll(extents(voxel / 2)[..., pairs], 2 * number, axis=1))
    return head, sweeps_over(track, low[0][:, pairs], high[0][:, pairs], phase=number % 2)
