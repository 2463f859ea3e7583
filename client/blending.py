"""A mix of a Pareto cohort's plans, as a plan that can be delivered."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bixel.client import problem, run
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import PathLike
from bixel.pipeline.cohort import Cohort
from bixel.pipeline.evaluation.summed import pointwise
from bixel.pipeline.result import Result
from bixel.pipeline.runs.cohort_folder import stored_cohort


def blend(
    cohort: Cohort,
    shares: Mapping[Any, float],
    output: PathLike | None,
    *,
    arcs: bool,
    segments: int | None,
    overwrite: bool,
) -> Result:
    """Fluences add up, so sliding windows deliver the mix itself. Leaves do not, so they mimic its dose."""
    asked = stored_cohort(cohort.folder)
    if not asked.pareto:
        raise InputError(f"Only the plans of a job with [pareto] can be blended, and that of {cohort.folder} has none.")
    if arcs and segments:
        raise InputError("A blend is either arcs or segments. Choose one.")
    if segments and asked.method == "vmat":
        raise InputError("These plans are arcs, so their blend is too. Leave out `segments`.")
    parts = _parts(cohort, shares)
    job = asked._given({"output", "cluster", "start_from"})
    job["pareto"] = {"between": asked.pareto.between, "weights": [0] * len(asked.pareto.between)}
    if asked.method == "fmo" and not (arcs or segments or asked.delivery._few_segments or asked.delivery.normalise):
        job.get("robust", {}).pop("optimise", None)
        with problem(job) as own:
            if any(own.beams != plan.beams for _, plan in parts):
                raise InputError(f"The case or the machine has changed since {cohort.folder} ran. Resume it first.")
            return own.deliver(sum(w * np.concatenate(plan.fluence) for w, plan in parts), output, overwrite=overwrite)
    job |= {"mimic": {"dose": _mixed(parts), "exactly": True}, "output": output, "objective": [], "derive": None}
    job["beams"] = {"targets": list(parts[0][1].summary["prescription"])} | job.get("beams", {})
    if arcs and asked.method != "vmat":
        job["method"] = "vmat"
        job["beams"] = {k: v for k, v in job["beams"].items() if k not in ("gantry", "couch", "collimator")}
        job["delivery"] = {k: v for k, v in job.get("delivery", {}).items() if k not in ("segments", "levels")}
    else:
        job["delivery"] = job.get("delivery", {}) | ({"segments": segments} if segments else {})
        job["start_from"] = max(parts, key=lambda part: part[0])[1].folder
    result = run(job, overwrite=overwrite)
    assert isinstance(result, Result)
    return result


def _mixed(parts: list[tuple[float, Result]]) -> Result:
    """A result, since an array would lack the dose between the voxel centres."""
    shares = np.array([share for share, _ in parts])
    dose = pointwise(
        [plan.evaluation.courses[0] for _, plan in parts], lambda own: np.tensordot(shares, own, 1), linear=True
    ).dose
    return replace(parts[0][1], folder=None, dose=dose.values, sequenced_dose=None, judged=dose, earlier=())


def _parts(cohort: Cohort, shares: Mapping[Any, float]) -> list[tuple[float, Result]]:
    values = list(shares.values()) if isinstance(shares, Mapping) else []
    if not (all(isinstance(own, numbers.Real) and 0 <= own < math.inf for own in values) and sum(values) > 0):
        raise InputError("A blend needs rows and their shares, which are not negative, such as {0: 0.5, 3: 0.5}.")
    for row in shares:
        if not (isinstance(row, str) or (isinstance(row, numbers.Integral) and 0 <= int(row) < len(cohort))):
            raise InputError(f"{cohort.folder} has no row {row!r}. Its rows are 0 to {len(cohort) - 1}.")
    return [(share / sum(values), cohort.result(row)) for row, share in shares.items() if share]
