"""From a method's plan to the result: its dose, its objective, its goals and its summary."""

import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.linac.field import Field
from bixel.datasets.linac.mlc import IDEAL
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.beam import Beam, find_beam, read_positions
from bixel.pipeline.aims.limits import checked
from bixel.pipeline.aims.names import lacking
from bixel.pipeline.delivery.calculation import by_rows
from bixel.pipeline.delivery.treatments import delivery_facts
from bixel.pipeline.evaluation.goals import value_of
from bixel.pipeline.files import FORMAT_VERSION
from bixel.pipeline.planning.assessment import Assessment, assess
from bixel.pipeline.planning.second_opinion import against_own_engine, with_noise
from bixel.pipeline.result import Result
from bixel.pipeline.study import doubts
from bixel.pipeline.study.study import Study
from bixel.pipeline.verdict import verdict_of
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.progress import Progress
from bixel.solvers.state import REASONS
from bixel.workers.graph.placement import dose_task
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.beams import BeamSpec, compute_beam
from bixel.workers.tasks.fields import compute_field


@cache
def versions() -> dict[str, str]:
    names = ("bixel", "numpy", "scipy", "numba", "distributed", "zarr")
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in names}}


def _delivery(seen: Assessment, treatments: tuple[TreatmentBeam, ...] | None) -> dict[str, Any]:
    if treatments is None or not seen.sequenced:
        return {}
    table = seen.study.job.delivery
    facts = {"levels": None if seen.rounded is None else table.levels, "fractions": table.fractions}
    facts_of_beams = delivery_facts(seen.plan.beams.beams, treatments)
    return {
        "delivery": facts | facts_of_beams | {"goals": seen.study.summed(seen.sequenced).goals(seen.study.every_goal)}
    }


def _store_beams(beams: BeamSet) -> None:
    """A search that was stopped has not stored those of its best plan."""
    for beam in beams.beams:
        if find_beam(beams.store, beam.key):
            continue
        if beam.conformal:
            compute_field(beams.store, beams.case_id, Field.of(beam.conformal))
        elif beam.engine:
            compute_beam(beams.store, beams.case_id, BeamSpec.of(beam))


def _listed(beam: Beam) -> dict[str, Any]:
    listed = {key: getattr(beam, key) for key in ("gantry", "couch", "couch_z", "beamlets")}
    listed |= {"collimator": beam.collimator} if beam.collimator else {}
    keys = ("collimator", "machine", "wedge_angle", "wedge_orientation", "jaws_mm")
    return listed | ({key: beam.conformal[key] for key in keys} if beam.conformal else {})


def _goals(seen: Assessment) -> list[dict[str, Any]]:
    lines = [dict(line) for line in (*seen.goals, *seen.total.goals(seen.study.indirect))]
    for place, (goal, line) in enumerate(zip(seen.study.every_goal, lines, strict=True)):
        line |= {"priority": goal.priority} if goal.priority else {}
        line |= {"prior": False} if seen.study.earlier and not goal.prior else {}
        if not line["met"] and place in seen.plan.blockers:
            line["blocked_by"] = seen.plan.blockers[place]
    return lines


def _limits(seen: Assessment) -> list[dict[str, Any]]:
    """A `require` has its value as a goal has; or that of the voxel centres, where it binds only those."""
    lines = list(map(checked, seen.study.limits, seen.excess))
    for named, line in zip(seen.study.limits, lines, strict=True):
        if goal := named.goal:
            if seen.study.on_matrices and not seen.study.earlier:
                value = value_of(goal, by_rows(seen.study.case, seen.judged.dose.values)[named.limit.rows])
            else:
                value = seen.total.value(goal, named.exclude)
            line |= {"value": value, "unit": goal.requirement.unit}
    return lines


def _dose_name(seen: Assessment) -> str:
    if not seen.delivered:
        return "ideal"
    if seen.tally:
        return "Monte Carlo"
    return "ideal leaves" if any(one.mlc == IDEAL for one in seen.treatments or ()) else "delivered"


def assess_stopped(study: Study, plan: Plan) -> Assessment:
    """A stopped run may have no workers left, so the driver does the least that tells the truth."""
    _store_beams(plan.beams)
    return assess(study, plan, None)


def evaluate(seen: Assessment, courses: dict[str, Any] | None, progress: Progress) -> Result:
    """`courses` are keys for the summary; None says that the run was stopped before its end."""
    study, plan, beams = seen.study, seen.plan, seen.plan.beams.beams
    aims, dose = study.aims.of_dose if plan.of_leaves else study.aims, seen.ideal.dose.values
    rows = by_rows(study.case, dose)
    treatments = seen.treatments
    facts: dict[str, Any] = plan.facts | _delivery(seen, treatments) | (courses or {})
    if study.full_kernels and not plan.of_leaves:
        cut = dose_task(plan.beams, plan.x) if plan.dose is None else plan.dose
        facts["matrix_objective"] = aims.on(plan.beams).value(plan.x, cut)
    # A method whose objective is not a function of this dose alone gives its own terms.
    terms: dict[str, float] = facts.pop("terms", None) or aims.labelled(aims.on(plan.beams).values(plan.x, rows))
    if study.limits:
        beneath = [by_rows(study.case, one.dose.values) if (one := study.beneath(n.goal)) else 0 for n in study.limits]
        own = [checked(n, n.at_centres.excess(rows + gy)) for n, gy in zip(study.limits, beneath, strict=True)]
        own = list(map(checked, study.limits, seen.hazards[0])) if seen.hazards else facts.get("limits", own)
        facts |= {"limits": own, "worst_violation": max(limit["violation"] for limit in own)}
    reason = (courses is not None and plan.solver["reason"]) or "cancelled"
    goals, limits, tally = _goals(seen), _limits(seen), seen.tally
    if tally:
        goals, limits = with_noise(seen, tally, goals, limits)
        facts["monte_carlo"] = facts["monte_carlo"] | against_own_engine(seen, tally)
    verdict = verdict_of(goals, limits, _dose_name(seen), reason, study.unchecked)
    for warning in (*plan.warnings, *doubts.of_plan(seen, verdict)):
        progress.warn(warning)
    summary = {
        "verdict": verdict,
        "format_version": FORMAT_VERSION,
        "method": study.job.method,
        "status": "cancelled" if reason == "cancelled" else "done",
        "objective": float(sum(terms.values())),
        **facts,
        "stopped": REASONS[reason],
        "solver": {**plan.solver, "reason": reason},
        "goals": study.summed(seen.ideal).goals(study.every_goal),
        **({"reference": study.summed(study.reference).goals(study.every_goal)} if study.reference else {}),
        **({"mimic": seen.judged.goals(study.mimicked)} if study.mimicked else {}),
        **({"traded": [own.line(seen.total.value(own.metric)) for own in study.traded]} if study.traded else {}),
        "lacking": lacking(study.job, study.case),
        "fractions": study.job.delivery.fractions,
        "prescription": study.prescription,
        **({"style": study.style.name, "choices": list(study.choices)} if study.derive != "none" else {}),
        "terms": [{"label": label, "value": value} for label, value in terms.items()],
        "warnings": progress.warnings,
        "beams": [_listed(beam) for beam in beams],
        "case": {"name": study.case.name, "path": str(study.case.path)},
        "versions": versions(),
    }
    iterations, times, objectives = np.array(plan.history).T
    objectives[-1] = summary["objective"]  # of the plan that is returned, by the true dose
    return Result(
        case=study.case.with_first([beam.key for beam in beams]),
        beams=beams,
        fluence=plan.beams.split(plan.x),
        positions_mm=[read_positions(plan.beams.store, beam) for beam in beams],
        dose=dose,
        summary=summary,
        history={"iteration": iterations.astype(np.int64), "seconds": times, "objective": objectives},
        job_text=study.job_text,
        sequenced_dose=seen.sequenced.dose.values if seen.sequenced else None,
        judged=seen.judged.dose,
        treatments=treatments,
        earlier=tuple((own.dose, own.fractions) for own in study.earlier),
        relaxation=plan.relaxation,
        raw_dose=tally.raw if tally else None,
        raw_error=tally.raw_error if tally else None,
        own_engine=tally.own_dose if tally else None,
        folder=Path(study.job.output) if study.job.output else None,
    )
