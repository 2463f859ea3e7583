"""`bixel.report`, which is also the `report` command."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.store.case import PathLike
from bixel.pipeline.cohort import Cohort, is_cohort
from bixel.pipeline.doses import GivenDose
from bixel.pipeline.files import REPORT
from bixel.pipeline.report import write_report
from bixel.pipeline.report.reference import reference_for
from bixel.pipeline.result import Result, result_of

Run = Result | Cohort | PathLike


def report(
    runs: Run | Iterable[Run],
    output: PathLike | None = None,
    *,
    reference: GivenDose | None = None,
    whole_anatomy: bool = False,
) -> Path:
    """Write the report of a result, a cohort or a run folder, and return its path. Several runs are compared.

    `output` is by default report.html in the run's folder, or in the current one for a result that has none; and
    comparison.html for several. A file that is no report is never replaced. `reference` is a dose to lay beside the
    first run's, in any form that `evaluate` takes.

    The page holds only the slices that the plans treat, and is blurred near the skin so that no face can be rendered
    from it. With `whole_anatomy` it holds all slices, sharp: pass it on as you would the CT.
    """
    listed = list(runs) if isinstance(runs, Iterable) and not isinstance(runs, str) else [runs]
    if cohort := next(filter(None, map(_cohort_folder, listed)), None):
        from bixel.pipeline.runs.cohort import report_again

        if len(listed) > 1 or reference is not None or output or whole_anatomy:
            raise InputError(f"{cohort} is a cohort, whose report takes no options. Name run folders inside it.")
        return report_again(cohort.resolve())
    if not (results := list(map(result_of, listed))):
        raise InputError("A report needs a plan. Name at least one run folder.")
    other = reference_for(results[0], reference) if reference is not None or len(results) == 1 else None
    for note in other.summary["warnings"] if other else ():
        warnings.warn(note, InputWarning, stacklevel=2)
    usual = (results[0].folder or Path()) / REPORT if len(results) == 1 else "comparison.html"
    path = Path(output or usual).expanduser().resolve()
    write_report(results, path, other, whole_anatomy=whole_anatomy)
    return path


def _cohort_folder(run: object) -> Path | None:
    if isinstance(run, str | os.PathLike):
        return folder if is_cohort(folder := Path(run).expanduser()) else None
    return run.folder if isinstance(run, Cohort) else None
