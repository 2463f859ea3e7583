"""From a method's plan to the result: its dose, its objective, its goals and its summary."""

import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bixel.datasets.beam import Beam, find_beam, read_positions
from bixel.datasets.case import Case
from bixel.datasets.field import Field
from bixel.datasets.grid import Floats
from bixel.pipeline.aims.limits import checked
from bixel.pipeline.aims.prescription import pressed
from bixel.pipeline.evaluation.dvh import highest_structure_dose
from bixel.pipeline.evaluation.verdict import check_goals
from bixel.pipeline.files import FORMAT_VERSION
from bixel.pipeline.planning import doubts
from bixel.pipeline.planning.correction import by_rows, full_dose_here
from bixel.pipeline.planning.delivering import Delivered
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.progress import Progress
from bixel.pipeline.planning.study import Study
from bixel.pipeline.result import Result
from bixel.solvers.state import REASONS
from bixel.workers.graph.placement import dose_task
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.beams import BeamSpec, compute_beam
from bixel.workers.tasks.fields import compute_field

HOT = 1.1


@cache
def versions() -> dict[str, str]:
    names = ("bixel", "numpy", "scipy", "numba", "distributed", "zarr")
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in names}}


def _uncontrolled_peak(case: Case, dose: Floats) -> float | None:
    peak = float(dose.max())
    return peak if peak > HOT * highest_structure_dose(case, dose) else None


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
    keys = ("collimator", "machine", "wedge_angle", "wedge_orientation", "jaws_mm")
    return listed | ({key: beam.conformal[key] for key in keys} if beam.conformal else {})


def evaluate(study: Study, plan: Plan, delivered: Delivered | None, more: dict[str, Any], progress: Progress) -> Result:
    """`more` are further keys for the summary."""
    beams = plan.beams.beams
    _store_beams(plan.beams)
    aims = pressed(study.aims, plan.facts.get("goal_weights", ()))
    # A stopped run may have no workers left, so the driver streams the beams itself.
    rows = dose_task(plan.beams, plan.x) if plan.dose is None else plan.dose
    facts: dict[str, Any] = plan.facts | ({"delivery": delivered.facts} if delivered else {}) | more
    if study.full_kernels:
        facts["matrix_objective"] = aims.on(plan.beams).value(plan.x, rows)
        dose = (full_dose_here(plan.beams, plan.x) if plan.full_dose is None else plan.full_dose).reshape(
            study.case.shape
        )
        rows = by_rows(study.case, dose)
    else:
        dose = study.case.spread(rows)
    # A method whose objective is not a function of this dose alone gives its own terms.
    terms: dict[str, float] = facts.pop("terms", None) or aims.labelled(aims.on(plan.beams).values(plan.x, rows))
    if not study.aims.goal_terms and (case_peak := _uncontrolled_peak(study.case, dose)):  # derived aims cover it
        progress.warn(
            f"Tissue outside every structure gets up to {case_peak:.3g} Gy, and no objective controls it. A body "
            "structure with an `over` weight would, and a smoothness objective helps."
        )
    for doubt in doubts.of_plan(study.case, study.job.prescription or {}, dose):
        progress.warn(doubt)
    if study.limits:
        limits = facts.setdefault("limits", [checked(named, named.limit.excess(rows)) for named in study.limits])
        facts["worst_violation"] = worst = max(limit["violation"] for limit in limits)
        if broken := dict.fromkeys(limit["structure"] for limit in limits if not limit["met"]):
            progress.warn(
                f"The plan does NOT meet the limits on {', '.join(broken)}{plan.caveat}: by up to {worst:.3g} Gy."
            )
    reason = plan.solver["reason"] or "cancelled"
    summary = {
        "format_version": FORMAT_VERSION,
        "method": study.job.method,
        "status": "cancelled" if reason == "cancelled" else "done",
        "objective": float(sum(terms.values())),
        **facts,
        "stopped": REASONS[reason],
        "solver": {**plan.solver, "reason": reason},
        "goals": check_goals(study.goals, study.case, dose),
        "prescription": study.prescription,
        "terms": [{"label": label, "value": value} for label, value in terms.items()],
        "warnings": progress.warnings,
        "beams": [_listed(beam) for beam in beams],
        "case": {"name": study.case.name, "path": str(study.case.path)},
        "versions": versions(),
    }
    iterations, times, objectives = np.array(plan.history).T
    return Result(
        case=study.case.with_first([beam.key for beam in beams]),
        beams=beams,
        fluence=plan.beams.split(plan.x),
        positions_mm=[read_positions(plan.beams.store, beam) for beam in beams],
        dose=dose,
        summary=summary,
        history={"iteration": iterations.astype(np.int64), "seconds": times, "objective": objectives},
        job_text=study.job_text,
        sequenced_dose=delivered.dose if delivered else None,
        relaxation=plan.relaxation,
        folder=Path(study.job.output) if study.job.output else None,
    )
