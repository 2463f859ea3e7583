"""One solve, tuned toward the goals, and then within the limits."""

from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.pursuit import pursue
from bixel.pipeline.planning.run import Run, deadline_in
from bixel.pipeline.planning.solving import Solving


def plan_fmo(run: Run) -> Plan:
    beams = run.beam_set(list(run.useful_beams(run.study.candidates).values()))
    solving = Solving(run, beams, run.study.aims.on(beams))
    run.progress.note(
        f"Solving for {beams.beamlets:,} beamlets in {len(beams.beams)} beams, placement: {solving.where}."
    )
    return pursue(solving, solving.resumed(), deadline_in(solving.table.time_limit))  # resumed, it gets its time anew
