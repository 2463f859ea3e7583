"""A plan for any case with a target, so that the method can be tried without one: five fields around the targets."""

from dataclasses import replace

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.linac.aperture import Aperture
from bixel.datasets.linac.geometry import beam_axes
from bixel.datasets.linac.mlc import BUILT_IN, USUAL_MLC
from bixel.datasets.linac.treatment import Course, TreatmentBeam
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.prescription import checked_prescription
from bixel.pipeline.delivery.fluence import maps_through
from bixel.pipeline.delivery.segments import usual_fractions
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.starter import target_doses
from bixel.pipeline.work.run import Run
from bixel.workers.engine.rays import View
from bixel.workers.tasks.forward import forward

GANTRY, MARGIN_MM, SAD_MM = range(0, 360, 72), 8.0, 1000.0


def example_course(job: Job, case: Case) -> Course:
    """Its MU are yet to be `normalised`."""
    doses = checked_prescription(case, job.prescription or target_doses(case))
    assert case.grid
    points = case.grid.points_mm(np.concatenate([case.structures[name] for name in doses]))
    isocentre, edges = points.mean(axis=0).round(1), np.array(BUILT_IN[USUAL_MLC].leaf_edges_mm)
    treatments = []
    for number, gantry in enumerate(GANTRY, 1):
        u, v, _ = View(beam_axes(gantry, 0, case.position), isocentre, SAD_MM).project(points.astype(np.float32)).T
        left, right = np.full((2, len(edges) + 1), np.nan)
        for shift in np.linspace(-MARGIN_MM, MARGIN_MM, 5):
            np.fmin.at(left, rows := np.searchsorted(edges, v + shift), u - MARGIN_MM)
            np.fmax.at(right, rows, u + MARGIN_MM)
        jaws = np.round([u.min(), u.max(), v.min(), v.max()]) + MARGIN_MM * np.array([-1, 1, -1, 1])
        aperture = Aperture(100.0, *(np.nan_to_num(side[1:-1], nan=jaws[0] - 5).round(1) for side in (left, right)))
        keys = {"leaf_edges_mm": edges, "isocentre_mm": tuple(isocentre.tolist()), "energy_mv": 6.0, "mlc": ""}
        treatments.append(TreatmentBeam.stepped([aperture], gantry, jaws.tolist(), number=number, **keys))
    return Course(
        treatments=tuple(treatments),
        positions=(case.position,) * len(treatments),
        fractions=job.delivery.fractions or usual_fractions(doses),
        doses=tuple(doses.items()),
        notes=("The plan is only an example, made up for this case. Set `plan` to an RT Plan or a run folder.",),
    )


def normalised(run: Run) -> tuple[TreatmentBeam, ...]:
    """With the MU that give the first target its prescription, on average."""
    study = run.study
    name, wanted = next(iter(study.prescription.items()))
    arguments = study.case.path, study.case.id, [[own] for own in maps_through(study.given)], False, None
    with run.stage("dose"):  # in one task, so that the workers do not change even the MU's last digit
        dose = run.pool.result(run.pool.submit("forward", forward, *arguments))[0].astype(np.float64)
    if (mean := dose[study.case.rows(study.case.structures[name])].mean()) < 0.01:
        raise InputError(f"The example's fields miss {name!r}. Check isocentre_mm under [beams].")
    return tuple(replace(one, monitor_units=one.monitor_units * wanted / mean, seconds=None) for one in study.given)
