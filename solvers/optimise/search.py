"""The planning loop. Each round descends on the objective and the bounds' terms, and then reviews the plan:

1. Predict what delivery would give, by the model and its last correction.
2. Update each bound's pressure by that dose, which is the one that the descent answered to.
3. Judge the plan by its true dose, if the correction has gone stale or the plan seems done. Keep the best that was
   judged, and give each bound room for what the prediction got wrong.

It ends when the descent has settled, and the judged plan keeps every bound that is in reach.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.bounds import Kind, Pressure
from bixel.solvers.optimise.correction import Correction
from bixel.solvers.optimise.problem import Problem
from bixel.solvers.state import Settings, State
from bixel.solvers.terms import Vector

INTERRUPTIONS = ("time_limit", "max_iterations")


@dataclass(frozen=True, eq=False)
class Judgement:
    """What a plan's control points deliver."""

    dose: Vector  # true, on the model's rows
    limits: tuple[Limit, ...]  # the bounds', moved by what the dose of those rows does not tell of the finer one
    detail: Any = None  # the model's own


@dataclass(frozen=True, eq=False)
class Trial:
    x: Vector
    misses: Vector
    judgement: Judgement | None = None  # with none, the misses are a prediction


@dataclass
class Search:
    """All that the loop knows. The state's history is of the objective without the bounds' terms."""

    state: State
    pressures: list[Pressure]
    limits: tuple[Limit, ...]
    correction: Correction | None = None
    latest: Trial | None = None
    best: Trial | None = None  # of those that were judged
    settled: bool = False  # whether the last round changed the objective by less than the tolerance
    trust: float = 1.0  # it falls with each large surprise: rounds get shorter, and earlier judgements are remembered
    rounds: int = 0
    judgements: int = 0

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Search":
        return cls(state, problem.first_pressures(), tuple(bound.limit for bound in problem.bounds))


class Model(Protocol):
    """A plan's variables, and their dose."""

    rounded: bool  # whether delivery rounds the fluence. What that changes is noise; any other change is steady

    def descend(self, objective: Objective, state: State, settings: Settings) -> State: ...

    def doses(self, x: Vector) -> tuple[Vector, Vector]:
        """By the model: the dose that the descent sees, and that of the delivered plan."""

    def value(self, objective: Objective, x: Vector, z: Vector) -> float: ...

    def judge(self, x: Vector, modelled: Vector) -> Judgement:
        """`modelled` is the delivered plan's dose by the model."""

    def scaled(self, x: Vector, factor: float) -> Vector:
        """With all monitor units multiplied."""

    def offer(self, search: Search) -> None:
        """Hears of the search after each round."""


def optimise(problem: Problem, model: Model, search: Search, settings: Settings, *, planned: bool = False) -> Trial:
    """Returns the best plan, and leaves the reason in the search's state. `planned` says that the start is a plan."""
    tuning, objective, steps = problem.tuning, problem.with_costs(search.limits), problem.tuning.steps
    while True:
        if not planned:
            _descend(problem, model, search, objective, settings, steps)
        objective, reason = _review(problem, model, search, settings)
        if reason:
            break
        model.offer(search)
        closing = search.settled and all(miss <= problem.room for miss in _open(problem, search))
        growth = tuning.free_growth if not problem.steered else tuning.growth if problem.exact else 0.0
        steps = 0 if closing else round(search.trust * tuning.steps)
        steps = max(steps, tuning.last_steps, int(growth * search.state.iterations))
        planned = False
    best = _lowered(problem, model, search)
    broken = any(bound.kind == Kind.LIMIT and miss > 0 for bound, miss in zip(problem.bounds, best.misses, strict=True))
    search.state.reason = "limits" if broken and reason not in INTERRUPTIONS else reason
    return best


def _descend(
    problem: Problem, model: Model, search: Search, objective: Objective, settings: Settings, steps: int
) -> None:
    state = search.state
    if problem.steered:
        objective = replace(objective, terms=(*objective.terms, *problem.terms(search.pressures, search.limits)))
        settings = replace(settings, stop_below=-math.inf, tolerance=0.0)  # it is the review that ends a solve
    if problem.steered or not problem.exact:
        settings = replace(settings, max_iterations=min(settings.max_iterations, state.iterations + steps))
    search.state = model.descend(objective, replace(state, value=math.inf), settings)
    if problem.steered:  # the descent's own values count the bounds' terms
        search.state.history = list(state.history)
    search.rounds += 1


def _review(problem: Problem, model: Model, search: Search, settings: Settings) -> tuple[Objective, str | None]:
    """Returns the objective as it is now corrected, and the reason to end, if there is one."""
    state, x, tuning = search.state, search.state.x, problem.tuning
    assert x is not None
    own, delivered = model.doses(x)
    state.evaluations += 1

    def corrected() -> Objective:
        known, plain, steady = search.correction, problem.with_costs(search.limits), own if model.rounded else delivered
        if known is None or (problem.exact and steady is own):
            return plain
        return replace(plain, gain=known.gain, offset=known.of(steady) - known.gain * own)

    known, interruption = search.correction, _interruption(problem, search, settings)
    tolerance = settings.tolerance if problem.exact else max(settings.tolerance, tuning.agreement)
    expected = model.value(corrected(), x, own)
    search.latest = Trial(x, problem.misses(search.limits, known.of(delivered) if known else delivered))
    change = abs(state.history[-1][2] - expected) if problem.steered and search.rounds and state.history else math.inf
    search.settled = state.reason not in (None, *INTERRUPTIONS) or change <= tolerance * _merit(
        problem, search, expected
    )
    search.settled |= expected < settings.stop_below
    if search.rounds:
        _press(problem, search, corrected().corrected(own))
    predicted, worst = search.latest.misses, max(_open(problem, search), default=0.0)
    stale = not known or known.error(delivered) > problem.level * min(max(tuning.room, worst), tuning.reach)
    if problem.steered if interruption else stale or (search.settled and worst <= 0):
        _judge(problem, model, search, x, delivered)

    objective = corrected()
    value = model.value(objective, x, own)
    _record(state, value)
    _make_room(problem, search, objective.corrected(own), search.latest.misses - predicted)
    if interruption or not (search.settled and search.latest.judgement) or max(_open(problem, search), default=0) > 0:
        return objective, interruption
    if value < settings.stop_below:
        return objective, "stop_below"
    unsettled = problem.scale * sum(pressure.unsettled for pressure in search.pressures)
    if (
        max(abs(value - expected), unsettled) > tolerance * _merit(problem, search, value)
        or state.reason == "stop_below"
    ):
        return objective, None
    return objective, "converged" if problem.steered else state.reason


def _merit(problem: Problem, search: Search, value: float) -> float:
    """What a tolerance is a share of: the objective, with what missed limits and priorities add to it."""
    pairs = zip(problem.bounds, search.pressures, strict=True)
    missed = sum(
        own.pull * own.miss for bound, own in pairs if bound.kind <= Kind.PRIORITY and own.pull and own.miss > 0
    )
    return max(value + problem.scale * missed, problem.tuning.negligible * problem.scale)


def _interruption(problem: Problem, search: Search, settings: Settings) -> str | None:
    if search.state.reason in ("time_limit", "infeasible"):
        return search.state.reason
    if search.state.iterations >= settings.max_iterations:
        return "max_iterations"
    return "corrections" if search.rounds >= problem.tuning.most_rounds * (2 if problem.exact else 1) else None


def _open(problem: Problem, search: Search) -> list[float]:
    """The latest plan's misses of the bounds that are in reach."""
    parts = zip(problem.bounds, search.pressures, search.latest.misses.tolist() if search.latest else (), strict=True)
    return [miss for bound, pressure, miss in parts if pressure.in_reach and bound.to_keep]


def _judge(problem: Problem, model: Model, search: Search, x: Vector, delivered: Vector) -> None:
    judgement, predicted = model.judge(x, delivered), search.latest
    pairs = zip(judgement.limits, search.limits, strict=True)
    search.limits = tuple(new.remembering(old, 1 - search.trust) if search.trust < 1 else new for new, old in pairs)
    search.judgements += 1
    search.latest = Trial(x, problem.misses(judgement.limits, judgement.dose), judgement)
    if search.correction and predicted:
        errors = np.abs(search.latest.misses - predicted.misses)[np.abs(search.latest.misses) < problem.tuning.reach]
        search.correction = search.correction.renewed(delivered, judgement.dose, problem.level * errors.max(initial=0))
    else:
        search.correction = Correction.first(delivered, judgement.dose, problem.targets, problem.tuning.first_staleness)
    if not search.best or problem.standing(search.latest.misses) <= problem.standing(search.best.misses):
        search.best = search.latest


def _record(state: State, value: float) -> None:
    if state.history and state.history[-1][0] == state.iterations:
        state.history = state.history[:-1]
    state.history = [*state.history, (state.iterations, state.seconds, value)]


def _press(problem: Problem, search: Search, z: Vector) -> None:
    """It comes before a judgement. What that adds to a miss, the term pulls on anyway: to shift for it too would
    overshoot."""
    pressures = []
    for bound, seen, old, excess in zip(
        problem.bounds, search.limits, search.pressures, problem.excess(search.limits, z), strict=True
    ):
        if bound.kind != Kind.COST:
            term = old.term(bound, seen, problem.level, problem.scale, problem.tuning)
            aimed = (term.passing(z) if seen.excused else term.excess(z)) / problem.level
            old = old.updated(bound, seen, aimed, excess, problem.room, problem.tuning)
        pressures.append(old)
    search.pressures = pressures


def _make_room(problem: Problem, search: Search, z: Vector, surprises: Vector) -> None:
    """`surprises` are what this round's judgement has added to the misses."""
    assert search.latest
    tuning, room, pressures = problem.tuning, problem.room_under(search.pressures), []
    for old, miss, delivered, surprise in zip(
        search.pressures,
        problem.misses(search.limits, z).tolist(),
        search.latest.misses.tolist(),
        surprises.tolist(),
        strict=True,
    ):
        more = [tuning.room_memory * max(old.room - room, 0), delivered - miss]
        if delivered > 0 and search.judgements > 1:
            more.append(tuning.surprise * min(surprise, delivered + problem.room, tuning.reach))
        pressures.append(replace(old, room=room + max(more), miss=miss, least_miss=old.least_miss + surprise))
    pairs = zip(surprises, pressures, strict=True)
    misled = any(abs(surprise) > tuning.reach for surprise, own in pairs if own.pull or own.miss > 0)
    if misled and search.judgements > 1:  # what the descent settled on, or gave up, was by a wrong dose
        search.trust, search.settled = max(tuning.least_trust, search.trust / 2), False
    search.pressures = problem.priced(pressures)


def _lowered(problem: Problem, model: Model, search: Search) -> Trial:
    """The best plan. If the last one passes a hard maximum, it competes with as much less dose as keeps that."""
    assert search.latest
    last = search.latest
    passed = [
        miss * problem.level / bound.limit.penalty.dose
        for bound, miss in zip(problem.bounds, last.misses.tolist(), strict=True)
        if bound.hard and bound.limit.sign > 0 and miss > 0 and bound.limit.penalty.dose
    ]
    if passed:
        x = model.scaled(last.x, (1 - problem.tuning.exact_room) / (1 + max(passed)))
        _judge(problem, model, search, x, model.doses(x)[1])
    return search.best if search.best and problem.steered else last
