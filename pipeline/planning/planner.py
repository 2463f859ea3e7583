"""The best plan for a set of beams: the planning loop, with the controls and the start that the job calls for."""

from dataclasses import replace
from typing import Any

from bixel.datasets.linac.mlc import load_mlc
from bixel.datasets.store.beam import read_positions
from bixel.pipeline.delivery.segments import can_sequence
from bixel.pipeline.planning.blockers import blockers
from bixel.pipeline.planning.bounds import bounds_of, limit_bounds
from bixel.pipeline.planning.controls import Controls, Levels, Windows
from bixel.pipeline.planning.model import Program, RunModel
from bixel.pipeline.planning.solving import Solving, settings_of
from bixel.pipeline.study.starting import resumed_fluence, starting_fluence
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run, deadline_in
from bixel.solvers.optimise.search import Search, optimise
from bixel.solvers.optimise.tuning import Tuning
from bixel.solvers.state import State
from bixel.workers.resident import BeamSet


def controls_for(run: Run, beams: BeamSet, *, bounded: bool, windows: bool = True) -> Controls:
    """A fluence that is only a start for few segments is taken as it is. So is one that no bound needs rounded."""
    table = run.study.job.delivery
    if not (table.sequence and can_sequence(beams.beams, [read_positions(beams.store, b) for b in beams.beams])):
        return Controls(beams)
    if table._real_mlc and windows and not table._few_segments:
        return Windows(beams, mlc=load_mlc(table._real_mlc), fractions=table.fractions or 1)
    return Levels(beams, levels=table.levels) if bounded and not table._shapes else Controls(beams)


def model_of(run: Run, beams: BeamSet, **keys: Any) -> RunModel:
    study, bounds = run.study, bounds_of(run.study)
    controls = controls_for(run, beams, bounded=bool(bounds))
    # A field's column is its true dose, but only at the voxels' centres.
    truly = study.full_kernels or bool(bounds and beams.beams[0].conformal)
    return RunModel(Solving(run, beams), controls, study.aims.on(beams), bounds, truly=truly, **keys)


def first_search(model: RunModel) -> tuple[Search, bool]:
    """From the run's checkpoint, if it has one; or else from the job's `start_from`. And whether that is a plan."""
    run, beams = model.solving.run, model.solving.beams
    if earlier := run.resumed:
        x = earlier.memo_arrays.get("variables")
        if x is None or len(x) != beams.beamlets or earlier.of_leaves:
            x = model.controls.nearest(resumed_fluence(earlier, beams))
        return model.search_from(State.going_on(x, earlier.history, earlier.solver["evaluations"]), earlier.memo), True
    if (fluence := starting_fluence(run, beams)) is not None:
        return model.search_from(State(model.controls.nearest(fluence)), {}), True
    return model.search_from(model.solving.fresh(), {}), False


def plan_fluence(run: Run) -> Plan:
    beams = run.beam_set(list(run.useful_beams(run.study.candidates).values()))
    if run.study.fluence is not None:
        controls = controls_for(run, beams, bounded=False)
        solver = {"name": "none", "iterations": 0, "evaluations": 0, "reason": "given"}
        return controls.dressed(Plan(beams, controls.nearest(run.study.fluence), [(0, 0.0, 0.0)], solver))
    model = model_of(
        run, beams, deadline=deadline_in(run.study.job.solver.time_limit)
    )  # resumed, it gets its time anew
    run.progress.note(
        f"Solving for {beams.beamlets:,} beamlets in {len(beams.beams)} beams, placement: {model.solving.where}."
    )
    return within_limits(model, *first_search(model))


def optimised(model: RunModel, search: Search, planned: bool) -> Plan:
    """`planned` says that the search starts from a plan, which is then judged first."""
    study, settings = model.solving.run.study, settings_of(model.solving.table)
    if model.truly and not study.was_set("solver", "tolerance"):
        settings = replace(settings, tolerance=max(settings.tolerance, model.tuning.corrected_tolerance))
    best = optimise(model.problem, model, search, settings, planned=planned)
    plan = replace(model.plan_of(search, best, search.state.reason), blockers=blockers(model, search, best))
    if not (model.truly and model.controls.of_beamlets):
        return plan
    dose = model.solving.placed.dose(plan.x)[: plan.beams.rows]
    return replace(plan, dose=dose, facts=plan.facts | {"corrected_objective": plan.history[-1][2]})


def within_limits(model: RunModel, search: Search, planned: bool) -> Plan:
    """The best plan within the job's limits; or, if there is none, within their least change."""
    from bixel.pipeline.planning.least_change import repaired

    plan = optimised(model, search, planned)
    if plan.solver["reason"] != "limits":
        return plan
    model.solving.run.progress.note("The limits seem to conflict. Looking for their least change.")
    return repaired(model, search, optimising=True)


def finish_chosen(run: Run, found: Plan) -> Plan:
    """Plan a search's beams properly, even when its time is up. It compared sets by a stand-in objective."""
    model = model_of(run, found.beams, offered=lambda _: None)
    final = within_limits(model, model.search_from(State(model.controls.nearest(found.x)), {}), True)
    return _as_found(found, final)


def finish_program(run: Run, found: Plan, program: Program) -> Plan:
    """A paper's own solver sees the matrices. Where the true dose breaks its limits, the loop moves those in."""
    study = run.study
    if study.on_matrices or not study.limits or found.solver["reason"] in ("time_limit", "infeasible"):
        return found
    controls = controls_for(run, found.beams, bounded=True, windows=False)
    model = RunModel(Solving(run, found.beams), controls, study.aims.of_dose.on(found.beams), limit_bounds(study))
    model = replace(
        model, truly=study.full_kernels, offered=lambda _: None, program=program, tuning=Tuning.of_program()
    )
    return _as_found(found, optimised(model, model.search_from(State(found.x, reason="converged"), {}), True))


def _as_found(found: Plan, final: Plan) -> Plan:
    kept = {"history": found.history, "solver": found.solver, "memo": found.memo, "memo_arrays": found.memo_arrays}
    return replace(final, **kept, facts=found.facts | final.facts)  # type: ignore[arg-type]
