"""Limits that hold although the patient moves (Ólafsson and Wright 2006)."""

from dataclasses import replace

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.limits import is_linear, least_doses
from bixel.pipeline.job import starter
from bixel.pipeline.job.file import Job, toml_value
from bixel.pipeline.job.limit_tables import RobustTable
from bixel.pipeline.job.method import Method, later
from bixel.pipeline.study.study import Study


def _starter(case: Case) -> starter.Starter:
    """Limits, costs, and shifts where beams can be computed."""
    doses, limits = starter.target_doses(case), starter.limited(case)
    others = [name for name, voxels in case.structures.items() if len(voxels) and name not in case.targets]
    costs = [{"structure": name, "dose": dose, "under": 3, "over": 3, "power": 1} for name, dose in doses.items()]
    costs += [{"structure": name, "dose": 0, "over": 1, "power": 1} for name in others]
    names = sorted({beam.scenario for beam in case.imported if beam.scenario})
    shifts = [[sign * 3 * (axis == moved) for axis in range(3)] for moved in range(3) for sign in (1, -1)]
    kinds = [{"name": name} for name in names] if case.imported else [{"shift_mm": shift} for shift in shifts]
    scenarios = "".join(f"    {toml_value(kind | {'probability': round(0.6 / len(kinds), 3)})},\n" for kind in kinds)
    fractions = case.defaults.get("delivery", {}).get("fractions", 30)
    robust = f"[robust]\nfractions = {fractions}\nviolation = 0.05   # the chance that a voxel may break a limit\n"
    robust += f"scenarios = [\n{scenarios}]"
    aims = [
        *limits.aims,
        "# Linear costs, as in the paper. A prescription alone would serve too.",
        *(starter.table("objective", cost) for cost in costs),
    ]
    return replace(limits, aims=aims, more=[robust])


def is_papers(study: Study) -> bool:
    """Whether the job is the paper's program 2.7, which has solvers of its own."""
    return _has_linear_costs(study.job) and not study.steered and all(named.limit.convex for named in study.limits)


def _has_linear_costs(job: Job) -> bool:
    return bool(job.objective) and all(map(is_linear, job.objective))


def _ignores(job: Job) -> dict[str, str]:
    linear = _has_linear_costs(job)
    solver = "name line_search steps first_fluence stop_below" if linear else "stop_below" * bool(job.limit)
    return {"solver": solver, "robust": "optimise" + " algorithm" * (not linear)}


def _check(study: Study) -> Study:
    if not study.aims.doses and not least_doses(study.limits):
        raise InputError(
            "Nothing asks for any dose. Give a prescription, or a target a [[limit]] with min or an `under` weight."
        )
    if _has_linear_costs(study.job) and study.was_set("robust", "algorithm") and not is_papers(study):
        assert study.job.robust
        if study.job.robust.algorithm != "auto":
            note = "[robust] algorithm is ignored: it takes no derived objectives, priorities or dose-volume limits."
            return replace(study, warnings=[*study.warnings, note])
    return study


METHOD = Method(
    plan=later(__name__, "plan.plan_robust"),
    starter=_starter,
    section="robust/section.html",
    fill=lambda job, _: job.model_copy(update={"robust": job.robust or RobustTable(courses=0)}),
    check=_check,
    ignores=_ignores,
    optimises=lambda job: None if job.robust and job.robust.nominal else "chance",
    needs_matrices=lambda job: _has_linear_costs(job) or not (job.objective or job.prescription),
    starts=lambda _: True,
    demos={
        "robust": (
            "Limits that hold although the patient moves: the nasopharynx of Ólafsson and Wright (2006), with 17 beams",
            {
                "case": "phantom:nasopharynx",
                "grid_mm": 3.6,
                "beams": {"gantry": [round(360 * beam / 17, 2) for beam in range(17)]},
                # The paper's cost of a Gy in a voxel, times the structure's thousands of voxels.
                "objective": [
                    {"structure": "CTV", "dose": 70, "under": 16, "over": 22, "power": 1},
                    {"structure": "PTV", "dose": 60, "under": 45, "over": 30, "power": 1},
                    {"structure": "Cord", "dose": 5, "over": 0.8, "power": 1},
                    {"structure": "Parotids", "dose": 25, "over": 9, "power": 1},
                    {"structure": "Normal", "dose": 0, "over": 57, "power": 1},
                ],
                "limit": [{"structure": "CTV", "min": 66, "max": 74}, {"structure": "PTV", "min": 55, "max": 74}],
                "robust": {
                    "fractions": 40,
                    "dose_error": 0.02,
                    "scenarios": [
                        {"shift_mm": shift, "probability": 0.17}
                        for shift in ([3.6, 0, 0], [-3.6, 0, 0], [0, -3.6, 0], [0, 3.6, 0])
                    ],
                },
            },
        ),
    },
)
