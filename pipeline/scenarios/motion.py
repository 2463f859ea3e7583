"""One set of beams in all of a job's scenarios. Its doses are stacked, and the unshifted case's comes first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.linac.fluence_map import FluenceMap
from bixel.datasets.store.beam import Beam
from bixel.pipeline.delivery.calculation import Plans, are_computed, maps_of, row_doses
from bixel.pipeline.delivery.fluence import COARSE_DEGREES, maps_through
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.study.uncertainty import in_scenarios, named_beams, stacking_of, target_rows
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.solvers.chance.scenario_objective import ScenarioObjective
from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.workers.graph.placement import dose_task
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.scenarios import InScenarios, costs_and_peaks
from bixel.workers.tasks.shifted import shifted_beam


class Motion:
    """For a solve that the scenarios steer. `beamlets` says whether the beams have any, for `dose_error` to apply
    to."""

    def __init__(self, run: Run, beams: BeamSet, *, beamlets: bool) -> None:
        self._run, self._stacking = run, stacking_of(run.study)
        errors = beamlet_errors(run, beams) if run.study.optimise == "chance" and beamlets else np.empty(0)
        self.make = InScenarios(tuple(scenario_sets(run, beams)), errors)
        self.nbytes = sum(own.nbytes for own in self.make.scenarios)
        self.wishes: Sequence[Limit] = ()

    @property
    def facts(self) -> dict[str, Any]:
        table = self._run.study.job.robust
        if not (table and self._run.study.optimise == "chance"):
            return {}
        return {"robust": {"scenarios": len(self.make.scenarios), "violation": table.violation, "steps": []}}

    def costs(self, objective: Objective) -> ScenarioObjective:
        return in_scenarios(self._run.study, objective)

    def posed(self, objective: Objective) -> ScenarioObjective:
        return in_scenarios(self._run.study, objective, self.wishes)

    def calculated(self, fluence_maps: list[FluenceMap], unshifted: Floats, modelled: Floats) -> Floats:
        """The stacked true dose."""
        shifted = [doses[0] for doses in shifted_doses(self._run, [fluence_maps])]
        return np.concatenate([unshifted, *shifted, self._stacking.split(modelled)[1]])


def by_chance_excess(run: Run, plans: Sequence[Plan], limits: Sequence[Limit]) -> list[list[Floats]]:
    """For each plan and each limit, by how much its places pass it with the job's chance."""
    errors = np.empty(0) if plans[0].of_leaves else beamlet_errors(run, plans[0].beams)
    stacks = (
        stacked_dose(doses, errors, plan.x) for doses, plan in zip(scenario_doses(run, plans), plans, strict=True)
    )
    return [[limit.excess(z) for limit in limits] for z in stacks]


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


def scenario_doses(run: Run, plans: Sequence[Plan], *, truly: bool = False) -> Floats:
    """Plans × scenarios × rows, by the engine that the job plans with, or `truly` by the best one.

    The first scenario is the nominal one. The plans have the same beams.
    """
    study, pool, beams = run.study, run.pool, plans[0].beams
    if all(plan.treatments and plan.treatments[0].machine for plan in plans):
        fluence_maps = [maps_through(plan.treatments or (), COARSE_DEGREES) for plan in plans]
    elif are_computed(beams.beams) and (truly or study.full_kernels or beams.beams[0].conformal):
        fluence_maps = [maps_of(beams, plan.x) for plan in plans]
    else:
        sets = scenario_sets(run, beams)
        return np.array([pool.results(pool.submit("plan-dose", dose_task, one, p.x) for one in sets) for p in plans])
    return np.stack([row_doses(study.case, fluence_maps, pool), *shifted_doses(run, fluence_maps)], axis=1)


def shifted_doses(run: Run, fluence_maps: Plans) -> list[Floats]:
    """For each scenario but the nominal one, plans × rows by the true dose."""
    assert run.study.job.robust is not None
    shifts = [scenario.shift_mm or [0.0] * 3 for scenario in run.study.job.robust.scenarios]
    moved = ([[fluence_map.shifted(shift) for fluence_map in own] for own in fluence_maps] for shift in shifts)
    return [row_doses(run.study.case, own, run.pool) for own in moved]


def beamlet_errors(run: Run, beams: BeamSet) -> Floats:
    """σ of each beamlet. Empty where the job has no `dose_error`, or the beams only stand for control points."""
    table, pool = run.study.job.robust, run.pool
    if not (table and table.dose_error) or is_stand_in(beams.beams[0]):
        return np.empty(0)
    peaks = pool.result(pool.submit("peaks", costs_and_peaks, beams, np.zeros(beams.rows), target_rows(run.study)))[1]
    return np.asarray(table.dose_error * peaks)


def stacked_dose(doses: Floats, errors: Floats, x: Floats) -> Floats:
    """From scenarios × rows."""
    return np.concatenate([doses.ravel(), errors * x[: len(errors)]])
