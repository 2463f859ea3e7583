"""Goals in order of rank, by the method of multipliers with a bounded pull.

Each goal is a quadratic penalty. After a short solve, a missed goal's threshold moves in by its miss, and its weight
grows if that helps too slowly. A threshold is never further than REACH from the dose that is reached, so an impossible
goal pulls no harder than its weight allows. While a goal is far off, those of later ranks wait. A goal that no longer
comes nearer is given up, and what it has reached becomes its bound against the later ones. One that was once met is not
given up while any later one can give way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bixel.solvers.limits.limit import Limit
from bixel.solvers.terms import Vector

STEP = 4.0  # what a weight grows by
PROGRESS = 0.4  # unless the miss has fallen to this share
KEPT = 0.7  # of its margin may be used up
REACH, FAR, ABSURD = 0.04, 0.01, 0.2  # of the dose level
OPEN_ROUNDS = 2  # at first, all ranks are pressed together
USUAL_GAIN = 0.1  # of its dose: what a step is expected to bring, before one is measured
SPENT = 0.002  # of its dose: a step that brings less ends a thorough pursuit
HEADROOM = STEP**2  # how much further a weight may grow to hold its own against later ranks; and in a thorough pursuit


@dataclass
class Pursued:
    """One goal, and how hard it is pressed. Doses are in Gy, and count toward the inside of the goal."""

    limit: Limit  # its bound, with its first weight
    rank: tuple[float, ...]
    margin: float  # it is aimed at by so much
    thorough: bool = False  # whether it is pursued as far as it goes, and not only while it may be reached
    name: str = ""
    bias: float | Vector = 0.0  # by how much it is known to fare worse than the solver sees
    factor: float = 1.0
    shift: float | Vector = 0.0  # of the threshold
    waiting: bool = False  # for its turn, with no weight; see `bixel.solvers.limits.turns`
    settled: bool = False  # whether its turn is over
    worth: float = 1.0  # its share of the full price, there
    spent: int = 0  # and its rounds at that
    eased: float | None = None  # once it is given up: how much of it
    held: bool = False  # whether it has been met, or given up
    miss: float = 0.0
    gain: float = 0.0  # what a step is expected to bring
    stepped_at: float = np.inf  # the miss when its weight last grew

    @property
    def order(self) -> tuple[float, ...]:
        """A goal that is given up lightly makes way for the others of its rank."""
        return *self.rank, self.eased is not None and not self.thorough

    @property
    def short(self) -> float:
        return self.miss + (self.eased or 0.0)

    @property
    def wanted(self) -> float | Vector:
        return self.bias + self.margin - (self.eased or 0.0)

    def term(self) -> Limit:
        limit = self.limit
        return replace(
            limit, dose=limit.dose - limit.sign * self.shift, weight=self.factor * limit.weight * (not self.waiting)
        )

    def move(self, pull: Vector, excess: Vector, level: float) -> None:
        """Set the threshold so far past the wanted one, and within REACH of the dose."""
        furthest = REACH * level - excess
        if self.limit.excused:  # only the points short of the threshold pull, and they may be few
            furthest = np.maximum(furthest, self.wanted)
        self.shift = np.minimum(self.wanted + pull, furthest)


def update(goals: Sequence[Pursued], z: Vector, level: float, most: float, number: int) -> bool:
    """Move thresholds and weights after round `number` has ended at the dose z. Returns whether all are at rest.

    `level` is the problem's scale in Gy, and `most` the factor at which a goal is given up.
    """
    excess = [goal.limit.excess(z) for goal in goals]
    misses = [float((own + goal.wanted).max()) for goal, own in zip(goals, excess, strict=True)]
    failing = [goal.order for goal, miss in zip(goals, misses, strict=True) if miss > KEPT * goal.margin]
    far = [goal.order for goal, miss in zip(goals, misses, strict=True) if miss > max(FAR * level, goal.margin)]
    at_rest = not failing
    for goal, own, miss in zip(goals, excess, misses, strict=True):
        before, goal.miss = goal.miss, miss
        outranked = bool(failing) and min(failing) < goal.order
        if goal.eased is not None and outranked:
            goal.eased += max(miss, 0.0)
            continue
        if number > OPEN_ROUNDS and far and min(far) < goal.order:
            continue
        pull = np.maximum(goal.shift + own, 0)  # the old pull and the miss
        at_rest &= not (goal.thorough and miss < -2 * goal.margin and np.max(goal.shift - goal.wanted) > goal.margin)
        if miss <= KEPT * goal.margin:
            goal.held, goal.stepped_at = goal.held or number > OPEN_ROUNDS, np.inf
        elif miss > PROGRESS * before:
            reached = abs(goal.limit.penalty.dose + goal.limit.sign * float(own.max()))
            if (number <= OPEN_ROUNDS and miss < ABSURD * level) or _may_grow(goal, goals, reached, most):
                goal.factor, goal.stepped_at = STEP * goal.factor, miss if number > OPEN_ROUNDS else np.inf
                pull /= STEP**0.5
            elif not _gave_way([g for g in goals if g.order > goal.order and (goal.held or _absurd(g, level))]):
                goal.eased, goal.held = (goal.eased or 0.0) + miss, True
                continue
        goal.move(pull, own, level)
    return at_rest


def _may_grow(goal: Pursued, goals: Sequence[Pursued], reached: float, most: float) -> bool:
    most *= HEADROOM**goal.thorough
    if goal.held:
        later = max((other.factor for other in goals if other.order > goal.order), default=0.0)
        return goal.factor < (HEADROOM * most if later > STEP**OPEN_ROUNDS else most * STEP ** (goal.eased is None))
    if goal.factor >= most:
        return False
    measured = goal.stepped_at - goal.miss if math.isfinite(goal.stepped_at) else USUAL_GAIN * reached
    gain = goal.gain = max(measured, goal.gain / 2)  # the other goals' moves disturb a single measurement
    if goal.miss <= 4 * goal.margin or goal.factor < STEP**OPEN_ROUNDS or (goal.thorough and gain > SPENT * reached):
        return True
    # Each step makes the earlier ranks take one too.
    highest = max(other.factor for other in goals if other.order < goal.order or other is goal)
    steps = 0.7 + math.log(most / highest, STEP)
    return goal.miss <= gain * max(steps, 1)


def _absurd(goal: Pursued, level: float) -> bool:
    """Whether it makes way even for a goal that has never been met. It keeps its first weight all the same."""
    return goal.short > ABSURD * level and goal.factor > 1


def _gave_way(later: Sequence[Pursued]) -> bool:
    """Take a step back with the goals of the last rank that presses at all."""
    pressing = [goal for goal in later if goal.factor > 1 / STEP**2 and goal.miss > -2 * goal.margin]
    for goal in pressing:
        if goal.order == max(other.order for other in pressing):
            goal.factor, goal.eased, goal.held = goal.factor / STEP, goal.eased or 0.0, True
    return bool(pressing)
