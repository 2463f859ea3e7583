"""From a job to its `Study`. All that can be checked without computing is checked here, before any work is queued."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from bixel.datasets.anatomy.patient import GridSpacing
from bixel.datasets.errors import InputError
from bixel.datasets.importers.dicom import Options
from bixel.datasets.linac.mlc import USUAL_MLC, load_mlc
from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import is_store, open_case
from bixel.datasets.tables.toml_tables import Table
from bixel.pipeline.aims.goals import Goal, doubts_of, parse_requirement, prescribed_goal
from bixel.pipeline.aims.limits import NamedLimit, bind_limits, least_doses, with_edge
from bixel.pipeline.aims.names import as_in_job, lacking, without
from bixel.pipeline.aims.normalisation import bind_normalisation
from bixel.pipeline.aims.objectives import Aims, bind_objectives
from bixel.pipeline.aims.prescription import ceiling_of, checked_prescription, derive_aims, with_calm
from bixel.pipeline.aims.protocol import goals_for_case
from bixel.pipeline.aims.style import (
    HOMOGENEOUS,
    ISODOSE_SPREAD,
    STEREOTACTIC,
    STYLES,
    Style,
    stereotactic_grid_mm,
    told_style,
)
from bixel.pipeline.aims.trade_offs import bind_traded
from bixel.pipeline.delivery.segments import usual_fractions
from bixel.pipeline.evaluation.limits import SPOT_CC
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import LimitTable
from bixel.pipeline.job.method import METHOD_NAMES, OWN_KEYS, Method, method_named
from bixel.pipeline.job.tables import (
    FINE_LEVELS,
    USUAL_ROUNDS,
    GoalTable,
    ObjectiveTable,
    SolverTable,
    StepsTable,
)
from bixel.pipeline.study import doubts
from bixel.pipeline.study.beams import along_leaves, choose_beams
from bixel.pipeline.study.given_doses import Mimicked, with_given_doses
from bixel.pipeline.study.size import check_size, factored_if_better
from bixel.pipeline.study.starting import start_of
from bixel.pipeline.study.study import Study
from bixel.pipeline.study.uncertainty import by_chance, check_scenarios, room_for_shifts
from bixel.solvers.fluence.projected_gradient import FIRST_FLUENCE
from bixel.solvers.limits.limit import Limit
from bixel.workers.tasks.beams import BeamSpec

Kind = TypeVar("Kind", bound=Table)


def read_case(job: Job, keep: Callable[[Path], None] = lambda _: None) -> Case:
    """A stereotactic job that leaves the grid open gets a fine one. A store's grid stays as it is."""

    def opened(grid_mm: GridSpacing) -> Case:
        source = open_case(job.case, grid_mm, Options(job.series, job.structure_set, job.density_table), keep)
        return as_in_job(source, method_named(job.method).inherits(job, source))

    case, method = opened(job.grid_mm), method_named(job.method)
    if job.grid_mm or is_store(job.case) or method.given or case.imported or not case.grid:
        return case
    own = _within_reach(without(job, lacking(job, case)), method, case)
    doses = checked_prescription(case, own.prescription or {})
    if not doses or _style(own, case, doses)[0] is not STEREOTACTIC:
        return case
    spacing = np.minimum(case.grid.spacing_mm[::-1], stereotactic_grid_mm(case, list(doses)))
    return opened(spacing.tolist())


def _style(job: Job, case: Case, doses: dict[str, float]) -> tuple[Style, str]:
    """With the reason, where Bixel chose a stereotactic one."""
    if job.isodose and job.style == HOMOGENEOUS.name:
        raise InputError('A prescription to an `isodose` has a hot spot, so it cannot be "homogeneous". Leave one out.')
    if job.style or job.isodose:
        return STYLES[job.style or STEREOTACTIC.name], ""
    goals = _goals(job, case, _goal_tables(job, case, {})[0], doses, [], [])
    alone = [goal for goal in (*goals[0], *goals[1]) if not (job.prior and goal.prior)]
    return told_style(case, doses, alone, _given_fractions(job, case))


def check_job(asked: Job, case: Case) -> Study:
    method = method_named(asked.method)
    job = method.inherits(asked, case)
    job = without(job, lacking(job, case))
    study = _of_given_plan(asked, job, method, case) if method.given else _of_planning(asked, job, method, case)
    study = with_given_doses(study)
    warnings = [f"{row['structure']} {row['require']} is not checked. {row['reason']}" for row in study.unchecked]
    return method.check(replace(study, warnings=[*case.notes, *study.warnings, *warnings, *doubts.of_job(study)]))


def _of_planning(asked: Job, job: Job, method: Method, case: Case) -> Study:
    job, unchecked = method.fill(_within_reach(job, method, case), case), list[dict[str, str]]()
    prescribed = checked_prescription(case, job.prescription or {})
    limits = _limits(job, case, prescribed, unchecked)
    own = method.aims(job, limits)
    mimicked = Mimicked(job, case, prescribed) if job.mimic else None
    if mimicked:
        own = mimicked.aims(smooth=not case.imported)
        own = own.plus(bind_objectives(case, job.objective, mimicked.doses)) if job.objective else own
    elif own is None and (job.objective or not prescribed):
        own = bind_objectives(case, job.objective or _offered(case, "objective", ObjectiveTable), prescribed)
    wanted = least_doses(limits) | (own.doses if own else {})
    derive = "goals" if mimicked else _derive(job, method, own, bool(wanted))
    derived = derive != "none"
    doses = prescribed or wanted
    style, reason = _style(job, case, doses) if derived else (HOMOGENEOUS, "")
    goal_tables, notes = _goal_tables(job, case, prescribed if derived and not mimicked else {}, style)
    goals, indirect = _goals(job, case, goal_tables, doses, notes, unchecked)
    has_angles, table = bool(job.beams and job.beams.gantry), job.beams
    if method.makes_directions and table and not has_angles:
        table = table.model_copy(update={"gantry": [0.0]})  # one beam, to carry the optics
    aimed_at = list(wanted | doses if derived else wanted) or list(case.targets)
    finely, narrow = derived or bool(job.delivery._real_mlc), style is STEREOTACTIC
    candidates, beams = choose_beams(case, table, aimed_at, finely=finely, narrow=narrow)
    if table := room_for_shifts(job, method, beams, () if derived or not own else own.tables):
        candidates, beams = choose_beams(case, table, aimed_at)
    delivery = job.delivery.model_copy(update=_delivery(job, case, doses, derived and not method.has_leaves(job)))
    if beams.full_kernels or delivery.sequence:
        limits = [with_edge(case, named) for named in limits]
        own = method.aims(job, limits) or own
    if own is None or derive == "all":
        ceiling_gy = ceiling_of(case, doses, [*goals, *indirect], limits, style, prior=bool(job.prior))
        aims = derive_aims(case, doses, ceiling_gy, style, smooth=all(isinstance(c, BeamSpec) for c in candidates))
        aims = aims.plus(own) if own else aims
        if own and not job.derive:
            notes.append("No [[objective]] asks for dose, so they are added to those derived from the prescription.")
    else:
        aims = own
        notes += _unasked(prescribed, wanted) if method.derives(job) or not doses else []
        if own.tables and not (
            derived or has_angles or case.imported or "beams" in case.defaults or method.makes_directions
        ):
            notes.append("The job gives no gantry angles under [beams], so it has nine equispaced beams.")
    if robust := job.robust:
        check_scenarios(case, robust, candidates)
        robust = robust.model_copy(update={"fractions": robust.fractions or delivery.fractions})
    filled = {
        "prescription": prescribed or None,
        "style": style.name if narrow else job.style,
        "objective": list(aims.tables),
        "goal": goal_tables,
        "goals": None,
        "beams": beams if has_angles or not method.makes_directions else beams.model_copy(update={"gantry": None}),
        "solver": _solver(job, derived, any(goal.priority for goal in (*goals, *indirect))),
        "robust": robust,
        "delivery": delivery,
        "grid_mm": list(case.grid.spacing_mm[::-1]) if case.grid else job.grid_mm,
    }
    if delivery._real_mlc and delivery.sequence:
        candidates = along_leaves(candidates)
    if beams.full_kernels and not method.needs_matrices(job):
        candidates = factored_if_better(case, candidates, brief=derive != "none")
    size = check_size(case, candidates, 1 + sum(bool(s.shift_mm) for s in robust.scenarios) if robust else 1)
    study = Study(asked, job.model_copy(update=filled), method, case, candidates, aims, limits, goals, doses, size, [])
    if study.full_kernels and aims.terms and not any(isinstance(term, Limit) for term in aims.terms):
        study = replace(study, aims=with_calm(aims, study.coarseness, study.level))
    choices = (f'The plan is stereotactic, since {reason}. For an even dose, set style = "homogeneous".',) * bool(
        reason
    )
    study = replace(study, indirect=indirect, derive=derive, style=style, choices=choices)
    if job.pareto:
        study = replace(study, traded=bind_traded(case, job.pareto, study.every_goal, doses, delivery.fractions))
    if mimicked:
        hottest = mimicked.seen.hottest(SPOT_CC) if case.grid else mimicked.seen.highest()
        study = replace(study, mimicked=mimicked.goals(), reference=mimicked.seen, least_ceiling_gy=hottest)
        notes += mimicked.notes
    study = _tuned(replace(study, limits=by_chance(study)), notes)
    return replace(study, warnings=notes, unchecked=tuple(unchecked))


def _derive(job: Job, method: Method, own: Aims | None, asks_for_dose: bool) -> str:
    if job.derive == "all" and not job.prescription:
        raise InputError('derive = "all" adds the objectives of a prescription, and the job has none. Give one.')
    if own is None:
        if job.derive not in (None, "all"):
            raise InputError(f'derive = "{job.derive}" needs [[objective]] tables. `bixel objectives` writes them.')
        return "all"
    if not (own.tables and method.derives(job)):
        return "none"
    # Objectives that ask for no dose at all are meant to go on top of those of the prescription.
    return job.derive or ("all" if job.prescription and not asks_for_dose else "none")


def _tuned(study: Study, notes: list[str]) -> Study:
    """With the plan to start from, and the goal to normalise to."""
    job, start, goal = study.job, None, None
    unused = ["derive"] * (job.derive not in (None, study.derive))
    unused += [key for key in ("style", "isodose") if getattr(job, key) and study.derive == "none" and not study.given]
    if job.start_from and study.method.starts(job):
        start = start_of(job.start_from, job.output, study.prescription)
    elif job.start_from:
        unused.append("start_from")
    if unused:
        notes.append(f'With method = "{job.method}", this job ignores {" and ".join(unused)}.')
    if table := job.delivery.normalise:
        goal = bind_normalisation(study.case, table, study.goals, study.prescription, job.delivery.fractions)
    return replace(study, start=start, normalisation=goal)


def _of_given_plan(asked: Job, job: Job, method: Method, case: Case) -> Study:
    """It needs no beams and no objectives. Those that the job has are only measured."""
    assert method.given
    _within_reach(job, method, case)
    (job, treatments, notes), unchecked = method.given(job, case), list[dict[str, str]]()
    prescribed = checked_prescription(case, job.prescription or {})
    limits = [with_edge(case, named) for named in _limits(job, case, prescribed, unchecked)]
    tables = job.objective or ([] if prescribed else _offered(case, "objective", ObjectiveTable))
    aims = replace(bind_objectives(case, tables, prescribed), smoothness=()) if tables else Aims((), (), (), {})
    doses = prescribed or least_doses(limits) | aims.doses
    goal_tables, more = _goal_tables(job, case, prescribed)
    goals, indirect = _goals(job, case, goal_tables, doses, more, unchecked)
    if robust := job.robust:
        check_scenarios(case, robust, [])
        robust = robust.model_copy(update={"fractions": robust.fractions or job.delivery.fractions})
    filled = {"prescription": prescribed or None, "objective": list(aims.tables), "goal": goal_tables, "goals": None}
    spacing = list(case.grid.spacing_mm[::-1]) if case.grid else job.grid_mm
    job = job.model_copy(update=filled | {"robust": robust, "grid_mm": spacing})
    study = _tuned(
        Study(asked, job, method, case, [], aims, limits, goals, doses, None, [], treatments, indirect), more
    )
    return replace(study, warnings=[*notes, *more], unchecked=tuple(unchecked))


def _within_reach(job: Job, method: Method, case: Case) -> Job:
    """Refuse what the method cannot do. A job with no aims takes the case's prescription and goals."""
    named = f'method = "{job.method}"'
    for key, words in OWN_KEYS.items():
        if getattr(job, key) not in (None, {}) and key not in method.takes:
            others = " or ".join(f'"{name}"' for name in METHOD_NAMES if key in method_named(name).takes)
            raise InputError(f"The job has {words}, which {named} does not use. Leave that out, or use {others}.")
    if job.delivery._real_mlc:
        load_mlc(job.delivery._real_mlc)
    if method.makes_directions and not case.has_image:
        raise InputError(
            f"{named} computes its own beams, and the case has matrices but no CT. Import a case with a CT, or choose "
            "among its beams with Add/Drop."
        )
    if job.prescription or job.objective or job.limit or job.mimic or case.defaults.get("objective"):
        return job
    goals = job.goal if job._sets_goals else _offered(case, "goal", GoalTable)
    return job.model_copy(update={"prescription": case.defaults.get("prescription"), "goal": goals})


@contextmanager
def _listed_if_lenient(table: GoalTable | LimitTable, require: str, unchecked: list[dict[str, str]]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not table.lenient:
            raise
        unchecked.append({"structure": table.structure, "require": require, "reason": str(error)})


def _limits(job: Job, case: Case, prescribed: dict[str, float], unchecked: list[dict[str, str]]) -> list[NamedLimit]:
    limits = []
    for table in job.limit:
        with _listed_if_lenient(table, table.text, unchecked):
            limits += bind_limits(case, [table], prescribed, _given_fractions(job, case))
    return limits


def _goals(
    job: Job,
    case: Case,
    tables: list[GoalTable],
    doses: dict[str, float],
    notes: list[str],
    unchecked: list[dict[str, str]],
) -> tuple[list[Goal], tuple[Goal, ...]]:
    """Those that are a bound on physical dose, and the others."""
    given, goals = _given_fractions(job, case), []
    for table in tables:
        with _listed_if_lenient(table, table.require, unchecked):
            goal = prescribed_goal(case, table.structure, table.require, doses, given or usual_fractions(doses))
            prior = table.prior is not False and not goal.requirement.is_index
            goals.append(replace(goal, priority=table.priority, weight=table.weight or 1.0, prior=prior))
    notes += doubts_of(goals, bool(given), optimises=not method_named(job.method).given)
    return [g for g in goals if g.requirement.is_plain], tuple(g for g in goals if not g.requirement.is_plain)


def _unasked(prescribed: dict[str, float], asked: dict[str, float]) -> list[str]:
    if not asked:
        return ["Nothing asks for any dose. Give a prescription, or an [[objective]] with an `under` weight."]
    return [
        f"{name!r} is prescribed {dose:g} Gy, but the job's own objectives and limits take the prescription's place, "
        + (f"and ask for {asked[name]:g} Gy." if name in asked else "and none asks for dose there.")
        for name, dose in prescribed.items()
        if not 0.8 * dose <= asked.get(name, 0) <= 1.2 * dose
    ]


def _offered(case: Case, key: str, kind: type[Kind]) -> list[Kind]:
    return [kind(**table) for table in case.defaults.get(key, [])]


def _goal_tables(
    job: Job, case: Case, prescribed: dict[str, float], style: Style = HOMOGENEOUS
) -> tuple[list[GoalTable], list[str]]:
    """The job's goals and its sheet's, and what is to be said of the sheet. A prescription implies coverage."""
    tables, notes = list(job.goal), list[str]()
    if job.goals is not None:
        listed, notes = goals_for_case(Path(job.goals), case, absent := lacking(job, case))
        tables += without(Job(case=job.case, goal=listed), absent).goal
    alone = {"prior": False} if job.prior else {}
    own = [t for t in tables if (case.has_structure(t.structure) or not t.lenient) and (not alone or t.prior is False)]
    covered = {case.structure_name(t.structure) for t in own if parse_requirement(t.require).is_of_coverage}
    tables += [GoalTable(structure=name, require=style.coverage, **alone) for name in prescribed if name not in covered]
    if job.isodose:
        bounds = f"Dmax <= {1e4 / job.isodose:.4g}%", f"Dmax >= {1e4 / (job.isodose + ISODOSE_SPREAD):.4g}%"
        implied = (GoalTable(structure=name, require=require, **alone) for name in prescribed for require in bounds)
        tables += [table for table in implied if table not in tables]
    return tables if tables or job._sets_goals else _offered(case, "goal", GoalTable), notes


def _given_fractions(job: Job, case: Case) -> int | None:
    offered: int | None = case.defaults.get("delivery", {}).get("fractions")
    return job.delivery.fractions or (job.robust.fractions if job.robust else None) or offered


def _delivery(job: Job, case: Case, doses: dict[str, float], real_mlc: bool) -> dict[str, object]:
    """`real_mlc` says whether the job gets one if it names none."""
    table = job.delivery
    fractions = _given_fractions(job, case) or usual_fractions(doses)
    # A script that asks for the matrices' own dose, and keeps no run folder, is taken to study just that problem.
    usual = bool(job.output) or table._shapes or not (job.beams and job.beams.full_kernels is False)
    sequence = usual if table.sequence is None else table.sequence
    # A limit has to leave room for what rounding does to the dose, so that is made small.
    levels = FINE_LEVELS if job.limit and "levels" not in table.model_fields_set else table.levels
    mlc = table.mlc or (USUAL_MLC if real_mlc and sequence and case.has_image else None)
    return {"sequence": sequence, "fractions": fractions, "levels": levels, "mlc": mlc}


def _solver(job: Job, derived: bool, ranked: bool) -> SolverTable:
    table = job.solver
    if (
        table.rounds
        and not (derived or ranked or job.pareto)
        and "rounds" not in method_named(job.method).ignores(job).get("solver", "")
    ):
        raise InputError('[solver] rounds applies where goals steer. Give a goal a priority, or set derive = "goals".')
    # Derived weights are a guess, so their optimum is not worth four digits.
    defaults: dict[str, object] = {"tolerance": 0.2, "rounds": USUAL_ROUNDS} if derived else {"tolerance": 1e-4}
    if ranked:
        defaults["tolerance"] = 1e-4
    if table.name == "projected-gradient":
        defaults |= {
            "tolerance": 1e-2,
            "line_search": "reduced-step",
            "steps": StepsTable(),
            "first_fluence": FIRST_FLUENCE,
        }
    return table.model_copy(update={key: value for key, value in defaults.items() if getattr(table, key) is None})
