"""A dose as a user gives it, placed on a case: an array, a file, a result, a run folder, or a list that adds up."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.anatomy.reference_dose import read_dose
from bixel.datasets.anatomy.volumes import finite_array
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case, PathLike
from bixel.datasets.store.sameness import same_density
from bixel.datasets.store.sources import open_case
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.files import SUMMARY
from bixel.pipeline.result import Result

OneDose = ArrayLike | Result | Evaluation | PathLike
GivenDose = OneDose | Sequence[OneDose]

_FORMS = "Give an array of Gy, a dose file, a result, a run folder, or a list of these."


def dose_on(case: Case, given: GivenDose) -> Evaluation:
    """The sum of the doses. One result keeps its prescription and its fractions, which a sum has none of."""
    parts = [Result.open(part) if _is_run_folder(part) else part for part in _parts(case, given)]
    paths = [part for part in parts if isinstance(part, str | os.PathLike)]
    placed = [_placed(case, part) for part in parts if not isinstance(part, str | os.PathLike)]
    if paths:  # together, so that no beam counts twice
        placed.append(Evaluation(case, read_dose(paths, case)))
    if len(placed) == 1:
        return placed[0]
    values = sum((part.dose.values.reshape(case.shape) for part in placed), start=np.zeros(case.shape))

    def summed(points_mm: Singles) -> Floats:
        """Each dose as finely as it is known."""
        return np.asarray(np.sum([part.at(points_mm) for part in placed], axis=0))

    return Evaluation(case, Dose(values, source=summed))


def case_of(given: object) -> Case:
    """A case, or that of a store, a source, a result or a run folder."""
    if isinstance(given, str | os.PathLike):
        return Result.open(given).case if _is_run_folder(given) else open_case(given)
    if not isinstance(given, Case | Result):
        raise InputError(f"Give a case or its path first. The first argument was a {type(given).__name__}.")
    return given if isinstance(given, Case) else given.case


def _is_run_folder(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and (Path(given).expanduser() / SUMMARY).is_file()


def same_anatomy(case: Case, other: Case) -> bool:
    """Whether a dose that was calculated on one holds on the other. Their structures may differ."""
    if case.id == other.id:
        return True
    if (case.grid, case.shape) != (other.grid, other.shape):
        return False
    if case.image and other.image:
        return same_density(case.image, other.image)
    ours, theirs = ({beam.key for beam in one.imported} for one in (case, other))
    return bool(ours) and ours == theirs


def _parts(case: Case, given: Any) -> list[Any]:
    """A list is of doses, unless it spells out one array."""
    if not isinstance(given, list | tuple):
        return [given]
    if not given:
        raise InputError(f"The list of doses is empty. {_FORMS}")
    first = given[0]
    is_dose = isinstance(first, Result | Evaluation | str | os.PathLike) or np.size(first) == case.voxels
    return list(given) if is_dose else [given]


def _placed(case: Case, part: Any) -> Evaluation:
    if not isinstance(part, Result | Evaluation):
        return Evaluation(case, Dose(_array(case, part)))
    own = part.evaluation if isinstance(part, Result) else part
    if not same_anatomy(case, own.case):
        other = "other anatomy, or with other densities," if own.case.grid == case.grid else "another grid"
        raise InputError(
            f"The dose was calculated on {other} than the case {case.name!r}, so it does not hold there. "
            'Calculate the plan again on this case, with method = "recalculate".'
        )
    return Evaluation(case, own.dose, own.prescription, own.fractions)


def _array(case: Case, given: Any) -> Floats:
    if not (isinstance(given, list | tuple) or hasattr(given, "__array__")):
        raise InputError(f"The dose is a {type(given).__name__}. {_FORMS}")
    values = finite_array(given, "The dose")
    if values.shape not in (case.shape, (case.voxels,)):
        raise InputError(f"The dose has the shape {values.shape}. Give it on the case's grid, as {case.shape}.")
    if values.min() < -1e-6 * values.max():
        raise InputError(f"The dose goes down to {values.min():g} Gy. Give one that is nowhere negative.")
    return values.astype(np.float64).clip(0).reshape(case.shape)
