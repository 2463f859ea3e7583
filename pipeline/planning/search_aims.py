"""One objective by which a search compares sets of beams, with the job's goals and limits in it.

Weights that moved from set to set would make values incomparable. So they are tuned on the first set, and then held.
"""

from collections.abc import Sequence
from dataclasses import replace

from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.planning.steering import Steering
from bixel.pipeline.planning.study import Study
from bixel.pipeline.planning.within_limits import Limited
from bixel.solvers.state import State

ROUNDS = 6
MOST_FACTOR = 64.0  # heavier weights would make every solve slow

Pressure = Sequence[Sequence[float]]  # of each limit and goal: its weight's factor, and the Gy of it that are given up


def is_steered(study: Study) -> bool:
    return bool(study.limits) or Steering(study, {}).active


def _all_at_once(steering: Steering) -> None:
    steering.keep([named.limit for named in steering.study.limits])
    steering.ranked, steering.guards = False, []
    for goal in steering.pursued:
        goal.waiting = False


def tuned(solving: Solving, state: State, deadline: float) -> Pressure:
    """It leaves `solving` as it was."""
    solve = Limited(replace(solving, offers=False), state, deadline)
    solve.solving.corrects = False
    _all_at_once(solve.steering)
    solve.steered(ROUNDS)
    return [[goal.factor, goal.eased or 0.0] for goal in solve.steering.pursued]


def search_aims(study: Study, pressure: Pressure = ()) -> Aims:
    if not is_steered(study):
        return study.aims
    _all_at_once(steering := Steering(study, {}))
    for goal, (factor, eased) in zip(steering.pursued, pressure, strict=False):
        goal.factor, goal.shift = min(factor, MOST_FACTOR), goal.shift - eased
    terms = (*steering.base, *(goal.term() for goal in steering.pursued))
    return replace(study.aims, terms=terms, term_labels=("",) * len(terms), goal_terms=())
