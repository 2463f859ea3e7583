"""The search itself is `bixel.solvers.search.add_drop`; this runs its solves."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bixel.datasets.errors import InputError
from bixel.datasets.grid import Floats
from bixel.pipeline.aims.objectives import Aims
from bixel.pipeline.methods.add_drop.strongest import strongest
from bixel.pipeline.methods.add_drop.table import AddDropTable
from bixel.pipeline.planning.plan import Plan
from bixel.pipeline.planning.pursuit import finish_chosen
from bixel.pipeline.planning.run import Run, deadline_in
from bixel.pipeline.planning.solving import Solving, settings_of, solver_of
from bixel.solvers.objective import Objective
from bixel.solvers.search.add_drop import BeamNumbers, Move, Walk, key_of, neighbourhoods
from bixel.solvers.state import State
from bixel.workers.graph.homes import Homes
from bixel.workers.pool import Future
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.neighbour import Neighbour, Recipe, beamlet_slopes, slopes, solve_neighbour

LEAST_BATCH = 4


def plan_add_drop(run: Run) -> Plan:
    search = _Search(run)
    if run.resumed is None:
        search.begin()
    else:
        search.resume(run.resumed)
    reason = None
    while not reason:
        search.offer()
        reason = search.ended() or search.step()
    return search.finish(reason)


def _corrected(aims: Aims, gain: float, offset: Floats | None, beams: BeamSet) -> Objective:
    return replace(aims.on(beams), gain=gain, offset=offset)


class _Search:
    """Several walks side by side. They move in step, so that the outcome does not depend on which task ends first."""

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
        self.homes = Homes(run.pool)
        self.gain = 1.0
        self.offset: Floats | None = None
        self.walks: list[Walk] = []
        self.fluence: list[Floats] = []  # of each walk's set
        self.solved: set[BeamNumbers] = set()
        self.counts: Counter[str] = Counter()
        self.history: list[tuple[int, float, float]] = []
        self.start: list[int] = []
        self.waiting: list[list[int]] = []  # starts that the time limit left unsolved
        self.cut_short = False  # whether it also ended the last start's solve
        self._promises: dict[int, tuple[int, Callable[[Move], float]]] = {}

    def beam_set(self, numbers: Sequence[int]) -> BeamSet:
        return self.run.beam_set([self.candidates[number] for number in numbers])

    @cached_property
    def shared_objective(self) -> Future:
        """The objective, sent once: each set's own would keep the driver busier than the workers."""
        return self.run.pool.share("objective", partial(_corrected, self.run.study.aims, self.gain, self.offset))

    def solving(self, numbers: Sequence[int]) -> Solving:
        """All sets are compared under one correction for the cut-off: the one of the first start."""
        beams = self.beam_set(numbers)
        return Solving(self.run, beams, _corrected(self.run.study.aims, self.gain, self.offset, beams))

    def begin(self) -> None:
        self._solve_starts(self._starts())
        self.start = list(self.walks[0].beams)

    def _solve_starts(self, starts: list[tuple[list[int], Floats | None]]) -> None:
        for numbers, x in starts:
            if key_of(numbers) in self.solved:
                continue
            if self.walks and time.monotonic() >= self.deadline:
                self.waiting.append(numbers)
                continue
            solving = self.solving(numbers)
            state = solving.fresh() if x is None else State(x)
            if self.run.study.full_kernels and not self.walks:
                for _ in range(2):
                    state = solving.solve(State(state.x), replace(self.settings, max_iterations=12), self.deadline)
                    assert state.x is not None
                    solving.correct(state.x)
                self.gain, self.offset, state = solving.objective.gain, solving.objective.offset, State(state.x)
            state = solving.solve(state, self.settings, self.deadline)
            assert state.x is not None
            self.walks.append(Walk(numbers, state.value))
            self.fluence.append(state.x)
            self._count(numbers, state)
            self.cut_short = state.reason == "time_limit"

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
            fluence = strongest(self.run, self.candidates, self.count, self.deadline)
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
        taken, batches = set(self.solved), {}
        for index, walk in enumerate(self.walks):
            if moves := self._ask(index, taken):
                batches[index] = moves
                taken |= {key_of(walk.after(move)) for move in moves}
        if not batches:
            return "local_minimum"
        with self.run.stage("search"):
            asked = [(index, move) for index, moves in batches.items() for move in moves]
            states = dict(zip(asked, self._solve([self._neighbour(*pair) for pair in asked]), strict=True))
        for index, moves in batches.items():
            walk, answers = self.walks[index], {move: states[index, move] for move in moves}
            # A batch that time cut short is tried again on resuming.
            if all(state.reason for state in answers.values()):
                for move, state in answers.items():
                    self._count(walk.after(move), state)
                if chosen := walk.tell(moves, [state.value for state in answers.values()], self.settings.tolerance):
                    self.fluence[index] = np.asarray(answers[chosen].x)
        return None

    def _ask(self, index: int, solved: set[BeamNumbers]) -> list[Move]:
        walk = self.walks[index]
        if self.table.order == "cycle":
            return walk.ask_in_turn(self.degrees, solved)
        if not (moves := walk.all_open_moves(self.degrees, solved)):
            return []
        if index not in self._promises or self._promises[index][0] != walk.moves:
            with self.run.stage("search"):
                self._promises[index] = walk.moves, self._promise(index, moves)
        return walk.ask_by_promise(moves, self._promises[index][1], max(LEAST_BATCH, 2 * self.table.radius))

    def _promise(self, index: int, moves: list[Move]) -> Callable[[Move], float]:
        """From one gradient pass: what the entering beam's beamlets could gain, over what the leaving ones hold."""
        walk, pool, current = self.walks[index], self.run.pool, self.beam_set(self.walks[index].beams)
        x, numbers = self.fluence[index], sorted({*walk.beams, *(move.entering for move in moves)})
        by_row = pool.submit("slopes", slopes, current, x, self.shared_objective, on=self.homes.of([current])[0])
        threads = min(len(numbers), sum(worker.threads for worker in pool.workers()))
        groups = [self.beam_set(group.tolist()) for group in np.array_split(numbers, threads)]
        homes = self.homes.of(groups)
        parts = pool.results(
            pool.submit("rank", beamlet_slopes, g, by_row, on=h) for g, h in zip(groups, homes, strict=True)
        )
        pairs = ((g[own], d[own]) for group, (g, d) in zip(groups, parts, strict=True) for own in group.columns())
        found = dict(zip(numbers, pairs, strict=True))
        gains = {
            n: float((np.minimum(g, 0) ** 2 / (d + 1e-3 * d.mean() + 1e-300)).sum()) for n, (g, d) in found.items()
        }
        held = [float((found[n][1] * part**2).sum()) for n, part in zip(walk.beams, current.split(x), strict=True)]
        return lambda move: gains[move.entering] / (held[move.slot] + 1e-3 * max(held) + 1e-300)

    def _neighbour(self, index: int, move: Move) -> Neighbour:
        walk = self.walks[index]
        fluence = self.beam_set(walk.beams).split(self.fluence[index])
        leaving = self.candidates[walk.beams[move.slot]]
        return Neighbour(self.beam_set(walk.after(move)), move.slot, leaving, fluence, walk.value)

    def _solve(self, neighbours: list[Neighbour]) -> list[State]:
        def start(task: int, home: str) -> Future:
            arguments = neighbours[task], self.shared_objective, self.recipe, self.deadline - time.monotonic()
            return self.run.pool.submit("neighbour", solve_neighbour, *arguments, on=home)

        return self.homes.results([neighbour.beams for neighbour in neighbours], start)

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
        value, numbers = self.walks[self.best].value, self.walks[self.best].beams
        self.history.append((self.counts["solves"], time.monotonic() - self.began, value))
        self.run.progress.step("Search", self.counts["solves"], objective=value)
        plan = self.plan(None)
        self.run.offer(plan, lambda: self.solving(numbers).dose(plan.x))

    def resume(self, plan: Plan) -> None:
        memo, arrays = plan.memo, plan.memo_arrays
        self.walks = [Walk(**walk) for walk in memo["walks"]]
        self.fluence = [arrays[f"fluence_{index}"] for index in range(len(self.walks))]
        self.solved, self.counts = {tuple(key) for key in memo["solved"]}, Counter(memo["counts"])
        self.gain, self.offset, self.start = memo["gain"], arrays.get("offset"), plan.facts["search"]["start"]
        self.history = plan.history[:-1]
        self.began -= plan.history[-1][1]
        starts: list[tuple[list[int], Floats | None]] = [(numbers, None) for numbers in memo["waiting"]]
        if memo["cut_short"]:  # its value is too high: the walk would leave it for a worse set, and never come back
            starts.insert(0, (self.walks.pop().beams, self.fluence.pop()))
            self.solved.remove(key_of(starts[0][0]))
            self.counts["solves"] -= 1
        self._solve_starts(starts)

    def finish(self, reason: str) -> Plan:
        return finish_chosen(self.solving(self.walks[self.best].beams), self.plan(reason))
