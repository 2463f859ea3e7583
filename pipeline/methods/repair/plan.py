"""The least change, of beamlets or of fixed apertures."""

from bixel.pipeline.methods.repair.apertures import model_of_apertures
from bixel.pipeline.planning.least_change import repaired
from bixel.pipeline.planning.planner import first_search, model_of
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run, deadline_in
from bixel.solvers.state import State


def plan_repair(run: Run) -> Plan:
    table, deadline = run.study.job.repair, deadline_in(run.study.job.solver.time_limit)
    assert table is not None
    beams = run.beam_set(list(run.useful_beams(run.study.candidates).values()))
    if table.apertures:
        model = model_of_apertures(run, beams, table.apertures, deadline)
        search = model.search_from(State(), {})
    else:
        model = model_of(run, beams, deadline=deadline)
        search = first_search(model)[0]
    return repaired(model, search, optimising=bool(table.optimise))
