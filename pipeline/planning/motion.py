"""One set of beams in all of a job's scenarios, for a solve that they steer. Its doses are stacked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bixel.datasets.grid import Floats
from bixel.datasets.shot import Shot
from bixel.pipeline.planning.courses import beamlet_errors, scenario_doses, scenario_sets, shifted_doses, stacked_dose
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.planning.scenarios import in_scenarios, stacking_of
from bixel.solvers.chance.scenario_objective import ScenarioObjective
from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.scenarios import InScenarios


class Motion:
    """`beamlets` says whether the beams have any, for `dose_error` to apply to."""

    def __init__(self, run: Run, beams: BeamSet, *, beamlets: bool) -> None:
        self._run, self._stacking, self._chance = run, stacking_of(run.study), run.study.optimise == "chance"
        errors = beamlet_errors(run, beams) if self._chance and beamlets else np.empty(0)
        self.make = InScenarios(tuple(scenario_sets(run, beams)), errors)
        self.nbytes = sum(own.nbytes for own in self.make.scenarios)

    def posed(self, objective: Objective, z: Floats | None) -> ScenarioObjective:
        """Beside the costs, each derived goal pulls in the scenarios with its first weight.

        It asks no more of them than the unshifted case has reached at z, so an impossible one does not spoil the rest.
        """
        aims, wishes = self._run.study.aims, []
        if not all(isinstance(term, Limit) for term in objective.terms):  # as they are in a least change
            for goal in (aims.terms[place] for place in aims.goal_terms):
                assert isinstance(goal, Limit)
                missed = 0.0 if z is None else np.maximum(goal.excess(z), 0)
                wishes.append(replace(goal, dose=goal.dose + goal.sign * missed))
        return in_scenarios(self._run.study, objective, wishes)

    def calculated(self, shots: list[Shot], unshifted: Floats, cut: Floats) -> Floats:
        """The stacked dose by the best engine. `cut` is the matrices'."""
        shifted = [doses[0] for doses in shifted_doses(self._run, [shots])]
        return np.concatenate([unshifted, *shifted, self._stacking.split(cut)[1]])

    def guessed(self, unshifted: Floats, known: Floats) -> Floats:
        """The same from the unshifted dose alone: each scenario is taken to be misjudged as that is by `known`."""
        doses, errors = self._stacking.split(known)
        return np.concatenate([(doses + unshifted - doses[0]).ravel(), errors])

    def judged(self, plan: Plan) -> Plan:
        """With what the verdict needs to judge limits by chance."""
        study = self._run.study
        if not (self._chance and study.job.robust):
            return plan
        violation = study.job.robust.violation
        facts = {"robust": {"scenarios": len(self.make.scenarios), "violation": violation, "steps": []}}
        hazard, caveat = self._hazard if study.limits else None, f" with the chance {1 - violation:.3g}"
        return replace(plan, facts=plan.facts | facts, hazard=hazard, caveat=caveat)

    def _hazard(self, plans: Sequence[Plan]) -> list[list[Floats]]:
        pairs = zip(scenario_doses(self._run, plans), plans, strict=True)
        stacks = (stacked_dose(doses, self.make.errors, plan.x) for doses, plan in pairs)
        return [[named.limit.excess(z) for named in self._run.study.limits] for z in stacks]
