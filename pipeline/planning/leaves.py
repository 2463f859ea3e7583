"""Solving for leaves and weights in place of fluence. Segments and arcs both use this."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bixel.datasets.grid import Floats
from bixel.datasets.machines import checked_machine, nominal_energy_mv
from bixel.datasets.mlc import Mlc
from bixel.datasets.shot import Shot
from bixel.datasets.treatment import Treatment
from bixel.pipeline.delivery.fluence import COARSE_DEGREES, shots_through
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.planning.solving import Solving
from bixel.solvers.leaves.descent import LeafDescent
from bixel.solvers.leaves.track import Track
from bixel.solvers.objective import Objective
from bixel.solvers.state import State
from bixel.workers.engine.planes import Precision
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.canvas import compute_canvases

CANVASES_A_TASK = 6


@dataclass(frozen=True, eq=False)
class Head:
    """A track, and where it stands on the machine."""

    track: Track
    mlc: Mlc
    pairs: slice  # of the MLC's, which the jaws leave open
    gantry: Floats  # of each control point of an arc; or the one angle of a beam
    keys: dict[str, Any]  # of its `Treatment`

    @property
    def v_edges_mm(self) -> Floats:
        return np.array(self.mlc.leaf_edges_mm[self.pairs.start : self.pairs.stop + 1])

    def blanks(self) -> list[Shot]:
        """One for each of the track's maps."""
        track, keys = self.track, self.keys
        u = track.first_mm + track.cell_mm * np.arange(track.columns + 1.0)
        angles = self.gantry
        if track.arc:
            angles = np.bincount(track.owners, (angles[1:] + angles[:-1]) / 2) / np.bincount(track.owners)
        place = {key: keys[key] for key in ("couch", "collimator", "isocentre_mm", "machine", "machine_key")}
        blank = Shot(gantry=0.0, fluence=np.empty(0), u_edges_mm=u, v_edges_mm=self.v_edges_mm, **place)
        return [replace(blank, gantry=angle % 360) for angle in angles.tolist()]

    def treatment(self, x: Floats, fractions: int) -> Treatment | None:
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
        treatment = Treatment(
            monitor_units=units,
            gantry=np.resize(self.gantry, len(units)),
            jaws_mm=np.tile([track.first_mm, track.last_mm, v[0], v[-1]], (len(units), 1)),
            leaf_edges_mm=edges,
            left_mm=np.pad(left[states], under, mode="edge"),
            right_mm=np.pad(right[states], under, mode="edge"),
            **self.keys,
        )
        return treatment.through(self.mlc, fractions)


def machine_keys(machine: str, key: str) -> dict[str, Any]:
    """What a `Treatment` says of its machine."""
    sad_mm = checked_machine(machine, key).sad_mm
    return {"machine": machine, "machine_key": key, "energy_mv": nominal_energy_mv(machine), "sad_mm": sad_mm}


def open_pairs(mlc: Mlc, low_mm: float, high_mm: float) -> slice:
    edges = np.array(mlc.leaf_edges_mm)
    first = int(np.clip(np.searchsorted(edges, low_mm + 1e-6) - 1, 0, len(edges) - 2))
    return slice(first, int(np.clip(np.searchsorted(edges, high_mm - 1e-6), first + 1, len(edges) - 1)))


def track_of(mlc: Mlc, pairs: slice, low_mm: float, high_mm: float, cell_mm: float, states: int, **more: Any) -> Track:
    """Its jaws stand on whole cells, and neither is further past the axis than a leaf can go."""
    low_mm, high_mm = min(low_mm, mlc.overtravel_mm - 3 * cell_mm), max(high_mm, 3 * cell_mm - mlc.overtravel_mm)
    first, last = math.floor(low_mm / cell_mm + 1e-6), math.ceil(high_mm / cell_mm - 1e-6)
    widths, cells = np.diff(mlc.leaf_edges_mm)[pairs], (first * cell_mm, cell_mm, max(3, last - first))
    return Track(states, widths, *cells, mlc.transmission, mlc.leaf_gap_mm, mlc.span_mm, mlc.overtravel_mm, **more)


def canvases(run: Run, blanks: Sequence[Shot], precision: Precision) -> BeamSet:
    case, pool = run.study.case, run.pool
    with run.stage("dose"):
        size = min(CANVASES_A_TASK, math.ceil(len(blanks) / 8))
        futures = [
            pool.submit("dose", compute_canvases, case.path, case.id, blanks[first : first + size], precision)
            for first in range(0, len(blanks), size)
        ]
        found = {}
        for future, beams in pool.completed(futures):
            found[future] = beams
            run.progress.step("Dose", sum(map(len, found.values())), len(blanks))
    return run.beam_set([beam for future in futures for beam in found[future]])


class LeafSolving(Solving):
    """`dressed` makes the run's plan from this solve's, which has control points."""

    exact = False

    def __init__(self, run: Run, beams: BeamSet, heads: Sequence[Head], dressed: Callable[[Plan], Plan]) -> None:
        self.heads, self._dressed, self.descent = heads, dressed, LeafDescent(tuple(head.track for head in heads))
        super().__init__(run, beams, Objective(run.study.aims.terms))
        self.solver, self.corrects = self.descent, bool(heads[0].keys.get("machine"))

    def fluence(self, x: Floats) -> Floats:
        return self.descent.fluence(x)

    def own_dose(self, x: Floats) -> Floats:
        return self.placed.dose(self.fluence(x))

    def started(self, x: Floats) -> State:
        """With the weights scaled to suit this job. From too hot a start, the first step would close the beam."""
        plain = Objective(self.objective.terms)
        if self.run.study.aims.doses:
            self.correct(x)
            z, factors = self.dose(x), np.geomspace(0.25, 4, 139)
            factor = min(factors, key=lambda factor: plain.of_dose(factor * z)[0])
            parts = ((track, *track.unpacked(own)) for track, own in self.descent.parts(x))
            x = self.descent.possible(np.concatenate([t.packed(a, b, factor * w) for t, a, b, w in parts]))
        return super().started(x)

    def treatments(self, x: Floats) -> tuple[Treatment, ...]:
        fractions, parts = self.run.study.job.delivery.fractions or 1, self.descent.parts(x)
        made = (head.treatment(own, fractions) for head, (_, own) in zip(self.heads, parts, strict=True))
        return tuple(treatment for treatment in made if treatment)

    def shots(self, x: Floats) -> list[Shot]:
        return shots_through(self.treatments(x), COARSE_DEGREES)

    def plan_of(self, state: State) -> Plan:
        assert state.x is not None
        plan = super().plan_of(state)
        arrays = {"leaves": state.x} | ({} if self.corrects else {"delivered_fluence": plan.x})
        return self._dressed(replace(plan, treatments=self.treatments(state.x), memo_arrays=arrays))
