"""The least change of limits that conflict (Ketabchi, Moosaei and Xiao 2013)."""

from collections.abc import Sequence

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.limits import NamedLimit
from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.job import starter
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import PLANNING_KEYS, RepairTable
from bixel.pipeline.job.method import Method, later
from bixel.pipeline.study.study import Study


def _fill(job: Job, _: Case) -> Job:
    if not job.limit:
        raise InputError('method = "repair" has nothing to repair. Add [[limit]] tables with min or max.')
    table = job.repair or RepairTable()
    optimise = bool(job.objective or job.prescription) if table.optimise is None else table.optimise
    return job.model_copy(update={"repair": table.model_copy(update={"optimise": optimise})})


def _aims(job: Job, limits: Sequence[NamedLimit]) -> Aims | None:
    """With nothing to optimise, the objective is the size of the change."""
    if job.repair and job.repair.optimise:
        return None
    labels = tuple(f"{named.text.replace(named.structure, named.structure + ':', 1)}, ½‖r‖²" for named in limits)
    return Aims(tuple(named.limit.halved() for named in limits), labels, (), {})


def _check(study: Study) -> Study:
    if not study.limits:
        raise InputError("There is nothing to repair: every dose meets a minimum of 0. Add a limit above that.")
    return study


def _ignores(job: Job) -> dict[str, str]:
    delivery = "mlc segments min_mu min_area_cm2 max_seconds" * bool(job.repair and job.repair.apertures)
    return {
        "solver": "stop_below " + "rounds " * (not (job.repair and job.repair.optimise)) + "seed" * (not job.robust),
        "robust": PLANNING_KEYS,
        "delivery": delivery,
    }


METHOD = Method(
    plan=later(__name__, "plan.plan_repair"),
    starter=starter.limited,
    fill=_fill,
    aims=_aims,
    check=_check,
    ignores=_ignores,
    needs_matrices=lambda job: bool(job.repair and job.repair.apertures),
    starts=lambda job: not (job.repair and job.repair.apertures),
    has_leaves=lambda job: bool(job.repair and job.repair.apertures),
    takes=("repair",),
    demos={
        "repair": (
            "The least change of conflicting limits: the prostate of Ketabchi et al. (2013), with 54 apertures",
            {
                "case": "phantom:prostate",
                "limit": [
                    {"structure": "PTV", "min": 78, "max": 90},
                    {"structure": "CTV", "min": 81, "max": 90},
                    {"structure": "Rectum", "max": 80},
                    {"structure": "Bladder", "max": 80},
                ],
                "repair": {"apertures": 54},
            },
        ),
    },
)
