"""A dose as a user gives it, placed on a case: an array, a file, a result, a run folder, or a list that adds up."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.anatomy.reference_dose import dose_of_cube, read_dose
from bixel.datasets.anatomy.volumes import finite_array
from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.importers.openkbp import is_from_openkbp
from bixel.datasets.store.arrays import digest, staged, write_group
from bixel.datasets.store.case import Case, PathLike
from bixel.datasets.store.sameness import same_density
from bixel.datasets.store.sources import open_case, writable_cache
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.summed import Summed, added
from bixel.pipeline.files import DOSES, JOB, SUMMARY, write_summary, write_whole
from bixel.pipeline.result import Result, write_result

OneDose = ArrayLike | Result | Evaluation | PathLike
GivenDose = OneDose | Sequence[OneDose]

ASTRAY = 0.3  # of its maximum: a dose that gives no target more is likely to be misplaced
_FORMS = "Give an array of Gy, a dose file, a result, a run folder, or a list of these."


def dose_on(case: Case, given: GivenDose, layout: str | None = None) -> Evaluation:
    """The sum of the doses. One result keeps its prescription and its fractions, which a sum has none of."""
    seen, notes = noted_dose_on(case, given, layout)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=3)
    return seen


def noted_dose_on(
    case: Case, given: GivenDose, layout: str | None = None, *, of_targets: bool = True
) -> tuple[Evaluation, list[str]]:
    """With what is doubtful about it. `of_targets` says that it is meant to treat the case's targets."""
    if layout not in (None, "openkbp"):
        raise InputError(f'There is no layout {layout!r}. Leave it out for (z, y, x), or give "openkbp".')
    seen = _summed(case, [_opened(part) for part in _parts(case, given)], layout, notes := list[str]())
    return seen, list(dict.fromkeys([*notes, *(_astray(case, seen.dose.values) if of_targets else ())]))


def _astray(case: Case, values: Floats) -> Iterator[str]:
    means = [values.ravel()[voxels].mean() for name in case.targets if len(voxels := case.structures[name])]
    if means and max(means) <= ASTRAY * values.max():
        hint = 'For an OpenKBP cube, give layout = "openkbp".' if is_from_openkbp(case) else "Arrays are (z, y, x)."
        yield (
            f"The dose misses the targets: it reaches {values.max():.3g} Gy, and none has a mean over {max(means):.3g} "
            f"Gy. Check that it is this patient's. {hint}"
        )


def stored(dose: Any) -> str:
    """A path that stands for a dose in memory. Unless it is a run folder, it lies in the cache."""
    if isinstance(dose, Result) and dose.folder and _is_run_folder(dose.folder):
        return str(dose.folder)
    seen = dose.evaluation.courses[0] if isinstance(dose, Result) else dose
    values = _numbers(seen.dose.values if isinstance(seen, Evaluation) else seen)
    folder = writable_cache(DOSES) / digest(values, list(values.shape), type(dose).__name__)
    if not folder.is_dir():
        with staged(folder) as scratch:
            write_group(scratch, {}, {})
            if isinstance(dose, Result):
                write_result(dose, scratch)
                write_whole(scratch / JOB, dose.job_text.encode())
                write_summary(scratch, dose.summary)
            else:
                np.save(scratch / "dose.npy", values)
    os.utime(folder)  # the cache is pruned by the date of last use
    return str(folder if isinstance(dose, Result) else folder / "dose.npy")


def _opened(part: Any) -> Any:
    if _is_run_folder(part):
        return Result.open(part)
    if not (isinstance(part, str | os.PathLike) and Path(part).suffix == ".npy"):
        return part
    try:
        return np.load(Path(part).expanduser(), allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"Cannot read the dose {part}: {getattr(error, 'strerror', None) or error}.") from None


def _summed(case: Case, parts: list[Any], layout: str | None, notes: list[str]) -> Evaluation:
    """Each result is a course. Arrays and files are one together, whose fractions are not known."""
    courses = [_placed(case, part, notes) for part in parts if isinstance(part, Result | Evaluation)]
    paths = [part for part in parts if isinstance(part, str | os.PathLike)]
    arrays = (_numbers(part) for part in parts if not isinstance(part, Result | Evaluation | str | os.PathLike))
    doses = [dose_of_cube(own, case) if layout else Dose(_on_grid(case, own)) for own in arrays]
    if paths:  # together, so that no beam counts twice
        doses.append(read_dose(paths, case, notes))
    if doses:
        courses.append(added([Evaluation(case, dose) for dose in doses]))
        courses[-1].fractions = None
    if len(courses) == 1:
        return courses[0]
    courses[0].prescription = {}
    return Summed(courses[0], courses[1:])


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
    is_dose = (
        isinstance(first, Result | Evaluation | str | os.PathLike)
        or np.size(first) == case.voxels
        or np.ndim(first) >= 3
    )
    return list(given) if is_dose else [given]


def _placed(case: Case, part: Result | Evaluation, notes: list[str]) -> Evaluation:
    own = part.evaluation.courses[0] if isinstance(part, Result) else part
    if isinstance(part, Result) and part.earlier:
        notes.append("A run that was planned on top of earlier courses counts with its own dose alone. List those too.")
    if not same_anatomy(case, own.case):
        other = "other anatomy, or with other densities," if own.case.grid == case.grid else "another grid"
        raise InputError(
            f"The dose was calculated on {other} than the case {case.name!r}, so it does not hold there. "
            'Calculate the plan again on this case, with method = "recalculate".'
        )
    return Evaluation(case, own.dose, own.prescription, own.fractions)


def _numbers(given: Any) -> Floats:
    if not (isinstance(given, list | tuple) or hasattr(given, "__array__")):
        raise InputError(f"The dose is a {type(given).__name__}. {_FORMS}")
    values = finite_array(given, "The dose")
    if values.size and values.min() < -1e-6 * values.max():
        raise InputError(f"The dose goes down to {values.min():g} Gy. Give one that is nowhere negative.")
    return values.astype(np.float64).clip(0)


def _on_grid(case: Case, values: Floats) -> Floats:
    if values.shape not in (case.shape, (case.voxels,)):
        hint = ' For an OpenKBP cube, give layout = "openkbp".' * is_from_openkbp(case)
        raise InputError(f"The dose has the shape {values.shape}. Give it on the case's grid, as {case.shape}.{hint}")
    return values.reshape(case.shape)
