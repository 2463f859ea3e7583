"""What a job's scenarios mean: for its beams, for its limits and for its objective."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from bixel.datasets.anatomy.grid import Indices
from bixel.datasets.errors import InputError, suggest
from bixel.datasets.store.beam import Beam
from bixel.datasets.store.blocks import padded
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.limits import NamedLimit, is_linear
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.limit_tables import RobustTable
from bixel.pipeline.job.method import Method
from bixel.pipeline.job.tables import BeamsTable, ObjectiveTable
from bixel.pipeline.study.beams import Candidate
from bixel.solvers.chance.envelope import ChanceLimit, Stacking
from bixel.solvers.chance.scenario_objective import ScenarioObjective, View
from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.solvers.terms import Term

if TYPE_CHECKING:
    from bixel.pipeline.study.study import Study

MOST_MARGIN_MM = 100.0
EXPONENT = 30.0  # of the smooth maximum. With 200, its ridge is too narrow for the kernels' precision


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


def room_for_shifts(job: Job, method: Method, filled: BeamsTable, costs: Sequence[ObjectiveTable]) -> BeamsTable | None:
    """[beams] with a margin that reaches the target wherever it moves, if that is to replace the usual one.

    `costs` are the job's own. Linear ones by chance are the program of Ólafsson and Wright, which has the usual margin.
    """
    how, shifts = method.optimises(job), [s.shift_mm for s in job.robust.scenarios if s.shift_mm] if job.robust else []
    if not (how and shifts) or filled.margin_mm is None or (job.beams and job.beams.margin_mm is not None):
        return None
    if how == "chance" and costs and all(map(is_linear, costs)):
        return None
    margin = round(filled.margin_mm + max(math.hypot(*shift) for shift in shifts), 1)
    return filled.model_copy(update={"margin_mm": min(margin, MOST_MARGIN_MM)})


def stacking_of(study: "Study") -> Stacking:
    table = study.job.robust
    assert table and table.fractions
    kappa = NormalDist().inv_cdf(1 - table.violation)
    return Stacking(np.array(table.probabilities), padded(len(study.case.order)), table.fractions, kappa)


def by_chance(study: "Study") -> list[NamedLimit]:
    """The study's limits, as ones that hold with a chance if the job asks for that."""
    if study.optimise != "chance":
        return study.limits
    stacking, both = stacking_of(study), not study.on_matrices  # the verdict is then on the unshifted dose too
    return [replace(named, limit=ChanceLimit.of(named.limit, stacking, unshifted=both)) for named in study.limits]


def target_rows(study: "Study") -> Indices:
    case = study.case
    names = list(study.prescription) or case.targets
    return case.rows(np.concatenate([case.order[:0], *(case.structures[name] for name in names)]))


def in_scenarios(study: "Study", objective: Objective, wishes: Sequence[Limit] = ()) -> ScenarioObjective:
    """The objective of a stacked dose. Its costs, and `wishes`, see the scenarios.

    Its goals and limits see the dose that they are judged on, so that steering can make them hold.
    """
    chance, stacking = study.optimise == "chance", stacking_of(study)
    in_target = np.zeros(stacking.rows, dtype=bool)
    in_target[target_rows(study)] = chance
    pairs: list[tuple[Term, View]] = []
    for term in objective.terms:
        if isinstance(term, ChanceLimit):
            pairs += [(term, View(term.sign)), *[(term, View.UNSHIFTED)] * term.unshifted]
        elif isinstance(term, Limit):
            pairs.append((term, View.UNSHIFTED))
        elif chance:  # as in the paper's 2.7: only an organ's threshold is to hold with the chance
            organ = term.penalty.dose and not term.penalty.under and not in_target[term.rows].all()
            pairs.append((term, View.HIGH if organ else View.EXPECTED))
        else:
            pairs.append((term, View.EACH))
    pairs += [(wish, View(wish.sign) if chance else View.EACH) for wish in wishes]
    return ScenarioObjective(
        tuple(term for term, _ in pairs),
        objective.smoothness,
        gain=objective.gain,
        offset=objective.offset,
        stacking=stacking,
        views=tuple(view for _, view in pairs),
        exponent=EXPONENT if study.optimise == "worst" else None,
    )
