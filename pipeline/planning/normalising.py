"""Scaling a finished plan, so that the dose which the verdict is on meets one goal exactly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bixel.datasets.linac.mlc import Mlc, built_in_mlc, load_mlc
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.pipeline.aims.goal_terms import dvh_point, wants_more
from bixel.pipeline.aims.limits import MET_GY
from bixel.pipeline.evaluation.limits import SPOT_CC
from bixel.pipeline.planning.assessment import Assessment, assessed
from bixel.pipeline.planning.bounds import ceiling_gy
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run

ROUNDING = 1e-5  # the plan ends this far inside the goal, as the engine sums in single precision
USUAL = 0.05  # a plan that has to change by more was not optimised for that dose


def normalised(run: Run, seen: Assessment) -> Assessment:
    """The scaled plan is assessed anew, so its figures are those of its own monitor units."""
    study, goal, table = run.study, run.study.normalisation, run.study.job.delivery.normalise
    if goal is None or table is None:
        return seen
    (dose, percent), name = dvh_point(goal), goal.structure
    reached = seen.judged.mean(name) if goal.requirement.metric == "mean" else seen.judged.dose_at(name, percent)
    if reached < 1e-3 * dose:
        run.progress.warn(f"The plan is not normalised: it gives next to no dose for {name} {table.require}.")
        return seen
    factor = dose / reached * (1 + (ROUNDING if wants_more(goal) else -ROUNDING))
    plan = _scaled(study, seen.plan, factor)
    plan.facts["normalisation"] = {"structure": name, "require": table.require, "factor": factor}
    scaled = assessed(run, plan)
    told = f"The plan is scaled by {factor:.4f}, for {name} {table.require}."
    if abs(factor - 1) > USUAL:
        run.progress.warn(f"{told} It was optimised for another dose.")
    else:
        run.progress.note(told)
    if lost := [*_lost_aims(seen, scaled), *_broken_machine_limits(study, plan)]:
        run.progress.warn(f"Normalising by {factor:.4f} breaks what the plan kept: {'; '.join(lost)}.")
    return scaled


def _scaled(study: Study, plan: Plan, factor: float) -> Plan:
    def treatment(one: TreatmentBeam) -> TreatmentBeam:
        one = replace(one, monitor_units=factor * one.monitor_units)
        if one.seconds is None or one.dose_rate is None:
            return one
        named = study.job.delivery.mlc
        mlc = load_mlc(named) if named else built_in_mlc(one.mlc) or Mlc(one.mlc, ())
        timed = one.through(replace(mlc, dose_rate=one.dose_rate), study.job.delivery.fractions or 1)
        return replace(one, seconds=timed.seconds)

    return replace(
        plan,
        x=factor * plan.x,
        dose=None if plan.dose is None else factor * plan.dose,
        treatments=plan.treatments and tuple(map(treatment, plan.treatments)),
        facts={key: value for key, value in plan.facts.items() if key != "limits"},  # they are checked again
        memo_arrays={name: factor * gy for name, gy in plan.memo_arrays.items()}
        if plan.tally(study)
        else plan.memo_arrays,
        judged=None,
    )


def _lost_aims(before: Assessment, after: Assessment) -> Iterator[str]:
    goals = before.study.every_goal
    for was, now in zip(before.total.goals(goals), after.total.goals(goals), strict=True):
        if was["met"] > now["met"]:
            yield f"the goal {now['structure']} {now['require']}"
    for named, old, new in zip(before.study.limits, before.excess, after.excess, strict=True):
        if old.max() <= MET_GY < new.max():
            yield f"the limit {named.text}"
    if before.study.steered:
        most = ceiling_gy(before.study)
        if before.judged.hottest(SPOT_CC) <= most < after.judged.hottest(SPOT_CC):
            yield f"the ceiling of {most:.3g} Gy"


def _broken_machine_limits(study: Study, plan: Plan) -> Iterator[str]:
    table, ignored = study.job.delivery, study.ignored
    if not plan.treatments:
        return
    units = np.concatenate([np.diff(one.monitor_units) for one in plan.treatments]) / (table.fractions or 1)
    least, seconds = units[units > 0].min(), sum(one.seconds or 0.0 for one in plan.treatments)
    if table.min_mu and ("delivery", "min_mu") not in ignored and least < table.min_mu:
        yield f"min_mu = {table.min_mu:g}, with a segment of {least:.4g} MU"
    if table.max_seconds and ("delivery", "max_seconds") not in ignored and seconds > table.max_seconds:
        yield f"max_seconds = {table.max_seconds:g}, with {seconds:.4g} s"
