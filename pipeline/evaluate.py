"""The figures of any dose on any case."""

from collections.abc import Mapping

from pydantic import ValidationError

from bixel.datasets.store.case import Case, PathLike
from bixel.datasets.tables.toml_tables import Count, Positive, Table, input_error
from bixel.pipeline.aims.prescription import checked_prescription
from bixel.pipeline.doses import GivenDose, case_of, dose_on
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.result import Result


class _Course(Table):
    prescription: dict[str, Positive] = {}
    fractions: Count | None = None


def evaluate(
    case: Case | Result | PathLike,
    dose: GivenDose,
    *,
    prescription: Mapping[str, float] | None = None,
    fractions: int | None = None,
    layout: str | None = None,
) -> Evaluation:
    """A dose on a case's structures, to ask for `metric` and `dvh`.

    `dose` is an array of Gy on the case's grid; a result or a run folder, for the dose that its verdict is on; an RT
    Dose, NIfTI or NRRD file or OpenKBP's dose.csv, which is sampled on its own grid; or a list of these, which add up.
    A result must be of the case's CT and densities, but may have other structures. With `layout="openkbp"`, arrays
    are that data set's cubes.

    `prescription` (Gy for each target) and `fractions` take the place of the one result's, or else of the case's. In a
    list, each result is a course with its own fractions, and EQD2 and BED add up course by course. Its arrays and files
    are one course together, of `fractions`.
    """
    case = case_of(case)
    try:
        given = _Course.model_validate({"prescription": prescription, "fractions": fractions})
    except ValidationError as error:
        raise input_error(error, "bixel.evaluate") from None
    doses, fractions = checked_prescription(case, given.prescription), given.fractions
    seen = dose_on(case, dose, layout)
    counts = [own.fractions for own in seen.courses]
    if len(counts) == 1 or (fractions and None not in counts and fractions != sum(filter(None, counts))):
        return Evaluation(case, seen.dose, doses or seen.prescription, fractions or seen.fractions)
    for own in seen.courses:
        own.fractions = own.fractions or fractions
    seen.prescription = doses or seen.prescription
    return seen
