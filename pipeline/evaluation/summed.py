"""Several courses on one patient. Physical doses add up as they are, and EQD2 and BED course by course."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats, Singles
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import Case
from bixel.pipeline.aims.goals import Goal
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.evaluation.goals import value_of


def course_of(case: Case, dose: Dose, fractions: int | None) -> Evaluation:
    """An earlier one. The case's own number of fractions says nothing of it."""
    course = Evaluation(case, dose)
    course.fractions = fractions
    return course


def pointwise(parts: Sequence[Evaluation], function: Callable[[list[Floats]], Floats], *, linear: bool) -> Evaluation:
    """A function of the parts' doses at each point. Only if it is `linear` may it be interpolated in their place."""
    case, refinement = parts[0].case, next((own.dose.refinement for own in parts if own.dose.fine is not None), None)
    values = function([own.dose.values.reshape(case.shape) for own in parts])

    def at_nodes(part: Evaluation) -> Floats:
        assert refinement
        own, fine = part.dose.refinement, part.dose.fine
        same = own and fine is not None and np.array_equal(own.nodes, refinement.nodes)
        return np.asarray(fine, dtype=np.float64) if same else part.at(refinement.points_mm)

    def at(points_mm: Singles) -> Floats:
        return function([own.at(points_mm) for own in parts])

    fine = function(list(map(at_nodes, parts))) if refinement else None
    interpolated = not case.grid or (linear and not any(own.dose.source for own in parts))
    return Evaluation(case, Dose(values, refinement, fine, None if interpolated else at))


def added(parts: Sequence[Evaluation]) -> Evaluation:
    return parts[0] if len(parts) == 1 else pointwise(parts, lambda doses: np.asarray(sum(doses)), linear=True)


def converted(goal: Goal, courses: Sequence[Evaluation]) -> Evaluation:
    """The sum in the goal's EQD2 or BED, and in its unit."""
    each = [_in_course(goal, course) for course in courses]
    return pointwise(
        courses, lambda doses: np.asarray(sum(g.from_gy(gy) for g, gy in zip(each, doses, strict=True))), linear=False
    )


def _in_course(goal: Goal, course: Evaluation) -> Goal:
    if goal.requirement.alpha_beta and not course.fractions:
        raise InputError(
            f"{goal.structure} {goal.requirement.name} needs each course's number of fractions, and one is not known. "
            "Give `fractions`."
        )
    return replace(goal, fractions=course.fractions)


def earlier_doses(goal: Goal, courses: Sequence[Evaluation], exclude: Sequence[str] = ()) -> Floats | float:
    """Their sum at the structure's samples, as `Goal.from_gy` gives doses."""
    return sum(_in_course(goal, own).from_gy(own.doses(goal.structure, exclude)[0]) for own in courses)


def beneath(goal: Goal | None, earlier: Sequence[Evaluation]) -> Evaluation:
    """What the earlier courses have used up of a D or a V, as a dose in this course's fractions.

    This course's dose passes the goal's physical dose with it just where the sum passes the goal's own.
    """
    if not (goal and goal.requirement.alpha_beta and goal.requirement.is_plain):
        return added(earlier)
    level = goal.requirement.at if goal.requirement.metric == "V" else goal.requirement.bound

    def used(doses: list[Floats]) -> Floats:
        left = level - doses[0]
        return np.asarray(goal.to_gy(level) - np.sign(left) * goal.to_gy(np.abs(left)))

    return pointwise([converted(goal, earlier)], used, linear=False)


class Summed(Evaluation):
    """`own` is the course that has the prescription. An index, or a goal with no `prior`, is of that alone."""

    def __init__(self, own: Evaluation, earlier: Sequence[Evaluation]) -> None:
        super().__init__(own.case, added([own, *earlier]).dose, own.prescription, own.fractions)
        self._own, self._earlier = own, tuple(earlier)

    @property
    def courses(self) -> tuple[Evaluation, ...]:
        return self._own, *self._earlier

    def value(self, goal: Goal, exclude: Sequence[str] = ()) -> float:
        asked = goal.requirement
        if not goal.prior or (asked.is_index and self._own.prescription):
            return self._own.value(goal, exclude)
        if not asked.alpha_beta:
            return super().value(goal, exclude)
        if not asked.is_plain:
            own = self._own.doses(goal.structure, exclude)[0]
            return value_of(_in_course(goal, self._own), own, earlier_doses(goal, self._earlier, exclude))
        units = {"at_unit" if asked.metric == "V" else "unit": "Gy"}  # so that nothing is converted again
        plain = replace(goal, requirement=replace(asked, alpha_beta=None, **units))  # type: ignore[arg-type]
        return converted(goal, self.courses).value(plain, exclude)
