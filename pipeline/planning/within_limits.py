"""Solving toward goals and under hard limits, by multipliers. Each round is an ordinary solve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bixel.datasets.dose import Dose
from bixel.datasets.grid import Floats
from bixel.pipeline.aims.limits import MET_GY
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.planning.assessment import Assessment
from bixel.pipeline.planning.solving import Solving, settings_of
from bixel.pipeline.planning.steering import Steering
from bixel.solvers.limits.limit import Limit
from bixel.solvers.limits.multipliers import Multipliers
from bixel.solvers.state import State
from bixel.solvers.terms import Term
from bixel.workers.graph.placement import Solver

FIRST_WEIGHT = 3.0  # of a limit, in sums of the objective's weights
MOST_ROUNDS = 60
FIRST_ITERATIONS, ROUND_ITERATIONS = 30, 250
PATIENCE = 4  # rounds over which the worst violation has to fall by STALL
STALL = 0.7
GOAL_ITERATIONS, MOST_GOAL_ROUNDS = 32, 80
FEW_VARIABLES = 500  # with priorities, rounds are longer; and much longer where they cost little
BLIND_ROUNDS = 5  # after these, an assessment is worth more than going on
RINGING, CALMER = 0.12, 50.0  # of the dose level; and what smoothness then grows by
CORRECTED_ROUNDS = (2, 12, 24)


@dataclass
class Limited:
    """A solve that goes through several objectives, with one history."""

    solving: Solving
    state: State
    deadline: float
    kept: bool = False  # whether some solve has kept the limits
    repaired: bool = False
    multipliers: Multipliers | None = None  # of the last solve that kept the limits, for the next to start from

    def __post_init__(self) -> None:
        self.limits = self.solving.run.study.limits  # tightening replaces them
        self.blockers: dict[int, str] = {}
        self._smoothness = self.solving.objective.smoothness
        resumed = self.solving.run.resumed
        self.steering = Steering(self.solving.run.study, resumed.facts if resumed and self.solving.offers else {})

    def correct_roughly(self, iterations: int = FIRST_ITERATIONS) -> None:
        """A first correction toward the best engine. Later ones come with each tightening."""
        solving = self.solving
        if (solving.corrects and solving.objective.offset is None) or not solving.exact:
            if not self.state.iterations:
                weight = FIRST_WEIGHT * sum(t.penalty.under + t.penalty.over for t in solving.objective.terms)
                limits = Multipliers.start([named.limit for named in self.limits], weight or 1.0).terms()
                terms = solving.objective.terms
                self.minimise([*self.steering.base, *self.steering.terms(), *limits], iterations=iterations)
                solving.objective = replace(solving.objective, terms=terms)
            assert self.state.x is not None
            if solving.corrects:
                solving.correct(self.state.x)

    def calmed(self, seen: Assessment) -> bool:
        """Where the true dose rings between the voxel centres, no margin helps. Start again, with more smoothness."""
        steering, true = self.steering, seen.ideal
        if not (self._smoothness and true.dose.refinement) or steering.calm >= CALMER**2:
            return False
        smooth = Evaluation(true.case, Dose(true.dose.values))
        places = [(name, percent) for name in seen.study.prescription for percent in (0, 95)]
        if all(abs(true.dose_at(*at) - smooth.dose_at(*at)) <= RINGING * steering.level for at in places):
            return False
        steering.calm, steering.blind, self.limits = CALMER * steering.calm, True, seen.study.limits
        steering.restart()
        return True

    @property
    def interrupted(self) -> bool:
        return (
            self.state.reason in ("time_limit", "stop_below")
            or self.state.iterations >= self.solving.table.max_iterations
        )

    def minimise(self, terms: Sequence[Term], solver: Solver | None = None, iterations: int | None = None) -> Floats:
        """Returns the dose by rows."""
        solving, state, settings = self.solving, self.state, settings_of(self.solving.table)
        solving.objective = replace(solving.objective, terms=tuple(terms))
        if state.x is not None and state.history:
            state = State.going_on(state.x, state.history, state.evaluations)
        most = min(settings.max_iterations, state.iterations + (iterations or settings.max_iterations))
        settings = replace(settings, max_iterations=most, stop_below=-math.inf if self.limits else settings.stop_below)
        self.state = solving.solve(state, settings, self.deadline, solving.report, solver)
        assert self.state.x is not None
        return solving.dose(self.state.x)

    def best(self, limits: Sequence[Limit], *, patient: bool = False) -> Floats:
        """The job's objective, steered toward its goals, subject to `limits`."""
        steering = self.steering
        if steering.active or not self.solving.exact:
            steering.keep(limits)
            z = self.steered(
                BLIND_ROUNDS if steering.blind and not limits else MOST_GOAL_ROUNDS * (1 + steering.ranked)
            )
            if self.interrupted or all(limit.excess(z).max() <= MET_GY / 2 for limit in limits):
                return z
            if not self.solving.exact:
                self.state.reason = "limits"
                return z
        self.solving.facts = steering.facts
        terms = steering.base + steering.terms()
        return self.within(terms, limits, patient=patient) if limits else self.minimise(terms)

    def steered(self, rounds: int) -> Floats:
        solving, steering, rested = self.solving, self.steering, 0
        care = 1 if not steering.ranked else 2 if solving.variables > FEW_VARIABLES else 10
        for _ in range(rounds):
            smoothness = tuple(replace(term, weight=steering.smoothing * term.weight) for term in self._smoothness)
            solving.facts, solving.objective = steering.facts, replace(solving.objective, smoothness=smoothness)
            terms = [*steering.base, *steering.terms(), *(held.term() for held in steering.limits)]
            z = self.minimise(terms, iterations=GOAL_ITERATIONS * max(care, 1 + min(rested, 2)))
            if self.interrupted:
                return z
            if steering.rounds + 1 in CORRECTED_ROUNDS and solving.corrects:
                assert self.state.x is not None
                cut = solving.correct(self.state.x)
                z = solving.objective.corrected(cut)
            at_rest, slow = steering.update(z), self.state.reason != "max_iterations" or not solving.exact
            rested += at_rest
            if (at_rest and (slow or rested > 1)) or any(held.eased for held in steering.limits):
                break
        self.state.reason = "converged"
        return z

    def within(
        self, terms: Sequence[Term], limits: Sequence[Limit], solver: Solver | None = None, *, patient: bool = False
    ) -> Floats:
        """Minimise `terms` subject to `limits`. The state's reason is "limits" if they could not be made to hold.

        Unless `patient`, it gives up as soon as they seem to conflict.
        """
        weight = FIRST_WEIGHT * sum(term.penalty.under + term.penalty.over for term in terms)
        multipliers, violations = Multipliers.start(limits, weight or 1.0), []
        if (last := self.multipliers) and not patient and len(last.limits) == len(limits):
            multipliers = replace(multipliers, weights=last.weights, shifts=last.shifts)
        self.multipliers = None
        tolerance = settings_of(self.solving.table).tolerance
        for _ in range(MOST_ROUNDS):
            z = self.minimise([*terms, *multipliers.terms()], solver, ROUND_ITERATIONS)
            violation, gap = multipliers.update(z, MET_GY / 2)
            violations.append(violation)
            settled = self.state.reason != "max_iterations" and gap <= 10 * tolerance * self.state.value + 1e-12
            if self.interrupted or (violation <= MET_GY / 2 and settled):
                self.multipliers = multipliers
                return z
            stalled = len(violations) > PATIENCE + 1 and violation > max(MET_GY, STALL * violations[-1 - PATIENCE])
            if stalled and not patient:
                break
        self.state.reason = "limits" if violations[-1] > MET_GY else "converged"
        return z
