"""The metrics that [pareto] trades against each other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goal_terms import wants_more
from bixel.pipeline.aims.goals import Goal, metric_goal
from bixel.pipeline.job.pareto_table import ParetoTable


@dataclass(frozen=True)
class Traded:
    name: str  # as the job has it
    metric: Goal  # whose value is the metric
    sign: int  # 1 where less is better
    weight: float  # its share of all

    def line(self, value: float) -> dict[str, Any]:
        """For the summary."""
        asked = self.metric.requirement
        named = {"name": self.name, "structure": self.metric.structure, "metric": asked.name, "unit": asked.unit}
        return named | {"sign": self.sign, "weight": self.weight, "value": value}


def same_metric(first: Goal, second: Goal) -> bool:
    def key(goal: Goal) -> tuple[object, ...]:
        own = goal.requirement
        return goal.structure, own.metric, own.at, own.at_unit, own.alpha_beta, own.parameters

    return key(first) == key(second)


def bind_traded(
    case: Case, table: ParetoTable, goals: Sequence[Goal], doses: dict[str, float], fractions: int | None
) -> tuple[Traded, ...]:
    weights, traded = table.weights or [1.0] * len(table.between), []
    for name, weight in zip(table.between, weights, strict=True):
        metric = _metric(case, name, doses, fractions)
        asked = next((goal for goal in goals if same_metric(goal, metric)), None)
        more = wants_more(asked) if asked else metric.structure in doses and _is_of_bulk(metric, doses)
        traded.append(Traded(name, metric, -1 if more else 1, weight / (sum(weights) or 1)))
    return tuple(traded)


def _metric(case: Case, name: str, doses: dict[str, float], fractions: int | None) -> Goal:
    """A structure's name may have spaces, and so may a metric."""
    cuts = [space.start() for space in re.finditer(r"\s+", name) if case.has_structure(name[: space.start()])]
    try:
        structure, metric = (name[: cuts[-1]], name[cuts[-1] :]) if cuts else name.strip().rpartition(" ")[::2]
        if not structure:
            raise InputError('Give a structure and a metric, as in "Parotid Dmean".')
        goal = metric_goal(case, structure, metric.strip(), doses, fractions)
    except InputError as error:
        raise InputError(f"[pareto] cannot trade {name!r}. {error}") from None
    if goal.requirement.metric not in ("D", "V", "mean", "gEUD") or goal.requirement.alpha_beta:
        raise InputError(f"[pareto] cannot trade {name!r}. Choose a D, a V, a mean or a gEUD of the physical dose.")
    return goal


def _is_of_bulk(metric: Goal, doses: dict[str, float]) -> bool:
    """Of a target: whether it tells how well that is covered, and not how hot it is."""
    asked = metric.requirement
    if asked.metric == "V":
        return metric.to_gy(asked.at) <= doses[metric.structure]
    return metric.to_percent(asked.at) >= 50 if asked.metric == "D" else metric.exponent <= 1
