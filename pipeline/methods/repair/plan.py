"""The least change, of beamlets or of fixed apertures."""

from bixel.pipeline.methods.repair.apertures import ApertureSolving
from bixel.pipeline.planning.least_change import repaired
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.pursuit import tightenable
from bixel.pipeline.planning.run import Run, deadline_in
from bixel.pipeline.planning.solving import Solving
from bixel.pipeline.planning.within_limits import Limited
from bixel.solvers.state import State


def plan_repair(run: Run) -> Plan:
    table = run.study.job.repair
    assert table is not None
    beams = run.beam_set(list(run.useful_beams(run.study.candidates).values()))
    solving = (ApertureSolving if table.apertures else Solving)(run, beams, run.study.aims.on(beams))
    state = State() if table.apertures else solving.resumed()
    solve = Limited(solving, state, deadline_in(solving.table.time_limit))
    return tightenable(solve, lambda solve: repaired(solve, table, optimise=bool(table.optimise)))
