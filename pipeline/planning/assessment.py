"""The one path from a plan to its figures: segments, the best engine, structures sampled finely, goals and limits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bixel.datasets.beam import read_positions
from bixel.datasets.dose import Dose
from bixel.datasets.grid import Floats
from bixel.datasets.treatment import Treatment
from bixel.pipeline.delivery.calculation import are_computed, doses_of, shots_of
from bixel.pipeline.delivery.fluence import COARSE_DEGREES, STEP_DEGREES, shots_through
from bixel.pipeline.delivery.segments import Sequenced, sequence_plan
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.limits import excess_by_row
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.study import Study
from bixel.workers.graph.placement import dose_task
from bixel.workers.pool import Pool


@dataclass(frozen=True, eq=False)
class Assessment:
    study: Study
    plan: Plan
    ideal: Evaluation  # of the plan's own fluence, by the engine that the job plans with
    sequenced: Evaluation | None  # of its segments, by the same
    judged: Evaluation  # what the verdict is on
    delivered: bool  # whether that is what a machine would deliver
    segments: list[Sequenced] | None
    levels: int
    hazards: tuple[list[Floats], ...] = ()  # `Plan.hazard` of the ideal fluence, and of the delivered

    @cached_property
    def goals(self) -> list[dict[str, Any]]:
        return self.judged.goals(self.study.goals)

    @cached_property
    def excess(self) -> list[Floats]:
        """For each limit, by how much the judged dose passes it in each of its voxels."""
        return self._excess(self.judged, -1)

    @cached_property
    def ideal_excess(self) -> list[Floats]:
        return self._excess(self.ideal, 0)

    def _excess(self, evaluation: Evaluation, which: int) -> list[Floats]:
        found = [excess_by_row(evaluation, named, finely=not self.study.on_matrices) for named in self.study.limits]
        if self.hazards and self.study.on_matrices:
            return self.hazards[which]
        return list(map(np.maximum, found, self.hazards[which])) if self.hazards else found


def assess(
    study: Study, plan: Plan, pool: Pool | None, levels: int | None = None, *, rough: bool = False
) -> Assessment:
    """With no pool, as for a run that was stopped, it works in this process and makes no segments.

    A `rough` one takes arcs from fewer directions. It is only for steering by.
    """
    case, beams, table = study.case, plan.beams, study.job.delivery
    levels, segments, fields = levels or table.levels, None, bool(beams.beams[0].conformal)
    if plan.treatments is not None:
        return _of_treatments(study, plan, plan.treatments, pool, COARSE_DEGREES if rough else STEP_DEGREES)
    if pool and table.sequence and not fields:
        positions = [read_positions(beams.store, beam) for beam in beams.beams]
        segments = plan.segments or sequence_plan(beams.beams, beams.split(plan.x), positions, levels)
    fluences = [plan.x, *([np.concatenate([beam.fluence for beam in segments])] if segments else [])]

    def by_matrices(x: Floats) -> Evaluation:
        rows = plan.dose if x is plan.x and plan.dose is not None else None
        if rows is None:
            rows = pool.result(pool.submit("plan-dose", dose_task, beams, x)) if pool else dose_task(beams, x)
        return Evaluation(case, Dose(case.spread(rows)))

    def by_engine(xs: list[Floats]) -> list[Evaluation]:
        doses = doses_of(case, [shots_of(beams, x) for x in xs], pool, study.refinement)
        return [Evaluation(case, dose) for dose in doses]

    planned = by_engine(fluences) if study.full_kernels or fields else list(map(by_matrices, fluences))
    delivered, judged = case.has_image and bool(segments or fields), planned[0]
    if delivered:
        true = study.full_kernels or fields or not are_computed(beams.beams)
        judged = planned[-1] if true else by_engine(fluences[-1:])[0]
    hazards = (
        tuple(plan.hazard([replace(plan, x=x) for x in fluences[: 1 + delivered]])) if pool and plan.hazard else ()
    )
    sequenced = planned[-1] if segments else None
    return Assessment(study, plan, planned[0], sequenced, judged, delivered, segments, levels, hazards)


def _of_treatments(
    study: Study, plan: Plan, treatments: tuple[Treatment, ...], pool: Pool | None, degrees: float
) -> Assessment:
    """The solver works on the control points themselves, so for it they are the ideal too."""
    case = study.case
    if all(treatment.machine for treatment in treatments):
        seen = Evaluation(case, doses_of(case, [shots_through(treatments, degrees)], pool, study.refinement)[0])
    else:
        seen = Evaluation(case, Dose(case.spread(dose_task(plan.beams, plan.memo_arrays["delivered_fluence"]))))
    hazards = tuple(plan.hazard([plan])) if pool and plan.hazard else ()
    return Assessment(study, plan, seen, seen, seen, case.has_image, None, 0, hazards)


def with_ideal(seen: Assessment, pool: Pool | None) -> Assessment:
    """Add the dose of the fluence that the control points were made from, if there is one."""
    plan, study = seen.plan, seen.study
    if plan.treatments is None or is_stand_in(plan.beams.beams[0]):
        return seen
    unsequenced = study.job.model_copy(update={"delivery": study.job.delivery.model_copy(update={"sequence": False})})
    ideal = assess(replace(study, job=unsequenced), replace(plan, treatments=None, dose=None, hazard=None), pool).ideal
    return replace(seen, plan=replace(plan, dose=None), ideal=ideal)
