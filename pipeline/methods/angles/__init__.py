"""Continuous beam angles, by the Extended Cutting Angle Method or by annealing (Koch 2008)."""

from dataclasses import replace

from bixel.datasets.errors import InputError
from bixel.pipeline.aims.limits import check_linear
from bixel.pipeline.job import starter
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import PLANNING_KEYS
from bixel.pipeline.job.method import Method, later
from bixel.pipeline.methods.angles.table import AnglesTable, filled
from bixel.pipeline.study.study import Study

_SEARCH = (
    '[search]\ncount = 5   # beams\nalgorithm = "annealing"   # or "ecam", which also estimates a lower bound\n'
    "noncoplanar = false\nmax_evaluations = 100   # sets of angles\n"
    "time_limit = 60   # seconds; --resume goes on from there"
)


def _is_linear(job: Job) -> bool:
    return isinstance(job.search, AnglesTable) and job.search.lower_level == "lp"


def _check(study: Study) -> Study:
    if _is_linear(study.job):
        check_linear(study.aims.tables, "The linear program of an angle search")
        if not all(named.limit.convex for named in study.limits):
            raise InputError('A linear program holds no dose-volume limit. Set lower_level = "fmo" under [search].')
    return study


def _ignores(job: Job) -> dict[str, str]:
    solver = "first_fluence " + "name line_search steps tolerance max_iterations placement" * _is_linear(job)
    annealing = isinstance(job.search, AnglesTable) and job.search.algorithm == "annealing"
    return {"solver": solver, "search": "gap memory_mb" * annealing, "robust": PLANNING_KEYS}


METHOD = Method(
    plan=later(__name__, "plan.plan_angles"),
    starter=lambda case: replace(starter.usual(case), beams=starter.SEARCHED_BEAMS, more=[_SEARCH]),
    section=later(__name__, "section.angle_search"),
    search=AnglesTable,
    fill=filled,
    check=_check,
    ignores=_ignores,
    needs_matrices=_is_linear,
    derives=lambda job: not _is_linear(job),
    makes_directions=True,
    steps="Solves",
    demos={
        "angles": (
            "Continuous beam angles by ECAM: Problem 1 of Koch (2008), a U-shaped target in a cylinder",
            {
                "case": "phantom:cylinder",
                "objective": [
                    {"structure": "Target", "dose": 0, "over": 1, "power": 1},
                    {"structure": "Organ", "dose": 0, "over": 1, "power": 1},
                    {"structure": "Body", "dose": 0, "over": 1, "power": 1, "exclude": ["Target", "Organ"]},
                ],
                "limit": [{"structure": "Target", "min": 60}],
                "search": {"fixed": [180], "ranges": [[0, 119], [240, 359]], "alpha": 4, "max_evaluations": 360},
            },
        ),
    },
)
