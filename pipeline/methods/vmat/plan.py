"""Arcs start as windows that sweep across the targets, and a descent on leaves and weights does the rest."""

from dataclasses import replace

from bixel.pipeline.delivery.treatments import stand_ins
from bixel.pipeline.methods.vmat.arcs import cell_mm, heads_of
from bixel.pipeline.planning.leaves import leaf_beams, model_of_leaves
from bixel.pipeline.planning.planner import optimised
from bixel.pipeline.study.starting import leaves_like, starting_leaves
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run, deadline_in
from bixel.solvers.state import State
from bixel.workers.engine.planes import Precision

PIXEL, TOLERANCE, REACH_MM = 0.875, 6e-3, 25.0  # a pixel is so much of a cell: the gantry's turning blurs more


def plan_vmat(run: Run) -> Plan:
    def framed(plan: Plan) -> Plan:
        beams, x = stand_ins(plan.treatments or ())
        return replace(plan, beams=run.beam_set(beams), x=x)

    (heads, x), earlier = heads_of(run.study), run.resumed
    precision = Precision(PIXEL * cell_mm(run.study), TOLERANCE, REACH_MM)
    beams = leaf_beams(run, [fluence_map for head in heads for fluence_map in head.blanks()], precision)
    model = model_of_leaves(run, beams, heads, framed, deadline_in(run.study.job.solver.time_limit))
    points = sum(head.track.states for head in heads)
    run.progress.note(f"Solving for {points:,} control points in {len(heads)} arcs, placement: {model.solving.where}.")
    if earlier and (leaves := leaves_like(earlier.treatments or (), 1.0, heads, x)[0]) is not None:
        state = State.going_on(leaves, earlier.history, earlier.solver["evaluations"])
        return optimised(model, model.search_from(state, earlier.memo), True)
    leaves = starting_leaves(run, heads, x)
    return optimised(model, model.search_from(State(x if leaves is None else leaves), {}), leaves is not None)
