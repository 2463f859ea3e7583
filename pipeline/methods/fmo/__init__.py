"""Fluence map optimisation: the best beamlet intensities for a fixed set of beams."""

from bixel.datasets.errors import InputError
from bixel.datasets.phantoms.head_neck import PRESCRIBED
from bixel.datasets.store.case import Case
from bixel.pipeline.job import starter
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import unread_keys
from bixel.pipeline.job.method import Method, later


def _fill(job: Job, _: Case) -> Job:
    if job.repair and job.repair.apertures:
        raise InputError('The job has a [repair] table that its method does not use. Set method = "repair".')
    return job


def _ignores(job: Job) -> dict[str, str]:
    solver = "seed " * (not job.robust) + "stop_below" * bool(job.limit and job.objective)
    return {"solver": solver, "repair": "optimise " + "form slack" * (not job.limit), "robust": unread_keys(job.robust)}


METHOD = Method(
    plan=later("bixel.pipeline.planning", "planner.plan_fluence"),
    starter=starter.usual,
    fill=_fill,
    ignores=_ignores,
    starts=lambda _: True,
    optimises=lambda job: job.robust.optimise if job.robust else None,
    takes=("repair", "mimic", "prior", "pareto"),
    demos={
        "c-shape": ("Nine beams on a C-shaped target around a core, as in AAPM TG-119", {"case": "phantom:c-shape"}),
        "head-neck": (
            "Nine beams on a head and neck with two dose levels, from a prescription and goals",
            PRESCRIBED,
        ),
        "lung": ("Nine beams on a small tumour in lung, where a pencil beam errs most", {"case": "phantom:lung"}),
        "tmi-396": (
            "Total marrow irradiation at full size: all 396 beams, on the beam-subset graph (minutes, and gigabytes)",
            {
                "case": "phantom:tmi",
                "solver": {"placement": "graph", "max_iterations": 120},
                "cluster": {"workers": 2},
            },
        ),
    },
)
