"""Solving for leaves and weights in place of fluence. Segments and arcs both use this."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
MEETING_MM = 20.0  # the least stretch in which a pair can close


@dataclass(frozen=True, eq=False)
class MountedLeaves:
    """A track, and where it stands on the machine."""

    track: LeafSequence
    mlc: Mlc
    pairs: slice  # of the MLC's, which the jaws leave open
    gantry: Floats  # of each control point of an arc; or the one angle of a beam
    keys: dict[str, Any]  # of its `TreatmentBeam`

    @property
    def v_edges_mm(self) -> Floats:
        return np.array(self.mlc.leaf_edges_mm[self.pairs.start : self.pairs.stop + 1])

    def blanks(self) -> list[FluenceMap]:
        """One for each of the track's maps."""
        track, keys = self.track, self.keys
        u = track.first_mm + track.cell_mm * np.arange(track.columns + 1.0)
        angles = self.gantry
        if track.arc:
            angles = np.bincount(track.owners, (angles[1:] + angles[:-1]) / 2) / np.bincount(track.owners)
        place = {key: keys[key] for key in ("couch", "collimator", "isocentre_mm", "machine", "machine_key")}
        blank = FluenceMap(gantry=0.0, fluence=np.empty(0), u_edges_mm=u, v_edges_mm=self.v_edges_mm, **place)
        return [replace(blank, gantry=angle % 360) for angle in angles.tolist()]

    def treatment(self, x: Floats, fractions: int) -> TreatmentBeam | None:
        """None for a beam with no weight. Pairs under the jaws follow the nearest open one, and so keep every limit."""
        track, (left, right, weights) = self.track, self.track.unpacked(x)
        if not weights.any():
            return None
        units = np.cumsum([0, *MU_PER_FLUENCE * weights])
        states: Any = slice(None)
        if not track.arc:
            states = np.repeat(np.flatnonzero(weights), 2)
            units = units[states + np.resize([0, 1], len(states))]
        edges, v = np.array(self.mlc.leaf_edges_mm), self.v_edges_mm
        under = (0, 0), (self.pairs.start, len(edges) - 1 - self.pairs.stop)
        treatment = TreatmentBeam(
            monitor_units=units,
            gantry=np.resize(self.gantry, len(units)),
            jaws_mm=np.tile([*self.mlc.jaws_around(track.first_mm, track.last_mm), v[0], v[-1]], (len(units), 1)),
            leaf_edges_mm=edges,
            left_mm=np.pad(left[states], under, mode="edge"),
            right_mm=np.pad(right[states], under, mode="edge"),
            **self.keys,
        )
        return treatment.through(self.mlc, fractions)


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


def leaf_beams(run: Run, blanks: Sequence[FluenceMap], precision: Precision) -> BeamSet:
    case, pool = run.study.case, run.pool
    with run.stage("dose"):
        size = min(BEAMS_A_TASK, math.ceil(len(blanks) / 8))
        futures = [
            pool.submit("dose", compute_leaf_beams, case.path, case.id, blanks[first : first + size], precision)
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
