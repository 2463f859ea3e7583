"""Arcs start as windows that sweep across the targets, and a descent on leaves and weights does the rest."""

from dataclasses import replace

from bixel.pipeline.delivery.treatments import stand_ins
from bixel.pipeline.methods.vmat.arcs import heads_of
from bixel.pipeline.planning.leaves import LeafSolving, canvases
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.pursuit import pursue_leaves
from bixel.pipeline.planning.run import Run, deadline_in
from bixel.pipeline.planning.starting import starting_leaves
from bixel.solvers.state import State
from bixel.workers.engine.planes import Precision

PRECISION = Precision(3.5, 6e-3, 25.0)  # the gantry's turning blurs more than this does


def plan_vmat(run: Run) -> Plan:
    def dressed(plan: Plan) -> Plan:
        beams, x = stand_ins(plan.treatments or ())
        return replace(plan, beams=run.beam_set(beams), x=x)

    (heads, x), earlier = heads_of(run.study), run.resumed
    solving = LeafSolving(run, canvases(run, [s for head in heads for s in head.blanks()], PRECISION), heads, dressed)
    points = sum(head.track.states for head in heads)
    run.progress.note(f"Solving for {points:,} control points in {len(heads)} arcs, placement: {solving.where}.")
    state = State(x)
    if earlier and earlier.memo_arrays["leaves"].shape == x.shape:
        state = State.going_on(earlier.memo_arrays["leaves"], earlier.history, earlier.solver["evaluations"])
    elif (leaves := starting_leaves(run, heads, [own for _, own in solving.descent.parts(x)])) is not None:
        state = solving.started(leaves)
    facts = earlier.facts if earlier else {}
    return pursue_leaves(solving, state, deadline_in(solving.table.time_limit), facts)
