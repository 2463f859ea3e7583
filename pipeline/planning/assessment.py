"""The one path from a plan to its figures: control points, their true dose, structures sampled finely, goals and
limits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.beam import read_positions
from bixel.pipeline.delivery.calculation import are_computed, doses_of, maps_of
from bixel.pipeline.delivery.fluence import maps_through
from bixel.pipeline.delivery.segments import sequence_plan
from bixel.pipeline.delivery.tally import Tally
from bixel.pipeline.delivery.treatments import is_stand_in, treatments_of
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.limits import as_judged, excess_by_row
from bixel.pipeline.evaluation.summed import added
from bixel.pipeline.scenarios.motion import by_chance_excess
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.workers.graph.placement import dose_task
from bixel.workers.pool import Pool


@dataclass(frozen=True, eq=False)
class Assessment:
    study: Study
    plan: Plan
    ideal: Evaluation  # of the plan's own fluence, by the engine that the job plans with
    sequenced: Evaluation | None  # of its segments, by the same
    judged: Evaluation  # what the verdict is on
    treatments: tuple[TreatmentBeam, ...] | None
    rounded: Floats | None = None  # the fluence of the segments, where ideal leaves round it
    hazards: tuple[list[Floats], ...] = ()  # each limit's excess by chance: of the ideal fluence, and of the delivered
    tally: Tally | None = None  # where the judged dose is Monte Carlo's

    @property
    def delivered(self) -> bool:
        """Whether the judged dose is that of control points."""
        return self.study.case.has_image and self.treatments is not None

    @cached_property
    def total(self) -> Evaluation:
        return self.study.summed(self.judged)

    @cached_property
    def goals(self) -> list[dict[str, Any]]:
        return self.total.goals(self.study.goals)

    @cached_property
    def excess(self) -> list[Floats]:
        """For each limit, by how much the judged dose passes it in each of its voxels."""
        if self.hazards and self.study.on_matrices:
            return self.hazards[-1]
        study, found = self.study, []
        for named in study.limits:
            total = added([self.judged, *filter(None, [study.beneath(named.goal)])])
            found.append(excess_by_row(total, named, finely=not study.on_matrices))
        return list(map(np.maximum, found, self.hazards[-1])) if self.hazards else found


def assessed(run: Run, plan: Plan) -> Assessment:
    with run.stage("forward"):
        seen = assess(run.study, plan, run.pool)
        if run.study.optimise != "chance" or not run.study.limits:
            return seen
        variants = [plan, replace(plan, x=seen.rounded)] if seen.delivered and seen.rounded is not None else [plan]
        limits = [named.limit if run.study.on_matrices else as_judged(seen.judged, named) for named in run.study.limits]
        return replace(seen, hazards=tuple(by_chance_excess(run, variants, limits)))


def assess(study: Study, plan: Plan, pool: Pool | None) -> Assessment:
    """With no pool, as for a run that was stopped, it works in this process and makes no segments."""
    case, beams, table = study.case, plan.beams, study.job.delivery

    def by_matrices(x: Floats) -> Evaluation:
        rows = plan.dose if x is plan.x else None
        if rows is None:
            rows = pool.result(pool.submit("plan-dose", dose_task, beams, x)) if pool else dose_task(beams, x)
        return Evaluation(case, Dose(case.spread(rows)))

    def by_engine(*xs: Floats) -> list[Evaluation]:
        return [
            Evaluation(case, dose) for dose in doses_of(case, [maps_of(beams, x) for x in xs], pool, study.refinement)
        ]

    if (treatments := plan.treatments) is not None:
        if not all(one.machine for one in treatments):
            return Assessment(study, plan, seen := by_matrices(plan.x), seen, seen, treatments)
        if tally := plan.tally(study):
            return Assessment(study, plan, seen := Evaluation(case, tally.dose), seen, seen, treatments, tally=tally)
        seen = plan.judged or Evaluation(case, doses_of(case, [maps_through(treatments)], pool, study.refinement)[0])
        ideal = seen if study.full_kernels or is_stand_in(beams.beams[0]) else by_matrices(plan.x)
        return Assessment(study, plan, ideal, seen, seen, treatments)
    fields, segments = bool(beams.beams[0].conformal), None
    if pool and table.sequence and not fields:
        positions = [read_positions(beams.store, beam) for beam in beams.beams]
        segments = sequence_plan(beams.beams, beams.split(plan.x), positions, table.levels)
    rounded = np.concatenate([beam.fluence for beam in segments]) if segments else None
    fluences = [plan.x] if rounded is None else [plan.x, rounded]
    if not (study.full_kernels or fields):
        planned = list(map(by_matrices, fluences))
        judged = (
            by_engine(fluences[-1])[0]
            if segments and are_computed(beams.beams)
            else planned[-1 if case.has_image else 0]
        )
    elif plan.judged and pool:
        planned, judged = [*by_engine(plan.x), plan.judged] if segments else [plan.judged], plan.judged
    else:
        judged = (planned := by_engine(*fluences))[-1]
    treatments = treatments_of(beams.beams, beams.split(plan.x), segments)
    return Assessment(study, plan, planned[0], planned[-1] if segments else None, judged, treatments, rounded)
