"""The search itself is `bixel.solvers.search.add_drop`; this runs its solves."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError
from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.methods.add_drop.strongest import strongest
from bixel.pipeline.methods.add_drop.table import AddDropTable
from bixel.pipeline.planning.planner import finish_chosen
from bixel.pipeline.planning.search_aims import Pressures, is_steered, search_aims, tuned
from bixel.pipeline.planning.solving import Solving, settings_of, solver_of
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.run import Run, deadline_in
from bixel.solvers.objective import Objective
from bixel.solvers.search.add_drop import BeamNumbers, Move, Walk, key_of, neighbourhoods
from bixel.solvers.state import State
from bixel.workers.graph.window import Task, Window, expected_threads
from bixel.workers.pool import Future
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.neighbour import Neighbour, Recipe, beamlet_slopes, slopes, solve_neighbour, solve_start

LEAST_BATCH = 4
AHEAD = 3  # for each thread, the neighbours that may be solved before their turn

Trial = tuple[int, int, Move]  # a walk, how many moves it has made, and its next
Promise = Callable[[Move], float]


def plan_add_drop(run: Run) -> Plan:
    search = _Search(run)
    try:
        if run.resumed is None:
            search.begin()
        else:
            search.resume(run.resumed)
        reason = None
        while not reason:
            search.offer()
            reason = search.ended() or search.step()
    finally:
        search.window.drop(search.window)
    return search.finish(reason)


def _corrected(aims: Aims, gain: float, offset: Floats | None, beams: BeamSet) -> Objective:
    return replace(aims.on(beams), gain=gain, offset=offset)


class _Search:
    """Several walks side by side. They move in step, so that the outcome does not depend on which task ends first.

    Free threads solve the batches that come next if no walk moves. Those count only when their turn has come.
    """

    def __init__(self, run: Run) -> None:
        job = run.study.job
        assert isinstance(job.search, AddDropTable) and job.search.count is not None
        self.run, self.table, self.count = run, job.search, job.search.count
        self.candidates = run.useful_beams(run.study.candidates)
        if len(self.candidates) < self.count:
            raise InputError(
                f"[search] count is {self.count}, but only {len(self.candidates)} candidates see the target."
            )
        angles = {number: (beam.gantry, beam.couch, beam.couch_z) for number, beam in self.candidates.items()}
        self.degrees = neighbourhoods(angles, self.table.radius)
        self.settings = settings_of(job.solver)
        self.recipe = Recipe(
            solver_of(job.solver), self.settings, self.table.warm_start, self.table.early_drop, job.solver.first_fluence
        )
        self.began, self.deadline = time.monotonic(), deadline_in(self.table.time_limit)
        self.threads = expected_threads(run.pool, run.expected_workers)
        self.window: Window[Any] = Window(run.pool)
        self.gain, self.aims = 1.0, search_aims(run.study, [])
        self.pressure: Pressures = []
        self.offset: Floats | None = None
        self.walks: list[Walk] = []
        self.fluence: list[Floats] = []  # of each walk's set
        self.solved: set[BeamNumbers] = set()
        self.counts: Counter[str] = Counter()
        self.history: list[tuple[int, float, float]] = []
        self.start: list[int] = []
        self.waiting: list[list[int]] = []  # starts that the time limit left unsolved
        self.cut_short = False  # whether it also ended the last start's solve
        self._promises: dict[int, tuple[int, Promise]] = {}

    def beam_set(self, numbers: Sequence[int]) -> BeamSet:
        return self.run.beam_set([self.candidates[number] for number in numbers])

    @cached_property
    def shared_objective(self) -> Future:
        """The objective, sent once: each set's own would keep the driver busier than the workers."""
        return self.run.pool.share("objective", partial(_corrected, self.aims, self.gain, self.offset))

    def objective(self, beams: BeamSet) -> Objective:
        """All sets are compared under one correction for the cut-off: the one of the first start."""
        return _corrected(self.aims, self.gain, self.offset, beams)

    def begin(self) -> None:
        self._solve_starts(self._starts())
        self.start = list(self.walks[0].beams)

    def _solve_starts(self, starts: list[tuple[list[int], Floats | None]]) -> None:
        """The first has the workers to itself, and sets the correction. The others are solved side by side."""
        others: dict[BeamNumbers, list[int]] = {}
        for numbers, x in starts:
            if not self.walks or x is not None:
                self._solve_alone(numbers, x)
            elif key_of(numbers) not in self.solved:
                others.setdefault(key_of(numbers), numbers)
        for turn, numbers in enumerate(others.values()):
            self._put_start(numbers, turn)
        for key, numbers in others.items():
            state = State()
            while not state.reason and time.monotonic() < self.deadline:
                self._put_start(numbers, -1)
                with self.run.stage("solve"):
                    (state,) = self.window.take([key])
            if state.reason:
                self._add_walk(numbers, state)
            else:
                self.waiting.append(numbers)
        self.window.drop(self.window)

    def _put_start(self, numbers: list[int], turn: int) -> None:
        beams = self.beam_set(numbers)
        self.window.put(key_of(numbers), Task(partial(self._submit, "start", solve_start, beams), beams.beams, turn))

    def _solve_alone(self, numbers: list[int], x: Floats | None) -> None:
        solving = Solving(self.run, beams := self.beam_set(numbers))
        state = solving.fresh() if x is None else State(x)
        if self.run.study.full_kernels and not self.walks:
            state = solving.solve(
                self.objective(beams), state, replace(self.settings, max_iterations=24), self.deadline
            )
            assert state.x is not None
            corrected = solving.corrected(self.objective(beams), state.x)
            self.gain, self.offset, state = corrected.gain, corrected.offset, State(state.x)
        if not self.walks and not self.pressure and is_steered(self.run.study):
            self.pressure = tuned(solving, self.objective(beams), state, self.deadline)
            self.aims = search_aims(self.run.study, self.pressure)
        state = solving.solve(self.objective(beams), state, self.settings, self.deadline)
        self._add_walk(numbers, state)
        self.cut_short = state.reason == "time_limit"

    def _add_walk(self, numbers: list[int], state: State) -> None:
        assert state.x is not None
        self.walks.append(Walk(numbers, state.value))
        self.fluence.append(state.x)
        self._count(numbers, state)

    def _starts(self) -> list[tuple[list[int], Floats | None]]:
        random, first = np.random.default_rng(self.run.study.job.solver.seed), self.table.start
        starts: list[tuple[list[int], Floats | None]] = [
            (sorted(random.choice(list(self.candidates), self.count, replace=False).tolist()), None)
            for _ in range(self.table.starts)
        ]
        if isinstance(first, list):
            if missing := [number for number in first if number not in self.candidates]:
                raise InputError(f"[search] start names candidate {missing[0]}, which misses the target.")
            starts[0] = list(first), None
        elif first == "strongest":
            fluence = strongest(self.run, self.aims, self.candidates, self.count, self.deadline)
            starts[0] = list(fluence), np.concatenate(list(fluence.values()))
        return starts

    def _count(self, numbers: Sequence[int], state: State) -> None:
        self.solved.add(key_of(numbers))
        self.counts.update(solves=1, iterations=state.iterations, evaluations=state.evaluations)
        self.counts.update(dropped=state.reason == "dropped")

    @property
    def best(self) -> int:
        return min(range(len(self.walks)), key=lambda index: self.walks[index].value)

    def ended(self) -> str | None:
        if self.walks[self.best].value < self.settings.stop_below:
            return "stop_below"
        return "time_limit" if time.monotonic() >= self.deadline else None

    def step(self) -> str | None:
        """Try one batch of neighbours for each walk."""
        with self.run.stage("search"):
            if self.table.order == "ranked":
                self._rank()
            walks, taken = [replace(walk) for walk in self.walks], set(self.solved)
            if not (asked := self._ask(walks, taken)):
                return "local_minimum"
            turns = [walk.turn for walk in walks]
            self._plan_ahead(asked, walks, taken)
            states = self._solve(asked)
        for index, trials in itertools.groupby(asked, key=lambda trial: trial[0]):
            walk, answers = self.walks[index], {trial[2]: states[trial] for trial in trials}
            # A batch that time cut short is tried again on resuming.
            if all(state.reason for state in answers.values()):
                for move, state in answers.items():
                    self._count(walk.after(move), state)
                walk.turn, values = turns[index], [state.value for state in answers.values()]
                if chosen := walk.tell(list(answers), values, self.settings.tolerance):
                    self.fluence[index] = np.asarray(answers[chosen].x)
        self.window.drop(trial for trial in self.window if trial[1] != self.walks[trial[0]].moves)
        return None

    def _ask(self, walks: list[Walk], taken: set[BeamNumbers]) -> list[Trial]:
        """The next batch of each walk. Its sets join `taken`."""
        size, asked = max(LEAST_BATCH, 2 * self.table.radius, self.threads // len(walks)), []
        for index, walk in enumerate(walks):
            if self.table.order == "cycle":
                moves = walk.ask_in_turn(self.degrees, taken)
            elif moves := walk.all_open_moves(self.degrees, taken):
                moves = walk.ask_by_promise(moves, self._promises[index][1], size)
            taken.update(key_of(walk.after(move)) for move in moves)
            asked += [(index, walk.moves, move) for move in moves]
        return asked

    def _plan_ahead(self, asked: list[Trial], walks: list[Walk], taken: set[BeamNumbers]) -> None:
        """Fill the window with these trials, and with those that follow if they all fail. `walks` are copies."""
        turns, turn = dict.fromkeys(asked, 0), 0
        while len(turns) < len(asked) + AHEAD * self.threads and (later := self._ask(walks, taken)):
            turn += 1
            turns |= dict.fromkeys(later, turn)
        self.window.drop(trial for trial in self.window if trial not in turns)
        for trial, turn in turns.items():
            self._put(trial, turn)

    def _put(self, trial: Trial, turn: int) -> None:
        index, _, move = trial
        beams = [self.candidates[number] for number in self.walks[index].after(move)]

        def start(home: str) -> Future:
            return self._submit("neighbour", solve_neighbour, self._neighbour(index, move), home)

        self.window.put(trial, Task(start, beams, turn))

    def _submit(self, name: str, solve: Callable[..., State], what: BeamSet | Neighbour, home: str) -> Future:
        limit = self.deadline - time.monotonic()
        return self.run.pool.submit(name, solve, what, self.shared_objective, self.recipe, limit, on=home)

    def _solve(self, trials: list[Trial]) -> dict[Trial, State]:
        """A worker that closes breaks its solves off, and those are done again."""
        states: dict[Trial, State] = {}
        while trials:
            states.update(zip(trials, self.window.take(trials), strict=True))
            trials = [trial for trial in trials if not states[trial].reason and time.monotonic() < self.deadline]
            for trial in trials:
                self._put(trial, 0)
        return states

    def _rank(self) -> None:
        """Weigh the moves of each walk that has a new set, side by side."""
        new = [i for i, walk in enumerate(self.walks) if i not in self._promises or self._promises[i][0] != walk.moves]
        for first in range(0, len(new), self.threads):
            some, pool = new[first : first + self.threads], self.run.pool
            homes, passes = self.window.homes.of([self.beam_set(self.walks[index].beams) for index in some]), []
            for index, home in zip(some, homes, strict=True):
                walk = self.walks[index]
                entering = (move.entering for move in walk.all_open_moves(self.degrees, self.solved))
                numbers = sorted({*walk.beams, *entering})
                arguments = self.beam_set(walk.beams), self.fluence[index], self.shared_objective
                by_row = pool.submit("slopes", slopes, *arguments, on=home)
                groups = np.array_split(numbers, min(len(numbers), self.threads // len(some)))
                passes += [(index, group.tolist(), by_row) for group in groups]
            sets = [self.beam_set(group) for _, group, _ in passes]
            parts = pool.results(
                pool.submit("rank", beamlet_slopes, beams, by_row, on=home)
                for (*_, by_row), beams, home in zip(passes, sets, self.window.homes.of(sets), strict=True)
            )
            found: dict[int, dict[int, tuple[Floats, Floats]]] = {index: {} for index in some}
            for (index, group, _), beams, (g, d) in zip(passes, sets, parts, strict=True):
                found[index].update(zip(group, zip(beams.split(g), beams.split(d), strict=True), strict=True))
            self._promises |= {index: (self.walks[index].moves, self._promise(index, found[index])) for index in some}

    def _promise(self, index: int, found: dict[int, tuple[Floats, Floats]]) -> Promise:
        """From each beam's slopes: what the entering beam's beamlets could gain, over what the leaving ones hold."""
        numbers = self.walks[index].beams
        fluence = self.beam_set(numbers).split(self.fluence[index])
        gains = {
            n: float((np.minimum(g, 0) ** 2 / (d + 1e-3 * d.mean() + 1e-300)).sum()) for n, (g, d) in found.items()
        }
        held = [float((found[n][1] * part**2).sum()) for n, part in zip(numbers, fluence, strict=True)]
        return lambda move: gains[move.entering] / (held[move.slot] + 1e-3 * max(held) + 1e-300)

    def _neighbour(self, index: int, move: Move) -> Neighbour:
        walk = self.walks[index]
        fluence = self.beam_set(walk.beams).split(self.fluence[index])
        leaving = self.candidates[walk.beams[move.slot]]
        return Neighbour(self.beam_set(walk.after(move)), move.slot, leaving, fluence, walk.value)

    def plan(self, reason: str | None) -> Plan:
        walk, solver = self.walks[self.best], self.run.study.job.solver
        search = {
            "start": self.start,
            "chosen": walk.beams,
            "moves": sum(walk.moves for walk in self.walks),
            "solves": self.counts["solves"],
            "dropped_early": self.counts["dropped"],
            "objectives": [walk.value for walk in self.walks],
        }
        counts = {key: self.counts[key] for key in ("iterations", "evaluations")}
        memo: dict[str, Any] = {
            "walks": [asdict(walk) for walk in self.walks],
            "solved": sorted(self.solved),
            "counts": dict(self.counts),
            "gain": self.gain,
            "pressure": self.pressure,
            "waiting": list(self.waiting),
            "cut_short": self.cut_short,
        }
        arrays = {f"fluence_{index}": x for index, x in enumerate(self.fluence)}
        return Plan(
            self.beam_set(walk.beams),
            self.fluence[self.best],
            list(self.history),
            {"name": solver.name, "placement": "task", "reason": reason, **counts},
            facts={"search": search},
            memo=memo,
            memo_arrays=arrays if self.offset is None else {**arrays, "offset": self.offset},
        )

    def offer(self) -> None:
        value = self.walks[self.best].value
        self.history.append((self.counts["solves"], time.monotonic() - self.began, value))
        self.run.progress.step("Search", self.counts["solves"], objective=value)
        plan = self.plan(None)
        self.run.offer(
            plan, lambda: self.objective(plan.beams).corrected(Solving(self.run, plan.beams).placed.dose(plan.x))
        )

    def resume(self, plan: Plan) -> None:
        memo, arrays = plan.memo, plan.memo_arrays
        self.walks = [Walk(**walk) for walk in memo["walks"]]
        self.fluence = [arrays[f"fluence_{index}"] for index in range(len(self.walks))]
        self.solved, self.counts = {tuple(key) for key in memo["solved"]}, Counter(memo["counts"])
        self.gain, self.offset, self.start = memo["gain"], arrays.get("offset"), plan.facts["search"]["start"]
        self.history, self.pressure = plan.history[:-1], memo.get("pressure", [])
        self.aims = search_aims(self.run.study, self.pressure)
        self.began -= plan.history[-1][1]
        starts: list[tuple[list[int], Floats | None]] = [(numbers, None) for numbers in memo["waiting"]]
        if memo["cut_short"]:  # its value is too high: the walk would leave it for a worse set, and never come back
            starts.insert(0, (self.walks.pop().beams, self.fluence.pop()))
            self.solved.remove(key_of(starts[0][0]))
            self.counts["solves"] -= 1
        self._solve_starts(starts)

    def finish(self, reason: str) -> Plan:
        return finish_chosen(self.run, self.plan(reason))
