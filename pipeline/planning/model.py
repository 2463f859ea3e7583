"""A run's beams and workers, as the planning loop needs them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.delivery.calculation import by_rows, doses_of, row_doses
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.planning.bounds import JobBound
from bixel.pipeline.planning.controls import Controls
from bixel.pipeline.planning.flash import flash_pairs
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.work.plan import Plan
from bixel.solvers.fluence_terms import FluenceTerm, Smoothness
from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.bounds import Kind, Pressure
from bixel.solvers.optimise.problem import Problem
from bixel.solvers.optimise.search import Judgement, Search, Trial
from bixel.solvers.optimise.tuning import Tuning
from bixel.solvers.state import Settings, State
from bixel.workers.threads import in_threads

# A paper's own solver, which keeps limits exactly. Told by how much its last plan truly passes each, it gives the next,
# or None if no plan keeps limits that are moved so far. The plan that breaks them least may be monstrous.
Program = Callable[[Sequence[Floats]], Floats | None]


@dataclass
class RunModel:
    """A `bixel.solvers.optimise.search.Model`."""

    solving: Solving
    controls: Controls
    objective: Objective
    bounds: Sequence[JobBound]
    deadline: float = math.inf
    truly: bool = False  # whether plans are judged by the true dose, and not by the matrices'
    offered: Callable[[Plan], Plan | None] = lambda plan: plan  # what the run is to keep of a plan on the way
    program: Program | None = None
    tuning: Tuning = field(default_factory=Tuning)

    def __post_init__(self) -> None:
        study = self.solving.run.study
        problem = Problem(
            self.objective,
            tuple(b.bound for b in self.bounds),
            study.level,
            study.on_matrices and not (self.truly or (study.steered and study.indirect)),
            self.tuning,
        )
        self.problem, self.rounded = problem, self.controls.rounded
        self._search: Search | None = None
        self._dosed: tuple[Floats, Floats, Floats] | None = None  # the last variables, and their `doses`

    def descend(self, objective: Objective, state: State, settings: Settings) -> State:
        if self.program and state.x is not None:
            z = objective.corrected(self.doses(state.x)[0])
            x = self.program(
                [term.excess(z) for term in objective.terms[len(self.objective.terms) :] if isinstance(term, Limit)]
            )
            if x is None:
                return replace(state, reason="infeasible")
            return replace(state, x=x, iterations=state.iterations + 1, reason="converged")
        objective = replace(objective, smoothness=(*objective.smoothness, *self._unseen_costs()))
        before = None if objective.offset is None else state.x  # with no offset, the descent sees no leakage
        state = self.solving.solve(objective, state, settings, self.deadline, self.controls.solver, self._paused)
        assert state.x is not None
        x = self.controls.nearest(state.x, before)
        return state if x is state.x else replace(state, x=x, private=None)

    def _unseen_costs(self) -> list[FluenceTerm]:
        """What the matrix does not show grows with the bounds' pulls: leakage, and the dose between its rows."""
        problem, grid, beams = self.problem, self.solving.run.study.case.grid, self.solving.beams.beams
        pairs = list(zip(problem.bounds, self._search.pressures if self._search else (), strict=False))
        pulls = [
            (bound.limit.sign, min(own.pull, self.tuning.outbid)) for bound, own in pairs if bound.kind != Kind.CEILING
        ]
        terms = list(self.controls.terms(problem, sum(pull for sign, pull in pulls if sign > 0)))
        if self._flash:
            # A direction's share of the dose falls with their number, and the pull on it must not.
            each = self.tuning.flash * problem.scale / problem.level**2 * len(beams) ** 2 / self.solving.beams.beamlets
            terms.append(Smoothness(*self._flash, each * len(self._flash[0])))
        if self.truly and problem.steered and grid and self.controls.of_beamlets and beams[0].engine:
            blindness = len(beams) * (max(grid.spacing_mm) / self.tuning.blind_mm) ** self.tuning.blind_power
            strained = (own for bound, own in pairs if bound.kind == Kind.CEILING or not own.in_reach)
            pull = self.tuning.least_pull + sum(min(own.pull, self.tuning.outbid) for own in strained)
            terms.append(self._steps.weighted(problem.scale / problem.level**2 * blindness * pull))
        return terms

    @cached_property
    def _flash(self) -> tuple[Indices, Indices] | None:
        return flash_pairs(self.solving.run.study, self.solving.beams)

    @cached_property
    def _steps(self) -> FluenceTerm:
        return Aims((), (), (1.0,), {}).on(self.solving.beams).smoothness[0]

    def doses(self, x: Floats) -> tuple[Floats, Floats]:
        if not self._dosed or self._dosed[0] is not x:
            own, delivered = self.solving.placed.dose(self.controls.fluence(x)), self.controls.delivered(x)
            self._dosed = x, own, own if delivered is None else self.solving.placed.dose(delivered)
        return self._dosed[1:]

    def value(self, objective: Objective, x: Floats, z: Floats) -> float:
        motion = self.solving.motion
        return (motion.costs(objective) if motion else objective).value(x, z)

    def scaled(self, x: Floats, factor: float) -> Floats:
        return self.controls.scaled(x, factor)

    def judge(self, x: Floats, modelled: Floats) -> Judgement:
        run, motion = self.solving.run, self.solving.motion
        study, case = run.study, run.study.case
        if self.problem.exact:
            return Judgement(modelled, tuple(bound.limit for bound in self.problem.bounds))
        with run.stage("forward"):
            if not self.truly:
                seen, dose = Evaluation(case, Dose(case.spread(modelled))), modelled
            else:
                fluence_maps = self.controls.fluence_maps(x)
                if self.bounds and fluence_maps:
                    seen = Evaluation(case, doses_of(case, [fluence_maps], run.pool, study.refinement)[0])
                else:
                    rows = row_doses(case, [fluence_maps], run.pool)[0] if fluence_maps else 0 * modelled
                    seen = Evaluation(case, Dose(case.spread(rows)))
                dose = by_rows(case, seen.dose.values)
                dose = motion.calculated(fluence_maps, dose, modelled) if motion else dose
        with run.stage("judge"):
            limits = tuple(in_threads(lambda bound: bound.as_judged(seen), self.bounds, CPU_COUNT))
        return Judgement(dose, limits, seen if self.truly and self.bounds else None)

    def offer(self, search: Search) -> None:
        self._search, latest, best = search, search.latest, search.best
        assert latest
        if self.solving.motion:
            self.solving.motion.wishes = self._wishes(search, latest)
        self.solving.run.progress.step("Solve", search.state.iterations, objective=search.state.history[-1][2])
        better = best and self.problem.standing(best.misses) < self.problem.standing(latest.misses)
        self._offer(self.plan_of(search, best if best and better else latest, None), latest.x)

    def _wishes(self, search: Search, latest: Trial) -> list[Limit]:
        """Each goal pulls in the scenarios too, as gently as it does at first. It asks no more of them than the
        unshifted case has reached, so an impossible one does not spoil the rest."""
        problem = self.problem
        parts = zip(self.bounds, problem.first_pressures(), search.limits, latest.misses.clip(0).tolist(), strict=True)
        return [
            first.term(replace(own.bound, slack=problem.level * miss), seen, problem.level, problem.scale, self.tuning)
            for own, first, seen, miss in parts
            if own.goal is not None
        ]

    def _paused(self, state: State) -> None:
        """Within a round, a plan cannot be ranked. It is offered only while there is nothing to rank it by or
        against."""
        if not self.problem.steered or not self._search:
            assert state.x is not None
            self.solving.run.progress.step("Solve", state.iterations, objective=state.value)
            self._offer(self.plan_of(Search(state, [], ()), Trial(state.x, np.empty(0)), None), state.x)

    def _offer(self, plan: Plan, x: Floats) -> None:
        def dose() -> Floats:
            known, delivered = self._search and self._search.correction, self.doses(x)[1]
            return known.of(delivered) if known else delivered

        if kept := self.offered(plan):
            self.solving.run.offer(kept, dose)

    def plan_of(self, search: Search, trial: Trial, reason: str | None) -> Plan:
        """Its memo has what `search_from` needs."""
        state, table = search.state, self.solving.table
        solver: dict[str, Any] = {"name": table.name, "placement": self.solving.where, "reason": reason}
        solver |= {"iterations": state.iterations, "evaluations": state.evaluations}
        facts: dict[str, Any] = {"corrections": search.judgements} if self.truly else {}
        if self.solving.motion:
            facts |= self.solving.motion.facts
        pairs = list(zip(self.bounds, search.pressures, strict=False))
        if weights := [own.stiffness / self.tuning.stiffness for bound, own in pairs if bound.goal is not None]:
            facts |= {"rounds": search.rounds, "goal_weights": weights}
        memo = {"pressures": [_plain(own) for own in search.pressures]}
        plan = Plan(self.solving.beams, trial.x, list(state.history), solver, facts, memo, {"variables": trial.x})
        return replace(self.controls.dressed(plan), judged=trial.judgement.detail if trial.judgement else None)

    def search_from(self, state: State, memo: dict[str, Any]) -> Search:
        """With the pressures of an earlier plan's memo, if they are these bounds'."""
        search, kept = Search.of(self.problem, state), memo.get("pressures", ())
        if len(kept) == len(self.bounds):
            search.pressures = [Pressure(**own) for own in kept]
        return search


def _plain(pressure: Pressure) -> dict[str, float]:
    """Shifts of single places are soon found again."""
    kept = {key: float(getattr(pressure, key)) for key in ("stiffness", "room", "price", "pull")}
    return kept | {"shift": float(np.mean(pressure.shift))}
