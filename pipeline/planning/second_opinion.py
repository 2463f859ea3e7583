"""What a summary says of a Monte Carlo dose: how sure its figures are, and how it differs from Bixel's own."""

from dataclasses import replace
from typing import Any

import numpy as np
from dask.system import CPU_COUNT

from bixel.datasets.anatomy.dose import Dose
from bixel.pipeline.delivery.tally import GROUPS, Tally
from bixel.pipeline.evaluation import gamma
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.planning.assessment import Assessment
from bixel.workers.threads import in_threads

Lines = list[dict[str, Any]]

SURE = 2.3  # standard errors. With ten groups, noise moves a figure further once in twenty times


def with_noise(seen: Assessment, tally: Tally, goals: Lines, limits: Lines) -> tuple[Lines, Lines]:
    """A figure's uncertainty is how far noise moves it. So it counts, too, that noise only ever raises a maximum."""

    def margins(dose: Dose) -> list[float]:
        own = replace(seen, judged=Evaluation(seen.study.case, dose))
        values = (own.total.value(goal) - goal.requirement.bound for goal in seen.study.every_goal)
        return [*np.nan_to_num(list(values), posinf=1e9).tolist(), *(float(excess.max()) for excess in own.excess)]

    found = np.array(margins(tally.dose))
    others = np.array(in_threads(lambda group: margins(tally.noisier(group)), range(GROUPS), CPU_COUNT))
    errors = np.sqrt(np.square(others - found).mean(axis=0))
    lines = [
        line | {"uncertainty": error, "within_noise": abs(margin) < SURE * error}
        for line, margin, error in zip((*goals, *limits), found.tolist(), errors.tolist(), strict=True)
    ]
    return lines[: len(goals)], lines[len(goals) :]


def against_own_engine(seen: Assessment, tally: Tally) -> dict[str, Any]:
    case, own = tally.case, Evaluation(tally.case, tally.own_dose)
    names = [name for name, voxels in case.structures.items() if len(voxels)]
    passing = zip(gamma.CRITERIA, gamma.percent_passing(case, own.dose.values, tally.dose.values), strict=True)
    rates = {f"{percent}%/{mm} mm": rate for (percent, mm), rate in passing}
    means = [{"structure": name, "monte_carlo_gy": seen.judged.mean(name), "own_gy": own.mean(name)} for name in names]
    return {"gamma": rates, "means": means}
