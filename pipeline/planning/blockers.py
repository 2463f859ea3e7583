"""What stands in the way of each goal that a plan misses."""

from dataclasses import replace

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.pipeline.planning.model import RunModel
from bixel.solvers.optimise.search import Search, Trial
from bixel.solvers.terms import Term

LEAST_SHARE = 0.2  # of the strongest pull against a goal: a weaker one is not in its way


def blockers(model: RunModel, search: Search, best: Trial) -> dict[int, str]:
    """At the optimum, the pulls on the open beamlets cancel, so relaxing what takes up a goal's pull brings it nearer.

    That is a limit or another goal; or, if none takes up much of it, a part of the objective.
    """
    run, problem = model.solving.run, model.problem
    missed = [n for n, bound in enumerate(model.bounds) if bound.goal is not None and best.misses[n] > 0]
    if not (missed and best.judgement) or run.pool.stop.is_set():
        return {}
    z, fluence = best.judgement.dose, model.controls.fluence(best.x)

    def pull(*terms: Term) -> Floats:
        y = np.zeros(len(z))
        if not sum(term.add(z, 0.0, y) for term in terms):
            return np.zeros(len(fluence))
        return np.asarray(model.solving.placed.gradient(y, False) * (fluence > 0))

    pulls = list(map(pull, problem.terms(search.pressures, best.judgement.limits)))
    labelled = list(zip(run.study.aims.term_labels, run.study.aims.terms, strict=True))
    costs = {label: pull(*(t for own, t in labelled if own == label)) for label in dict(labelled)}
    found = {}
    for n in missed:
        own = pulls[n] if pulls[n].any() else pull(replace(best.judgement.limits[n], excused=0))
        of_bounds = [(-float(own @ other), bound.name) for other, bound in zip(pulls, problem.bounds, strict=True)]
        of_costs = [(-float(own @ other), f"the objective {label}") for label, other in costs.items()]
        strongest = max(*of_bounds, *of_costs)
        force, name = max(of_bounds) if max(of_bounds)[0] >= LEAST_SHARE * strongest[0] else strongest
        if force > 0 and (place := model.bounds[n].goal) is not None:
            found[place] = name
    return found
