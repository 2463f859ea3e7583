"""A solve that is spread over the workers by beams.

The default solver runs on every worker at once. Each keeps its own beams' fluence, working set and L-BFGS history, so
the driver hears only counts and values, and fetches the fluence now and then for a checkpoint. Any other solver runs on
one worker, which the others serve.
"""

import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bixel.datasets.anatomy.grid import Floats, Indices
from bixel.solvers.fluence.descent import descend
from bixel.solvers.fluence_terms import FluenceTerm
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace, Settings, State
from bixel.workers.graph.beam_subsets import Subset, Subsets
from bixel.workers.graph.halting import halter, pace_of
from bixel.workers.graph.members import Broken, Member
from bixel.workers.graph.placement import Solver
from bixel.workers.graph.shared_matrix import SharedMatrix
from bixel.workers.kept import Kept
from bixel.workers.pool import Future, Pool, Stopped
from bixel.workers.resident import BeamSet, matrix_of

FETCH_SECONDS = (15.0, 120.0)  # the first and the longest time between fetches: what a lost worker can cost
KEPT_BYTES = 2e9

_STATES = Kept[tuple[str, State]]()  # by solve and rank: the stretch that left it, and the member's state


@dataclass
class _AgreedPace(Pace):
    member: Member | None = None

    def due(self) -> bool:
        return self.member is not None and any(self.member.flags)


@dataclass(frozen=True)
class _Stretch:
    solve: str
    after: str | None  # the stretch to go on from. With none, the state has the member's fluence
    name: str
    state: State  # with no fluence or history of the others
    settings: Settings
    limit: float
    fetch: bool
    weights: tuple[float, ...]  # of the smoothness terms


def _stretch(
    member: Member, subset: Subset, objective: Objective, own: Sequence[FluenceTerm], asked: _Stretch
) -> State:
    key, state = (asked.solve, member.seat.rank), asked.state
    if asked.after:
        name, kept = _STATES.get(key) or (None, state)
        if name != asked.after:
            raise Broken
        state = replace(state, x=kept.x, private=kept.private)
    late, paced = halter(asked.limit), pace_of(state, lambda: False)
    member.wishes = lambda: (late() or member.told_to_halt, paced.due())
    smoothness = tuple(term.weighted(weight * term.weight) for term, weight in zip(own, asked.weights, strict=True))
    objective = replace(objective, smoothness=smoothness, team=member)
    pace = _AgreedPace(halt=lambda: member.flags[0], member=member)
    state = descend(SharedMatrix(subset.matrix(), member), objective, state, asked.settings, pace)
    _STATES.put(key, (asked.name, state), 250 * subset.beams.beamlets, KEPT_BYTES)
    return replace(state, x=state.x if asked.fetch or state.reason or member.flags[0] else None, private=None)


def _solve_led(
    matrix: Operator,
    halt: Callable[[], bool],
    solver: Solver,
    objective: Objective,
    state: State,
    settings: Settings,
    limit: float,
) -> State:
    late = halter(limit)
    return solver(matrix, objective, state, settings, pace_of(state, lambda: late() or halt()))


def _own_terms(terms: Sequence[FluenceTerm], columns: Indices, beamlets: int) -> list[FluenceTerm]:
    places = np.full(beamlets, -1)
    places[columns] = np.arange(len(columns))
    return [term.renumbered(places) for term in terms]


class OnGraph:
    """A `Placement`. `told` hears the iterations and the objective between fetches."""

    def __init__(
        self,
        pool: Pool,
        beams: BeamSet,
        told: Callable[[int, float], None] = lambda *_: None,
        make: Callable[[BeamSet], Operator] = matrix_of,
    ) -> None:
        self._subsets, self._told, self._name = Subsets(pool, beams, make), told, uuid.uuid4().hex
        self._beamlets, self._fetch_seconds = beams.beamlets, FETCH_SECONDS[0]
        self._last: tuple[str, object] = ("", None)  # the stretch whose state the members hold, and those members
        self._objective: tuple[Objective, Future] | None = None
        self._pairs: tuple[tuple[int, ...], list[Future], object] = ((), [], None)

    def dose(self, x: Floats) -> Floats:
        return np.asarray(self._subsets.led("plan-dose", _dose, x))

    def gradient(self, y: Floats, squared: bool) -> Floats:
        return np.asarray(self._subsets.led("gradient", _gradient, y, squared))

    def advance(self, solver: Solver, objective: Objective, state: State, settings: Settings, limit: float) -> State:
        end = time.monotonic() + limit
        while not self._subsets.pool.stop.is_set():
            if solver is not descend:
                state = replace(state, private=None) if isinstance(state.private, str) else state
                led: State = self._subsets.led("solve", _solve_led, solver, objective, state, settings, limit)
                return led
            try:
                return self._until_fetched(objective, state, settings, end)
            except Broken:
                state, self._fetch_seconds = replace(state, private=None), FETCH_SECONDS[0]
        raise Stopped

    def _until_fetched(self, objective: Objective, state: State, settings: Settings, end: float) -> State:
        self._subsets.form()
        subsets = self._subsets.subsets
        held = isinstance(state.private, str) and state.private == self._last[0] and subsets is self._last[1]
        after, x = state.private if held else None, state.x
        due, history = time.monotonic() + self._fetch_seconds, list(state.history)
        self._fetch_seconds = min(2 * self._fetch_seconds, FETCH_SECONDS[1])
        shared, pairs = self._shared(objective)
        while True:
            fetch, name = time.monotonic() >= due or self._subsets.changed, uuid.uuid4().hex
            bare, weights = replace(state, x=None, private=None, history=history[-1:]), objective.smoothness
            asked = _Stretch(
                self._name, after, name, bare, settings, end - time.monotonic(), fetch, tuple(t.weight for t in weights)
            )
            starts = [bare if after or x is None else replace(bare, x=x[s.columns]) for s in subsets.values()]
            arguments = [(shared, own, replace(asked, state=start)) for own, start in zip(pairs, starts, strict=True)]
            states: list[State] = self._subsets.together("solve", _stretch, arguments)
            state, after, self._last = states[0], name, (name, subsets)
            history[-1:] = state.history
            if all(own.x is not None for own in states):
                x = np.empty(self._beamlets)
                for subset, own in zip(subsets.values(), states, strict=True):
                    x[subset.columns] = own.x
                return replace(state, x=x, history=history, private=name)
            self._told(state.iterations, state.value)

    def _shared(self, objective: Objective) -> tuple[Future, list[Future]]:
        """Each is sent only when it has changed."""
        pool, subsets, terms = self._subsets.pool, self._subsets.subsets, objective.smoothness
        if self._objective is None or self._objective[0] is not objective:
            self._objective = objective, pool.share("objective", replace(objective, smoothness=()))
        if self._pairs[0] != (key := (id(subsets), *(id(term.left) for term in terms))):
            own = {home: _own_terms(terms, subset.columns, self._beamlets) for home, subset in subsets.items()}
            futures = [pool.share("neighbours", pairs, on=home) for home, pairs in own.items()]
            self._pairs = key, futures, (subsets, terms)  # which keeps their ids from being used again
        return self._objective[1], self._pairs[1]


def _dose(matrix: Operator, _halt: object, x: Floats) -> Floats:
    return matrix.dose(x)


def _gradient(matrix: Operator, _halt: object, y: Floats, squared: bool) -> Floats:
    return matrix.gradient(y, squared)
