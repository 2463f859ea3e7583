"""Volumetric modulated arc therapy: leaves and dose rate that change while the gantry turns."""

from dataclasses import replace

from bixel.datasets.errors import InputError
from bixel.datasets.linac.mlc import USUAL_MLC, load_mlc
from bixel.datasets.phantoms.head_neck import PRESCRIBED
from bixel.datasets.store.case import Case
from bixel.pipeline.job import starter
from bixel.pipeline.job.arc_table import ArcTable, turn_of
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import unread_keys
from bixel.pipeline.job.method import Method, later
from bixel.pipeline.job.tables import BeamsTable
from bixel.pipeline.methods.vmat.arcs import doubts_of
from bixel.pipeline.study.study import Study

COLLIMATORS = (20.0, 340.0)  # so that the leaves' edges of one arc do not line up with the next one's
_ARCS = (
    "# Left out, there are two full arcs. Each takes collimator, couch and couch_z too.\n"
    '[[arc]]\nstart = 181\nstop = 179\ndirection = "cw"\n\n[[arc]]\nstart = 179\nstop = 181\ndirection = "ccw"'
)
_IGNORED = {
    "solver": "name line_search steps first_fluence",
    "beams": "gantry couch collimator combine beamlet_mm cutoff_mm full_kernels",
    "delivery": "sequence levels segments min_mu min_area_cm2",
}


def _fill(job: Job, _: Case) -> Job:
    arcs = [
        arc.model_copy(
            update={
                "direction": "cw" if turn_of(arc) > 0 else "ccw",
                "collimator": COLLIMATORS[number % 2] if arc.collimator is None else arc.collimator,
            }
        )
        for number, arc in enumerate(job.arc or [ArcTable(), ArcTable(start=179, stop=181)])
    ]
    if job.beams and any(job.beams.couch_z):
        raise InputError('With method = "vmat", couch_z belongs to each [[arc]] and not to [beams]. Move it there.')
    delivery = job.delivery.model_copy(update={"mlc": job.delivery.mlc or USUAL_MLC, "sequence": True})
    least = sum(abs(turn_of(arc)) for arc in arcs) / load_mlc(delivery.mlc or USUAL_MLC).gantry_speed
    if delivery.max_seconds and delivery.max_seconds < least * 1.001:
        raise InputError(
            f"[delivery] max_seconds is {delivery.max_seconds:g}, but the gantry needs {least:.4g} s for these arcs. "
            "Raise it, or shorten the arcs."
        )
    beams = (job.beams or BeamsTable()).model_copy(update={"full_kernels": True})  # never the case's imported ones
    return job.model_copy(update={"arc": arcs, "delivery": delivery, "beams": beams})


def _check(study: Study) -> Study:
    notes = ["Arcs have no fluence map, so the smoothness objective is left out."]
    notes *= any(table.type == "smoothness" for table in study.asked.objective)
    return replace(study, aims=study.aims.of_dose, warnings=[*study.warnings, *notes, *doubts_of(study)])


METHOD = Method(
    plan=later(__name__, "plan.plan_vmat"),
    starter=lambda case: replace(
        starter.usual(case), beams="# [beams] may set the machine and the isocentre.", more=[_ARCS]
    ),
    fill=_fill,
    check=_check,
    section=later(__name__, "section.arcs"),
    ignores=lambda job: _IGNORED | {"robust": unread_keys(job.robust)},
    optimises=lambda job: job.robust.optimise if job.robust else None,
    starts=lambda _: True,
    takes=("arc",),
    makes_directions=True,
    demos={
        "vmat": (
            "Two arcs on a head and neck with two dose levels",
            PRESCRIBED,
        ),
        "tmi-arcs": (
            "Total marrow irradiation with eight overlapping arcs (minutes)",
            {
                "case": "phantom:marrow",
                "beams": {"field_mm": [200, 400]},
                "arc": [
                    {"start": (181, 179)[n % 2], "stop": (179, 181)[n % 2], "collimator": 90, "couch_z": 112 * n - 392}
                    for n in range(8)
                ],
                "delivery": {"max_seconds": 1080},
            },
        ),
    },
)
