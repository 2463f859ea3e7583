"""A plan's beams in each scenario of a job: shifted and computed, or imported under a name."""

from bixel.datasets.beam import Beam
from bixel.datasets.case import Case
from bixel.datasets.errors import InputError, suggest
from bixel.pipeline.job.limit_tables import RobustTable
from bixel.pipeline.planning.beams import Candidate


def check_scenarios(case: Case, table: RobustTable, candidates: list[Candidate]) -> None:
    names = sorted({beam.scenario for beam in case.imported if beam.scenario is not None})
    imported = any(isinstance(candidate, Beam) for candidate in candidates)
    for scenario in table.scenarios:
        if scenario.name is not None and scenario.name not in names:
            raise InputError(f"The case has no scenario {scenario.name!r}. {suggest(scenario.name, names)}")
        if scenario.name is not None and not imported:
            raise InputError(
                f"The scenario {scenario.name!r} belongs to the imported beams, and the job computes its own."
            )
        if scenario.shift_mm and imported:
            raise InputError(
                "Imported matrices cannot be shifted. Give each scenario's matrices to Case.from_matrices and name them"
                + ", or set machine under [beams] to compute the beams." * case.has_image
                + "." * (not case.has_image)
            )


def named_beams(case: Case, beams: tuple[Beam, ...], name: str) -> list[Beam]:
    nominal = [beam.key for beam in case.imported if beam.scenario is None]
    others = [beam for beam in case.imported if beam.scenario == name]
    return [others[nominal.index(beam.key)] for beam in beams]
