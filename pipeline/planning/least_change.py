"""Plans under hard limits; and where those conflict, their least change (Ketabchi, Moosaei and Xiao 2013)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.datasets.grid import Floats
from bixel.pipeline.aims.limits import MET_GY, NamedLimit, checked
from bixel.pipeline.job.limit_tables import RepairTable
from bixel.pipeline.planning.blockers import blockers
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.planning.within_limits import Limited
from bixel.solvers.limits.limit import Limit


def keep_limits(solve: Limited) -> Plan:
    """The best plan within the job's limits; or, if there is none, within the repaired ones."""
    study = solve.solving.run.study
    solve.best([named.limit for named in solve.limits])
    if solve.state.reason != "limits":
        solve.kept = True
        return _plan(solve)
    if solve.kept or not solve.solving.exact:  # tightening or the leaves are at fault, so there is nothing to repair
        plan = _plan(solve)
        z = solve.solving.objective.corrected(plan.dose if plan.dose is not None else np.empty(0))
        return replace(plan, conflict=max(float(named.limit.excess(z).max()) for named in solve.limits))
    solve.solving.run.progress.note("The limits seem to conflict. Looking for their least change.")
    return repaired(solve, study.job.repair or RepairTable(), optimise=True)


def _least_change(solve: Limited, table: RepairTable, warnings: list[str]) -> Floats:
    """Returns the dose by rows of a plan that needs the least change."""
    from bixel.solvers.limits.newton_repair import NewtonRepair, is_small  # SciPy's optimisers take half a second

    solving = solve.solving
    limits, objective, solve.multipliers = solve.limits, solving.objective, None
    solving.objective = replace(objective, smoothness=())
    soft, fixed = ([named.limit.halved() for named in limits if named.relax == relax] for relax in (True, False))
    rows = sum(named.limit.size for named in limits)
    convex = all(named.limit.convex for named in limits)  # or there is no Newton step
    small = convex and solving.where == "task" and is_small(solving.variables, rows)
    newton = NewtonRepair(table.form)
    if fixed:
        z = solve.within(soft, fixed, newton if small else None)
        if solve.state.reason == "limits":
            warnings.append("The limits with relax = false conflict among themselves, so all are relaxed.")
    if not fixed or solve.state.reason == "limits":
        if not small:
            z = solve.minimise(soft + fixed)  # L-BFGS comes near far sooner than conjugate gradients do
        if small or (convex and not (solve.interrupted or solve.state.reason == "zero")):
            z = solve.minimise(soft + fixed, newton)
    solving.objective, solve.multipliers = replace(solving.objective, smoothness=objective.smoothness), None
    return z


def repaired(solve: Limited, table: RepairTable, *, optimise: bool) -> Plan:
    run = solve.solving.run
    limits, warnings = solve.limits, list[str]()
    z = _least_change(solve, table, warnings)
    if solve.interrupted:
        return _plan(solve)
    changes = [np.maximum(named.limit.excess(z), 0) for named in limits]
    facts = _facts(run, changes, z, limits)
    if facts["conflict"]:
        warnings.append(
            f"The limits cannot all be met: those on {', '.join(facts['conflict'])} conflict. The least change relaxes "
            f"{facts['voxels']:,} voxels, by up to {facts['largest']:.3g} Gy."
        )
    relaxation = np.zeros(len(z))
    for named, change in zip(limits, changes, strict=True):
        if not named.limit.single:
            rows, change = named.limit.rows, named.by_voxel(change)
            relaxation[rows] = np.where(
                change > np.maximum(MET_GY, abs(relaxation[rows])), named.limit.sign * change, relaxation[rows]
            )
    if optimise:
        if solve.steering.limits and not solve.repaired:  # the conflict has bent every weight
            solve.steering.restart()
        solve.repaired = True
        # The least change leaves no room at all, so the voxels that it relaxes get a little more.
        eased = [_eased(n.limit, c + table.slack * (c > MET_GY / 2)) for n, c in zip(limits, changes, strict=True)]
        least, found = solve.state.x, solve.best(eased, patient=True)
        if max(float(limit.excess(found).max()) for limit in eased) <= MET_GY:
            z = found
        else:
            solve.state.x = least
            warnings.append("The solve within the repaired limits did not finish, so the plan is the least change's.")
        facts["violation_of_repaired"] = max(0.0, *(float(limit.excess(z).max()) for limit in eased))
    plan = _plan(solve)
    solver = plan.solver | ({"name": "newton"} if not optimise else {})
    solve.multipliers = None
    return replace(
        plan,
        solver=solver,
        facts=plan.facts | {"repair": facts},
        warnings=tuple(warnings),
        relaxation=run.study.case.spread(relaxation),
        conflict=facts["largest"] + table.slack * optimise if facts["conflict"] else 0.0,
    )


def _eased(limit: Limit, change: Floats) -> Limit:
    return replace(limit, dose=limit.dose + limit.sign * change)


def _facts(run: Run, changes: Sequence[Floats], z: Floats, limits: Sequence[NamedLimit]) -> dict[str, Any]:
    case, lines, relaxed = run.study.case, [], [np.empty(0, dtype=np.int64)]
    for named, change in zip(run.study.limits, changes, strict=True):
        lines.append(checked(named, change))
        if not named.limit.single and lines[-1]["broken"]:
            relaxed.append(named.limit.rows[named.by_voxel(change) > MET_GY])
            if case.grid:
                lines[-1]["slices_mm"] = np.unique(case.grid.points_mm(case.order[relaxed[-1]])[:, 2]).round(2).tolist()
    broken = [named for named, line in zip(limits, lines, strict=True) if line["broken"]]
    # A limit that may not be relaxed takes part in the conflict where it is only just met.
    binding = [named for named in limits if broken and not named.relax and named.limit.excess(z).max() > -MET_GY]
    return {
        "conflict": list(dict.fromkeys(named.structure for named in (*broken, *binding))),
        "voxels": len(np.unique(np.concatenate(relaxed))) + sum(named.limit.single for named in broken),
        "largest": max(line["violation"] for line in lines),
        "norm": float(np.linalg.norm(np.concatenate(changes))),
        "limits": lines,
    }


def _plan(solve: Limited) -> Plan:
    solving, x = solve.solving, solve.state.x
    assert x is not None
    plan, dose = solving.plan_of(solve.state), solving.own_dose(x)
    return replace(plan, dose=dose, hopes=solve.steering.hopes, blockers=blockers(solve, solving.fluence(x), dose))
