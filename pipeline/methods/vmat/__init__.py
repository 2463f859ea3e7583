"""Volumetric modulated arc therapy: leaves and dose rate that change while the gantry turns."""

from dataclasses import replace
from typing import Any

from bixel.datasets.errors import InputError
from bixel.datasets.linac.mlc import USUAL_MLC, load_mlc
from bixel.datasets.phantoms.head_neck import PRESCRIBED
from bixel.datasets.store.case import Case
from bixel.pipeline.job import starter
from bixel.pipeline.job.arc_table import ArcTable, turn_of
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import unread_keys
from bixel.pipeline.job.method import Method, later
from bixel.pipeline.job.site import centre_of
from bixel.pipeline.job.tables import BeamsTable
from bixel.pipeline.methods.vmat.arcs import doubts_of, targets_of
from bixel.pipeline.methods.vmat.choice import chosen_arcs, collimator_for
from bixel.pipeline.study.study import Study

_ARCS = (
    "# Bixel chooses arcs that suit the targets. Your own may set collimator, couch, targets and avoid.\n"
    '# [[arc]]\n# start = 181\n# stop = 179\n# direction = "cw"'
)
_IGNORED = {
    "solver": "name line_search steps first_fluence",
    "beams": "gantry couch collimator combine beamlet_mm cutoff_mm full_kernels",
    "delivery": "sequence levels segments min_mu min_area_cm2",
}


def _fill(job: Job, _: Case) -> Job:
    if job.beams and any(job.beams.couch_z):
        raise InputError('With method = "vmat", couch_z belongs to each [[arc]] and not to [beams]. Move it there.')
    delivery = job.delivery.model_copy(update={"mlc": job.delivery.mlc or USUAL_MLC, "sequence": True})
    beams = (job.beams or BeamsTable()).model_copy(update={"full_kernels": True})  # never the case's imported ones
    return job.model_copy(update={"delivery": delivery, "beams": beams})


def _filled(study: Study, number: int, arc: ArcTable) -> ArcTable:
    """An arc with targets of its own turns about their centre."""
    case, keys = study.case, dict[str, Any](direction="cw" if turn_of(arc) > 0 else "ccw")
    if arc.targets:
        keys["targets"] = names = [case.structure_name(name) for name in arc.targets]
        if empty := [name for name in names if not len(case.structures[name])]:
            raise InputError(f"Target {empty[0]!r} is empty, so arc {number + 1} cannot aim at it.")
        if not (arc.isocentre_mm or study.was_set("beams", "isocentre_mm")):
            keys["isocentre_mm"] = centre_of(case, names)
    arc = arc.model_copy(update=keys)
    if arc.collimator is not None:
        return arc
    return arc.model_copy(update={"collimator": collimator_for(study, arc, number, targets_of(study, arc))})


def _check(study: Study) -> Study:
    table, arcs = study.job.delivery, [_filled(study, *pair) for pair in enumerate(study.job.arc or chosen_arcs(study))]
    least = sum(abs(turn_of(arc)) for arc in arcs) / load_mlc(table.mlc or USUAL_MLC).gantry_speed
    if table.max_seconds and table.max_seconds < least * 1.001:
        raise InputError(
            f"[delivery] max_seconds is {table.max_seconds:g}, but the gantry needs {least:.4g} s for these arcs. "
            "Raise it, or shorten the arcs."
        )
    told = [f"{arc.start:g}° to {arc.stop:g}°" + f" at couch {arc.couch:g}°" * bool(arc.couch) for arc in arcs]
    choices = study.choices if study.job.arc else (*study.choices, f"The arcs go from {'; '.join(told)}.")
    study = replace(study, job=study.job.model_copy(update={"arc": arcs}), aims=study.aims.of_dose, choices=choices)
    notes = ["Arcs have no fluence map, so the smoothness objective is left out."]
    notes *= any(table.type == "smoothness" for table in study.asked.objective)
    return replace(study, warnings=[*study.warnings, *notes, *doubts_of(study)])


METHOD = Method(
    plan=later(__name__, "plan.plan_vmat"),
    starter=lambda case: replace(
        starter.for_site(case)
        or replace(starter.usual(case), beams="# [beams] may set the machine and the isocentre."),
        more=[_ARCS],
    ),
    fill=_fill,
    check=_check,
    section=later(__name__, "section.arcs"),
    ignores=lambda job: _IGNORED | {"robust": unread_keys(job.robust)},
    optimises=lambda job: job.robust.optimise if job.robust else None,
    starts=lambda _: True,
    takes=("arc", "mimic", "prior", "pareto"),
    makes_directions=True,
    demos={
        "vmat": (
            "Two arcs on a head and neck with two dose levels",
            PRESCRIBED,
        ),
        "radiosurgery": ("Three brain metastases in one fraction, with four arcs", {"case": "phantom:metastases"}),
        "breast": (
            "A left breast, with partial arcs that stay open beyond the skin",
            {"case": "phantom:breast", "beams": {"flash_mm": 10}},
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
