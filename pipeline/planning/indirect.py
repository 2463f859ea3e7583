"""Goals that are no bound on dose as they stand, such as indices. Each judgement makes them one, for the plan at hand.

The limit that stands for a goal is passed by the judged dose just when the goal is missed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.aims.fall_off import row_mask
from bixel.pipeline.aims.goal_terms import goal_limit, wants_more
from bixel.pipeline.aims.goals import Goal, bind_goal
from bixel.pipeline.aims.limits import NamedLimit
from bixel.pipeline.aims.objectives import structure_rows
from bixel.pipeline.evaluation.dvh import doses_at_volumes
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.goals import value_of
from bixel.pipeline.evaluation.indices import region_of, spare_volume
from bixel.pipeline.evaluation.limits import as_judged
from bixel.pipeline.evaluation.summed import earlier_doses
from bixel.pipeline.study.study import Study
from bixel.solvers.limits.limit import Limit
from bixel.solvers.terms import generalised_mean

Standing = tuple[Limit, Callable[[Evaluation], Limit]]  # at first, and as a judgement shows it


def limits_for(study: Study, goal: Goal) -> Iterator[Standing]:
    """None for a goal that asks for a worse plan, such as a high gradient index."""
    asked, case = goal.requirement, study.case
    if not asked.steers:
        return
    if asked.metric == "RTOG HI":
        named = _named(study, goal, f"Dmax {asked.comparison} {asked.bound * goal.to_gy(asked.at):.6f} Gy")
        yield named.limit, partial(as_judged, named=named)
    elif asked.metric == "HI":
        for sign, point in ((1, "D2% <="), (-1, "D98% >=")):
            middle = goal.prescription_gy or study.level
            named = _named(study, goal, f"{point} {middle * (1 + sign * _share(goal) / 2):.6f} Gy")
            yield named.limit, partial(_about_the_middle, goal=goal, named=named)
    elif asked.is_index:
        limit = _of_volume(study, goal)
        yield limit, partial(_with_spare_volume, goal=goal, limit=limit, targets=tuple(study.prescription))
    else:
        rows = structure_rows(case, goal.structure, ())
        courses = study.earlier * goal.prior
        beneath = sum(own.dose.values.ravel()[case.order[rows]] for own in courses)
        limit = Limit(rows, -1 if wants_more(goal) else 1, 0.0, mean=True, exponent=goal.exponent, beneath=beneath)
        scaled = partial(_scaled_to_bound, goal=goal, limit=limit, earlier=earlier_doses(goal, courses))
        yield scaled(Evaluation(case, Dose(case.spread(np.ones(len(case.order)))))), scaled


def _named(study: Study, goal: Goal, require: str) -> NamedLimit:
    plain = bind_goal(study.case, goal.structure, require, None)
    return NamedLimit(goal.structure, "", goal_limit(study.case, plain, finely=True), relax=True, goal=plain)


def _share(goal: Goal) -> float:
    return min(goal.requirement.bound / (100 if goal.requirement.unit else 1), 1.0)


def _about_the_middle(seen: Evaluation, goal: Goal, named: NamedLimit) -> Limit:
    """Each end of the DVH answers for half of what their distance is too great by."""
    high, median, low = doses_at_volumes(seen.doses(goal.structure)[0], [2, 50, 98])
    dose = (high + low + named.limit.sign * _share(goal) * median) / 2
    return as_judged(seen, replace(named, limit=replace(named.limit, dose=dose)))


def _of_volume(study: Study, goal: Goal) -> Limit:
    """On the tissue around a target, of which so much may pass the isodose; or for a least CI, on the target."""
    case, asked = study.case, goal.requirement
    inside, level = row_mask(case, goal.structure), goal.to_gy(asked.at)
    if asked.metric == "CI" and wants_more(goal):
        return Limit(np.flatnonzero(inside), -1, level, excused=int(inside.sum()) // 20)
    region = region_of(case, goal.structure, tuple(study.prescription))
    around = ~inside if region is None else ~inside & region.ravel()[case.order]
    rows = np.flatnonzero(around if around.any() else inside)
    allowed = 1 / max(asked.bound, 0.01) if asked.metric == "Paddick CI" else asked.bound
    excused = int(np.clip((allowed - 1) * inside.sum(), 1, len(rows) - 1))
    return Limit(rows, 1, level / 2 if asked.metric == "GI" else level, excused=excused)


def _with_spare_volume(seen: Evaluation, goal: Goal, limit: Limit, targets: tuple[str, ...]) -> Limit:
    """It excuses the voxels that pass it now, and as many more as the index has room for."""
    case, spare = seen.case, spare_volume(seen, goal, targets)
    z = seen.dose.values.ravel()[case.order]
    wanted = len(limit.passing(z)) + math.floor(limit.sign * min(spare, 1e9) / (case.voxel_cc or 1.0))
    limit = replace(limit, excused=int(np.clip(wanted, 1, len(limit.rows) - 1)))
    if wanted < 1:  # the voxel centres do not show what is too much
        return replace(
            limit, dose=limit.dose + limit.sign * min(float(limit.excess(z)[0]) - 0.01 * limit.penalty.dose, 0)
        )
    return limit


def _scaled_to_bound(seen: Evaluation, goal: Goal, limit: Limit, earlier: Floats | float) -> Limit:
    """The generalised mean that the rows would have, if the dose were scaled until the goal is just met."""
    rows, doses = seen.dose.values.ravel()[seen.case.order[limit.rows]], seen.doses(goal.structure)[0]
    if doses.max() <= 0:
        rows, doses = rows + 1, doses + 1
    return replace(
        limit, dose=generalised_mean(_factor(goal, doses, earlier) * rows + limit.beneath, limit.exponent)[0]
    )


def _factor(goal: Goal, doses: Floats, earlier: Floats | float) -> float:
    """By which the doses have to be multiplied to give the bound. The metric rises with them."""
    low, high = 1e-4 / doses.max(), 1e4 / doses.max()
    for _ in range(24):
        middle = math.sqrt(low * high)
        low, high = (
            (low, middle) if value_of(goal, middle * doses, earlier) > goal.requirement.bound else (middle, high)
        )
    return float(high)
