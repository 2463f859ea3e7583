"""The figures of any dose on any case."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from bixel.datasets.case import Case, PathLike
from bixel.datasets.dose import Dose
from bixel.datasets.errors import InputError
from bixel.datasets.reference_dose import read_dose
from bixel.datasets.sources import open_case
from bixel.datasets.toml_tables import Count, Positive, Table, input_error
from bixel.datasets.volumes import finite_array
from bixel.pipeline.aims.prescription import checked_prescription
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.result import Result


class _Course(Table):
    prescription: dict[str, Positive] = {}
    fractions: Count | None = None


def evaluate(
    case: Case | PathLike,
    dose: ArrayLike | Result | PathLike | Sequence[PathLike],
    *,
    prescription: Mapping[str, float] | None = None,
    fractions: int | None = None,
) -> Evaluation:
    """A dose on a case's structures, to ask for `metric` and `dvh`.

    `dose` is an array of Gy on the case's grid; a result, for the dose that its verdict is on; or an RT Dose, NIfTI
    or NRRD file or OpenKBP's dose.csv, which is sampled on its own grid. Several files are summed. `prescription` (Gy
    for each target) and `fractions` take the place of the result's or the case's.
    """
    if not isinstance(case, Case | str | os.PathLike):
        raise InputError(f"Give a case or its path first, and then the dose. The first was a {type(case).__name__}.")
    case = case if isinstance(case, Case) else open_case(case)
    try:
        given = _Course.model_validate({"prescription": prescription, "fractions": fractions})
    except ValidationError as error:
        raise input_error(error, "bixel.evaluate") from None
    doses, fractions = checked_prescription(case, given.prescription), given.fractions
    if isinstance(dose, Result):
        if (dose.case.grid, dose.case.shape) != (case.grid, case.shape):
            raise InputError("The result is on another grid than the case. Evaluate it on `result.case`.")
        own = dose.evaluation
        return Evaluation(case, own.dose, doses or dose.summary.get("prescription"), fractions or own.fractions)
    listed = dose if isinstance(dose, list | tuple) else [dose]
    if paths := [path for path in listed if isinstance(path, str | os.PathLike)]:
        if len(paths) < len(listed):
            raise InputError("The dose is a list of files and of other things. Give files alone, or one array.")
        return Evaluation(case, read_dose(paths, case), doses, fractions)
    values = finite_array(dose, "The dose")
    if values.shape not in (case.shape, (case.voxels,)):
        raise InputError(f"The dose has the shape {values.shape}. Give it on the case's grid, as {case.shape}.")
    if values.min() < -1e-6 * values.max():
        raise InputError(f"The dose goes down to {values.min():g} Gy. Give one that is nowhere negative.")
    return Evaluation(case, Dose(values.astype(np.float64).clip(0).reshape(case.shape)), doses, fractions)
