"""Solving for leaves and weights in place of fluence. Segments and arcs both use this."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bixel.datasets.anatomy.distance import distance_from
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.linac.mlc import Mlc
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.delivery.fluence import maps_through
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.pipeline.planning.bounds import bounds_of
from bixel.pipeline.planning.controls import Controls
from bixel.pipeline.planning.model import RunModel
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.study.size import CUBE_MM
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.solvers.leaves.descent import LeafDescent
from bixel.solvers.leaves.track import LeafSequence
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.tuning import Tuning
from bixel.workers.engine.planes import Precision
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.leaf_beams import compute_leaf_beams

BEAMS_A_TASK = 6
NEAR_MM, SMALL_CC = 12.0, 30.0  # voxels so near a target, or in so small an organ, keep their own dose
OPEN_MM = 0.5  # a pair whose gap is no more than this over the least one is closed
JAW_MM = 2.0  # how far behind the leaves' tips the jaws follow
MEETING_MM = 20.0  # the least stretch in which a pair can close


@dataclass(frozen=True, eq=False)
class MountedLeaves:
    """A track, and where it stands on the machine."""

    track: LeafSequence
    mlc: Mlc
    pairs: slice  # of the MLC's, which the jaws leave open
    gantry: Floats  # of each control point of an arc; or the one angle of a beam
    keys: dict[str, Any]  # of its `TreatmentBeam`
    tracking: bool = False  # whether the jaws follow the leaves

    @property
    def v_edges_mm(self) -> Floats:
        return self.mlc.edges_of(self.pairs)

    def blanks(self) -> list[FluenceMap]:
        """One for each of the track's maps."""
        track, keys = self.track, self.keys
        u = track.edges_mm
        angles = self.gantry
        if track.arc:
            angles = np.bincount(track.owners, (angles[1:] + angles[:-1]) / 2) / np.bincount(track.owners)
        place = {key: keys[key] for key in ("couch", "collimator", "isocentre_mm", "machine", "machine_key")}
        blank = FluenceMap(gantry=0.0, fluence=np.empty(0), u_edges_mm=u, v_edges_mm=self.v_edges_mm, **place)
        return [replace(blank, gantry=angle % 360) for angle in angles.tolist()]

    def treatment(self, x: Floats, fractions: int) -> TreatmentBeam | None:
        """None for a beam with no weight."""
        track, (left, right, weights) = self.track, self.track.unpacked(x)
        if not weights.any():
            return None
        units = np.cumsum([0, *MU_PER_FLUENCE * weights])
        states: Any = slice(None)
        if not track.arc:
            states = np.repeat(np.flatnonzero(weights), 2)
            units = units[states + np.resize([0, 1], len(states))]
        treatment = TreatmentBeam(
            monitor_units=units,
            gantry=np.resize(self.gantry, len(units)),
            jaws_mm=self._following(left, right, weights) if self.tracking else np.tile(self._jaws, (len(units), 1)),
            leaf_edges_mm=np.array(self.mlc.leaf_edges_mm),
            left_mm=self.mlc.whole_bank(left[states], self.pairs),
            right_mm=self.mlc.whole_bank(right[states], self.pairs),
            **self.keys,
        )
        return treatment.through(self.mlc, fractions)

    @property
    def _jaws(self) -> Floats:
        return np.array([*self.mlc.jaws_around(self.track.first_mm, self.track.last_mm), *self.v_edges_mm[[0, -1]]])

    def _following(self, left: Floats, right: Floats, weights: Floats) -> Floats:
        """Jaws around the open pairs. They move no faster than the leaves, so they draw back ahead of them."""
        mlc, v, states = self.mlc, self.v_edges_mm, np.arange(len(left))
        lit = np.append(weights, 0) + np.append(0, weights) > 0
        opened = (right - left > mlc.least_gap_mm + OPEN_MM) & lit[:, None]
        opened[1:] |= opened[:-1].copy()
        opened[:-1] |= opened[1:].copy()
        # How far out each jaw has to be, counted outward.
        sides = JAW_MM - left, JAW_MM + right, np.broadcast_to(-v[:-1], left.shape), np.broadcast_to(v[1:], left.shape)
        needed = np.array([side.max(axis=1, where=opened, initial=-np.inf) for side in sides])
        if not opened.any():
            return np.tile(self._jaws, (len(left), 1))
        idle = ~opened.any(axis=1)
        needed[:, idle] = [np.interp(states[idle], states[~idle], own[~idle]) for own in needed]
        reach = (needed[:, None] - (self.track.step_mm or 0.0) * np.abs(states[:, None] - states)).max(axis=2)
        outward, over = np.array([-1, 1, -1, 1]), np.repeat([mlc.x_jaw_overtravel_mm, mlc.y_jaw_overtravel_mm], 2)
        return np.asarray(outward * np.minimum(np.maximum(reach.T, -over), outward * self._jaws))


def track_of(
    mlc: Mlc, pairs: slice, low_mm: float, high_mm: float, cell_mm: float, states: int, **more: Any
) -> LeafSequence:
    """Its jaws stand on whole cells, and neither is further past the axis than a leaf can go.

    Nor are they so far apart that the two banks, each within its span, could not meet.
    """
    beyond = max(0.0, high_mm - low_mm - 2 * mlc.span_mm + MEETING_MM + 2 * cell_mm) / 2
    low_mm, high_mm = low_mm + beyond, high_mm - beyond
    low_mm, high_mm = min(low_mm, mlc.overtravel_mm - 3 * cell_mm), max(high_mm, 3 * cell_mm - mlc.overtravel_mm)
    first, last = math.floor(low_mm / cell_mm + 1e-6), math.ceil(high_mm / cell_mm - 1e-6)
    widths, cells = np.diff(mlc.leaf_edges_mm)[pairs], (first * cell_mm, cell_mm, max(3, last - first))
    return LeafSequence(
        states, widths, *cells, mlc.transmission, mlc.leaf_gap_mm, mlc.span_mm, mlc.overtravel_mm, **more
    )


def _owners(study: Study) -> str | None:
    """On a fine grid, voxels far from the targets share their dose in small cubes. Corrections restore the detail."""
    case, table = study.case, study.job.beams
    assert case.grid and table and table.targets
    factors = np.maximum(CUBE_MM // np.array(case.grid.spacing_mm), 1).astype(np.int64)[:, None]
    if factors.prod() == 1:
        return None
    voxels = np.concatenate([case.structures[name] for name in table.targets])
    own = distance_from(voxels, case.grid, NEAR_MM) <= NEAR_MM
    for name, voxels in case.structures.items():
        own[voxels] |= case.volume_cc(name) < SMALL_CC
    far = np.flatnonzero(~own[case.order])
    cubes, within = np.divmod(np.unravel_index(case.order[far], case.shape), factors)
    by_centre = np.argsort(np.square(within - (factors - 1) / 2).sum(axis=0), kind="stable")
    cubes = np.ravel_multi_index(tuple(cubes[:, by_centre]), case.shape)
    _, first, places = np.unique(cubes, return_index=True, return_inverse=True)
    owners = np.arange(len(case.order))
    owners[far[by_centre]] = far[by_centre[first[places]]]
    return case.publish(owners)


def leaf_beams(run: Run, blanks: Sequence[FluenceMap], precision: Precision) -> BeamSet:
    case, pool, owners = run.study.case, run.pool, _owners(run.study)
    with run.stage("dose"):
        size = min(BEAMS_A_TASK, math.ceil(len(blanks) / 8))
        futures = [
            pool.submit("dose", compute_leaf_beams, case.path, case.id, blanks[first : first + size], precision, owners)
            for first in range(0, len(blanks), size)
        ]
        found = {}
        for future, beams in pool.completed(futures):
            found[future] = beams
            run.progress.step("Dose", sum(map(len, found.values())), len(blanks))
    return run.beam_set([beam for future in futures for beam in found[future]])


@dataclass(frozen=True, eq=False, kw_only=True)
class Leaves(Controls):
    """Leaf positions and monitor units. `framed` gives a plan with control points its beams and their fluence."""

    of_beamlets = False
    solver: LeafDescent
    heads: Sequence[MountedLeaves]
    fractions: int
    framed: Callable[[Plan], Plan]

    def fluence(self, x: Floats) -> Floats:
        return self.solver.fluence(x)

    def scaled(self, x: Floats, factor: float) -> Floats:
        return self.solver.scaled(x, factor)

    def fluence_maps(self, x: Floats) -> list[FluenceMap]:
        return maps_through(self._treatments(x))

    def dressed(self, plan: Plan) -> Plan:
        return self.framed(replace(plan, treatments=self._treatments(plan.x)))

    def _treatments(self, x: Floats) -> tuple[TreatmentBeam, ...]:
        made = (
            head.treatment(own, self.fractions) for head, (_, own) in zip(self.heads, self.solver.parts(x), strict=True)
        )
        return tuple(treatment for treatment in made if treatment)


def model_of_leaves(
    run: Run, beams: BeamSet, heads: Sequence[MountedLeaves], framed: Callable[[Plan], Plan], deadline: float
) -> RunModel:
    study, descent = run.study, LeafDescent(tuple(head.track for head in heads))
    controls = Leaves(beams, solver=descent, heads=heads, fractions=study.job.delivery.fractions or 1, framed=framed)
    solving, truly = Solving(run, beams, of_beamlets=False), bool(heads[0].keys.get("machine"))
    return RunModel(
        solving, controls, Objective(study.aims.terms), bounds_of(study), deadline, truly, tuning=Tuning.of_leaves()
    )
