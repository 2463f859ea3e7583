"""There is nothing to solve: the driver's own assessment is the recalculation, unless that is by Monte Carlo."""

from bixel.pipeline.delivery.treatments import stand_ins
from bixel.pipeline.job.file import EXAMPLE_PLAN
from bixel.pipeline.methods.recalculate.example import normalised
from bixel.pipeline.methods.recalculate.simulating import simulated
from bixel.pipeline.methods.recalculate.stated import compared
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run


def plan_as_given(run: Run) -> Plan:
    treatments = normalised(run) if run.study.job.plan == EXAMPLE_PLAN else run.study.given
    beams, x = stand_ins(treatments)
    run.progress.note(
        f"Calculating {len(beams)} beams, with {sum(len(t.gantry) for t in treatments):,} control points."
    )
    solver = {"name": "none", "iterations": 0, "evaluations": 0, "reason": "given"}
    with run.stage("forward"):
        points, warnings = compared(run, treatments)
    facts = {"beam_doses": points}
    plan = Plan(run.beam_set(beams), x, [(0, 0.0, 0.0)], solver, facts, treatments=treatments, warnings=tuple(warnings))
    return simulated(run, plan) if run.study.job.monte_carlo else plan
