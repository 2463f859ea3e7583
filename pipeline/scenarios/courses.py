"""A plan in each scenario, and in simulated courses: Table 4.2 of Ólafsson and Wright (2006), and bands of DVHs."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.aims.limits import MET_GY, NamedLimit
from bixel.pipeline.evaluation.goals import check_goals
from bixel.pipeline.evaluation.limits import as_judged
from bixel.pipeline.scenarios.motion import beamlet_errors, scenario_doses, stacked_dose
from bixel.pipeline.study.study import Study
from bixel.pipeline.study.uncertainty import in_scenarios
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.workers.tasks.courses import Course, Simulated, simulate

if TYPE_CHECKING:
    from bixel.pipeline.planning.assessment import Assessment

LEVELS = 120
MOST_VOXELS = 20_000  # a larger structure's DVH is of a sample, unless it is a target
COURSES_A_TASK = 50


def simulated_courses(run: Run, seen: "Assessment") -> dict[str, Any]:
    """Keys for the summary: how the delivered plan fares in each scenario, and in random courses."""
    table, study = run.study.job.robust, run.study
    steered = bool(study.optimise) and "terms" not in seen.plan.facts  # or the method has valued its plan itself
    if table is None or not (table.courses or steered):
        return {}
    plan, pool, seed = seen.plan, run.pool, study.job.solver.seed
    if seen.rounded is not None and seen.delivered:
        plan = replace(plan, x=seen.rounded)
    with run.stage("courses"):
        errors = beamlet_errors(run, plan.beams)
        if table.dose_error and not len(errors):
            run.progress.warn("dose_error is an error of beamlets, which this plan lacks. Its courses have none.")
        together = steered and plan is not seen.plan and study.full_kernels  # they then share the tracing of rays
        both = scenario_doses(run, [seen.plan, plan] if together else [plan], truly=seen.delivered)
        doses, facts = both[-1], _by_scenario(study, both[-1])
        if steered:
            ideal = both[0] if study.full_kernels or not seen.delivered else scenario_doses(run, [seen.plan])[0]
            facts["terms"] = _terms(study, seen.plan, stacked_dose(ideal, errors, seen.plan.x))
        if not table.courses:
            return facts
        names, course = _course(run, seen, doses, float(np.linalg.norm(errors * plan.x[: len(errors)])))
        shared, numbers = pool.share("course", course), range(table.courses)
        parts: list[Simulated] = pool.results(
            pool.submit("courses", simulate, shared, seed, numbers[first : first + COURSES_A_TASK], MET_GY)
            for first in numbers[::COURSES_A_TASK]
        )
    return facts | {"courses": _summary(run, names, course, parts)}


def _terms(study: Study, plan: Plan, z: Floats) -> dict[str, float]:
    """Of the objective that the scenarios steer."""
    aims = study.aims.of_dose if plan.of_leaves else study.aims
    return aims.labelled(in_scenarios(study, aims.on(plan.beams)).values(plan.x, z))


def _by_scenario(study: Study, doses: Floats) -> dict[str, Any]:
    table, case = study.job.robust, study.case
    if not (table and table.scenarios):
        return {}
    costs = Objective(tuple(term for term in study.aims.terms if not isinstance(term, Limit)))
    kinds = [{}, *(own.model_dump(exclude_none=True) for own in table.scenarios)]
    lines = [
        kind
        | {"probability": p, "objective": costs.of_dose(z)[0], "goals": check_goals(study.goals, case, case.spread(z))}
        for kind, p, z in zip(kinds, table.probabilities, doses, strict=True)
    ]
    return {"scenarios": {"optimise": study.optimise, "each": lines}}


def _simulated(seen: "Assessment", named: NamedLimit) -> Limit:
    """Courses are drawn on voxels. A mean or a point of the DVH is moved, so as to read what the verdict's does."""
    limit = named.at_centres
    return as_judged(seen.judged, replace(named, limit=limit)) if limit.single and not seen.study.on_matrices else limit


def _course(run: Run, seen: "Assessment", doses: Floats, error_gy: float) -> tuple[list[str], Course]:
    study, table = run.study, run.study.job.robust
    assert table and table.fractions
    case, random, rows = study.case, np.random.default_rng(study.job.solver.seed), {}
    for name, voxels in case.structures.items():
        if len(voxels) > MOST_VOXELS and name not in study.prescription:
            voxels = random.choice(voxels, MOST_VOXELS, replace=False)
        if len(voxels):
            rows[name] = case.rows(voxels)
    used = np.unique(np.concatenate([*rows.values(), *(named.at_centres.rows_read for named in study.limits)]))
    places = np.full(doses.shape[1], -1)
    places[used] = np.arange(len(used))
    return list(rows), Course(
        doses[:, used],
        np.array(table.probabilities),
        table.fractions,
        error_gy / table.fractions**0.5,
        tuple(places[own] for own in rows.values()),
        tuple(_simulated(seen, named).renumbered(places) for named in study.limits),
        np.linspace(0, 1.1 * float((table.probabilities @ doses[:, used]).max()) or 1, LEVELS),
    )


def _summary(run: Run, names: list[str], course: Course, parts: list[Simulated]) -> dict[str, Any]:
    def spread(values: Floats) -> dict[str, float]:
        return {"min": float(values.min()), "max": float(values.max()), "mean": float(values.mean())}

    dvhs, extremes, broken = (
        np.concatenate([getattr(p, key) for p in parts]) for key in ("dvhs", "extremes", "broken")
    )
    bands = np.round(np.percentile(dvhs, (0, 50, 100), axis=0), 2)
    return {
        "count": len(dvhs),
        "fractions": course.fractions,
        "levels": np.round(course.levels, 3).tolist(),
        "dvh": {name: bands[:, place].tolist() for place, name in enumerate(names)},
        "targets": {
            name: {"minimum": spread(extremes[:, place, 0]), "maximum": spread(extremes[:, place, 1])}
            for place, name in enumerate(names)
            if name in run.study.prescription
        },
        "limits": [
            {
                **named.facts,
                "percent_broken": spread(broken[:, place]),
                "worst_frequency": float(np.sum([part.counts[place] for part in parts], axis=0).max() / len(dvhs)),
            }
            for place, named in enumerate(run.study.limits)
        ],
    }
