"""From a method's plan to what a machine delivers. Where that loses a goal or a limit, tighten it and solve again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bixel.datasets.grid import Floats
from bixel.pipeline.aims.goal_terms import rank_of
from bixel.pipeline.aims.limits import MET_GY, NamedLimit
from bixel.pipeline.planning.assessment import Assessment, assess
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run

MOST_ATTEMPTS, MOST_FOR_GOALS = 8, 5
MOST_LEVELS = 4  # times the default
NEAR_GY = 0.5  # voxels this near to a limit show how much the rounding of the fluence moves the dose
LEAST_MARGIN_GY = 0.02


@dataclass(frozen=True)
class Tightening:
    seen: Assessment  # of the plan to go on from
    margins: list[float]  # of each limit, in Gy
    lost: list[int]  # goals

    def limits(self, known: Sequence[Floats]) -> list[NamedLimit]:
        """The job's limits, each voxel's moved by what the solver does not see of it, and by the margin.

        `known` is the excess of each limit as the solver has it, at the same plan.
        """
        parts = zip(self.seen.study.limits, self.seen.ideal_excess, known, self.margins, strict=True)
        return [
            replace(named, limit=replace(named.limit, dose=named.dose - named.limit.sign * (true - own + margin)))
            for named, true, own, margin in parts
        ]


def deliver(run: Run, plan: Plan) -> Assessment:
    study, tried = run.study, list[Assessment]()
    margins, levels = [0.0] * len(study.limits), study.job.delivery.levels
    while True:
        with run.stage("forward"):
            seen = assess(study, plan, run.pool, levels)
        tried.append(seen)
        lost = _lost_goals(seen) if len(tried) <= MOST_FOR_GOALS else []
        if not plan.again or len(tried) == MOST_ATTEMPTS or not (lost or _loses_limits(seen)):
            break
        run.progress.note(f"The {'delivered' if seen.delivered else 'true'} dose loses a goal or a limit. Tightening.")
        margins = [_margin(seen, place, margin) for place, margin in enumerate(margins)]
        if len(tried) > 1 and not study.was_set("delivery", "levels"):  # finer steps disturb the dose less
            levels = min(2 * levels, MOST_LEVELS * study.job.delivery.levels)
        plan = plan.again(Tightening(seen, margins, lost))
    best = min(reversed(tried[bool(plan.conflict and len(tried) > 1) :]), key=_badness)
    reason = best.plan.solver["reason"]
    if reason in ("infeasible", "limits") and _worst(best.excess) <= MET_GY:
        reason = "converged"  # only the margins could not be kept
    if plan.solver["reason"] == "time_limit":  # it is the last solve that says whether the run can be resumed
        reason = "time_limit"
    return replace(best, plan=replace(best.plan, solver=best.plan.solver | {"reason": reason}))


def _lost_goals(seen: Assessment) -> list[int]:
    """Those that the ideal fluence meets, or the solver takes to be met, and the delivered dose does not."""
    pairs = enumerate(zip(seen.ideal.goals(seen.study.goals), seen.goals, strict=True))
    return [place for place, (ideal, own) in pairs if (ideal["met"] or place in seen.plan.hopes) and not own["met"]]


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
    return max(1.3 * margin, float(np.quantile(moved, 0.99)), LEAST_MARGIN_GY)


def _badness(seen: Assessment) -> tuple[float, list[int], bool]:
    """Limits count first, and then the missed goals of each rank."""
    worst, ranks = _worst(seen.excess), [rank_of(goal, list(seen.study.prescription)) for goal in seen.study.goals]
    missed = [rank for rank, goal in zip(ranks, seen.goals, strict=True) if not goal["met"]]
    counts = [missed.count(rank) for rank in sorted(set(ranks))]
    return worst * (worst > MET_GY), counts, _worst(seen.ideal_excess) > MET_GY
