"""One solve, tuned toward the goals, and then within the limits."""

from bixel.pipeline.aims.prescription import pressed
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run, deadline_in
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.planning.tuning import solve_toward_goals
from bixel.pipeline.planning.within_limits import Limited
from bixel.solvers.state import State


def plan_fmo(run: Run) -> Plan:
    beams = run.beam_set(list(run.useful_beams(run.study.candidates).values()))
    solving = Solving(run, beams, run.study.aims.on(beams))
    run.progress.note(
        f"Solving for {beams.beamlets:,} beamlets in {len(beams.beams)} beams, placement: {solving.where}."
    )
    state, deadline = solving.resumed(), deadline_in(solving.table.time_limit)  # a resumed solve gets its time anew
    if not run.study.limits:
        return solve_toward_goals(solving, state, deadline)
    from bixel.pipeline.planning.least_change import keep_limits  # SciPy's optimisers take half a second

    facts = {}
    if run.study.aims.goal_terms:  # the weights are tuned first, and then stay as they are
        tuned = solve_toward_goals(solving, state, deadline)
        state = State.going_on(tuned.x, tuned.history, tuned.solver["evaluations"])
        facts = {key: tuned.facts[key] for key in ("goal_weights", "rounds")}
    terms = pressed(run.study.aims, facts.get("goal_weights", ())).terms
    return keep_limits(Limited(solving, state, deadline, facts), terms)
