"""Simulated courses of treatment for any plan: Table 4.2 of Ólafsson and Wright (2006), and bands of DVHs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.beam import Beam
from bixel.datasets.grid import Floats, Indices
from bixel.pipeline.aims.limits import MET_GY
from bixel.pipeline.delivery.calculation import are_computed, row_doses, shots_of
from bixel.pipeline.delivery.fluence import COARSE_DEGREES, shots_through
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.planning.assessment import Assessment
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.planning.scenarios import named_beams
from bixel.workers.graph.placement import dose_task
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.courses import Course, Simulated, simulate
from bixel.workers.tasks.scenarios import costs_and_peaks
from bixel.workers.tasks.shifted import shifted_beam

LEVELS = 120
MOST_VOXELS = 20_000  # a larger structure's DVH is of a sample, unless it is a target
COURSES_A_TASK = 50


def scenario_sets(run: Run, beams: BeamSet) -> list[BeamSet]:
    """The beams as they are, and then in each scenario. Shifted ones are computed in tasks, and stored."""
    table, case, pool = run.study.job.robust, run.study.case, run.pool
    assert table is not None
    with run.stage("dose"):
        futures = {
            pool.submit("dose", shifted_beam, case.path, case.id, beam, tuple(scenario.shift_mm)): (number, beam.key)
            for number, scenario in enumerate(table.scenarios)
            for beam in beams.beams
            if scenario.shift_mm
        }
        found: dict[tuple[int, str], Beam] = {}
        for done, (future, beam) in enumerate(pool.completed(futures), 1):
            found[futures[future]] = beam
            run.progress.step("Scenarios", done, len(futures))
    others = [
        [found[number, beam.key] for beam in beams.beams] if s.name is None else named_beams(case, beams.beams, s.name)
        for number, s in enumerate(table.scenarios)
    ]
    return [beams, *map(run.beam_set, others)]


def scenario_doses(run: Run, plans: Sequence[Plan]) -> Floats:
    """Plans × scenarios × rows, by the engine that the job plans with. The first scenario is the nominal one.

    The plans have the same beams.
    """
    study, pool, table, beams = run.study, run.pool, run.study.job.robust, plans[0].beams
    assert table is not None
    if all(plan.treatments and plan.treatments[0].machine for plan in plans):
        shots = [shots_through(plan.treatments or (), COARSE_DEGREES) for plan in plans]
    elif are_computed(beams.beams) and (study.full_kernels or beams.beams[0].conformal):
        shots = [shots_of(beams, plan.x) for plan in plans]
    else:
        sets, xs = scenario_sets(run, beams), [plan.memo_arrays.get("delivered_fluence", plan.x) for plan in plans]
        return np.array([pool.results(pool.submit("plan-dose", dose_task, one, x) for one in sets) for x in xs])
    shifts = [[0.0] * 3, *(scenario.shift_mm or [0.0] * 3 for scenario in table.scenarios)]
    moved = ([[shot.shifted(shift) for shot in own] for own in shots] for shift in shifts)
    return np.stack([row_doses(study.case, own, pool) for own in moved], axis=1)


def target_rows(run: Run) -> Indices:
    case = run.study.case
    names = list(run.study.prescription) or case.targets
    return case.rows(np.concatenate([case.order[:0], *(case.structures[name] for name in names)]))


def simulated_courses(run: Run, seen: Assessment) -> dict[str, Any]:
    """Keys for the summary. The courses are those of the delivered plan."""
    table, study = run.study.job.robust, run.study
    if table is None or not table.courses:
        return {}
    plan, pool, seed = seen.plan, run.pool, study.job.solver.seed
    if seen.segments and seen.delivered:
        plan = replace(plan, x=np.concatenate([beam.fluence for beam in seen.segments]))
    with run.stage("courses"):
        doses = scenario_doses(run, [plan])[0]
        peaks = 0 * plan.x
        if table.dose_error and is_stand_in(plan.beams.beams[0]):
            run.progress.warn("dose_error is an error of beamlets, which this plan lacks. Its courses have none.")
        elif table.dose_error:
            peaks = pool.result(pool.submit("peaks", costs_and_peaks, plan.beams, 0 * doses[0], target_rows(run)))[1]
        names, course = _course(run, np.array(doses), float(np.linalg.norm(table.dose_error * peaks * plan.x)))
        shared, numbers = pool.share("course", course), range(table.courses)
        parts: list[Simulated] = pool.results(
            pool.submit("courses", simulate, shared, seed, numbers[first : first + COURSES_A_TASK], MET_GY)
            for first in numbers[::COURSES_A_TASK]
        )
    return {"courses": _summary(run, names, course, parts)}


def _course(run: Run, doses: Floats, error_gy: float) -> tuple[list[str], Course]:
    study, table = run.study, run.study.job.robust
    assert table and table.fractions
    case, random, rows = study.case, np.random.default_rng(study.job.solver.seed), {}
    for name, voxels in case.structures.items():
        if len(voxels) > MOST_VOXELS and name not in study.prescription:
            voxels = random.choice(voxels, MOST_VOXELS, replace=False)
        if len(voxels):
            rows[name] = case.rows(voxels)
    used = np.unique(np.concatenate([*rows.values(), *(named.limit.rows for named in study.limits)]))
    return list(rows), Course(
        doses[:, used],
        np.array(table.probabilities),
        table.fractions,
        error_gy / table.fractions**0.5,
        tuple(np.searchsorted(used, own) for own in rows.values()),
        tuple(replace(named.at_centres, rows=np.searchsorted(used, named.limit.rows)) for named in study.limits),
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
