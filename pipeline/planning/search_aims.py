"""One objective by which a search compares sets of beams, with the job's goals and limits in it.

Pressures that moved from set to set would make values incomparable. So they are found on the first set, and then held.
"""

from dataclasses import replace
from typing import Any

from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.planning.bounds import bounds_of
from bixel.pipeline.planning.controls import Controls
from bixel.pipeline.planning.model import RunModel
from bixel.pipeline.planning.solving import Solving, settings_of
from bixel.pipeline.study.study import Study
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.bounds import Pressure
from bixel.solvers.optimise.problem import Problem
from bixel.solvers.optimise.search import optimise
from bixel.solvers.optimise.tuning import Tuning
from bixel.solvers.state import State

Pressures = list[dict[str, Any]]


def is_steered(study: Study) -> bool:
    return bool(study.limits) or study.steered


def tuned(solving: Solving, objective: Objective, state: State, deadline: float) -> Pressures:
    bounds, tuning = bounds_of(solving.run.study), Tuning.of_search()
    model = RunModel(
        solving, Controls(solving.beams), objective, bounds, deadline, offered=lambda _: None, tuning=tuning
    )
    search = model.search_from(state, {})
    best = optimise(model.problem, model, search, settings_of(solving.table))
    return list(model.plan_of(search, best, None).memo["pressures"])


def search_aims(study: Study, pressures: Pressures) -> Aims:
    if not is_steered(study):
        return study.aims
    bounds = tuple(own.bound for own in bounds_of(study))
    problem = Problem(Objective(study.aims.terms), bounds, study.level, study.on_matrices)
    # Stored checkpoints may hold another kind of pressure.
    known = len(pressures) == len(bounds) and all(isinstance(own, dict) for own in pressures)
    held = [Pressure(**own) for own in pressures] if known else problem.first_pressures()
    terms = (*study.aims.terms, *problem.terms(held, [bound.limit for bound in bounds]))
    return replace(study.aims, terms=terms, term_labels=("",) * len(terms))
