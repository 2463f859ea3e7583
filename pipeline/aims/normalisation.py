"""The goal that a plan is scaled to meet exactly."""

import re
from collections.abc import Sequence

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goal_terms import dvh_point
from bixel.pipeline.aims.goals import EQD2, Goal, prescribed_goal
from bixel.pipeline.job.tables import NormaliseTable


def bind_normalisation(
    case: Case, table: NormaliseTable, goals: Sequence[Goal], doses: dict[str, float], fractions: int | None
) -> Goal:
    """An "=" takes the side of the job's own goal on that bound, so that rounding cannot lose it."""

    def bound(comparison: str) -> Goal:
        text = table.require
        if not re.search("[<>≤≥⩽⩾≦≧]", text):
            text = re.sub(rf"(?i)(?:{EQD2.pattern})|=+", lambda m: comparison if m[0][0] == "=" else m[0], text)
        try:
            return prescribed_goal(case, table.structure, text, doses, fractions)
        except InputError as error:
            raise InputError(f"[delivery] normalise: {str(error).replace(text, table.require)}") from None

    goal = bound(">=")
    if not goal.requirement.is_plain or not dvh_point(goal)[0]:
        raise InputError(
            f"[delivery] normalise cannot scale a plan to {table.require!r}. Give a D, a V or a physical mean, with a "
            "dose above 0."
        )
    twins = (own for own in goals if (own.structure, dvh_point(own)) == (goal.structure, dvh_point(goal)))
    return next((bound(own.requirement.comparison) for own in twins), goal)
