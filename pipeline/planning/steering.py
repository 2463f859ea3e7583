"""Steering a solve toward a job's goals, rank by rank, with what each assessment tells of the delivered dose."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.grid import Floats
from bixel.pipeline.aims.goal_terms import dvh_point, first_shift, goal_bound, rank_of, wants_more
from bixel.pipeline.aims.goals import Goal, bind_goal
from bixel.pipeline.aims.limits import MET_GY, NamedLimit
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.limits import excess_by_row
from bixel.pipeline.planning.assessment import Assessment
from bixel.pipeline.planning.study import Study
from bixel.solvers.limits import ranking, turns
from bixel.solvers.limits.limit import Limit
from bixel.solvers.limits.ranking import Pursued
from bixel.solvers.terms import Term, VoxelTerm

USUAL_ROUNDS, MOST_ROUNDS = 6, 12  # by then a goal outweighs all else by more than the kernels' precision
# Of the dose level: the room for what the solver does not see, before and after that is measured; and for rounding.
BLIND_MARGIN, MARGIN, LEAST_MARGIN = 0.005, 0.0045, 0.0004
FORGIVEN = 0.01  # of a goal's dose, at most
SMOOTH_UNTIL = 16.0  # with weights beyond this the fluence would ring between the voxel centres, so smoothness follows
COARSE_POWER = 6  # as it does where beamlets are narrower than voxels
LIMIT_WEIGHT = 3000.0
GUARD, GUARD_WEIGHT = 1.13, 1e7  # no goal after the first priority and the targets' coverage may buy a hotter spot
FLOOR_PERCENT, FLOOR = 99, 0.9  # nor a colder target: so much of it keeps this share of its dose
# With priorities, a Gy of a goal is worth at most this times the dose level and the greatest factor. In a plan that is
# to be delivered, the last tenths of a Gy would take a fluence too rough for that.
PRICE, SAMPLED_PRICE = 50.0, 3.0
ORGANS_LAST = 8.0  # with priorities, organs are pressed so much harder once the goals are at rest
DERIVED_WEIGHTS = 2000.0  # about the sum of a derived objective's, which the goals' weights are made to match


class Steering:
    """A user's own objectives are steered only by goals with priorities, and by those that delivery loses."""

    def __init__(self, study: Study, earlier: dict[str, Any]) -> None:
        self.study, aims = study, study.aims
        self.ranked = any(goal.priority for goal in study.goals)
        self.level = max(study.prescription.values(), default=0.0) or max(t.penalty.dose for t in aims.terms) or 1.0
        own = sum(term.penalty.under + term.penalty.over for term in aims.terms)
        self.scale = 1.0 if aims.goal_terms else own / DERIVED_WEIGHTS
        self.most = ranking.STEP ** (min(study.job.solver.rounds or USUAL_ROUNDS, MOST_ROUNDS) - 1)
        self.sampled = not study.on_matrices and bool(study.case.grid)
        self.blind = self.sampled  # until an assessment is learnt from
        self.calm = study.coarseness**COARSE_POWER  # a factor on the smoothness
        self.restart()
        for goal, factor in zip(self.goals.values(), earlier.get("goal_weights", ()), strict=False):
            goal.factor = factor

    def restart(self) -> None:
        aims, goals = self.study.aims, self.study.goals
        self.base = tuple(term for place, term in enumerate(aims.terms) if place not in aims.goal_terms)
        self.goals = {n: self._pursued(goal) for n, goal in enumerate(goals) if aims.goal_terms or self.ranked}
        self._floors = [(goal, self._pursued(goal, rank)) for goal, rank in _floors(self.study) if aims.goal_terms]
        self._unneeded = [floor for _, floor in self._floors] + ([self._ceiling()] if aims.goal_terms else [])
        self._lowers = self.ranked and bool(aims.goal_terms)
        self.limits: list[Pursued] = []
        self.guards: list[Pursued] = []
        self.rounds = 0
        if self.ranked and self.most > 1:
            self.guards, self._unneeded = self._unneeded, []
            for goal in self.pursued:
                goal.waiting = True

    def _pursued(self, goal: Goal, rank: tuple[float, int] | None = None) -> Pursued:
        study = self.study
        limit = goal_bound(study.case, goal, finely=not study.on_matrices)
        margin = BLIND_MARGIN if self.blind else MARGIN if self.sampled else LEAST_MARGIN / (1 + self.ranked)
        return Pursued(
            replace(limit, weight=self.scale * limit.weight),
            rank or rank_of(goal, list(study.prescription)),
            self.level * margin,
            thorough=bool(goal.priority),
            name=f"{goal.structure} {goal.requirement.text}" + ", Bixel's own floor" * bool(rank),
            shift=first_shift(limit),
            worth=goal.weight,
        )

    def _ceiling(self) -> Pursued:
        maxima = [goal.limit.penalty.dose for goal in self.goals.values() if goal.limit.sign > 0]
        hottest, rows = max([GUARD * self.level, *maxima]), np.arange(len(self.study.case.order))
        limit, name = Limit(rows, 1, hottest, weight=GUARD_WEIGHT / len(rows)), f"Dmax <= {hottest:.3g} Gy"
        return Pursued(limit, (1, 2), 2 * BLIND_MARGIN * self.level, name=f"{name}, Bixel's own ceiling")

    @property
    def active(self) -> bool:
        return bool(self.goals) and self.most > 1

    def keep(self, limits: Sequence[Limit]) -> None:
        """Hard limits come before every goal."""
        bounds = [replace(limit, weight=self.scale * LIMIT_WEIGHT / limit.size) for limit in limits]
        if len(bounds) != len(self.limits):
            margin, names = max(4 * MET_GY, LEAST_MARGIN * self.level), [named.text for named in self.study.limits]
            self.limits = [Pursued(b, (0,), margin, True, f"the limit {n}") for b, n in zip(bounds, names, strict=True)]
        for held, bound in zip(self.limits, bounds, strict=True):
            held.limit = bound

    def terms(self) -> tuple[Term, ...]:
        return tuple(goal.term() for goal in (*self.goals.values(), *self.guards) if not goal.waiting)

    @property
    def pursued(self) -> list[Pursued]:
        return [*self.limits, *self.goals.values(), *self.guards]

    def update(self, z: Floats) -> bool:
        """Returns whether all is at rest."""
        self.rounds += 1
        self.guards += [guard for guard in self._unneeded if (guard.limit.excess(z) + guard.bias).max() > 0]
        self._unneeded = [guard for guard in self._unneeded if not any(guard is other for other in self.guards)]
        if self.ranked:
            price = (SAMPLED_PRICE if self.sampled else PRICE) * self.scale * self.level * self.most
            at_rest = turns.update(self.pursued, z, self.level, price)
        else:
            at_rest = ranking.update(self.pursued, z, self.level, self.most, self.rounds)
        if at_rest and self._lowers:
            self.base, self._lowers = tuple(map(_pressed_if_organ, self.base)), False
            return False
        return at_rest

    def learn(self, seen: Assessment, lost: Sequence[int], z: Floats) -> None:
        """`z` is the assessed plan's dose, as the solver has it."""
        measured, self.blind = not self.blind, False
        self.goals |= {place: self._pursued(self.study.goals[place]) for place in lost if place not in self.goals}
        for goal, floor in self._floors:
            floor.bias = _bias(goal, floor.limit, seen.judged, z)
        for place, pursued in self.goals.items():
            wanted, margin = pursued.wanted, pursued.margin
            pursued.bias, pursued.stepped_at = _bias(self.study.goals[place], pursued.limit, seen.judged, z), math.inf
            if not measured:
                pursued.margin = (MARGIN if seen.plan.treatments is None else BLIND_MARGIN) * self.level
            if place in lost:  # the next plan will be misjudged a little too
                surprise = float((pursued.limit.excess(z) + pursued.bias).max()) - max(0.0, pursued.miss - margin)
                pursued.margin = max((2 if measured else 1.5) * pursued.margin, min(0.6 * surprise, 0.01 * self.level))
            if pursued.eased is None:
                pursued.shift = pursued.shift + np.maximum(pursued.wanted - wanted, 0)
            else:
                short = float((pursued.limit.excess(z) + pursued.bias).max())
                pursued.eased = short + pursued.margin if short > pursued.margin else None

    @property
    def smoothing(self) -> float:
        most = max((goal.factor for goal in self.goals.values()), default=1.0)
        return 1.0 if self.study.on_matrices else math.sqrt(max(1.0, most / SMOOTH_UNTIL)) * self.calm

    @property
    def hopes(self) -> tuple[int, ...]:
        """The goals that are not given up."""
        return tuple(place for place, goal in self.goals.items() if goal.eased is None) if self.active else ()

    @property
    def facts(self) -> dict[str, Any]:
        if not self.study.aims.goal_terms:
            return {}
        factors = [goal.factor for goal in self.goals.values()]
        return {"goal_weights": factors, "rounds": 1 + round(float(np.log(max(factors)) / np.log(ranking.STEP)))}


def _floors(study: Study) -> Iterator[tuple[Goal, tuple[float, int]]]:
    """For each target whose coldest part no goal speaks of. It follows the target's own coverage."""
    for name, dose in study.prescription.items():
        own = [goal for goal in study.goals if goal.structure == name and wants_more(goal)]
        if not any(dvh_point(goal)[1] >= FLOOR_PERCENT - 1 for goal in own):
            floor = min([FLOOR * dose, *(FLOOR / 0.95 * dvh_point(goal)[0] for goal in own)])
            goal = bind_goal(study.case, name, f"D{FLOOR_PERCENT}% >= {floor:.2f} Gy", None)
            yield goal, (min((goal.priority or 1 for goal in own), default=1), 2)


def _pressed_if_organ(term: Term) -> Term:
    if type(term) is VoxelTerm and not term.penalty.dose:
        return replace(term, penalty=replace(term.penalty, over=ORGANS_LAST * term.penalty.over))
    return term


def _bias(goal: Goal, limit: Limit, judged: Evaluation, z: Floats) -> float | Floats:
    """By how many Gy the verdict is stricter than the solver's limit: in all, or at each of its places."""
    (dose, percent), mean = dvh_point(goal), goal.requirement.metric == "mean"
    limit = replace(limit, dose=dose)
    miss = limit.sign * ((judged.mean(goal.structure) if mean else judged.dose_at(goal.structure, percent)) - dose)
    if limit.single:
        return max(miss - float(limit.excess(z)[0]), -FORGIVEN * dose)
    true = excess_by_row(judged, NamedLimit(goal.structure, "", limit, True))
    return true - limit.excess(z) - min(float(true.max()) - miss, FORGIVEN * dose)  # a small volume may be worse
