"""The step from a method's plan to what a machine delivers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bixel.datasets.beam import read_positions
from bixel.datasets.grid import Floats
from bixel.pipeline.delivery.segments import sequence_plan
from bixel.pipeline.evaluation.verdict import check_goals
from bixel.pipeline.planning.correction import full_dose_of, warn_of_lost_scatter
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.run import Run
from bixel.pipeline.planning.solving import Solving


@dataclass(frozen=True)
class Delivered:
    dose: Floats
    facts: dict[str, Any]


def deliver(run: Run, plan: Plan) -> Delivered | None:
    """The dose, the goals and the monitor units of a plan's MLC segments."""
    study, beams, table = run.study, plan.beams, run.study.job.delivery
    warn_of_lost_scatter(run, plan)
    if not table.sequence:
        return None
    with run.stage("sequence"):
        positions = [read_positions(beams.store, beam) for beam in beams.beams]
        delivered = sequence_plan(beams.beams, beams.split(plan.x), positions, table.levels)
    if delivered is None:
        return None
    x = np.concatenate([beam.fluence for beam in delivered])
    if study.full_kernels:
        dose = full_dose_of(run, beams, x, everywhere=True)
    else:
        dose = study.case.spread(Solving(run, beams, study.aims.on(beams)).placed.dose(x)).ravel()
    delivery = {
        "levels": table.levels,
        "fractions": table.fractions,
        "segments": [len(beam.apertures) for beam in delivered],
        "monitor_units": [beam.monitor_units for beam in delivered],
        "goals": check_goals(study.goals, study.case, dose),
    }
    return Delivered(dose.reshape(study.case.shape), delivery)
