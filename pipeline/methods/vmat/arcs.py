"""A job's arcs as control points: their angles, their jaws, and what the leaves see of the targets."""

import math
from collections.abc import Iterator, Sequence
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
from bixel.pipeline.methods.vmat.bands import bands_of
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
SAMPLED_POINTS, BAND_POINTS = 12_000, 2_000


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
    first, found = study.candidates[0], {}
    assert isinstance(first, BeamSpec)
    for names in dict.fromkeys(tuple(targets_of(study, arc)) for arc in arcs):
        own = {number: arc for number, arc in enumerate(arcs, 1) if tuple(targets_of(study, arc)) == names}
        parts = _parts(study, first.optics, names)
        places = [_places(study, first.optics, number, arc, parts) for number, arc in own.items()]
        bands = bands_of(places, mlc.span_mm, _margin_mm(study, first.optics))
        for (number, arc), band in zip(own.items(), bands, strict=True):
            found[number] = _head(study, first.optics, mlc, number, arc, pace, parts, band)
    heads, starts = zip(*(found[number] for number in sorted(found)), strict=True)
    return list(heads), np.concatenate(starts)


def _margin_mm(study: Study, optics: Optics) -> float:
    assert study.case.grid
    return max(optics.margin_mm, max(study.case.grid.spacing_mm) / 2) + 1


def _views(study: Study, optics: Optics, arc: ArcTable, gantry: Floats) -> list[View]:
    isocentre, sad_mm, position = np.array(isocentre_of(study, arc)), machine_of(optics).sad_mm, study.case.position
    return [View(beam_axes(own, arc.couch, position, arc.collimator or 0.0), isocentre, sad_mm) for own in gantry]


def _places(study: Study, optics: Optics, number: int, arc: ArcTable, parts: list[Singles]) -> Floats:
    """As `bands_of` takes them. Each part has as many points."""
    points = np.concatenate([np.resize(own, (BAND_POINTS // len(parts) + 1, 3)) for own in parts])
    gantry = angles_along(arc, STEP_DEGREES)
    if not (lit := lit_steps(arc, gantry)).any():
        raise InputError(f"Arc {number} avoids all of its angles. A sector to avoid does not pass gantry 180°.")
    seen = np.array([view.project(points)[:, :2] for view in _views(study, optics, arc, gantry[:-1][lit][::SHARED])])
    if not (within := (np.abs(seen) < np.divide(optics.field_mm, 2)).all(axis=2)).any():
        raise _missing(number)
    return np.where(within, seen[..., 0], np.nan)


def _parts(study: Study, optics: Optics, names: Sequence[str]) -> list[Singles]:
    """Points in some targets: all together, or in a stereotactic plan lesion by lesion."""
    case = study.case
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


def _extents(seen: Singles, edges: Floats, margin: float, band: Floats, half_v: float) -> Floats:
    """For each pair, how far the points reach to the left and to the right, with a margin; NaN where it sees none."""
    u, v = seen[(band[0] < seen[:, 0]) & (seen[:, 0] < band[1]) & (np.abs(seen[:, 1]) < half_v), :2].T
    u, v = u[order := np.argsort(v)], v[order]
    # Each pair's points are one stretch of them. An empty one gives its first point, which is then passed over.
    bounds = np.searchsorted(v, np.column_stack([edges[:-1] - margin, edges[1:] + margin]).ravel())
    low, high = (side.reduceat(np.append(u, 0), bounds)[::2] for side in (np.minimum, np.maximum))
    sees = (bounds[::2] < bounds[1::2]) & (edges[1:] > 0.01 - half_v) & (edges[:-1] < half_v - 0.01)
    return np.where(sees, np.clip([low - margin, high + margin], *band), np.nan)


def _head(
    study: Study,
    optics: Optics,
    mlc: Mlc,
    number: int,
    arc: ArcTable,
    pace: float,
    parts: list[Singles],
    band: tuple[float, float],
) -> tuple[MountedLeaves, Floats]:
    case, table, (half_u, half_v) = study.case, study.job.delivery, np.divide(optics.field_mm, 2)
    assert case.grid and table.fractions
    step, shared = _degrees(study, arc, parts)
    gantry, edges, voxel = angles_along(arc, step), np.array(mlc.leaf_edges_mm), max(case.grid.spacing_mm)
    views, jaws, lit = _views(study, optics, arc, gantry), np.clip(band, -half_u, half_u), lit_steps(arc, gantry)

    def extents(margin: float) -> Floats:
        """(left, right) × parts × control points × pairs."""
        found = [[_extents(view.project(own), edges, margin, jaws, half_v) for view in views] for own in parts]
        return np.moveaxis(np.array(found), 2, 0)

    low, high = extents(_margin_mm(study, optics))
    if not len(seen := np.flatnonzero(np.isfinite(low).any(axis=(0, 1)))):
        raise _missing(number)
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
    keys: dict[str, Any] = {"number": number, "couch": arc.couch, "collimator": (arc.collimator or 0.0) % 360}
    keys |= {"isocentre_mm": isocentre_of(study, arc)} | machine_keys(optics.machine, optics.machine_key)
    head = MountedLeaves(track, mlc, pairs, gantry, keys, tracking=table.jaw_tracking is not False)
    if study.style is STEREOTACTIC:  # each arc puts other lesions first
        return head, around_lesions(track, *np.roll(extents(voxel / 2)[..., pairs], 2 * number, axis=1))
    return head, sweeps_over(track, low[0][:, pairs], high[0][:, pairs], phase=number % 2)


def _missing(number: int) -> InputError:
    return InputError(f"Arc {number} misses the target. Check its isocentre_mm and couch_z, and [beams] field_mm.")
