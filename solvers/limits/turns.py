"""Goals strictly in turn, as in Erasmus-iCycle, by the method of multipliers.

Later ranks wait, with no weight. The rank whose turn it is pulls with a price for each Gy of its miss, and the price
grows until the goal is met or the rest of the objective no longer counts. What it has then reached becomes a bound.
Earlier ranks are kept stiffer than that pull, so that they give only a little before their multipliers follow.
"""

from collections.abc import Sequence

import numpy as np

from bixel.solvers.limits.ranking import FAR, KEPT, PROGRESS, REACH, STEP, Pursued
from bixel.solvers.terms import Vector

STIFFER = (
    16.0  # than the pull, at least. A goal that was given up may get this stiffer again, and one that was met twice
)
STILL = 0.001  # of its dose: a goal that moves less in a round has got as far as it goes
SLACK = 0.0005  # of its dose: the room that it then leaves to later ranks
WORST_SHARE, BAND_SHARE = 0.2, 0.03  # of the places that pull: of a maximum or minimum, and of a point of the DVH
PATIENCE = 8  # rounds at the full price


def update(goals: Sequence[Pursued], z: Vector, level: float, most: float) -> bool:
    """Move thresholds and weights after a round has ended at the dose z. Returns whether all ranks are done.

    `level` is the problem's scale in Gy, and `most` the full price.
    """
    excess, before = [goal.limit.excess(z) for goal in goals], [goal.miss for goal in goals]
    for goal, own in zip(goals, excess, strict=True):
        goal.miss = float((own + goal.wanted).max())
    worst = max((goal.miss / goal.margin for goal in goals if goal.settled), default=0.0)
    steady = all(goal.miss <= max(FAR * level, goal.margin) for goal in goals if goal.settled)
    done, price = worst <= KEPT, 0.0
    for goal, own, last in zip(goals, excess, before, strict=True):
        if not (goal.waiting or goal.settled):
            done &= _press(goal, own, last, level, most * STIFFER ** (not goal.rank[0]), steady)
            price = max(price, _price(goal, level) * (goal.miss > 0))
    for goal, own, last in zip(goals, excess, before, strict=True):
        if goal.settled:
            _hold(goal, goals, own, last, level, price, most)
    return done and _next_turn(goals)


def _price(goal: Pursued, level: float) -> float:
    """What a Gy of the goal is worth, where its threshold is as far off as it may be."""
    limit = goal.limit
    share = 1.0 if limit.mean else BAND_SHARE if limit.excused else WORST_SHARE
    return 2 * goal.factor * limit.weight * limit.size * share * REACH * level


def _reached(goal: Pursued) -> float:
    return abs(goal.limit.penalty.dose + goal.limit.sign * goal.short)


def _press(goal: Pursued, excess: Vector, last: float, level: float, most: float, steady: bool) -> bool:
    """Returns whether its turn may end."""
    pull, met = np.maximum(goal.shift + excess, 0), goal.miss <= KEPT * goal.margin
    room = most * goal.worth / _price(goal, level)
    if not met and goal.miss > PROGRESS * last and steady and room > 1.001:
        goal.factor, goal.spent = goal.factor * min(STEP, room), 0
    elif room <= 1.001:
        goal.spent += 1
    if goal.limit.single:
        goal.move(pull, excess, level)
    else:  # with a bound on the sum of the pulls, the worst places come to pull alone
        goal.shift = (
            goal.wanted + pull - _surplus(goal.wanted + pull + excess, WORST_SHARE * len(excess) * REACH * level)
        )
    still = goal.spent > 1 and abs(last - goal.miss) <= max(STILL * _reached(goal), goal.margin / 2)
    return met or still or goal.spent > PATIENCE


def _surplus(pulls: Vector, most: float) -> float:
    """What to take from each, so that the positive ones add up to `most` at most."""
    falling = -np.sort(-pulls[pulls > 0])
    return float(((np.cumsum(falling) - most) / np.arange(1, len(falling) + 1)).max(initial=0))


def _hold(
    goal: Pursued, goals: Sequence[Pursued], excess: Vector, last: float, level: float, price: float, most: float
) -> None:
    pull, own = np.maximum(goal.shift + excess, 0), _price(goal, level)
    step = max(1.0, STIFFER * price / own) if goal.miss > -FAR * level else 1.0
    if step == 1 and goal.miss > max(KEPT * goal.margin, 0.7 * last):
        if own < most * STIFFER ** (2 if goal.eased else 3):
            step = STEP
        elif not _gave_way([other for other in goals if other.rank > goal.rank], max(SLACK * level, goal.miss)):
            goal.eased = (goal.eased or 0.0) + goal.miss
    goal.factor *= step
    goal.shift = goal.wanted + np.minimum(pull / step, REACH * level)


def _gave_way(later: Sequence[Pursued], gy: float) -> bool:
    """Take a step back with the last rank that pulls at all."""
    pulling = [goal for goal in later if not goal.waiting and goal.miss > -goal.margin]
    for goal in pulling:
        if goal.rank < max(other.rank for other in pulling):
            continue
        if goal.settled:
            goal.eased = (goal.eased or 0.0) + max(goal.miss, 0) + gy
        else:
            goal.factor, goal.worth = goal.factor / STEP**0.5, goal.worth / STEP**0.5
    return bool(pulling)


def _next_turn(goals: Sequence[Pursued]) -> bool:
    """Settle the rank at hand, and those after it that are met already. Returns whether none is left."""
    ended = [goal for goal in goals if not (goal.waiting or goal.settled)]
    for goal in ended:
        if goal.miss > KEPT * goal.margin:
            goal.eased = goal.miss + SLACK * _reached(goal)
        goal.settled = True
    turn = min((goal.rank for goal in goals if goal.waiting and goal.miss > 0), default=(np.inf, np.inf))
    for goal in goals:
        if goal.waiting and goal.rank <= turn:
            goal.waiting, goal.settled = False, goal.rank < turn
            goal.miss = goal.miss if goal.settled else np.inf
    return all(goal.settled for goal in goals)
