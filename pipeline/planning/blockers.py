"""What stands in the way of each goal that a solve misses."""

from dataclasses import replace

import numpy as np

from bixel.datasets.grid import Floats
from bixel.pipeline.planning.within_limits import Limited
from bixel.solvers.limits.limit import Limit

LEAST_SHARE = 0.05  # of the strongest pull against a goal: a weaker one is not in its way


def blockers(solve: Limited, fluence: Floats, own_dose: Floats) -> dict[int, str]:
    """At the optimum, the pulls on the open beamlets cancel. The blocker is the limit or higher goal that takes up most
    of a goal's pull; or if there is none, such a goal of the same rank."""
    steering, solving = solve.steering, solve.solving
    z = solving.objective.corrected(own_dose)
    missed = {place: goal for place, goal in steering.goals.items() if (goal.limit.excess(z) + goal.bias).max() > 0}
    if not missed or not steering.active or solving.run.pool.stop.is_set():
        return {}

    def pull(term: Limit) -> Floats:
        y = np.zeros(len(z))
        slopes = solving.placed.gradient(y, False) if term.add(z, 0.0, y) else np.zeros(len(fluence))
        return np.asarray(slopes * (fluence > 0), dtype=np.float32)

    pulls = [(other, pull(other.term())) for other in steering.pursued]
    for place, goal in missed.items():
        own = pull(replace(goal.limit, dose=goal.limit.dose - goal.limit.sign * goal.bias)).astype(np.float64)
        forces = [(other, -float(own @ slopes)) for other, slopes in pulls if other.rank <= goal.rank]
        strongest = max(force for _, force in forces)
        if against := [(other, force) for other, force in forces if force > max(0.0, LEAST_SHARE * strongest)]:
            solve.blockers[place] = max(against, key=lambda pair: (pair[0].rank < goal.rank, pair[1]))[0].name
    return dict(solve.blockers)  # a last, short solve may end where nothing pulls
