"""The least change of limits that conflict (Ketabchi, Moosaei and Xiao 2013), and the best plan within it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.aims.limits import MET_GY, checked
from bixel.pipeline.job.limit_tables import RepairTable
from bixel.pipeline.planning.bounds import JobBound, limit_bounds
from bixel.pipeline.planning.controls import Controls
from bixel.pipeline.planning.model import RunModel
from bixel.pipeline.planning.planner import optimised
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.bounds import Kind
from bixel.solvers.optimise.search import INTERRUPTIONS, Search
from bixel.solvers.state import State


def repaired(model: RunModel, search: Search, *, optimising: bool) -> Plan:
    """The best plan has another objective than the least change, so its solve counts its iterations anew."""
    run, study = model.solving.run, model.solving.run.study
    table, warnings = study.job.repair or RepairTable(), list[str]()
    # A least change leaves no room for rounding, so it is that of the fluence itself.
    unrounded = Controls(model.controls.beams) if model.rounded else model.controls
    plan, search = _least_change(replace(model, controls=unrounded), search, table, warnings)
    if plan.solver["reason"] in INTERRUPTIONS or not (search.latest and (judged := search.latest.judgement)):
        return plan
    excess = [limit.excess(judged.dose) for limit in judged.limits]
    changes = [np.maximum(own, 0) for own in excess]
    facts = _facts(run, excess)
    if facts["conflict"]:
        warnings.append(
            f"The limits cannot all be met: those on {', '.join(facts['conflict'])} conflict. The least change relaxes "
            f"{facts['voxels']:,} voxels, by up to {facts['largest']:.3g} Gy."
        )
    if not optimising:
        plan = replace(plan, solver=plan.solver | {"name": "newton"})
    elif not facts["conflict"]:
        plan = optimised(model, model.search_from(State(search.state.x), {}), True)
    else:
        # The voxels that it relaxes get a little more, and the loop is to aim at just that.
        eased = [change + table.slack * (change > MET_GY / 2) for change in changes]
        room = max(model.problem.room * study.level, MET_GY)
        parts = zip(model.bounds, study.limits, eased, strict=False)
        bounds = [_eased(own, more + room) if named.relax or more.max() > MET_GY else own for own, named, more in parts]
        within = replace(model, controls=unrounded, bounds=[*bounds, *model.bounds[len(bounds) :]])
        plan = optimised(within, search := within.search_from(State(search.state.x), {}), True)
        if search.best and (best := search.best.judgement):
            passed = (limit.excess(best.dose) - more for limit, more in zip(best.limits, eased, strict=False))
            facts["violation_of_repaired"] = max(0.0, *(float(own.max()) for own in passed))
    if model.rounded and (facts["conflict"] or not optimising):
        plan = replace(plan, judged=None)
    return replace(
        plan, facts=plan.facts | {"repair": facts}, warnings=tuple(warnings), relaxation=_by_voxel(run, changes)
    )


def _least_change(model: RunModel, search: Search, table: RepairTable, warnings: list[str]) -> tuple[Plan, Search]:
    from bixel.solvers.limits.newton_repair import NewtonRepair, is_small  # SciPy's optimisers take half a second

    limits, bounds = model.solving.run.study.limits, limit_bounds(model.solving.run.study)
    convex = all(named.limit.convex for named in limits)  # or there is no Newton step
    rows, newton = sum(named.limit.size for named in limits), NewtonRepair(table.form)
    small = convex and model.solving.where == "task" and is_small(model.solving.variables, rows)

    def solved(relaxed: Sequence[bool], by_newton: bool) -> Plan:
        nonlocal search
        controls = replace(model.controls, solver=newton if by_newton else None)
        own = [_as_cost(bound) if relax else bound for bound, relax in zip(bounds, relaxed, strict=True)]
        least = replace(model, controls=controls, objective=Objective(()), bounds=own)
        search = least.search_from(replace(search.state, private=None, reason=None), {})
        return optimised(least, search, search.state.x is not None)

    if not all(named.relax for named in limits):
        if (plan := solved([named.relax for named in limits], small)).solver["reason"] != "limits":
            return plan, search
        warnings.append("The limits with relax = false conflict among themselves, so all are relaxed.")
    plan = solved([True] * len(limits), small)  # on a large problem, L-BFGS comes near far sooner than Newton does
    if convex and not small and plan.solver["reason"] not in (*INTERRUPTIONS, "zero"):
        plan = solved([True] * len(limits), True)
    return plan, search


def _as_cost(own: JobBound) -> JobBound:
    bound = replace(own.bound, limit=own.bound.limit.halved(), kind=Kind.COST, slack=0.0)
    return JobBound(bound, lambda seen: own.as_judged(seen).halved())


def _eased(own: JobBound, slack: Floats) -> JobBound:
    return replace(own, bound=replace(own.bound, slack=float(slack[0]) if own.bound.limit.single else slack))


def _by_voxel(run: Run, changes: Sequence[Floats]) -> Floats:
    """Each voxel's greatest change: + raises a maximum, and − lowers a minimum."""
    relaxation = np.zeros(len(run.study.case.order))
    for named, change in zip(run.study.limits, changes, strict=True):
        if not named.limit.single:
            rows, change = named.limit.rows, named.by_voxel(change)
            greater = change > np.maximum(MET_GY, abs(relaxation[rows]))
            relaxation[rows[greater]] = named.limit.sign * change[greater]
    return run.study.case.spread(relaxation)


def _facts(run: Run, excess: Sequence[Floats]) -> dict[str, Any]:
    limits, changes = run.study.limits, [np.maximum(own, 0) for own in excess]
    case, lines, relaxed = run.study.case, [], [np.empty(0, dtype=np.int64)]
    for named, change in zip(run.study.limits, changes, strict=True):
        lines.append(checked(named, change))
        if not named.limit.single and lines[-1]["broken"]:
            relaxed.append(named.limit.rows[named.by_voxel(change) > MET_GY])
            if case.grid:
                lines[-1]["slices_mm"] = np.unique(case.grid.points_mm(case.order[relaxed[-1]])[:, 2]).round(2).tolist()
    broken = [named for named, line in zip(limits, lines, strict=True) if line["broken"]]
    # A limit that may not be relaxed takes part in the conflict where it is only just met.
    binding = [n for n, own in zip(limits, excess, strict=True) if broken and not n.relax and own.max() > -2 * MET_GY]
    return {
        "conflict": list(dict.fromkeys(named.structure for named in (*broken, *binding))),
        "voxels": len(np.unique(np.concatenate(relaxed))) + sum(named.limit.single for named in broken),
        "largest": max(line["violation"] for line in lines),
        "norm": float(np.linalg.norm(np.concatenate(changes))),
        "limits": lines,
    }
