"""From a method's plan to what a machine delivers. Where that loses a goal or a limit, tighten it and solve again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bixel.datasets.grid import Floats
from bixel.pipeline.aims.goal_terms import rank_of
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.aims.limits import MET_GY, NamedLimit
from bixel.pipeline.evaluation.goals import check_goals
from bixel.pipeline.planning.assessment import Assessment, assess, with_ideal
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.verdict import Rows

MOST_ATTEMPTS, MOST_FOR_GOALS = 10, 5
MOST_LEVELS = 4  # times the default
NEAR_GY = 0.5  # voxels this near to a limit show how much the rounding of the fluence moves the dose
COARSE_GY = 0.3  # where rounding alone adds this much, finer levels are cheaper than room for it
MEMORY = 0.8
LEAST_MARGIN_GY = 0.02


@dataclass(frozen=True)
class Tightening:
    seen: Assessment  # of the plan to go on from
    margins: list[float]  # of each limit, in Gy
    lost: list[int]  # goals
    unseen: dict[int, Floats]  # of each limit, what the solver has missed at each place; one for all attempts

    def limits(self, known: Sequence[Floats]) -> list[NamedLimit]:
        """The job's limits, each voxel's moved by what the solver does not see of it, and by the margin.

        `known` is the excess of each limit as the solver has it, at the same plan.
        """
        tight = []
        for place, (named, own) in enumerate(zip(self.seen.study.limits, known, strict=True)):
            missed = self.seen.ideal_excess[place] - own
            if place in self.unseen and not self.seen.plan.conflict:  # or the solver would go back to an earlier plan
                missed = np.maximum(missed, MEMORY * self.unseen[place] + (1 - MEMORY) * missed)
            self.unseen[place] = missed
            dose = named.dose - named.limit.sign * (missed + self.margins[place])
            tight.append(replace(named, limit=replace(named.limit, dose=dose)))
        return tight


def deliver(run: Run, plan: Plan) -> Assessment:
    study, tried = run.study, list[Assessment]()
    margins, levels = [0.0] * len(study.limits), study.job.delivery.levels
    unseen: dict[int, Floats] = {}
    if plan.again and (plan.hopes or study.limits) and any(np.ptp(one.gantry) for one in plan.treatments or ()):
        with run.stage("forward"):  # an arc's dose is dear, and its first plan is seldom its last
            seen = assess(study, plan, run.pool, rough=True)
        plan = plan.again(Tightening(seen, margins, [], unseen))
    while True:
        with run.stage("forward"):
            seen = assess(study, plan, run.pool, levels)
        tried.append(seen)
        if not study.full_kernels and seen.sequenced:  # a job that plans on the matrices is tightened on them
            seen = replace(seen, judged=seen.sequenced)
        lost = _lost_goals(seen) if len(tried) <= MOST_FOR_GOALS and not study.on_matrices else []
        if not plan.again or len(tried) == MOST_ATTEMPTS or not (lost or _loses_limits(seen)):
            break
        run.progress.note(f"The {'delivered' if seen.delivered else 'true'} dose loses a goal or a limit. Tightening.")
        margins = [_margin(seen, place, margin) for place, margin in enumerate(margins)]
        coarse = max(margins, default=0) > COARSE_GY and _rounding(seen) > COARSE_GY
        if coarse and not study.was_set("delivery", "levels"):  # finer steps disturb the dose less
            levels = min(2 * levels, MOST_LEVELS * study.job.delivery.levels)
        plan = plan.again(Tightening(seen, margins, lost, unseen))
    best = min(reversed(tried[bool(tried[0].plan.conflict and len(tried) > 1) :]), key=_badness)
    reason = best.plan.solver["reason"]
    if reason in ("infeasible", "limits") and _worst(best.excess) <= MET_GY:
        reason = "converged"  # only the margins could not be kept
    if plan.solver["reason"] == "time_limit":  # it is the last solve that says whether the run can be resumed
        reason = "time_limit"
    with run.stage("forward"):
        return with_ideal(
            replace(best, plan=replace(best.plan, solver=best.plan.solver | {"reason": reason})), run.pool
        )


def _lost_goals(seen: Assessment) -> list[int]:
    """Those that the delivered dose misses, and the solver takes to be met, or the ideal fluence meets in some way."""
    study, ideal = seen.study, seen.ideal
    views = zip(ideal.goals(study.goals), check_goals(study.goals, study.case, ideal.dose.values), strict=True)
    hoped = [fine["met"] or (centres["met"] and not seen.plan.hopes) for fine, centres in views]
    return [n for n, own in enumerate(seen.goals) if (hoped[n] or n in seen.plan.hopes) and not own["met"]]


def _worst(excess: Sequence[Floats]) -> float:
    return max((float(own.max()) for own in excess), default=0.0)


def _loses_limits(seen: Assessment) -> bool:
    conflict = seen.plan.conflict
    held = [own for named, own in zip(seen.study.limits, seen.excess, strict=True) if not (conflict and named.relax)]
    return _worst(held) > MET_GY or _worst(seen.ideal_excess) > conflict + MET_GY


def _margin(seen: Assessment, place: int, margin: float) -> float:
    """Room for what delivery does to the dose. It differs each time, so it is the same for all of a limit's voxels."""
    if seen.plan.conflict and seen.study.limits[place].relax:
        return margin / 3  # the margins may be what conflicts
    ideal, judged = seen.ideal_excess[place], seen.excess[place]
    moved = (judged - ideal)[ideal >= min(ideal.max(), -margin) - NEAR_GY]
    if judged.max() <= MET_GY:
        return margin
    return max(1.3 * margin, float(np.quantile(moved, 0.99)), min(float(judged.max()) / 3, COARSE_GY), LEAST_MARGIN_GY)


def _rounding(seen: Assessment) -> float:
    pairs = zip(seen.ideal_excess, seen.excess, strict=True)
    return _worst([(judged - ideal)[judged >= min(judged.max(), 0) - NEAR_GY] for ideal, judged in pairs])


def shortfall(goals: Sequence[Goal], lines: Rows, targets: Sequence[str]) -> list[float]:
    """For choosing among plans. Rank by rank, how many goals are missed; and then by what share of their bounds."""
    ranks = [rank_of(goal, targets) for goal in goals]
    counts, shares = dict.fromkeys(sorted(ranks), 0.0), dict.fromkeys(sorted(ranks), 0.0)
    for rank, goal, line in zip(ranks, goals, lines, strict=True):
        if not line["met"]:
            counts[rank] += 1
            shares[rank] += abs(line["value"] / (goal.requirement.bound or 1.0) - 1)
    return [*counts.values(), *shares.values()]


def _badness(seen: Assessment) -> tuple[float, list[int], bool]:
    """Limits count first. Of plans that miss the same goals by about as much, the last is the best."""
    worst, goals = _worst(seen.excess), seen.study.goals
    return (
        worst * (worst > MET_GY),
        [round(2 * n) for n in shortfall(goals, seen.goals, list(seen.study.prescription))],
        _worst(seen.ideal_excess) > MET_GY,
    )
